"""Wannier90's input file, `.win`: the cell, the atoms, the mesh and the projections.

It holds keywords and blocks, in any order and any case:

    num_wann = 1                ! a keyword: `=`, `:` or a blank parts it from its value
    mp_grid : 8 8 1
    begin unit_cell_cart        ! a block, whose first line may name a unit
      bohr
      7.2  0.0   0.0
      0.0  7.2   0.0
      0.0  0.0  25.0
    end unit_cell_cart
    begin atoms_frac
      Cu  0  0  0
    end atoms_frac
    begin projections
      Cu: dx2-y2
    end projections
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, suggest, warn
from yuragi.files import read_text
from yuragi.formats.text import number
from yuragi.formats.win_projections import Projection, projections_in, selected
from yuragi.models.structure import Structure, implied_element, numbered
from yuragi.units import BOHR

# From `begin NAME` to `end NAME`, or to the end of a file that lacks it.
_BLOCK = re.compile(
    r"^[ \t]*begin[ \t:=_]*(?P<name>\w+)(?P<body>.*?)(?:^[ \t]*end[ \t:=_]*(?P=name)\b|\Z)",
    re.IGNORECASE | re.DOTALL | re.MULTILINE,
)
_KEYWORD = re.compile(r"^[ \t]*([a-z]\w*)[ \t]*[=:]?(.*)", re.MULTILINE)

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
    projections: list[Projection] = field(default_factory=list)  # empty unless all are understood
    mesh: tuple[int, ...] | None = None  # mp_grid
    first_k: Array = field(default_factory=lambda: np.zeros(3))  # (3,), a point of that mesh, reduced
    use_ws_distance: bool = True
    moved_centres: bool = False  # `_centres.xyz` holds images of the centres, in the home cell
    moved_functions: bool = False  # the Hamiltonian is that of functions moved to other cells
    spin_down: bool = False


class _Row(NamedTuple):
    """A line of a block that is not blank."""

    text: str
    path: Path
    line: int

    @property
    def words(self) -> list[str]:
        return self.text.replace(",", " ").split()

    def vector(self, first: int = 0, end: int | None = None) -> Array:
        """The numbers, (3,), that its words from `first` up to `end` must be."""
        words = self.words[first:end]
        where = f"{self.path}:{self.line}"
        if len(words) != 3:
            raise InputError(f"{where}: expected three numbers, but found {len(words)}. Correct the line.")
        return np.array([number(word, where) for word in words])


class _Entries(NamedTuple):
    """The keywords and blocks of a file, by their names in lower case."""

    path: Path
    keywords: dict[str, str]  # the rest of the line, in lower case too
    blocks: dict[str, list[_Row]]

    def is_true(self, key: str, *, default: bool = False) -> bool:
        if key not in self.keywords:
            return default
        return "t" in self.keywords[key]  # Wannier90 looks for this letter alone

    def integers(self, key: str, count: int) -> tuple[int, ...] | None:
        """The first `count` numbers of a keyword, which must be positive; None if it is absent."""
        if key not in self.keywords:
            return None
        words = self.keywords[key].replace(",", " ").split()[:count]
        if len(words) < count or not all(re.fullmatch(r"\+?0*[1-9]\d{0,5}", word) for word in words):
            numbers = "numbers" if count > 1 else "number"
            raise InputError(f"{self.path}: {key} must be {count} positive whole {numbers}. Correct it.")
        return tuple(map(int, words))

    def block_of_lengths(self, name: str) -> tuple[float, list[_Row]]:
        """Å per unit of a block, and its rows after the line that names the unit; no rows if it is absent."""
        rows = self.blocks.get(name, [])
        unit = rows[0].text.lower() if rows else ""
        if unit == "bohr":
            return BOHR, rows[1:]
        if re.fullmatch(r"ang\w*", unit):
            return 1.0, rows[1:]
        return 1.0, rows


def read_win(path: Path) -> Win:
    """What the file says about the model. A keyword that Wannier90 does not have draws a warning."""
    entries = _entries(path)
    _account_for(entries)

    cell = _cell(entries)
    structure = None
    projections = []
    if cell is not None:
        structure, symbols = _atoms(entries, cell)
        projections = _projections(entries, cell, structure, symbols)
    num_wann = entries.integers("num_wann", 1)
    kpoints = entries.blocks.get("kpoints")
    first_k = kpoints[0].vector(0, 3) if kpoints else np.zeros(3)
    cuts_bands = entries.is_true("bands_plot") and "cut" in entries.keywords.get("bands_plot_mode", "")
    return Win(
        cell=cell,
        structure=structure,
        functions=num_wann[0] if num_wann else None,
        spinors=entries.is_true("spinors"),
        projections=projections,
        mesh=entries.integers("mp_grid", 3),
        first_k=first_k,
        use_ws_distance=entries.is_true("use_ws_distance", default=True),
        moved_centres=entries.is_true("translate_home_cell"),
        moved_functions=cuts_bands or entries.is_true("transport"),
        spin_down="down" in entries.keywords.get("spin", ""),
    )


def _entries(path: Path) -> _Entries:
    text = re.sub(r"[!#].*", "", read_text(path))
    blocks = {}
    for block in _BLOCK.finditer(text):
        first_line = text.count("\n", 0, block.start("body")) + 1
        if block.end("body") == block.end():
            raise InputError(
                f"{path}:{first_line}: the block `{block['name']}` has no end. The file may be truncated; copy it "
                "again."
            )
        lines = enumerate(map(str.strip, block["body"].split("\n")), first_line)
        blocks[block["name"].lower()] = [_Row(content, path, line) for line, content in lines if content]
    outside_blocks = _BLOCK.sub("", text).lower()
    return _Entries(path, dict(_KEYWORD.findall(outside_blocks)), blocks)


def _account_for(entries: _Entries) -> None:
    """Warn of each keyword that is neither used nor known to be harmless."""
    name = entries.path.name
    for key in [*entries.keywords, *entries.blocks]:
        if key not in _USED and not _HARMLESS.fullmatch(key):
            nearest = suggest(key, _USED)
            hint = f" {nearest}" if nearest.startswith("Did") else ""  # a near miss, and not the list of all
            warn(f"{name}: `{key}` is no keyword of Wannier90 3.1, and was passed over.{hint}")
    # A shift is not zero if it has another digit before its exponent.
    if re.match(r"[^de]*[1-9]", entries.keywords.get("scissors_shift", "")):
        warn(f"{name}: postw90.x alone applies scissors_shift. The bands here are not shifted.")


def _cell(entries: _Entries) -> Array | None:
    """The lattice vectors as rows, (3, 3), Å; None if the file has none."""
    if "unit_cell_cart" not in entries.blocks:
        return None
    scale, rows = entries.block_of_lengths("unit_cell_cart")
    if len(rows) != 3:
        raise InputError(f"{entries.path}: the block unit_cell_cart must hold three vectors, not {len(rows)}.")
    cell = scale * np.array([row.vector() for row in rows])
    require_sound_cell(cell, entries.path)
    return cell


def _atoms(entries: _Entries, cell: Array) -> tuple[Structure | None, list[str]]:
    """The structure, if the file lists atoms, and each atom's symbol in lower case."""
    is_fractional = bool(entries.blocks.get("atoms_frac"))
    scale, rows = entries.block_of_lengths("atoms_frac" if is_fractional else "atoms_cart")
    if not rows:
        return None, []
    # Fortran stops after three numbers, so the flags of a relaxation may follow them.
    positions = np.array([row.vector(1, 4) for row in rows])
    if not is_fractional:
        positions = scale * positions @ np.linalg.inv(cell)
    symbols = [row.words[0].capitalize() for row in rows]
    return structure_of(cell, positions, symbols), [symbol.lower() for symbol in symbols]


