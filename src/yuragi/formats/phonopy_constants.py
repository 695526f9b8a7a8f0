"""phonopy's force constants as a table of atom pairs, and how such a table is put on the atoms of a crystal.

    2 16                the atoms that have a row, and those of the supercell; a full table may give one number
    1 1                 a pair of atoms
    1.8 0.0 0.0         three such lines, and then the next pair

The files name no positions. Which atom a row or a column means is therefore tested against the constants themselves:
they must repeat from cell to cell, be symmetric in their two atoms, and have the crystal's symmetry.
"""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.files import read_bytes
from yuragi.formats.phonopy_setup import Atoms
from yuragi.formats.text import Lines
from yuragi.models.mesh import Mesh
from yuragi.models.sampled_phonons import SampledPhonons
from yuragi.models.structure import Structure, implied_element, numbered
from yuragi.models.supercell import match_sites
from yuragi.numerics.limits import Cost

_SAME_PLACE = 0.05  # Å; more than the rounding of a position, and far less than a bond
_LINES_OF_BLOCK = 4  # one with its two atoms, and three of numbers


class Table(NamedTuple):
    """Φ between some atoms of the supercell and all of them, in the file's unit."""

    values: Array  # (row, atom of the supercell, 3, 3)
    row_atoms: Array | None = None  # (row,), as the file numbers them, from 0
    unit: str | None = None


def parse_force_constants(path: Path) -> Table:
    """The content of FORCE_CONSTANTS, full or compact."""
    lines = Lines(path)
    counts = lines.integers(min(len(lines.peek()), 2), "the numbers of atoms", least=1).tolist()
    n_rows = counts[0]
    n_atoms = counts[-1]
    n_lines = _LINES_OF_BLOCK * n_rows * n_atoms
    if lines.remaining < n_lines:
        raise lines.truncated(f"the last of its {n_rows} × {n_atoms} blocks")
    if lines.remaining > n_lines:
        raise InputError(f"{path}: it holds more than the {n_rows} × {n_atoms} blocks that it announces. Check it.")

    labels = [lines.peek(_LINES_OF_BLOCK * n_atoms * row)[0] for row in range(n_rows)]
    del lines.numbers[1::_LINES_OF_BLOCK]  # without the pairs of atoms, the rest is one table
    values = lines.table(3 * n_rows * n_atoms, 3, "the force constants").reshape(n_rows, n_atoms, 3, 3)
    is_numbered = all(label.isdecimal() and len(label) < 9 for label in labels)
    return Table(values, np.array(labels, int) - 1 if is_numbered else None)


def parse_hdf5(path: Path) -> Table:
    """The content of force_constants.hdf5, or of phono3py's fc2.hdf5."""
    import h5py

    try:
        with h5py.File(io.BytesIO(read_bytes(path))) as file:
            table = _table_of_hdf5(path, file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError):
        raise InputError(f"{path}: the HDF5 data are truncated or damaged. Copy the file again.") from None
    if not np.isfinite(table.values).all():
        raise InputError(f"{path}: some force constants are not finite. Repeat the calculation.")
    return table


def _table_of_hdf5(path: Path, file: Any) -> Table:
    import h5py

    # Links and external storage would read other files.
    stored = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
    constants = stored.get("fc2", stored.get("force_constants"))
    if constants is None or constants.shape[2:] != (3, 3) or constants.external or constants.is_virtual:
        raise InputError(f"{path}: it holds no `force_constants`. Write them with `phonopy --writefc`.")
    Cost(path.name, "Write compact force constants.", memory=24.0 * constants.size).require()
    return Table(
        values=np.array(constants, float),
        row_atoms=np.array(stored["p2s_map"], int) if "p2s_map" in stored else None,
        unit=stored["physical_unit"][0].decode() if "physical_unit" in stored else None,
    )


def atoms_at(supercell: Atoms, points: Array) -> Array | None:
    """Which atom of phonopy's supercell lies at each fractional point, (point, 3); None if some point is empty."""
    from scipy.spatial import cKDTree

    positions = supercell.scaled_positions
    nearest = cKDTree(positions % 1 % 1, boxsize=1).query(points % 1 % 1)[1]  # twice, since −1e-17 % 1 is 1
    apart = points - positions[nearest]
    distances = np.linalg.norm((apart - np.rint(apart)) @ supercell.cell, axis=1)
    return nearest if distances.max() < _SAME_PLACE else None


