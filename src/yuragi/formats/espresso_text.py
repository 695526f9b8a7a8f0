"""The text files of ph.x and q2r.x, as they stand: in Rydberg units, with lengths in units of celldm(1).

Both have the same header, which ph.x puts below two lines of title:

    1  1  2  7.5 0.0 0.0 0.0 0.0 0.0     the numbers of species and atoms, ibrav, and celldm
    1  'Al '  24592.2                    each species, with its mass
    1  1  0.0 0.0 0.0                    each atom, with its species and position

q2r.x goes on with the force constants:

    F                                    or T, and then the dielectric tensor and the Born charges
    4 4 4                                the mesh
    1 1 1 1                              two directions and two atoms
    1 1 1   4.5E-02                      a cell and its constant; a line for each cell, and then the next block

ph.x goes on with a matrix for each wave vector of a star, and at Γ perhaps the dielectric tensor and the Born charges:

    Dynamical  Matrix in cartesian axes
    q = ( 0.25 0.0 0.0 )
    1 1                                  two atoms
    0.1 0.0   0.0 0.0   0.0 0.0          three such lines, of real and imaginary parts
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.formats.text import Lines, number
from yuragi.units import AMU

UNNAMED = "Unnamed"  # some versions of q2r.x leave a species blank
DEFAULT_ALPHA = 1.0  # Ewald's parameter in the older versions of q2r.x, which do not write it

_SPECIES = re.compile(r"\d+ ?'\s*(?P<name>[^' ]*)\s*' ?(?P<mass>\S+)")

# What ph.x may write after the matrices, and leaves the force constants as they are.
_HARMLESS_SECTIONS = ("Effective Charges U-E", "Raman tensor", "Diagonalizing the dynamical matrix", "atom #", "q =")


class Header(NamedTuple):
    """What stands at the head of every file."""

    ibrav: int
    alat: float  # celldm(1), bohr
    cell: Array  # (3, 3), vectors as rows, in alat
    names: tuple[str, ...]  # (atom,), the species of each
    masses: Array  # (atom,), amu
    positions: Array  # (atom, 3), Cartesian, in alat


class Polarisation(NamedTuple):
    """How an insulator answers an electric field."""

    dielectric: Array  # (3, 3)
    charges: Array  # (atom, 3, 3), in e, with the field's direction first


class ConstantsFile(NamedTuple):
    """Of q2r.x. If there are Born charges, the constants lack the dipole forces."""

    header: Header
    polarisation: Polarisation | None
    alpha: float  # Ewald's Λ², in (2π/alat)²
    constants: Array  # (m1, m2, m3, atom, 3, atom, 3), Ry/bohr²; the cell m is that of the first atom
    long_range: Array | None  # the dipole forces that were taken out, likewise, if `write_lr` was on


class StarFile(NamedTuple):
    """Of ph.x: the matrices at one wave vector and its images."""

    header: Header
    polarisation: Polarisation | None
    q: Array  # (q, 3), Cartesian, in 2π/alat
    matrices: Array  # (q, atom, 3, atom, 3), Ry/bohr²


def bravais_cell(ibrav: int, celldm: Array) -> Array:
    """The lattice vectors of pw.x, (3, 3), as rows in units of celldm(1).

    ibrav: pw.x's number for the Bravais lattice.
    celldm: (6,): a, b/a, c/a, and three cosines whose angles depend on ibrav.
    """
    _, b, c, cos4, cos5, cos6 = celldm  # named for their places in celldm
    sin4, sin5, sin6 = np.sqrt((1 - np.array([cos4, cos5, cos6]) ** 2).clip(1e-12))

    # A rhombohedral cell has its threefold axis along z for ibrav = 5, and along (1, 1, 1) for −5.
    x, y, z = np.sqrt(np.array([(1 - cos4) / 2, (1 - cos4) / 6, (1 + 2 * cos4) / 3]).clip(0))
    u = (z - 8**0.5 * y) / 3**0.5
    v = (z + 2**0.5 * y) / 3**0.5

    # Of a triclinic cell's third vector above the plane of the other two, as a share of its length.
    height = np.sqrt(max(1 + 2 * cos4 * cos5 * cos6 - cos4**2 - cos5**2 - cos6**2, 0)) / sin6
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
        12: [[1, 0, 0], [b * cos4, b * sin4, 0], [0, 0, c]],
        -12: [[1, 0, 0], [0, b, 0], [c * cos5, 0, c * sin5]],
        13: [[0.5, 0, -c / 2], [b * cos4, b * sin4, 0], [0.5, 0, c / 2]],
        -13: [[0.5, b / 2, 0], [-0.5, b / 2, 0], [c * cos5, 0, c * sin5]],
        14: [[1, 0, 0], [b * cos6, b * sin6, 0], [c * cos5, c * (cos4 - cos5 * cos6) / sin6, c * height]],
    }
    if ibrav not in cells:
        raise InputError(f"pw.x has no lattice with ibrav = {ibrav}. Check the file.")
    return np.array(cells[ibrav], float)


def split_at_signs(words: list[str]) -> list[str]:
    """The words, taken apart where Fortran's fields run together because a minus sign fills one, as in ibrav = −12."""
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
        cell = _listed_cell(lines)
    else:
        with located(where):
            cell = bravais_cell(ibrav, celldm)
    names, masses = _species(lines, n_species)

    atoms = lines.table(n_atoms, 5, "the atoms", whole=2)  # its number, its species, x, y, z
    species = atoms[:, 1].astype(int) - 1
    if species.min() < 0 or species.max() >= n_species:
        raise InputError(f"{lines.where(-1)}: every atom needs one of the species. Check the file.")
    return Header(
        ibrav,
        alat=celldm[0],
        cell=cell,
        names=tuple(names[index] for index in species),
        masses=masses[species],
        positions=atoms[:, 2:],
    )


