"""The text files of ph.x and q2r.x, as they stand: in Rydberg units, with lengths in units of celldm(1)."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.formats.text import Lines, number
from yuragi.units import AMU

UNNAMED = "Unnamed"  # some versions of q2r.x leave a species blank

# What ph.x may write after the matrices, and leaves the force constants as they are.
_HARMLESS_SECTIONS = ("Effective Charges U-E", "Raman tensor", "Diagonalizing the dynamical matrix", "atom #", "q =")


class Header(NamedTuple):
    """What stands at the head of every file."""

    ibrav: int
    alat: float  # celldm(1), bohr
    cell: Array  # (3, 3), vectors as rows, in alat
    names: tuple[str, ...]  # of each atom's species
    masses: Array  # (n,), amu
    positions: Array  # (n, 3), Cartesian, in alat


class Polarisation(NamedTuple):
    dielectric: Array  # (3, 3)
    charges: Array  # (n, 3, 3), the field's direction first


class ConstantsFile(NamedTuple):
    """Of q2r.x. If there are Born charges, the constants lack the dipole forces."""

    header: Header
    polarisation: Polarisation | None
    alpha: float  # Ewald's Λ², in (2π/alat)²
    constants: Array  # (m1, m2, m3, n, 3, n, 3), Ry/bohr²; the cell m is that of the first atom
    long_range: Array | None  # the dipole forces that were taken out, likewise, if `write_lr` was on


class StarFile(NamedTuple):
    """Of ph.x: the matrices at one wave vector and its images."""

    header: Header
    polarisation: Polarisation | None
    q: Array  # (n_q, 3), Cartesian, in 2π/alat
    matrices: Array  # (n_q, n, 3, n, 3), Ry/bohr²


def bravais_cell(ibrav: int, celldm: Array) -> Array:
    """The lattice vectors of pw.x, as rows in units of celldm(1)."""
    _, b, c, first, second, third = celldm
    sine, sine_b, sine_c = np.sqrt((1 - np.array([first, second, third]) ** 2).clip(1e-12))
    x, y, z = np.sqrt(np.array([(1 - first) / 2, (1 - first) / 6, (1 + 2 * first) / 3]).clip(0))
    u, v = (z - 8**0.5 * y) / 3**0.5, (z + 2**0.5 * y) / 3**0.5
    height = np.sqrt(max(1 + 2 * first * second * third - first**2 - second**2 - third**2, 0)) / sine_c
    cells = {
        1: np.eye(3),
        2: np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]) / 2,
        3: np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]) / 2,
        -3: 0.5 - np.eye(3),
        4: [[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, c]],
        5: [[x, -y, z], [0, 2 * y, z], [-x, -y, z]],
        -5: [[u, v, v], [v, u, v], [v, v, u]],
        6: np.diag([1, 1, c]),
        7: np.array([[1, -1, c], [1, 1, c], [-1, -1, c]]) / 2,
        8: np.diag([1, b, c]),
        9: [[0.5, b / 2, 0], [-0.5, b / 2, 0], [0, 0, c]],
        -9: [[0.5, -b / 2, 0], [0.5, b / 2, 0], [0, 0, c]],
        91: [[1, 0, 0], [0, b / 2, -c / 2], [0, b / 2, c / 2]],
        10: np.array([[1, 0, c], [1, b, 0], [0, b, c]]) / 2,
        11: np.array([[1, b, c], [-1, b, c], [-1, -b, c]]) / 2,
        12: [[1, 0, 0], [b * first, b * sine, 0], [0, 0, c]],
        -12: [[1, 0, 0], [0, b, 0], [c * second, 0, c * sine_b]],
        13: [[0.5, 0, -c / 2], [b * first, b * sine, 0], [0.5, 0, c / 2]],
        -13: [[0.5, b / 2, 0], [-0.5, b / 2, 0], [c * second, 0, c * sine_b]],
        14: [[1, 0, 0], [b * third, b * sine_c, 0], [c * second, c * (first - second * third) / sine_c, c * height]],
    }
    if ibrav not in cells:
        raise InputError(f"pw.x has no lattice with ibrav = {ibrav}. Check the file.")
    return np.array(cells[ibrav], float)


def split_at_signs(words: list[str]) -> list[str]:
    """Fortran's fields run together where a minus sign fills one, as ibrav = −12 does."""
    return re.sub(r"(?<=\d)-", " -", " ".join(words)).split()


def _header(lines: Lines) -> Header:
    words = split_at_signs(lines.words("the cell"))
    where = lines.where(-1)
    if len(words) != 9 or not all(re.fullmatch(r"-?\d{1,5}", word) for word in words[:3]):
        raise InputError(f"{where}: expected the numbers of species and atoms, ibrav and celldm. Check the file.")
    n_species, n_atoms, ibrav = map(int, words[:3])
    celldm = np.array([number(word, where) for word in words[3:]])
    if min(n_species, n_atoms) < 1:
        raise InputError(f"{where}: there must be at least one species and one atom. Check the file.")
    if ibrav == 0:
        lines.position += "".join(lines.peek()).isalpha()  # ph.x puts a caption here
        cell = lines.table(3, 3, "the cell")
    else:
        with located(where):
            cell = bravais_cell(ibrav, celldm)
    names, masses = [], []
    for _ in range(n_species):
        if not (match := re.fullmatch(r"\d+ ?'\s*([^' ]*)\s*' ?(\S+)", " ".join(lines.words("the last species")))):
            raise InputError(f"{lines.where(-1)}: expected a species' number, name and mass. Check the file.")
        names.append(match[1] or UNNAMED)
        masses.append(number(match[2], lines.where(-1)) * 2 / AMU)  # Rydberg's unit is two electron masses
    atoms = lines.table(n_atoms, 5, "the atoms", whole=2)
    species = atoms[:, 1].astype(int) - 1
    if species.min() < 0 or species.max() >= n_species:
        raise InputError(f"{lines.where(-1)}: every atom needs one of the species. Check the file.")
    return Header(ibrav, celldm[0], cell, tuple(names[i] for i in species), np.array(masses)[species], atoms[:, 2:])


