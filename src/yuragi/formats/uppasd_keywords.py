"""What each keyword of UppASD 6 means for our model: it is used, lacking, a drive, or harmless.

All are in lower case, and a text holds several with spaces between them.
"""

import re

# What the readers turn into the model.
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

# Other ways to give what we read from the keyword on the right.
OTHER_SOURCES = {"do_read_elk": "posfile", "moments": "momfile", "do_tensor": "do_jtensor"}

# Switches that drive the spins or change their statistics, and leave the Hamiltonian at rest as it is.
_DRIVES = """
    do_bpulse stt do_she do_sot do_qhb do_3tm gradient do_gauss mwf mwf_gauss mwf_gauss_spatial
    mov_gauss mov_circle mov_square mwf_mov_gauss mwf_mov_circle mwf_mov_square
"""

# What leaves the model as it is, by subject. A * stands for any letters.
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


def _by_keyword(meanings: dict[str, str]) -> dict[str, str]:
    """From meanings that several keywords share, the meaning of each."""
    by_keyword: dict[str, str] = {}
    for keys, meaning in meanings.items():
        by_keyword |= dict.fromkeys(keys.split(), meaning)
    return by_keyword


USED = frozenset(_USED.split())
DRIVES = frozenset(_DRIVES.split())
LACKING_FILES = _by_keyword(_LACKING_FILES)
LACKING_SWITCHES = _by_keyword(_LACKING_SWITCHES)

_NAMED = {*USED, *DRIVES, *LACKING_FILES, *LACKING_SWITCHES, *OTHER_SOURCES}
_HARMLESS_NAMES = " ".join(_HARMLESS.values()).split()
_HARMLESS_PATTERN = re.compile("|".join(_HARMLESS_NAMES).replace("*", r"\w*"))


def is_known(key: str) -> bool:
    """Whether any of the lists above has this keyword."""
    return key in _NAMED or _HARMLESS_PATTERN.fullmatch(key) is not None