def _listed_cell(lines: Lines) -> Array:
    """The vectors that follow ibrav = 0: (3, 3), in alat."""
    if "".join(lines.peek()).isalpha():  # ph.x puts a caption here
        lines.position += 1
    return lines.table(3, 3, "the cell")


def _species(lines: Lines, n_species: int) -> tuple[list[str], Array]:
    """Their names, and their masses in amu, (species,)."""
    names = []
    masses = []
    for _ in range(n_species):
        species = _SPECIES.fullmatch(" ".join(lines.words("the last species")))
        if not species:
            raise InputError(f"{lines.where(-1)}: expected a species' number, name and mass. Check the file.")
        names.append(species["name"] or UNNAMED)
        masses.append(number(species["mass"], lines.where(-1)) * 2 / AMU)  # Rydberg's unit is two electron masses
    return names, np.array(masses)


def _charges(lines: Lines, n_atoms: int) -> Array:
    """The Born charges, (atom, 3, 3), in e."""
    charges = []
    for _ in range(n_atoms):
        lines.words("the Born charges")  # the atom's number
        charges.append(lines.table(3, 3, "the Born charges"))
    return np.array(charges)


def parse_constants(path: Path) -> ConstantsFile:
    """The content of the text file of q2r.x."""
    lines = Lines(path)
    header = _header(lines)
    n_atoms = len(header.masses)
    polarisation, alpha = _polarisation_before_constants(lines, n_atoms)
    mesh_shape = tuple(lines.integers(3, "the mesh", least=1).tolist())
    constants, long_range = _constants(lines, mesh_shape, n_atoms)
    _check_last_number(lines, math.prod(mesh_shape))
    if lines.remaining:
        warn(f"{lines.where()}: what follows the force constants is not known, and was not read.")
    return ConstantsFile(header, polarisation, alpha, constants, long_range)


def _polarisation_before_constants(lines: Lines, n_atoms: int) -> tuple[Polarisation | None, float]:
    """What follows the flag T, and Ewald's parameter, which may stand beside the flag."""
    flag, *beside_flag = lines.words("the flag for Born charges")
    letter = flag.lstrip(".")[:1].upper()  # Fortran also takes .true.
    if letter == "F":
        return None, DEFAULT_ALPHA
    if letter != "T":
        raise InputError(f"{lines.where(-1)}: expected T or F, for whether Born charges follow. Check the file.")
    alpha = number(beside_flag[0], lines.where(-1)) if beside_flag else DEFAULT_ALPHA
    dielectric = lines.table(3, 3, "the dielectric tensor")
    return Polarisation(dielectric, _charges(lines, n_atoms)), alpha


