"""Wannier90's input file, `.win`: the cell, the atoms, the mesh and the projections."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, suggest, warn
from yuragi.files import read_text
from yuragi.formats.text import number
from yuragi.models.harmonics import SHELLS
from yuragi.models.structure import Structure, implied_element, numbered
from yuragi.units import BOHR

_BLOCK = re.compile(
    r"^[ \t]*begin[ \t:=_]*(\w+)(.*?)(?:^[ \t]*end[ \t:=_]*\1\b|\Z)", re.IGNORECASE | re.DOTALL | re.MULTILINE
)

# The functions of each of Wannier90's l, by mr; negative l are hybrids.
_FUNCTIONS = dict(enumerate(SHELLS.values())) | {
    -l: tuple(f"{name}-{mr}" for mr in range(1, l + 2))
    for l, name in enumerate(("sp", "sp2", "sp3", "sp3d", "sp3d2"), 1)  # noqa: E741
}
_GROUPS = {names[0].partition("-")[0] if l < 0 else "spdf"[l]: names for l, names in _FUNCTIONS.items()}  # noqa: E741
_ORDER = [name for l in sorted(_FUNCTIONS) for name in _FUNCTIONS[l]]  # noqa: E741


# The keywords and blocks of Wannier90 2.0 to 3.1. The harmless ones steer the search for the functions, a plot, or
# postw90.x: they never change what the Hamiltonian's files mean.
_USED = """atoms_cart atoms_frac bands_plot bands_plot_mode kpoints mp_grid num_wann projections scissors_shift
    select_projections spin spinors translate_home_cell transport unit_cell_cart use_ws_distance""".split()  # noqa: SIM905
_HARMLESS = re.compile(
    r"""(adpt_smr|bands|berry|boltz|boltzwann|conv|dis|dist_cutoff|dos|fermi|geninterp|gyrotropic|kdotp|kmesh|kpath
    |kslice|kubo|num|sc|shc|slwf|smr|spin|tran|transport|wannier_plot|write|ws)(_\w+)?
    |alpha|auto_projections|beta|calc_only_a|cp_pp|degen_thr|devel_flag|effective_model|energy_unit|exclude_bands
    |fixed_step|gamma|gamma_only|guiding_centres|hr_cutoff|hr_plot|iprint|kpoint_path|length_unit|nnkpts|one_dim_axis
    |optimisation|postproc_setup|precond|restart|search_shells|shell_list|site_symmetry|skip_b1_tests|slice_\w+
    |smear_temp|spn_formatted|symmetrize_eps|timing_level|transl_inv|translation_centre_frac|trial_step|uhu_formatted
    |use_bloch_phases|use_degen_pert|wanint_kpoint_file|wvfn_formatted""",
    re.VERBOSE,
)


@dataclass(frozen=True, eq=False)
class Win:
    """What a run's input, or the copy of it in the run's log, says about the model."""

    cell: Array | None = None  # (3, 3), Å
    structure: Structure | None = None
    functions: int | None = None  # num_wann
    spinors: bool = False
    projections: list[tuple[Array, str]] = field(default_factory=list)  # fractional centres and names, if understood
    mesh: tuple[int, ...] | None = None  # mp_grid
    first_k: Array = field(default_factory=lambda: np.zeros(3))  # a point of that mesh, reduced
    use_ws_distance: bool = True
    moved_centres: bool = False  # `_centres.xyz` holds images of the centres, in the home cell
    moved_functions: bool = False  # the Hamiltonian is that of functions moved to other cells
    spin_down: bool = False


def function_name(l: int, mr: int) -> str:  # noqa: E741
    """The name of Wannier90's trial orbital with these two numbers."""
    return _FUNCTIONS[l][mr - 1]


