"""DFTB's Slater-Koster tables, in Hartree and bohr. They are used without charge self-consistency."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from yuragi._types import Array, PathName
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.text import Lines, number
from yuragi.models.bonds import bonds_within
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.phonons import Phonons, central_stiffness, masses_of
from yuragi.models.slater_koster import LETTERS, Family, SlaterKoster, one_way
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import TightBinding
from yuragi.models.written_out import named_orbitals
from yuragi.units import BOHR, HARTREE

# The columns are ddσ ddπ ddδ pdσ pdπ ppσ ppπ sdσ spσ ssσ.
_COLUMNS = {(2, 2): [0, 1, 2], (1, 2): [3, 4], (1, 1): [5, 6], (0, 2): [7], (0, 1): [8], (0, 0): [9]}
_WITHOUT_F = [7, 8, 9, 12, 13, 14, 15, 17, 18, 19]  # where these stand among the twenty of a table with f orbitals


class _Table(NamedTuple):
    distances: Array  # Å
    integrals: Array  # (distances, 2, 10)
    levels: Array  # of s, p, d in eV; zero between two elements
    occupations: Array
    repulsion: Any  # its derivatives by r in eV and Å, for (r, order); None if the file has none


def _values(lines: Lines, count: int, what: str) -> Array:
    """The first numbers of a line, in which `5*0.0` stands for five."""
    found: list[float] = []
    for word in re.split(r"[\s,]+", " ".join(lines.words(what)).strip(", ")):
        if len(found) < count:
            match = re.fullmatch(r"(\d{1,3})\*(.+)", word)
            found += [number(match[2] if match else word, lines.where(-1))] * (int(match[1]) if match else 1)
    if len(found) < count:
        raise InputError(
            f"{lines.where(-1)}: expected {count} numbers for {what}, but found {len(found)}. Check the file."
        )
    return np.array(found[:count])


def _read(path: Path, is_homonuclear: bool) -> _Table:
    lines = Lines(path)
    has_f = lines.peek()[0].startswith("@")
    lines.position += has_f
    shells = 4 if has_f else 3
    step, count = _values(lines, 2, "the grid")
    # Each shell's level from the highest down, a number that is not used, the Hubbard U's, and the occupations.
    atom = _values(lines, 3 * shells + 1, "the atom's levels") if is_homonuclear else np.zeros(3 * shells + 1)
    levels, occupations = atom[:shells][::-1], atom[-shells:][::-1]
    if has_f and occupations[3]:
        warn(f"{path.name} has {occupations[3]:g} electrons in f orbitals. Those are not supported, and were left out.")
    polynomial = _values(lines, 10, "the mass")[1:]
    if step <= 0 or count < 12:
        raise InputError(f"{path}: the grid needs a positive step and a dozen points. Check its first line.")
    rows = np.array([_values(lines, 40 if has_f else 20, "the integrals") for _ in range(int(count) - 1)])
    real = np.flatnonzero(np.ptp(rows, axis=1) > 0)  # the first rows are placeholders
    if len(real) < 8:
        raise InputError(f"{path}: the table holds no integrals. Is it the right file?")
    distances = BOHR * step * np.arange(1, len(rows) + 1)
    integrals = rows.reshape(len(rows), 2, -1)[:, :, _WITHOUT_F if has_f else slice(None)] * [[HARTREE], [1]]
    repulsion = _spline_among_sections(lines) or _polynomial(polynomial[:8], polynomial[8])
    return _Table(distances[real[0] :], integrals[real[0] :], HARTREE * levels[:3], occupations[:3], repulsion)


def _spline_among_sections(lines: Lines) -> Any:
    """Account for all that follows the integrals. DFTB+ reads `Spline` and `RangeSep`, each alone on its line."""
    repulsion, is_documentation = None, False
    while lines.remaining:
        line = " ".join(lines.words(""))
        if line == "Spline" and repulsion is None:
            repulsion = _spline(lines)
        elif line == "RangeSep":
            _refuse_exact_exchange(lines)
        elif line.startswith(("<Documentation", "</Documentation")):
            is_documentation = "</Documentation" not in line
        elif re.fullmatch(r"[A-Za-z]\w+", line) and not is_documentation:
            warn(f"{lines.where(-1)}: the section `{line}` is not known, and was not read.")
    return repulsion


def _refuse_exact_exchange(lines: Lines) -> None:
    kind, *parameters = lines.words("the kind of range separation")
    shares = [number(word, lines.where(-1)) for word in parameters[1:3]] if kind.upper() == "CAM" else [1.0]
    if any(shares):
        raise InputError(
            f"{lines.where(-1)}: this set is for a range-separated or hybrid functional ({kind}), whose exact exchange "
            "is not supported. Without it the bands are wrong; use a set with no `RangeSep`."
        )


def _spline(lines: Lines) -> Any:
    from scipy.interpolate import PPoly

    pieces = int(_values(lines, 2, "the size of the spline")[0])
    lines.words("the spline")  # an exponential for distances below the first knot, which are refused
    cubic = [np.append(_values(lines, 6, "the spline"), [0, 0]) for _ in range(pieces - 1)]
    table = np.array([*cubic, _values(lines, 8, "the spline")])
    knots = np.append(table[:, 0], table[-1, 1])
    if pieces < 1 or (np.diff(knots) <= 0).any():
        raise InputError(f"{lines.path}: the spline's intervals must ascend. Check the file.")
    return PPoly((HARTREE * table[:, 2:] / BOHR ** np.arange(6)).T[::-1], BOHR * knots)


def _polynomial(coefficients: Array, cutoff: float) -> Any:
    """Σ c_n (cutoff − r)ⁿ for n from 2 to 9, which a file with no spline may give; None if it does not."""
    from scipy.interpolate import PPoly

    if cutoff <= 0 or not coefficients.any():
        return None
    in_r = Polynomial([0, 0, *coefficients])(Polynomial([cutoff, -1 / BOHR]))
    return PPoly(HARTREE * in_r.coef.astype(float)[::-1, None], [0, BOHR * cutoff])


def read_skf(
    files: Sequence[PathName],
    structure: Structure,
    orbitals: Sequence[str],
    *,
    electrons: float | None = None,
    cutoff: float | None = None,
) -> ElectronLattice:
    """The files are named like `C-H.skf`. By default the atoms are neutral, and bonds reach as far as the tables do."""
    from scipy.interpolate import make_interp_spline

    with located("orbitals"):
        listed = named_orbitals(structure, orbitals)
        if unknown := [name for _, name in listed if name[0] not in LETTERS]:
            raise InputError(f"the tables know s, p and d orbitals, and not `{unknown[0]}`.")
    paths = {Path(file).name.split(".")[0]: Path(file) for file in files}
    shells = sorted({(structure.species[site or 0], LETTERS.index(name[0])) for site, name in listed})
    sites = {name: [i for i, own in enumerate(structure.species) if own == name] for name, _ in shells}
    if missing := [f"{a}-{b}.skf" for a, b in product(sites, repeat=2) if f"{a}-{b}" not in paths]:
        raise InputError(f"skf: {missing[0]} is needed. Add it to the list.")
    tables = {(a, b): _read(paths[f"{a}-{b}"], a == b) for a, b in product(sites, repeat=2)}
    families, springs, masses = [], [], masses_of(structure)
    for (a, b), table in tables.items():
        bonds = bonds_within(structure, sites[a], sites[b], min(cutoff or np.inf, table.distances[-1]))
        lengths = bonds.lengths(structure)
        if lengths.min(initial=np.inf) < max(table.distances[0], table.repulsion.x[0] if table.repulsion else 0):
            raise InputError(
                f"{a} and {b} are {lengths.min():.3g} Å apart, nearer than their table goes. Check the structure."
            )
        for (first, second), columns in _COLUMNS.items():
            if (a, first) in shells and (b, second) in shells and (first < second or a <= b) and len(lengths):
                values = np.pad(table.integrals[:, :, columns], [(0, 0), (0, 0), (0, 3 - len(columns))])
                families.append(
                    Family(
                        one_way(bonds, (first, second)), (first, second), make_interp_spline(table.distances, values, 5)
                    )
                )
        if table.repulsion:
            near = bonds_within(structure, sites[a], sites[b], table.repulsion.x[-1])
            r = near.lengths(structure)
            stiffness = central_stiffness(near.vectors(structure), table.repulsion(r, 2), table.repulsion(r, 1) / r)
            springs.append(Phonons.from_springs(structure, masses, near, stiffness / 2))  # each bond comes up twice
    if not families:
        raise InputError("no two atoms are within the reach of the tables. Check the structure and `cutoff`.")
    atoms = [tables[(structure.species[site or 0],) * 2] for site, _ in listed]
    levels = [atom.levels[LETTERS.index(name[0])] for atom, (_, name) in zip(atoms, listed, strict=True)]
    neutral = sum(tables[name, name].occupations[momentum] * len(sites[name]) for name, momentum in shells)
    rigid = TightBinding(structure, listed, np.zeros((1, 3), int), np.diag(levels)[None], electrons or float(neutral))
    model = ElectronLattice.from_bonds(rigid, SlaterKoster(structure, listed, tuple(families)))
    if len(sites) > 1:
        note("model", "The tables are used without self-consistent charges, which overrates the transfer of charge.")
    # A set that is made for bands alone has no repulsion, or one of zeros.
    if len(springs) < len(tables) or not any(table.repulsion.c.any() for table in tables.values()):
        return model
    for other in springs[1:]:
        springs[0] = springs[0].plus(other)
    return replace(model, repulsion=springs[0])