def _constants(lines: Lines, mesh_shape: tuple[int, ...], n_atoms: int) -> tuple[Array, Array | None]:
    """The constants, and their long-ranged part if `write_lr` was on. Each is (m1, m2, m3, atom, 3, atom, 3)."""
    n_cells = math.prod(mesh_shape)
    n_blocks = (3 * n_atoms) ** 2
    has_long_range = len(lines.peek(1)) == 5
    n_parts = 2 if has_long_range else 1  # the numbers on a line after the three of its cell
    if lines.remaining < n_blocks * (n_cells + 1):
        raise lines.truncated("the last of the force constants")

    parts = np.full((*mesh_shape, n_atoms, 3, n_atoms, 3, n_parts), np.nan)
    for _ in range(n_blocks):
        block = lines.integers(4, "two directions and two atoms", least=1) - 1
        rows = lines.table(n_cells, 3 + n_parts, "the force constants", whole=3)
        cells = rows[:, :3].astype(int) - 1  # (cell, 3)
        is_in_range = (block < [3, 3, n_atoms, n_atoms]).all() and cells.min() >= 0 and (cells < mesh_shape).all()
        if is_in_range:  # a misnumbered block leaves a gap, which is refused below
            first_axis, second_axis, first_atom, second_atom = block
            m1, m2, m3 = cells.T
            parts[m1, m2, m3, first_atom, first_axis, second_atom, second_axis] = rows[:, 3:]
    if np.isnan(parts).any():
        raise InputError(f"{lines.path}: some force constants are missing or misnumbered. Run q2r.x again.")
    return parts[..., 0], parts[..., 1] if has_long_range else None


def _check_last_number(lines: Lines, n_cells: int) -> None:
    """Refuse a file that is cut in its very last number, which has lost its exponent and so is far too large."""
    last = lines.peek(-1)[-1]
    previous = lines.peek(-3 if n_cells == 1 else -2)[-1]  # with one cell, the head of a block lies between
    has_lost_exponent = re.search(r"E[-+]\d\d$", previous) and not re.search(r"[-+]\d\d+$", last)
    if has_lost_exponent and lines.all[-1].endswith(last):
        raise lines.truncated("the last force constant is complete")


def parse_star(path: Path) -> StarFile:
    """The content of a dynamical-matrix file of ph.x."""
    lines = Lines(path)
    lines.position = sum(line <= 2 for line in lines.numbers[:2])  # past the two lines of title, which may be blank
    header = _header(lines)
    n_atoms = len(header.masses)
    q = []
    matrices = []
    while lines.peek()[:2] == ["Dynamical", "Matrix"]:
        lines.position += 1
        q.append(_wave_vector(lines))
        matrices.append(_matrix(lines, n_atoms))
    if not q:
        raise InputError(f"{lines.where()}: expected a dynamical matrix in Cartesian axes. Finish the ph.x run.")
    return StarFile(header, _polarisation_after_matrices(lines, n_atoms), np.array(q), np.array(matrices))


def _wave_vector(lines: Lines) -> list[float]:
    """The last three words of a line like `q = ( 0.25 0.0 0.0 )`."""
    words = split_at_signs([word.strip("()") for word in lines.words("q")])
    padded = ["?", "?", "?", *words]  # so that a short line is refused too
    return [number(word, lines.where(-1)) for word in padded[-3:]]


def _matrix(lines: Lines, n_atoms: int) -> Array:
    """(atom, 3, atom, 3), complex, in Ry/bohr²."""
    if lines.remaining < 4 * n_atoms**2:
        raise lines.truncated("the last block of the matrix")
    matrix = np.zeros((n_atoms, 3, n_atoms, 3), complex)
    for i, j in np.ndindex(n_atoms, n_atoms):
        if lines.integers(2, "a pair of atoms").tolist() != [i + 1, j + 1]:
            raise InputError(f"{lines.where(-1)}: expected the atoms {i + 1} and {j + 1}. Check the file.")
        matrix[i, :, j] = lines.table(3, 6, "a block of the matrix").copy().view(complex)
    return matrix


def _polarisation_after_matrices(lines: Lines, n_atoms: int) -> Polarisation | None:
    """The dielectric tensor and the Born charges, if the rest of the file has both."""
    dielectric = None
    by_field = None
    by_displacement = None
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
    return _if_complete(lines.path, dielectric, charges)


def _if_complete(path: Path, dielectric: Array | None, charges: Array | None) -> Polarisation | None:
    if charges is None:
        return None
    if dielectric is None:
        warn(
            f"{path.name} has Born charges but no dielectric tensor, so the phonons lack the LO-TO splitting. "
            "Run ph.x at Γ with epsil = .true."
        )
        return None
    return Polarisation(dielectric, charges)
