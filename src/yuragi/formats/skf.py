"""DFTB's Slater-Koster tables, in Hartree and bohr. They are used without charge self-consistency."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array, PathName
from yuragi.errors import InputError, located, warn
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


class _Table(NamedTuple):
    distances: Array  # Å
    integrals: Array  # (distances, 2, 10)
    levels: Array  # of s, p, d in eV; empty between two elements
    occupations: Array
    repulsion: Any  # its derivatives by r in eV and Å, for (r, order); None if the file has no spline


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
    from scipy.interpolate import PPoly

    lines = Lines(path)
    if lines.peek()[0].startswith("@"):
        raise InputError(f"{path}: tables with f orbitals are not supported.")
    step, count = _values(lines, 2, "the grid")
    atom = _values(lines, 10, "the atom's levels") if is_homonuclear else np.zeros(0)
    polynomial = _values(lines, 10, "the mass")[1:9]
    if step <= 0 or count < 12:
        raise InputError(f"{path}: the grid needs a positive step and a dozen points. Check its first line.")
    rows = np.array([_values(lines, 20, "the integrals") for _ in range(int(count) - 1)])
    real = np.flatnonzero(np.ptp(rows, axis=1) > 0)  # the first rows are placeholders
    if len(real) < 8:
        raise InputError(f"{path}: the table holds no integrals. Is it the right file?")
    distances, integrals = BOHR * step * np.arange(1, len(rows) + 1), rows.reshape(-1, 2, 10) * [[HARTREE], [1]]
    while lines.remaining and lines.words("")[0] != "Spline":
        pass
    repulsion = None
    if lines.remaining:
        pieces = int(_values(lines, 2, "the size of the spline")[0])
        lines.words("the spline")
        table = np.array(
            [
                np.append(_values(lines, 6, "the spline"), [0, 0])
                if i < pieces - 1
                else _values(lines, 8, "the spline")
                for i in range(pieces)
            ]
        )
        if pieces < 1 or (np.diff(knots := np.append(table[:, 0], table[-1, 1])) <= 0).any():
            raise InputError(f"{path}: the spline's intervals must ascend. Check the file.")
        repulsion = PPoly((HARTREE * table[:, 2:] / BOHR ** np.arange(6)).T[::-1], BOHR * knots)
    elif polynomial.any():
        warn(f"The polynomial repulsion of {path.name} is not read; only splines are.")
    return _Table(distances[real[0] :], integrals[real[0] :], HARTREE * atom[:3][::-1], atom[7:][::-1], repulsion)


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
    if len(springs) < len(tables):
        return model
    for other in springs[1:]:
        springs[0] = springs[0].plus(other)
    return replace(model, repulsion=springs[0])
