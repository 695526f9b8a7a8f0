"""EPW's coupling in the Wannier basis: `epmatwp`, complex128 in Ry/bohr with no header, and its Wigner-Seitz file.

The coupling is g[Rg, x, Rk, b, a]: x is an atom and a direction in the cell Rg, and a and b are orbitals that lie Rk
apart. wigner.fmt lists three sets of lattice vectors, for the electrons (Rk), the phonons (Rq) and the coupling (Rg):

    19 19 19 1 1      how many each set has; then the orbitals and the atoms, or 1 and 1 if `use_ws` was off
    -2 0 1  1.41      a vector and its length
    2                 its degeneracy: among how many periodic images a term is shared
"""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array, PathName
from yuragi.errors import InputError, located, note
from yuragi.files import map_array, read_bytes
from yuragi.formats.text import Lines
from yuragi.formats.wannier90 import read_unchanged
from yuragi.models.electron_lattice import Coupling, ElectronLattice, Tabulated
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import Orbital, TightBinding, gather_cells
from yuragi.units import BOHR, ENERGY


class WignerSeitz(NamedTuple):
    """The lattice vectors of a run. An axis on which the degeneracies do not depend has length 1."""

    cells: Array  # Rk, (cell, 3)
    cell_degeneracies: Array  # (cell, b, a)
    shifts: Array  # Rg, (shift, 3)
    shift_degeneracies: Array  # (shift, atom, b, a)


def _lattice_vector(lines: Lines) -> list[int]:
    words = lines.words("the last lattice vector")[:3]  # its length may follow
    are_small_integers = all(word.removeprefix("-").isdecimal() and len(word) < 6 for word in words)
    if len(words) < 3 or not are_small_integers:
        raise InputError(f"{lines.where(-1)}: expected a lattice vector. Check the file.")
    return [int(word) for word in words]


def _vector_set(lines: Lines, count: int, rows: int, columns: int) -> tuple[Array, Array]:
    """Lattice vectors, (count, 3), and the table of degeneracies below each, transposed: (count, columns, rows)."""
    vectors = []
    degeneracies = []
    for _ in range(count):
        vectors.append(_lattice_vector(lines))
        degeneracies.append(lines.integers(rows * columns, "its degeneracies", least=0))
    tables = np.array(degeneracies).reshape(count, rows, columns)
    return np.array(vectors, int).reshape(count, 3), tables.swapaxes(1, 2)


def _from_text(path: Path) -> WignerSeitz:
    lines = Lines(path)
    n_cells, n_phonon_cells, n_shifts, orbitals, atoms = lines.integers(5, "five counts", least=0).tolist()
    cells, cell_degeneracies = _vector_set(lines, n_cells, orbitals, orbitals)
    _vector_set(lines, n_phonon_cells, atoms, atoms)  # the coupling does not need these
    shifts, shift_degeneracies = _vector_set(lines, n_shifts, orbitals, atoms)
    return WignerSeitz(cells, cell_degeneracies, shifts, shift_degeneracies[:, :, None])


