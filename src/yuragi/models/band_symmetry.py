"""The rotations that leave the bands as they are, and a lattice that has them, for hoppings that came without one.

Band energies depend neither on the basis of the orbitals nor on the cell in which each is counted. So they show a
model's rotations, with the inversion added, before anything is known of its sites.
"""

from functools import cache

import numpy as np

from yuragi._types import Array
from yuragi.models.structure import reduced_basis
from yuragi.models.tight_binding import TightBinding, fourier_sum

LOOSE = 0.03  # of the dispersion; bands that differ by less are nearly symmetric

_LONGEST = 3.0  # the most that a nominal vector rises above the shorter ones, in units of the shortest
_IDENTITY = np.eye(3, dtype=int)


def nominal_cell(cells: Array, hoppings: Array, tolerance: float = LOOSE) -> Array:
    """Lattice vectors as rows, (3, 3), whose shortest has length 1, with every rotation that the bands nearly have.

    cells, hoppings: R, (n_R, 3), and t(R) in eV, (n_R, n_orb, n_orb).
    tolerance: the root-mean-square change of the bands that a rotation may make, over their dispersion.
    """
    rotations, metric = band_rotations(cells, hoppings, tolerance)
    metric = (rotations.swapaxes(1, 2) @ metric @ rotations).mean(axis=0)
    cell = np.linalg.cholesky(metric)
    return cell / np.linalg.norm(reduced_basis(cell) @ cell, axis=1).min()


def band_rotations(cells: Array, hoppings: Array, tolerance: float = LOOSE) -> tuple[Array, Array]:
    """A group of integer matrices W, (n, 3, 3), with E(Wᵀk) ≈ E(k); and a metric that they nearly keep, (3, 3)."""
    # Every integer matrix permutes the points of a uniform mesh. On a prime one, small matrices all act differently.
    side = 11 if hoppings.shape[1] <= 12 else 7 if hoppings.shape[1] <= 60 else 5
    shape = np.where(cells.any(axis=0), side, 1)
    steps = np.indices(shape).reshape(3, -1).T
    energies, vectors = np.linalg.eigh(fourier_sum(steps / side, cells, hoppings))
    dispersion = float(np.sqrt(energies.var(axis=0).mean()))
    if dispersion <= 1e-9 * np.abs(hoppings).max():
        change, metric = _IDENTITY, np.eye(3)
    else:
        change, metric = _rough_metric(_velocity_moment(steps / side, cells, hoppings, energies, vectors))

    # In a reduced basis, a lattice's rotations hold only 0 and ±1.
    candidates = _small_rotations()
    lengths = np.sqrt(np.diag(metric))
    strain = np.abs((candidates.swapaxes(1, 2) @ metric @ candidates - metric) / np.outer(lengths, lengths))
    strain = strain.max(axis=(1, 2))
    back = np.rint(np.linalg.inv(change)).astype(int)
    candidates, strain = change.T @ candidates[strain < 0.6] @ back.T, strain[strain < 0.6]

    every = np.indices((side,) * 3).reshape(3, -1).T
    box = np.broadcast_to(energies.reshape(*shape, -1), (side, side, side, energies.shape[1]))
    misfits = np.array([np.sqrt(np.mean((box[*(every @ W % side).T] - box[*every.T]) ** 2)) for W in candidates])
    misfits = (misfits / max(dispersion, 1e-6 * np.abs(hoppings).max(), 1e-300)).round(6)
    passed = misfits <= tolerance
    # Where layers are barely coupled, any stacking passes. The exact rotations come first, and the others must fit in.
    order = np.lexsort((strain[passed].round(6), misfits[passed]))
    return _largest_group(candidates[passed][order]), back @ metric @ back.T


def count_hidden_rotations(model: TightBinding, rotations: Array, tolerance: float) -> int:
    """How many rotations keep the bands, and are neither among these, (n, 3, 3), nor their inverted forms."""

    def actions(group: Array) -> set[bytes]:
        """Rotations that differ only across a layer's plane are the same here."""
        return {(model.cells @ W.T).tobytes() for W in group}

    of_bands = band_rotations(model.cells, model.hoppings, tolerance)[0]
    return len(actions(of_bands) - actions(rotations) - actions(-rotations))


def _velocity_moment(k: Array, cells: Array, hoppings: Array, energies: Array, vectors: Array) -> Array:
    """M_ij = Σ_k,n ∂_i E_n ∂_j E_n, which every rotation of the bands keeps: W M Wᵀ = M."""
    degenerate = np.abs(energies[:, :, None] - energies[:, None]) < 1e-6 * np.ptp(energies)
    velocities = []
    for axis in range(3):
        slope = fourier_sum(k, cells, 1j * cells[:, axis, None, None] * hoppings)
        velocities.append((vectors.conj().swapaxes(1, 2) @ slope @ vectors)[degenerate])
    return (np.conj(velocities) @ np.transpose(velocities)).real


def _rough_metric(moment: Array) -> tuple[Array, Array]:
    """The integer matrix that reduces the lattice of the metric M⁻¹, and a tame form of that metric in the new basis.

    Across weakly coupled layers M⁻¹ is huge, so heights are cut. Where nothing hops, the vector is set upright.
    """
    values, axes = np.linalg.eigh(moment)
    cell = np.linalg.cholesky(axes / (np.abs(values) / values[-1] + 1e-10) @ axes.T)
    change = np.array(reduced_basis(cell), int)
    change = change[np.argsort(np.linalg.norm(change @ cell, axis=1), kind="stable")]
    triangle = np.linalg.qr((change @ cell).T, mode="r").T
    triangle *= np.sign(np.diag(triangle)) / abs(triangle[0, 0])
    heights = np.diag(triangle).copy()
    leaning = triangle / heights  # each vector, in units of the heights of those before it
    leaning[heights > 1e4] = np.eye(3)[heights > 1e4]
    tame = leaning * np.minimum(heights, _LONGEST)
    return change, tame @ tame.T


@cache
def _small_rotations() -> Array:
    """The matrices of 0 and ±1 whose twelfth power is the identity."""
    matrices = np.indices((3,) * 9).reshape(9, -1).T.reshape(-1, 3, 3) - 1
    return matrices[(np.linalg.matrix_power(matrices, 12) == _IDENTITY).all(axis=(1, 2))]


def _largest_group(candidates: Array) -> Array:
    """The group that grows by taking each candidate in turn, as long as all products stay among the candidates."""
    allowed = {W.tobytes() for W in candidates}
    group, generators = {_IDENTITY.tobytes(): _IDENTITY}, []
    for candidate in candidates:
        if candidate.tobytes() in group:
            continue
        members, queue = dict(group), list(group.values())
        for member in queue:
            products = {(product := W @ member).tobytes(): product for W in [*generators, candidate]}
            if len(members) > 48 or not allowed.issuperset(products):
                break
            queue += [product for key, product in products.items() if key not in members]
            members |= products
        else:
            group = members
            generators.append(candidate)
    return np.array(list(group.values()))
