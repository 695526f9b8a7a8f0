"""UppASD's inpsd.dat: its keywords, what each means for the model, and the tables that they name."""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.spin_bonds import bounded, existing, listed
from yuragi.formats.text import Lines

_USED = """
    cell ncell bc alat scalefac aunits posfile posfiletype positions momfile set_landeg do_ralloy hfield mode initmag
    exchange maptype map_multiple sym jij_scale do_jtensor calc_jtensor dm dm_scale sa sa_scale pd
    anisotropy do_anisotropy mult_axis do_bpulse
"""

# What our model lacks. The first kind names a file; the second is a switch, and harmless when it is off.
_LACKING_FILES = {
    "bq bqfull11 bqfull21 bqfull22 bqfull23 biqdm": "biquadratic exchange",
    "chir": "a three-spin coupling",
    "ring fourx": "a four-spin coupling",
    "ml mml mmll": "a coupling of the spins to the lattice",
    "locfield": "a field that differs between sites",
    "multiscale": "a continuum joined to the atoms",
}
_LACKING_SWITCHES = {
    "ea_model rdm_model": "couplings drawn at random, a spin glass",
    "random_anisotropy": "anisotropy on random sites",
    "do_lsf mompar": "moments that change their length",
    "ind_mom_flag": "induced moments",
    "do_fixed_mom": "moments that are held fixed",
    "do_cluster": "an embedded cluster",
    "demag": "a demagnetising field",
    "do_dip do_ewald": "dipolar coupling",
    "exc_inter": "exchange that depends on the angle",
    "do_kmc": "atoms that hop",
}
_OTHER_SOURCES = {"do_read_elk": "posfile", "moments": "momfile", "do_tensor": "do_jtensor"}

# Switches that drive the spins or change their statistics, and leave the Hamiltonian at rest as it is.
_DRIVES = """
    do_bpulse stt do_she do_sot do_qhb do_3tm gradient do_gauss mwf mwf_gauss mwf_gauss_spatial
    mov_gauss mov_circle mov_square mwf_mov_gauss mwf_mov_circle mwf_mov_square
"""

# A * stands for any letters.
_HARMLESS = {
    "the run": """
        simid mensemble natoms ntypes nstep mcnstep timestep relaxtime sdealgh llg perp compensate_drift ip_* ipsdealgh
        temp temperature damping damping2 do_site_*damping mp_dampfile tseed mseed ziggurat rngpol para_rng use_vsl
        gpu_* block_size* do_macro_cells do_sparse do_reduced do_sortcoup do_region_optimization glob_cos_thr
        do_*adaptive_timestepping adaptive_timestep_interval adapt_to_sc_ratio larmor_* totalsimtime wl_* qm_*
    """,
    "the first state": """
        restartfile theta0 phi0 mavg0 roteul rotang initpropvec initrotvec initrotang initexc initconc initneigh initimp
        amp_rnd* read_ovf do_mom_legacy
    """,
    "paths between states": """
        momfile_i momfile_f spring initpath min_* mep_* do_gneb* do_norm_rx vpo_* sample_num en_zero do_hess_* is_afm
        eig_zero relaxed_if fixed_if
    """,
    "what is measured and printed": """
        *_step *_buff prn* do_prn* print_* do_*avrg do_*cumu* do_*tottraj ntraj lntraj plotenergy evolveout heisout
        logsamp real_time_measure do_storeham do_hoc_debug do_meminfo do_printatomclass do_spintemp do_*thermfield
        do_currents quantization_axis do_pol do_loc_pol do_chiral max_pol_nn skyno do_*skyno* do_larmor_* larm_*
        do_stiffness do_dm_stiffness eta_max eta_min metatype metanumb do_autocorr acfile do_bls* bls_* qpoints qfile
        do_sc* sc_* do_uc* uc_* do_vc* vc_* do_lc* lc_* do_sr do_ur do_vr do_lr do_suc do_uvc do_slc do_bimag
        do_*qt_traj do_conv do_connected sigma_q sigma_w lorentz_q lorentz_w do_ams do_magdos magdos* do_diamag* nc_*
        sigma_corr do_correlation do_norm_corr q_vector rot_axis temp_corr do_chern kgrid chern_qvect
    """,
    "a lattice that moves apart from the spins": """
        do_ld phonfile ll lll ll_* i0phonopy radius_phonopy scalefac_phonopy latt* iplattdamp initlatt do_n3 do_velrsc
        velrsc_* do_set_avrg* imp_* do_phonspec do_phondos phondos*
    """,
    "settings of drives and heat baths": """
        bpulsefile jvec jsite jscale jvecfile adibeta spin_pol she_angle thick_ferro sot_* mwf* mov_* gauss_*
        site_phase* qhb_mode tcurie do_tempexp tempexp_* temp_* gamma_ce ce cl cs gel gsl ges p_pulse t0_pulse
        sigma_pulse g_cool do_c*_temp cv_* shells_nums num_tot_neigh crys_symm grid_type eq_type init_temp dim_sys
        *_border source_type load_temp tbound_*
    """,
    "settings of terms that only a switch or mode above turns on": """
        ea_sigma ea_algo rdm_sigma rdm_algo random_anisotropy_density lsf_* lsffile conf_num gsconf_num ind_mom_type
        ind_tol renorm_coll *_clus demag_* qdip_files read_dipole dip_file ewald_alpha rmax_ewald kmax_ewald exchangedlm
        kmc_* do_efield efield time_efield rate0 barrfile siteatomfield mml_diag mml_ene_opt vertex*
        na_ver bas_ver ver_*
    """,
}
_IS_HARMLESS = re.compile("|".join(" ".join(_HARMLESS.values()).replace("*", r"\w*").split())).fullmatch
_COMMENT_MARKS = "#!%*="
_IS_NUMBER = re.compile(r"[-+−]?\.?\d").match
_OFF = re.compile(r"N|0+$|\.?F", re.IGNORECASE)


