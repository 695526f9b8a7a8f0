"""EPW's coupling in the Wannier basis: `epmatwp`, complex128 in Ry/bohr with no header, and its Wigner-Seitz file."""

from itertools import product
from pathlib import Path

import numpy as np

from yuragi._types import Array, PathName
from yuragi.errors import InputError, note
from yuragi.files import map_array, read_bytes
from yuragi.formats.text import Lines
from yuragi.models.electron_lattice import Coupling, Tabulated
from yuragi.models.mesh import Mesh
from yuragi.models.tight_binding import gather_cells
from yuragi.units import BOHR, ENERGY

WignerSeitz = tuple[Array, Array, Array, Array]  # Rk and its degeneracies (Rk, b, a); Rg and its (Rg, atom, b, a)


def _from_text(path: Path) -> WignerSeitz:
    lines = Lines(path)
    n_k, n_q, n_g, orbitals, atoms = lines.integers(5, "five counts", least=0).tolist()
    sets = []
    for count, shape in (n_k, (orbitals, orbitals)), (n_q, (atoms, atoms)), (n_g, (orbitals, atoms)):
        cells, rows = [], []
        for _ in range(count):
            words = lines.words("the last lattice vector")  # its length may follow
            if len(words) < 3 or not all(word.removeprefix("-").isdecimal() and len(word) < 6 for word in words[:3]):
                raise InputError(f"{lines.where(-1)}: expected a lattice vector. Check the file.")
            cells.append([int(word) for word in words[:3]])
            rows.append(lines.integers(shape[0] * shape[1], "its degeneracies", least=0))
        sets += [np.array(cells, int).reshape(count, 3), np.array(rows).reshape(count, *shape).swapaxes(1, 2)]
    return sets[0], sets[1], sets[4], sets[5][:, :, None]


def _from_binary(path: Path, content: bytes) -> WignerSeitz:
    """As the patch for versions of EPW that write no wigner.fmt has it."""
    numbers = np.frombuffer(content, "<i4", len(content) // 4)
    try:
        orbitals, atoms, n_k = numbers[:3].tolist()
        cells, weights, (n_g,), rest = np.split(numbers[3:], np.cumsum([3 * n_k, orbitals**2 * n_k, 1]))
        shifts, others = rest[: 3 * n_g].reshape(n_g, 3), rest[3 * n_g :]
        if len(others) == orbitals**2 * atoms * n_g:
            others = others.reshape(orbitals, orbitals, atoms, n_g).transpose(3, 2, 0, 1)
        else:
            others = others.reshape(atoms, n_g, 1, orbitals).swapaxes(0, 1)
        return cells.reshape(n_k, 3), weights.reshape(orbitals, orbitals, n_k).transpose(2, 0, 1), shifts, others
    except (ValueError, OverflowError):
        raise InputError(
            f"{path}: this binary Wigner-Seitz file has an unknown layout. Give EPW's wigner.fmt."
        ) from None


def _wigner_seitz(path: Path) -> WignerSeitz:
    content = read_bytes(path)
    return _from_binary(path, content) if b"\0\0\0" in content[:8] else _from_text(path)


def _weights(degeneracies: Array) -> Array:
    """A degeneracy of zero means that the term is not used."""
    return np.divide(1, degeneracies, out=np.zeros(degeneracies.shape), where=degeneracies > 0)


def _mesh_of(cells: Array, weights: Array) -> Mesh | None:
    """The mesh of which these are the Wigner-Seitz vectors: the weights of the images of each cell add up to 1."""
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
    """
    listed, degeneracies, _, _ = _wigner_seitz(Path(wigner))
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
    weights = _weights(degeneracies).swapaxes(1, 2)
    mesh = _mesh_of(listed, weights)
    if mesh is None:  # a model that was written in EPW's format, and never lived on a mesh
        note("model", f"{Path(wigner).name} belongs to no mesh, so the hoppings are those of _hr.dat.")
        return cells, hoppings
    periodic = np.zeros((mesh.size, *hoppings.shape[1:]), complex)
    np.add.at(periodic, mesh.index(cells), hoppings)
    all_cells, places = gather_cells(listed)
    shared = np.zeros((len(all_cells), *hoppings.shape[1:]), complex)
    shared[places] = weights * periodic[mesh.index(listed)]
    note("model", f"EPW ran with use_ws = .true., so the hoppings are shared among images as in {Path(wigner).name}.")
    return all_cells, (shared + shared[::-1].conj().swapaxes(1, 2)) / 2


def read_epw(epmatwp: PathName, wigner: PathName, orbitals: int, atoms: int) -> Coupling:
    """The file stays on disk. It is in the gauge of the Wannier90 run that EPW made."""
    path = Path(epmatwp)
    cells, by_cell, shifts, by_shift = _wigner_seitz(Path(wigner))
    if by_cell.shape[1] not in (1, orbitals) or by_shift.shape[1] not in (1, atoms):
        raise InputError(
            f"{wigner}: it is for {by_cell.shape[1]} orbitals and {by_shift.shape[1]} atoms, but the model has "
            f"{orbitals} and {atoms}. Use the files of one run."
        )
    shape, data = (len(shifts), 3 * atoms, len(cells), orbitals, orbitals), map_array(path, np.complex128)
    if (size := path.stat().st_size) != 16 * np.prod(shape) or not size:
        raise InputError(
            f"{path}: this epmatwp has {size} bytes, but the Wigner-Seitz file {Path(wigner).name}, with {orbitals} "
            f"orbitals and {atoms} atoms, needs {16 * np.prod(shape)}. Use the files of one run, uncompressed."
        )
    cell_weights, shift_weights = _weights(by_cell), _weights(by_shift)
    shift_weights = ENERGY["Ry"] / BOHR * shift_weights.repeat(3 if by_shift.shape[1] > 1 else 1, axis=1)[:, :, None]
    return Tabulated(
        cells.astype(int), shifts.astype(int), data.reshape(shape), cell_weights, shift_weights
    ).simplified()
