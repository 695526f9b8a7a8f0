"""EPW's coupling in the Wannier basis: `epmatwp`, complex128 in Ry/bohr with no header, and its Wigner-Seitz file."""

from pathlib import Path

import numpy as np

from yuragi._types import Array, PathName
from yuragi.errors import InputError
from yuragi.files import map_array, read_bytes
from yuragi.formats.text import Lines
from yuragi.models.electron_lattice import Coupling, Tabulated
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


def read_epw(epmatwp: PathName, wigner: PathName, orbitals: int, atoms: int) -> Coupling:
    """The file stays on disk. It is in the gauge of the Wannier90 run that EPW made."""
    path, content = Path(epmatwp), read_bytes(Path(wigner))
    is_binary = b"\0\0\0" in content[:8]
    cells, by_cell, shifts, by_shift = _from_binary(Path(wigner), content) if is_binary else _from_text(Path(wigner))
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
    # A degeneracy of zero means that the term is not used.
    cell_weights, shift_weights = (
        np.divide(1, own, out=np.zeros(own.shape), where=own > 0) for own in (by_cell, by_shift)
    )
    shift_weights = ENERGY["Ry"] / BOHR * shift_weights.repeat(3 if by_shift.shape[1] > 1 else 1, axis=1)[:, :, None]
    return Tabulated(
        cells.astype(int), shifts.astype(int), data.reshape(shape), cell_weights, shift_weights
    ).simplified()