def _shifted(supercell: Atoms, start: int, end: int) -> Array | None:
    """Where each atom goes when one is moved onto another, if that maps the crystal onto itself."""
    positions = supercell.scaled_positions
    images = atoms_at(supercell, positions + positions[end] - positions[start])
    return images if images is not None and np.array_equal(supercell.numbers[images], supercell.numbers) else None


class Placed(NamedTuple):
    """One way to put a table on a crystal."""

    sampled: SampledPhonons
    aperiodicity: float  # how far rows that a lattice vector joins differ, as a share of the constants between atoms

    def misfit(self) -> float:
        """The worst of the three tests, as a share of the constants between atoms."""
        sampled = self.sampled
        return max(self.aperiodicity, sampled.exchange_misfit(), sampled.symmetry_misfit(sampled.structure))


def placed(values: Array, row_atoms: Array, supercell: Atoms, primitive: Atoms) -> Placed | None:
    """The constants in a primitive cell, or None if the rows do not cover its atoms.

    values: (row, atom of the supercell, 3, 3), eV/Å².
    row_atoms: (row,), the atom of the supercell that each belongs to.
    supercell, primitive: phonopy's, in Å.
    """
    to_primitive = np.linalg.inv(primitive.cell)
    points = supercell.positions @ to_primitive  # (atom of the supercell, 3), in the primitive vectors
    home_atoms = primitive.p2s_map  # (site,), the atoms of the supercell that make up the primitive cell
    sites, cells, _ = match_sites(primitive.cell, points, points[home_atoms])

    rows = []
    scatter = 0.0  # between rows that should be equal, in (eV/Å²)²
    for site, atom in enumerate(home_atoms):
        of_site = np.flatnonzero(sites[row_atoms] == site)
        # A cell that is larger than the file's primitive one has atoms with no row, and borrows theirs.
        sources = of_site if len(of_site) else np.flatnonzero(supercell.numbers[row_atoms] == supercell.numbers[atom])
        copies = _rows_moved_to(atom, sources, values, row_atoms, supercell)
        row = next(copies, None)
        if row is None:
            return None
        rows.append(row)
        if len(of_site) > 1:
            scatter += np.mean([np.sum((copy - row) ** 2) for copy in copies] or [0.0])
    constants = np.array(rows)  # (site, atom of the supercell, 3, 3)

    mesh = Mesh.of_supercell(np.rint(supercell.cell @ to_primitive))
    matrices = _on_mesh(constants, sites, cells, mesh)
    symbols = primitive.symbols
    structure = Structure(primitive.cell, points[home_atoms], numbered(symbols), tuple(map(implied_element, symbols)))

    on_site = constants[np.arange(len(home_atoms)), home_atoms]
    between_atoms = np.sum(constants**2) - np.sum(on_site**2)
    aperiodicity = float(np.sqrt(scatter / max(between_atoms, 1e-24)))  # all of them may be zero
    return Placed(SampledPhonons(structure, np.array(primitive.masses), mesh, matrices), aperiodicity)


def _rows_moved_to(atom: int, rows: Array, values: Array, row_atoms: Array, supercell: Atoms) -> Iterator[Array]:
    """Each of these rows, (atom of the supercell, 3, 3), as that of `atom`, if a lattice vector joins the two."""
    for row in rows:
        images = _shifted(supercell, atom, row_atoms[row])
        if images is not None:
            yield values[row][images]


def _on_mesh(constants: Array, sites: Array, cells: Array, mesh: Mesh) -> Array:
    """C(q), (q, 3 sites, 3 sites), from the constants, (site, atom of the supercell, 3, 3).

    sites, cells: which site each atom of the supercell is, (atom,), and in which primitive cell, (atom, 3).
    """
    n_sites = len(constants)
    by_cell = np.zeros((mesh.size, n_sites, 3, n_sites, 3))
    by_cell[mesh.index(cells @ mesh.axes.T), :, :, sites] = constants.swapaxes(0, 1)
    matrices = np.fft.ifftn(by_cell.reshape(*mesh.shape, -1), axes=(0, 1, 2), norm="forward")
    return matrices.reshape(-1, 3 * n_sites, 3 * n_sites)
