"""Force constants of Quantum ESPRESSO: the file of q2r.x, and the dynamical matrices of ph.x. Both are in Ry/bohr²."""

import re
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.formats.text import Lines, number
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.structure import Structure, implied_element, numbered
from yuragi.units import AMU, BOHR, ENERGY

_UNIT = ENERGY["Ry"] / BOHR**2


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
        14: [[1, 0, 0], [b * third, b * sine_c, 0], [c * second, c * (first - second * third) / sine_c, c * height]],
    }
    if ibrav not in cells:  # −13 changed its meaning between versions
        raise InputError(f"ibrav = {ibrav} is not supported. Run with ibrav = 0.")
    return np.array(cells[ibrav], float)


def _crystal(lines: Lines) -> tuple[Structure, Array, Array]:
    """The structure, the masses, and the cell in units of celldm(1)."""
    header = lines.table(1, 9, "the numbers of species and atoms, ibrav and celldm", whole=3)[0]
    if header[:2].min() < 1:
        raise InputError(f"{lines.where(-1)}: there must be at least one species and one atom. Check the file.")
    if header[2] == 0:
        lines.position += lines.peek()[:1] == ["Basis"]
        cell = lines.table(3, 3, "the cell")
    else:
        with located(lines.where(-1)):
            cell = bravais_cell(int(header[2]), header[3:])
    kinds = []
    for _ in range(int(header[0])):
        if not (match := re.fullmatch(r"\d+ ?'\s*([^' ]+)\s*' ?(\S+)", " ".join(lines.words("the last species")))):
            raise InputError(f"{lines.where(-1)}: expected a species' number, name and mass. Check the file.")
        kinds.append((match[1].capitalize(), number(match[2], lines.where(-1)) * 2 / AMU))  # in Rydberg units
    atoms = lines.table(int(header[1]), 5, "the atoms", whole=2)
    if atoms[:, 1].min() < 1 or atoms[:, 1].max() > len(kinds) or min(mass for _, mass in kinds) <= 0:
        raise InputError(f"{lines.where(-1)}: every atom needs one of the species, with a mass. Check the file.")
    names, masses = zip(*(kinds[int(kind) - 1] for kind in atoms[:, 1]), strict=True)
    with located(lines.path):
        elements = tuple(map(implied_element, names))
        structure = Structure(cell * header[3] * BOHR, atoms[:, 2:] @ np.linalg.pinv(cell), numbered(names), elements)
    return structure, np.array(masses), cell


def read_ifc(path: Path) -> Phonons:
    lines = Lines(path)
    structure, masses, _ = _crystal(lines)
    n, flag = len(masses), lines.words("the flag for Born charges")[0]
    if flag not in ("T", "F"):
        raise InputError(f"{lines.where(-1)}: expected T or F, for whether Born charges follow. Check the file.")
    if flag == "T":
        lines.table(3, 3, "the dielectric tensor")
        for _ in range(n):
            lines.words("the Born charges")
            if np.abs(lines.table(3, 3, "the Born charges")).max() > 1e-6:
                raise InputError(
                    f"{lines.where(-1)}: with Born charges this file lacks the dipole forces, and those are not "
                    "supported. Give the dynamical matrices (dyn0) instead."
                )
    mesh = Mesh(tuple(lines.integers(3, "the mesh", least=1).tolist()))
    rows = lines.table(9 * n**2 * (mesh.size + 1), 4, "the force constants", whole=3).reshape(9 * n**2, -1, 4)
    blocks, cells = rows[:, 0].astype(int) - 1, rows[:, 1:, :3].astype(int) - 1
    values = np.full((mesh.size, n, 3, n, 3), np.nan)
    if blocks.min() >= 0 and (blocks.max(axis=0) < [3, 3, n, n]).all():
        alpha, beta, i, j = blocks.T[..., None]
        values[mesh.index(-cells), i, alpha, j, beta] = (
            _UNIT * rows[:, 1:, 3]
        )  # the file's cell is that of the first atom
    if np.isnan(values).any():
        raise InputError(f"{path}: some force constants are missing or misnumbered. Run q2r.x again.")
    matrices = np.fft.ifftn(values.reshape(*mesh.shape, 3 * n, 3 * n), axes=(0, 1, 2), norm="forward")
    return Phonons.from_mesh(structure, masses, mesh, matrices)


def read_dyn(path: Path) -> Phonons:
    """From the file that ends in 0, and its numbered fellows beside it."""
    lines = Lines(path)
    mesh = Mesh(tuple(lines.integers(3, "the mesh", least=1).tolist()))
    stem, matrices = path.name.removesuffix(".gz").removesuffix("0"), {}
    for star in range(1, int(lines.integers(1, "the number of stars", least=1)[0]) + 1):
        plain = path.with_name(f"{stem}{star}")
        lines = Lines(plain if plain.exists() or not Path(f"{plain}.gz").exists() else Path(f"{plain}.gz"))
        lines.position = sum(count <= 2 for count in lines.numbers)  # the title may be blank
        structure, masses, cell = _crystal(lines)
        n = len(masses)
        while lines.peek()[:2] == ["Dynamical", "Matrix"]:
            lines.position += 1
            words = re.sub(
                r"(?<=\d)-|[()]", lambda match: " -" if match[0] == "-" else " ", " ".join(lines.words("q"))
            ).split()
            steps = np.array([number(word, lines.where(-1)) for word in (["?"] * 3 + words)[-3:]]) @ cell.T * mesh.shape
            if np.abs(steps - np.rint(steps)).max() > 1e-3:
                raise InputError(f"{lines.where(-1)}: this q is not on the mesh {mesh}. Use the files of one run.")
            matrix = np.zeros((n, 3, n, 3), complex)
            for i, j in np.ndindex(n, n):
                lines.integers(2, "a pair of atoms")
                matrix[i, :, j] = _UNIT * lines.table(3, 6, "a block of the matrix").copy().view(complex)
            matrices[int(mesh.index(np.rint(steps).astype(int)))] = matrix.reshape(3 * n, 3 * n)
        if any("Effective Charges" in line for line in lines.all):
            warn(
                "The Born charges are not used, so the phonons between the points of the mesh lack the LO-TO splitting."
            )
    matrices = {int(mesh.negatives[place]): own.conj() for place, own in matrices.items()} | matrices
    if len(matrices) < mesh.size or len({own.shape for own in matrices.values()}) > 1:
        raise InputError(
            f"{path}: the files hold {len(matrices)} of the {mesh.size} wave vectors. Finish the ph.x run."
        )
    return Phonons.from_mesh(structure, masses, mesh, np.array([matrices[place] for place in range(mesh.size)]))