def _projections(entries: _Entries, cell: Array, structure: Structure | None, symbols: list[str]) -> list[Projection]:
    """The trial orbitals in the order of the functions; none if any line is not understood."""
    scale, rows = entries.block_of_lengths("projections")
    to_fractional = scale * np.linalg.inv(cell)
    atoms = list(zip(symbols, structure.positions, strict=True)) if structure else []
    projections = []
    try:
        for row in rows:
            projections += projections_in(row.text, atoms, to_fractional)
        if selection := entries.keywords.get("select_projections"):
            projections = selected(projections, selection)
    except (ValueError, LookupError):  # projections are only a hint, and may be `random`
        return []
    return projections


def require_sound_cell(cell: Array, path: Path) -> None:
    """Refuse a cell, (3, 3), that no `Structure` would take, in the name of its file and before it is inverted."""
    with located(path):
        Structure(cell, np.zeros((0, 3)), ())


def structure_of(cell: Array, positions: Array, symbols: list[str]) -> Structure:
    """The atoms that one of Wannier90's files lists, numbered where their symbols repeat.

    cell: the lattice vectors as rows, (3, 3), Å.
    positions: fractional, (atom, 3).
    symbols: like `Cu` or `O1`. One that implies no element gives a site with none.
    """
    return Structure(cell, positions, numbered(symbols), tuple(map(implied_element, symbols)))