def _charges(lines: Lines, n_atoms: int) -> Array:
    charges = []
    for _ in range(n_atoms):
        lines.words("the Born charges")  # the atom's number
        charges.append(lines.table(3, 3, "the Born charges"))
    return np.array(charges)


def parse_constants(path: Path) -> ConstantsFile:
    """The content of the text file of q2r.x."""
    lines = Lines(path)
    header = _header(lines)
    n = len(header.masses)
    flag, *rest = lines.words("the flag for Born charges")
    is_polar = {"T": True, "F": False}.get(flag.lstrip(".")[:1].upper())
    if is_polar is None:
        raise InputError(f"{lines.where(-1)}: expected T or F, for whether Born charges follow. Check the file.")
    alpha, polarisation = 1.0, None
    if is_polar:
        alpha = number(rest[0], lines.where(-1)) if rest else 1.0  # older versions always take 1
        polarisation = Polarisation(lines.table(3, 3, "the dielectric tensor"), _charges(lines, n))
    shape = tuple(lines.integers(3, "the mesh", least=1).tolist())
    n_cells = shape[0] * shape[1] * shape[2]
    columns = 5 if len(lines.peek(1)) == 5 else 4  # `write_lr` adds one
    if lines.remaining < 9 * n**2 * (n_cells + 1):
        raise lines.truncated("the last of the force constants")
    values = np.full((*shape, n, 3, n, 3, columns - 3), np.nan)
    for _ in range(9 * n**2):
        block = lines.integers(4, "two directions and two atoms", least=1) - 1
        rows = lines.table(n_cells, columns, "the force constants", whole=3)
        cells = rows[:, :3].astype(int) - 1
        if (block < [3, 3, n, n]).all() and cells.min() >= 0 and (cells < shape).all():
            along, other_along, atom, other_atom = block
            values[:, :, :, atom, along, other_atom, other_along][tuple(cells.T)] = rows[:, 3:]
    if np.isnan(values).any():
        raise InputError(f"{path}: some force constants are missing or misnumbered. Run q2r.x again.")
    # A file that is cut in its very last number has lost the exponent, and so holds a far larger one.
    last, before = lines.peek(-1)[-1], lines.peek(-2 - (n_cells == 1))[-1]
    if re.search(r"E[-+]\d\d$", before) and not re.search(r"[-+]\d\d+$", last) and lines.all[-1].endswith(last):
        raise lines.truncated("the last force constant is complete")
    if lines.remaining:
        warn(f"{lines.where()}: what follows the force constants is not known, and was not read.")
    return ConstantsFile(header, polarisation, alpha, values[..., 0], values[..., 1] if columns == 5 else None)


def parse_star(path: Path) -> StarFile:
    """The content of a dynamical-matrix file of ph.x."""
    lines = Lines(path)
    lines.position = sum(count <= 2 for count in lines.numbers[:2])  # the title may be blank
    header = _header(lines)
    n = len(header.masses)
    q, matrices = [], []
    while lines.peek()[:2] == ["Dynamical", "Matrix"]:
        lines.position += 1
        words = split_at_signs([word.strip("()") for word in lines.words("q")])
        q.append([number(word, lines.where(-1)) for word in (["?"] * 3 + words)[-3:]])
        if lines.remaining < 4 * n**2:
            raise lines.truncated("the last block of the matrix")
        matrix = np.zeros((n, 3, n, 3), complex)
        for i, j in np.ndindex(n, n):
            if lines.integers(2, "a pair of atoms").tolist() != [i + 1, j + 1]:
                raise InputError(f"{lines.where(-1)}: expected the atoms {i + 1} and {j + 1}. Check the file.")
            matrix[i, :, j] = lines.table(3, 6, "a block of the matrix").copy().view(complex)
        matrices.append(matrix)
    if not q:
        raise InputError(f"{lines.where()}: expected a dynamical matrix in Cartesian axes. Finish the ph.x run.")
    return StarFile(header, _polarisation_after_matrices(lines, n), np.array(q), np.array(matrices))


def _polarisation_after_matrices(lines: Lines, n_atoms: int) -> Polarisation | None:
    dielectric, by_field, by_displacement = None, None, None
    while lines.remaining:
        line = " ".join(lines.words(""))
        if line.startswith("Diagonalizing"):  # only the modes follow
            break
        if line.startswith("Dielectric Tensor"):
            dielectric = lines.table(3, 3, "the dielectric tensor")
        elif line.startswith("Effective Charges E-U"):
            by_field = _charges(lines, n_atoms)
        elif line.startswith("Effective Charges U-E"):  # the same by another route, with the displacement first
            by_displacement = _charges(lines, n_atoms).swapaxes(1, 2)
        elif line[0].isalpha() and not line.startswith(_HARMLESS_SECTIONS):
            warn(f"{lines.where(-1)}: the section `{line[:40]}` is not known, and was not read.")
    # With `zeu = .false.` the first kind is written as zeros, or not at all.
    charges = by_field if by_field is not None and by_field.any() else by_displacement
    if charges is not None and dielectric is None:
        warn(
            f"{lines.path.name} has Born charges but no dielectric tensor, so the phonons lack the LO-TO splitting. "
            "Run ph.x at Γ with epsil = .true."
        )
    return None if charges is None or dielectric is None else Polarisation(dielectric, charges)