def _each(table: dict[str, str]) -> dict[str, str]:
    return {key: meaning for keys, meaning in table.items() for key in keys.split()}


def _values(text: str) -> list[str]:
    """Fortran takes commas for spaces."""
    return text.replace(",", " ").split()


class Entry(NamedTuple):
    words: list[str]  # the values, and any comment after them
    where: str
    line: int  # its place among the lines that are not blank


class Keywords:
    """Keywords in any letter case, each followed by its values and a free comment. The last of a name counts."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = lines = Lines(path)
        self.entries: dict[str, Entry] = {}
        while lines.remaining:
            text = " ".join(lines.words(""))
            if not (match := re.match(r"([A-Za-z][^\s:]*)\s?:?(.*)", text)):
                continue  # a comment, or a row that belongs to a keyword above
            key, words = match[1].lower(), _values(match[2])
            where, line = lines.where(-1), lines.position - 1
            if key in _USED.split() and lines.all[lines.numbers[line] - 1].lstrip(" ").startswith(match[1] + "\t"):
                warn(f"{where}: a tab follows `{key}`, so UppASD passes over it. Here it was read. Use spaces.")
            if key == "cell":
                words = list(takewhile(_IS_NUMBER, words))
                while len(words) < 9:
                    row = _values(" ".join(lines.words("the end of `cell`")))
                    words += row[: max(3, len(list(takewhile(_IS_NUMBER, row))))]
            elif not words and key in _USED.split():
                words = _values(" ".join(lines.peek()))  # Fortran goes on to the next line for a value
                lines.position += bool(words)
            self.entries[key] = Entry(words, where, line)

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def where(self, key: str) -> str:
        return self.entries[key].where if key in self else str(self.path)

    def words(self, key: str, count: int, default: str = "") -> list[str]:
        words = self.entries[key].words if key in self else default.split()
        if len(words) < count:
            raise InputError(f"{self.where(key)}: `{key}` with {count} value{'s' * (count > 1)} is needed. Add it.")
        return [word.strip("'\"") for word in words[:count]]

    def word(self, key: str, default: str = "") -> str:
        return self.words(key, 1, default)[0]

    def numbers(self, key: str, count: int, default: str = "") -> Array:
        return np.array([bounded(word, self.where(key)) for word in self.words(key, count, default)])

    def number(self, key: str, default: float) -> float:
        return float(self.numbers(key, 1, str(default))[0])

    def is_on(self, key: str, default: str = "N") -> bool:
        return not _OFF.match(self.word(key, default))

    def has_file(self, key: str, default: str) -> bool:
        return key in self or existing(self.path.parent / default) is not None

    def rows(self, key: str, count: int, default: str = "", most: int = 0) -> Iterator[tuple[list[float], str]]:
        """The first `count` numbers of each line of the file that a keyword names, or up to `most`, with its place."""
        path = self.path.parent / self.word(key, default).replace("\\", "/")
        with located(self.where(key)):  # a file that cannot be read is the fault of the line that names it
            lines = Lines(existing(path) or path)
        yield from _rows(lines, lines.remaining, count, most)

    def rows_below(self, key: str, count: int) -> Iterator[tuple[list[float], str]]:
        """Likewise for the lines that follow a keyword, whose value is their number."""
        self.lines.position = self.entries[key].line + 1
        yield from _rows(self.lines, int(self.number(key, 0)), count, 0)

    def account_for_all(self) -> None:
        """Refuse what our model lacks, and name what is left out or not known."""
        files, switches = _each(_LACKING_FILES), _each(_LACKING_SWITCHES)
        unknown, drives = [], []
        for key, entry in self.entries.items():
            if key in files or (key in switches and self.is_on(key)):
                raise self.lacking(key, (files | switches)[key])
            if key in _OTHER_SOURCES and self.is_on(key):
                raise InputError(f"{entry.where}: `{key}` is not supported. Use `{_OTHER_SOURCES[key]}`.")
            if key in _DRIVES.split():
                drives += [key] * self.is_on(key)
            elif not (key in _USED.split() or key in switches or key in _OTHER_SOURCES or _IS_HARMLESS(key)):
                unknown.append(key)
        if self.number("do_bpulse", 0) >= 5:
            raise self.lacking("do_bpulse", files["locfield"])
        if self.word("mode", "S") == "L":
            raise self.lacking("mode", "spin ice")
        if drives:
            note("UppASD", f"The model is that of spins at rest in a classical bath, without {listed(drives)}.")
        if unknown:
            warn(
                f"{self.where(unknown[0])}: UppASD 6 has no keyword {listed(unknown)}. It was left out, which is wrong "
                "if it is misspelt, or changes the model in your version."
            )

    def lacking(self, key: str, meaning: str) -> InputError:
        return InputError(
            f"{self.where(key)}: `{key}` asks for {meaning}, which is not supported. To do without, remove it from a "
            "copy of the file."
        )


def _rows(lines: Lines, length: int, count: int, most: int) -> Iterator[tuple[list[float], str]]:
    for _ in range(length):
        words, where = _values(" ".join(lines.words("the last row"))), lines.where(-1)
        if not words or words[0][0] in _COMMENT_MARKS:
            continue
        if len(words) < count:
            raise InputError(f"{where}: expected {count} numbers, but found {len(words)}. Correct the line.")
        optional = takewhile(_IS_NUMBER, words[count:most])  # up to any comment
        yield [bounded(word, where) for word in (*words[:count], *optional)], where