def _from_binary(path: Path, content: bytes) -> WignerSeitz:
    """As the patch for versions of EPW that write no wigner.fmt has it.

    Its 32-bit integers are the numbers of orbitals and atoms, and then for Rk and for Rg: how many there are, the
    vectors, and their degeneracies.
    """
    numbers = np.frombuffer(content, "<i4", len(content) // 4)
    try:
        orbitals, atoms, n_cells = numbers[:3].tolist()
        ends = np.cumsum([3 * n_cells, orbitals**2 * n_cells, 1])
        cells, by_cell, (n_shifts,), rest = np.split(numbers[3:], ends)
        shifts, by_shift = np.split(rest, [3 * n_shifts])

        by_cell = by_cell.reshape(orbitals, orbitals, n_cells).transpose(2, 0, 1)
        if len(by_shift) == orbitals**2 * atoms * n_shifts:  # they depend on both orbitals
            by_shift = by_shift.reshape(orbitals, orbitals, atoms, n_shifts).transpose(3, 2, 0, 1)
        else:
            by_shift = by_shift.reshape(atoms, n_shifts, 1, orbitals).swapaxes(0, 1)
        return WignerSeitz(cells.reshape(n_cells, 3), by_cell, shifts.reshape(n_shifts, 3), by_shift)
    except (ValueError, OverflowError):
        raise InputError(
            f"{path}: this binary Wigner-Seitz file has an unknown layout. Give EPW's wigner.fmt."
        ) from None


def _wigner_seitz(path: Path) -> WignerSeitz:
    content = read_bytes(path)
    is_binary = b"\0\0\0" in content[:8]  # the high bytes of a small count
    return _from_binary(path, content) if is_binary else _from_text(path)


def _weights(degeneracies: Array) -> Array:
    """The inverse of each. A degeneracy of zero means that the term is not used."""
    return np.divide(1, degeneracies, out=np.zeros(degeneracies.shape), where=degeneracies > 0)


def _mesh_of(cells: Array, weights: Array) -> Mesh | None:
    """The mesh of which these are the Wigner-Seitz vectors: the weights of the images of each cell add up to 1.

    cells: (cell, 3).
    weights: (cell, a, b).
    """
    size = round(weights[:, 0, 0].sum())
    divisors = [count for count in range(1, size + 1) if size % count == 0]
    for first, second in product(divisors, repeat=2):
        if size % (first * second) == 0:
            mesh = Mesh((first, second, size // (first * second)))
            totals = np.zeros((size, *weights.shape[1:]))
            np.add.at(totals, mesh.index(cells), weights)
            if np.allclose(totals, 1):
                return mesh
    return None


def hoppings_as_in_epw(cells: Array, hoppings: Array, wigner: PathName) -> tuple[Array, Array]:
    """The cells, (n_R, 3), and the hoppings, (n_R, a, b), shared among periodic images as the coupling is.

    cells, hoppings: as `_hr.dat` lists them. Wannier90 writes a `_wsvec.dat` whatever EPW's `use_ws` is, so that file
        must not be applied; the Wigner-Seitz file says what EPW did.
    wigner: the run's Wigner-Seitz file, as text or binary.
    """
    vectors = _wigner_seitz(Path(wigner))
    degeneracies = vectors.cell_degeneracies
    if degeneracies.shape[1] == 1:
        note(
            "model", "EPW ran with use_ws = .false., so the hoppings are those of _hr.dat, with no _wsvec.dat applied."
        )
        return cells, hoppings
    if degeneracies.shape[1:] != hoppings.shape[1:]:
        raise InputError(
            f"{wigner}: it is for {degeneracies.shape[1]} orbitals, but the model has {hoppings.shape[1]}. Use the "
            "files of one run."
        )
    weights = _weights(degeneracies).swapaxes(1, 2)  # (cell, a, b)
    mesh = _mesh_of(vectors.cells, weights)
    if mesh is None:  # a model that was written in EPW's format, and never lived on a mesh
        note("model", f"{Path(wigner).name} belongs to no mesh, so the hoppings are those of _hr.dat.")
        return cells, hoppings

    # Add up the images of each cell of the mesh, and share the sum out again with EPW's weights.
    periodic = np.zeros((mesh.size, *hoppings.shape[1:]), complex)
    np.add.at(periodic, mesh.index(cells), hoppings)
    all_cells, places = gather_cells(vectors.cells)
    shared = np.zeros((len(all_cells), *hoppings.shape[1:]), complex)
    shared[places] = weights * periodic[mesh.index(vectors.cells)]
    note("model", f"EPW ran with use_ws = .true., so the hoppings are shared among images as in {Path(wigner).name}.")
    adjoint = shared[::-1].conj().swapaxes(1, 2)  # H(−R)†, since the cells in reverse are their negatives
    return all_cells, (shared + adjoint) / 2


def read_epw_run(
    seedname: PathName,
    epmatwp: PathName,
    wigner: PathName,
    phonons: Phonons,
    *,
    electrons: float | None = None,
    structure: Structure | None = None,
) -> ElectronLattice:
    """The electrons of an EPW run with their coupling, both in its gauge and on the atoms of its force constants.

    seedname: of the Wannier90 files that EPW made. Their `_wsvec.dat` is not applied, as `read_wannier90` would.
    epmatwp, wigner: as for `read_epw`.
    phonons: the force constants of the same run, from `read_phonons`. A polar crystal is refused.
    electrons: per cell, with both spins.
    structure: the crystal to hold the force constants against; by default only the cell of Wannier90's files.
    """
    if phonons.dipoles and phonons.dipoles.is_polar:
        raise InputError(
            "phonons.coupling: this crystal has Born charges, and the long-range (Fröhlich) coupling that EPW "
            "takes out with `lpolar` is not supported. If it ran without `lpolar`, set `dipoles = false`."
        )
    cells, hoppings, cell = read_unchanged(Path(seedname), zone_centred=True)
    cells, hoppings = hoppings_as_in_epw(cells, hoppings, wigner)
    if structure is None and cell is not None:
        structure = replace(phonons.structure, cell=cell)
    if structure is not None:
        # This is only a check: the coupling counts the atoms as the force constants do, so those stay as they are.
        with located("phonons.force_constants"):
            phonons.on(structure)

    orbitals = tuple(Orbital(None, f"w{number}") for number in range(1, hoppings.shape[1] + 1))
    with located("model.electrons"):
        hamiltonian = TightBinding(phonons.structure, orbitals, cells, hoppings, electrons)
    return ElectronLattice(hamiltonian, coupling=read_epw(epmatwp, wigner, len(orbitals), len(phonons.masses)))


def read_epw(epmatwp: PathName, wigner: PathName, orbitals: int, atoms: int) -> Coupling:
    """The coupling of electrons to displacements, in eV/Å, in the gauge of the Wannier90 run that EPW made.

    epmatwp: EPW's file of that name, uncompressed. It stays on disk.
    wigner: the run's Wigner-Seitz file, as text or binary.
    orbitals, atoms: how many the model has in its cell.

    `read_epw_run` gives it together with the hoppings that fit it.
    """
    path = Path(epmatwp)
    vectors = _wigner_seitz(Path(wigner))
    listed_orbitals = vectors.cell_degeneracies.shape[1]
    listed_atoms = vectors.shift_degeneracies.shape[1]
    if listed_orbitals not in (1, orbitals) or listed_atoms not in (1, atoms):
        raise InputError(
            f"{wigner}: it is for {listed_orbitals} orbitals and {listed_atoms} atoms, but the model has "
            f"{orbitals} and {atoms}. Use the files of one run."
        )

    elements = map_array(path, np.complex128)
    shape = (len(vectors.shifts), 3 * atoms, len(vectors.cells), orbitals, orbitals)  # (Rg, x, Rk, b, a)
    size = path.stat().st_size
    needed = np.dtype(np.complex128).itemsize * np.prod(shape)
    if size != needed or not size:
        raise InputError(
            f"{path}: this epmatwp has {size} bytes, but the Wigner-Seitz file {Path(wigner).name}, with {orbitals} "
            f"orbitals and {atoms} atoms, needs {needed}. Use the files of one run, uncompressed."
        )

    shift_weights = _weights(vectors.shift_degeneracies)
    if listed_atoms > 1:
        shift_weights = shift_weights.repeat(3, axis=1)  # for each direction of an atom
    return Tabulated(
        cells=vectors.cells.astype(int),
        shifts=vectors.shifts.astype(int),
        data=elements.reshape(shape),
        cell_weights=_weights(vectors.cell_degeneracies),
        shift_weights=ENERGY["Ry"] / BOHR * shift_weights[:, :, None],  # they carry the unit, as the file is not copied
    ).simplified()