def read_win(path: Path) -> Win:
    text = re.sub(r"[!#].*", "", read_text(path))
    blocks: dict[str, list[tuple[str, str]]] = {}  # each line with its place
    for match in _BLOCK.finditer(text):
        first = text.count("\n", 0, match.start(2)) + 1
        if match.end(2) == match.end():
            raise InputError(
                f"{path}:{first}: the block `{match[1]}` has no end. The file may be truncated; copy it again."
            )
        lines = enumerate(match[2].split("\n"), first)
        blocks[match[1].lower()] = [(f"{path}:{count}", line.strip()) for count, line in lines if line.strip()]
    keywords = dict(re.findall(r"^[ \t]*([a-z]\w*)[ \t]*[=:]?(.*)", _BLOCK.sub("", text).lower(), re.MULTILINE))
    _account_for(path, keywords, blocks)

    def is_true(key: str, default: bool = False) -> bool:
        return "t" in keywords[key] if key in keywords else default  # Wannier90 looks for this letter alone

    def integers(key: str, count: int) -> tuple[int, ...] | None:
        if key not in keywords:
            return None
        words = keywords[key].replace(",", " ").split()[:count]
        if len(words) < count or not all(re.fullmatch(r"\+?0*[1-9]\d{0,5}", word) for word in words):
            raise InputError(f"{path}: {key} must be {count} positive whole number{'s' * (count > 1)}. Correct it.")
        return tuple(map(int, words))

    cell = structure = None
    if "unit_cell_cart" in blocks:
        scale, rows = _length_unit(blocks["unit_cell_cart"])
        if len(rows) != 3:
            raise InputError(f"{path}: the block unit_cell_cart must hold three vectors, not {len(rows)}.")
        cell = scale * np.array([_vector(line.replace(",", " ").split(), where) for where, line in rows])
        with located(path):
            Structure(cell, np.zeros((0, 3)), ())
    projections: list[tuple[Array, str]] = []
    if cell is not None:
        structure, symbols = _atoms(blocks, cell)
        scale, rows = _length_unit(blocks.get("projections", []))
        try:
            projections = [
                each for _, line in rows for each in _projections(line, structure, symbols, scale * np.linalg.inv(cell))
            ]
            if selected := keywords.get("select_projections"):
                ranges = [[*map(int, part.split("-"))] for part in re.findall(r"\d+(?:[ \t]*-[ \t]*\d+)?", selected)]
                projections = [projections[i - 1] for ends in ranges for i in range(ends[0], ends[-1] + 1)]
        except (ValueError, LookupError):  # projections are only a hint, and may be `random`
            projections = []
    count = integers("num_wann", 1)
    first_k = [_vector(line.replace(",", " ").split()[:3], where) for where, line in blocks.get("kpoints", [])[:1]]
    cuts_bands = is_true("bands_plot") and "cut" in keywords.get("bands_plot_mode", "")
    return Win(
        cell,
        structure,
        count[0] if count else None,
        is_true("spinors"),
        projections,
        mesh=integers("mp_grid", 3),
        first_k=first_k[0] if first_k else np.zeros(3),
        use_ws_distance=is_true("use_ws_distance", True),
        moved_centres=is_true("translate_home_cell"),
        moved_functions=cuts_bands or is_true("transport"),
        spin_down="down" in keywords.get("spin", ""),
    )


def _account_for(path: Path, keywords: dict[str, str], blocks: dict[str, list[tuple[str, str]]]) -> None:
    """Warn of each keyword that is neither used nor known to be harmless."""
    for key in [*keywords, *blocks]:
        if key not in _USED and not _HARMLESS.fullmatch(key):
            nearest = suggest(key, _USED)
            hint = f" {nearest}" if nearest.startswith("Did") else ""
            warn(f"{path.name}: `{key}` is no keyword of Wannier90 3.1, and was passed over.{hint}")
    if re.match(r"[^de]*[1-9]", keywords.get("scissors_shift", "")):
        warn(f"{path.name}: postw90.x alone applies scissors_shift. The bands here are not shifted.")


def _length_unit(rows: list[tuple[str, str]]) -> tuple[float, list[tuple[str, str]]]:
    """Å per unit of a block, and its rows after the line that names the unit."""
    if rows and (match := re.fullmatch(r"(bohr)|ang\w*", rows[0][1], re.IGNORECASE)):
        return BOHR if match[1] else 1.0, rows[1:]
    return 1.0, rows


def _vector(words: list[str], where: str) -> Array:
    if len(words) != 3:
        raise InputError(f"{where}: expected three numbers, but found {len(words)}. Correct the line.")
    return np.array([number(word, where) for word in words])


def _atoms(blocks: dict[str, list[tuple[str, str]]], cell: Array) -> tuple[Structure | None, list[str]]:
    """The structure, and each atom's symbol in lower case."""
    scale, rows = _length_unit(blocks.get("atoms_frac") or blocks.get("atoms_cart", []))
    if not rows:
        return None, []
    words = [line.replace(",", " ").split() or ["?"] for _, line in rows]
    # Fortran stops after three numbers, so the flags of a relaxation may follow them.
    positions = np.array([_vector(row[1:4], where) for row, (where, _) in zip(words, rows, strict=True)])
    if not blocks.get("atoms_frac"):
        positions = scale * positions @ np.linalg.inv(cell)
    symbols = [row[0].capitalize() for row in words]
    return Structure(cell, positions, numbered(symbols), tuple(map(implied_element, symbols))), [
        s.lower() for s in symbols
    ]


def _projections(line: str, atoms: Structure | None, symbols: list[str], inverse: Array) -> list[tuple[Array, str]]:
    """One line's trial orbitals. Wannier90 sorts those of a site by l and mr, however they are written."""
    site, states, *options = re.sub(r"\s", "", line.lower()).split(":")
    if site[:2] in ("c=", "f="):
        position = _vector(site[2:].split(","), "")
        centres = [position @ inverse if site[0] == "c" else position]
    else:
        centres = [atoms.positions[i] for i, symbol in enumerate(symbols) if atoms and symbol == site]
    names: set[str] = set()
    for state in states.split(";"):
        if match := re.fullmatch(r"l=(-?\d)(?:,mr=([\d,]+))?", state):
            shell = _FUNCTIONS[int(match[1])]
            names.update([shell[int(mr) - 1] for mr in match[2].split(",")] if match[2] else shell)
        else:
            names.update(name for word in state.split(",") for name in _GROUPS.get(word, [word]))
    # With axes of their own, these are not the harmonics of the crystal's x, y and z.
    prime = "'" * any(option[:2] in ("x=", "z=") for option in options)
    return [(centre, name + prime) for centre in centres for name in sorted(names, key=_ORDER.index)]
