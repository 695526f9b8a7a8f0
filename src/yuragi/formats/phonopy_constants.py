"""phonopy's force constants as a table of atom pairs, and how such a table is put on the atoms of a crystal.

The files name no positions. Which atom a row or a column means is therefore tested against the constants themselves:
they must repeat from cell to cell, be symmetric in their two atoms, and have the crystal's symmetry.
"""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.files import read_bytes
from yuragi.formats.text import Lines
from yuragi.models.mesh import Mesh
from yuragi.models.sampled_phonons import SampledPhonons
from yuragi.models.structure import Structure, implied_element, numbered
from yuragi.models.supercell import match_sites
from yuragi.numerics.limits import Cost

_SAME_PLACE = 0.05  # Å


class Table(NamedTuple):
    """Φ between some atoms of the supercell and all of them, in the file's unit."""

    values: Array  # (rows, atoms of the supercell, 3, 3)
    row_atoms: Array | None = None  # as the file numbers them, from 0
    unit: str | None = None


def parse_force_constants(path: Path) -> Table:
    """The content of FORCE_CONSTANTS, full or compact."""
    lines = Lines(path)
    counts = lines.integers(min(len(lines.peek()), 2), "the numbers of atoms", least=1).tolist()
    n_rows, n_atoms = counts[0], counts[-1]
    if lines.remaining < 4 * n_rows * n_atoms:
        raise lines.truncated(f"the last of its {n_rows} × {n_atoms} blocks")
    if lines.remaining > 4 * n_rows * n_atoms:
        raise InputError(f"{path}: it holds more than the {n_rows} × {n_atoms} blocks that it announces. Check it.")
    labels = [lines.peek(4 * n_atoms * row)[0] for row in range(n_rows)]
    del lines.numbers[1::4]  # each block is led by a line with its two atoms
    values = lines.table(3 * n_rows * n_atoms, 3, "the force constants").reshape(n_rows, n_atoms, 3, 3)
    is_numbered = all(label.isdecimal() and len(label) < 9 for label in labels)
    return Table(values, np.array(labels, int) - 1 if is_numbered else None)


def parse_hdf5(path: Path) -> Table:
    """The content of force_constants.hdf5, or of phono3py's fc2.hdf5."""
    import h5py

    try:
        with h5py.File(io.BytesIO(read_bytes(path))) as file:
            # Links and external storage would read other files.
            stored = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
            values = stored.get("fc2", stored.get("force_constants"))
            if values is None or values.shape[2:] != (3, 3) or values.external or values.is_virtual:
                raise InputError(f"{path}: it holds no `force_constants`. Write them with `phonopy --writefc`.")
            Cost(f"{path.name}", "Write compact force constants.", memory=24.0 * values.size).require()
            table = Table(
                np.array(values, float),
                np.array(stored["p2s_map"], int) if "p2s_map" in stored else None,
                stored["physical_unit"][0].decode() if "physical_unit" in stored else None,
            )
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError):
        raise InputError(f"{path}: the HDF5 data are truncated or damaged. Copy the file again.") from None
    if not np.isfinite(table.values).all():
        raise InputError(f"{path}: some force constants are not finite. Repeat the calculation.")
    return table


def atoms_at(supercell: Any, points: Array) -> Array | None:
    """Which atom of phonopy's supercell lies at each fractional point; None if some point is empty."""
    from scipy.spatial import cKDTree

    positions = supercell.scaled_positions
    nearest = cKDTree(positions % 1 % 1, boxsize=1).query(points % 1 % 1)[1]  # twice, since −1e-17 % 1 is 1
    apart = points - positions[nearest]
    distances = np.linalg.norm((apart - np.rint(apart)) @ supercell.cell, axis=1)
    return nearest if distances.max() < _SAME_PLACE else None


def _shifted(supercell: Any, start: int, end: int) -> Array | None:
    """Where each atom goes when one is moved onto another, if that maps the crystal onto itself."""
    positions = supercell.scaled_positions
    images = atoms_at(supercell, positions + positions[end] - positions[start])
    return images if images is not None and np.array_equal(supercell.numbers[images], supercell.numbers) else None


class Placed(NamedTuple):
    """One way to put a table on a crystal."""

    sampled: SampledPhonons
    aperiodicity: float  # how far rows that a lattice vector joins differ, as a share of the constants between atoms

    def misfit(self) -> float:
        sampled = self.sampled
        return max(self.aperiodicity, sampled.exchange_misfit(), sampled.symmetry_misfit(sampled.structure))


def placed(values: Array, row_atoms: Array, supercell: Any, primitive: Any) -> Placed | None:
    """The constants in a primitive cell, or None if the rows do not cover its atoms.

    values: (rows, atoms of the supercell, 3, 3), eV/Å².
    row_atoms: the atom of the supercell that each row belongs to.
    supercell, primitive: phonopy's, in Å.
    """
    to_primitive = np.linalg.inv(primitive.cell)
    points = supercell.positions @ to_primitive
    home = primitive.p2s_map
    sites, cells, _ = match_sites(primitive.cell, points, points[home])
    rows, differences = [], []
    for site, atom in enumerate(home):
        alike = np.flatnonzero(sites[row_atoms] == site)
        # A cell that is larger than the file's primitive one has atoms with no row, and borrows theirs.
        sources = alike if len(alike) else np.flatnonzero(supercell.numbers[row_atoms] == supercell.numbers[atom])
        moves = ((row, _shifted(supercell, atom, row_atoms[row])) for row in sources)
        copies = (values[row][images] for row, images in moves if images is not None)
        if (first := next(copies, None)) is None:
            return None
        rows.append(first)
        if len(alike) > 1:
            differences.append(np.mean([np.sum((copy - first) ** 2) for copy in copies] or [0.0]))
    n, chosen = len(home), np.array(rows)
    mesh = Mesh.of_supercell(np.rint(supercell.cell @ to_primitive))
    terms = np.zeros((mesh.size, n, 3, n, 3))
    terms[mesh.index(cells @ mesh.axes.T), :, :, sites] = chosen.swapaxes(0, 1)
    matrices = np.fft.ifftn(terms.reshape(*mesh.shape, -1), axes=(0, 1, 2), norm="forward").reshape(-1, 3 * n, 3 * n)
    symbols = primitive.symbols
    structure = Structure(primitive.cell, points[home], numbered(symbols), tuple(map(implied_element, symbols)))
    between_atoms = np.sum(chosen**2) - np.sum(chosen[np.arange(n), home] ** 2)
    aperiodicity = float(np.sqrt(sum(differences) / max(between_atoms, 1e-24)))
    return Placed(SampledPhonons(structure, np.array(primitive.masses), mesh, matrices), aperiodicity)
