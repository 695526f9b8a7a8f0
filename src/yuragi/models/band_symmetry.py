"""The rotations that leave the bands as they are, and a lattice that has them, for hoppings that came without one.

Band energies depend neither on the basis of the orbitals nor on the cell in which each is counted. So they show a
model's rotations, with the inversion added, before anything is known of its sites.
"""

from functools import cache

import numpy as np

from yuragi._types import Array
from yuragi.models.images import WannierMesh
from yuragi.models.structure import reduced_basis
from yuragi.models.tight_binding import TightBinding, fourier_sum

LOOSE = 0.03  # of the dispersion; bands that differ by less are nearly symmetric

_FOLDED = 0.6  # of the dispersion; the most that hoppings on the wrong images change the bands
_FLAT = 1e-3  # of the largest hopping; bands that disperse less show no symmetry
_LONGEST = 3.0  # the most that a nominal vector rises above the shorter ones, in units of the shortest
_IDENTITY = np.eye(3, dtype=int)


def nominal_cell(cells: Array, hoppings: Array, mesh: WannierMesh | None = None) -> Array:
    """Lattice vectors as rows, (3, 3), whose shortest has length 1, with every rotation that the bands nearly have.

    cells, hoppings: R, (n_R, 3), and t(R) in eV, (n_R, n_orb, n_orb).
    mesh: the one on which the model was made. Between its points, hoppings on the wrong images spoil the bands.
    """
    rotations, metric = band_rotations(cells, hoppings, LOOSE, mesh)
    metric = (rotations.swapaxes(1, 2) @ metric @ rotations).mean(axis=0)
    cell = np.linalg.cholesky(metric)
    return cell / np.linalg.norm(reduced_basis(cell) @ cell, axis=1).min()


def band_rotations(
    cells: Array, hoppings: Array, tolerance: float, mesh: WannierMesh | None = None
) -> tuple[Array, Array]:
    """A group of integer matrices W, (n, 3, 3), with E(Wᵀk) ≈ E(k); and a metric that they nearly keep, (3, 3).

    tolerance: the root-mean-square change of the bands that a rotation may make, over their dispersion.
    """
    # Every integer matrix permutes the points of a uniform mesh. On a prime one, small matrices all act differently.
    side = 11 if hoppings.shape[1] <= 12 else 7 if hoppings.shape[1] <= 60 else 5
    shape = [side if column.any() else 1 for column in cells.T]
    steps = np.indices(shape).reshape(3, -1).T
    energies, vectors = np.linalg.eigh(fourier_sum(steps / side, cells, hoppings))
    dispersion = float(np.sqrt(energies.var(axis=0).mean()))
    change, metrics = _IDENTITY, np.array([np.eye(3), np.eye(3)])
    if dispersion > 1e-9 * np.abs(hoppings).max():
        change, metrics = _rough_metrics(_velocity_moment(steps / side, cells, hoppings, energies, vectors))
    dispersion = max(dispersion, 1e-6 * np.abs(hoppings).max(), 1e-300)

    # In a reduced basis, a lattice's rotations hold only 0 and ±1.
    strains = np.array([_strains(_small_rotations(), metric) for metric in metrics])
    plausible = strains.min(axis=0) < 0.6
    back = np.rint(np.linalg.inv(change)).astype(int)
    candidates, strains = change.T @ _small_rotations()[plausible] @ back.T, strains[:, plausible]

    every = np.indices((side,) * 3).reshape(3, -1).T
    box = np.broadcast_to(energies.reshape(*shape, -1), (side, side, side, energies.shape[1]))
    in_order = box.reshape(len(every), -1)
    misfits = np.array([np.sqrt(np.mean((box[*(every @ W % side).T] - in_order) ** 2)) for W in candidates])
    misfits = (misfits / dispersion).round(6)
    passed = misfits <= tolerance
    if mesh:
        doubtful = ~passed & (misfits < _FOLDED)
        passed[doubtful] = _misfits_on(mesh, cells, hoppings, candidates[doubtful]) <= tolerance * dispersion
    candidates, misfits, strains = candidates[passed], misfits[passed], strains[:, passed]

    # Where layers are barely coupled, any stacking passes. The exact rotations come first, and the others must fit in.
    group = _largest_group(candidates, np.lexsort((strains[0], misfits)))
    # If noise alone couples them, it has chosen that stacking, and an upright one does as well with more rotations.
    upright = _largest_group(candidates, np.lexsort((misfits, strains[1])))
    if len(upright) > len(group) and misfits[upright].max() <= 5 * misfits[group].max():
        return candidates[upright], back @ metrics[1] @ back.T
    return candidates[group], back @ metrics[0] @ back.T


def _strains(rotations: Array, metric: Array) -> Array:
    """How much each rotation changes the metric, relative to the lengths of the vectors."""
    lengths = np.sqrt(np.diag(metric))
    change = (rotations.swapaxes(1, 2) @ metric @ rotations - metric) / np.outer(lengths, lengths)
    return np.abs(change).max(axis=(1, 2)).round(6)


def _misfits_on(mesh: WannierMesh, cells: Array, hoppings: Array, rotations: Array) -> Array:
    """The root-mean-square change of the bands at some points of the mesh, eV; infinite where the mesh is not kept."""
    shape = np.array(mesh.shape)
    k = mesh.origin + np.random.default_rng(0).integers(0, shape, (48, 3)) / shape
    energies = np.linalg.eigvalsh(fourier_sum(k, cells, hoppings))
    misfits = np.full(len(rotations), np.inf)
    for index in np.flatnonzero((rotations * shape % shape[:, None] == 0).all(axis=(1, 2))):
        turned = np.linalg.eigvalsh(fourier_sum(k @ rotations[index], cells, hoppings))
        misfits[index] = np.sqrt(np.mean((turned - energies) ** 2))
    return misfits


def count_hidden_rotations(
    model: TightBinding, rotations: Array, tolerance: float, mesh: WannierMesh | None = None
) -> int:
    """How many rotations keep the bands, and are neither among these, (n, 3, 3), nor their inverted forms."""

    def actions(group: Array) -> set[bytes]:
        """Rotations that differ only across a layer's plane are the same here."""
        return {(model.cells @ W.T).tobytes() for W in group}

    if model.energies(np.random.default_rng(0).random((8, 3))).std(axis=0).max() < _FLAT * np.abs(model.hoppings).max():
        return 0
    of_bands = band_rotations(model.cells, model.hoppings, tolerance, mesh)[0]
    return len(actions(of_bands) - actions(rotations) - actions(-rotations))


def _velocity_moment(k: Array, cells: Array, hoppings: Array, energies: Array, vectors: Array) -> Array:
    """M_ij = Σ_k,n ∂_i E_n ∂_j E_n, which every rotation of the bands keeps: W M Wᵀ = M."""
    degenerate = np.abs(energies[:, :, None] - energies[:, None]) < 1e-6 * np.ptp(energies)
    velocities = []
    for axis in range(3):
        slope = fourier_sum(k, cells, 1j * cells[:, axis, None, None] * hoppings)
        velocities.append((vectors.conj().swapaxes(1, 2) @ slope @ vectors)[degenerate])
    return (np.conj(velocities) @ np.transpose(velocities)).real


def _rough_metrics(moment: Array) -> tuple[Array, Array]:
    """The integer matrix that reduces the lattice of the metric M⁻¹, and two tame forms of it in the new basis.

    Across weakly coupled layers M⁻¹ is huge, so heights are cut. A vector along which nothing hops is set upright;
    in the second form, so is one along which little does.
    """
    values, axes = np.linalg.eigh(moment)
    cell = np.linalg.cholesky(axes / (np.abs(values) / values[-1] + 1e-10) @ axes.T)
    change = np.array(reduced_basis(cell), int)
    change = change[np.argsort(np.linalg.norm(change @ cell, axis=1), kind="stable")]
    triangle = np.linalg.qr((change @ cell).T)[1].T
    triangle *= np.sign(np.diag(triangle)) / abs(triangle[0, 0])
    heights = np.diag(triangle).copy()
    leaning = triangle / heights  # each vector, in units of the heights of those before it
    tame = np.array([np.where(heights[:, None] > most, np.eye(3), leaning) for most in (1e4, 10)])
    tame *= np.minimum(heights, _LONGEST)
    return change, tame @ tame.swapaxes(1, 2)


@cache
def _small_rotations() -> Array:
    """The matrices of 0 and ±1 whose twelfth power is the identity."""
    matrices = np.indices((3,) * 9).reshape(9, -1).T.reshape(-1, 3, 3) - 1
    return matrices[(np.linalg.matrix_power(matrices, 12) == _IDENTITY).all(axis=(1, 2))]


def _largest_group(candidates: Array, order: Array) -> Array:
    """The indices of the group that grows by taking the candidates in this order, while all products are among them."""
    index_of = {W.tobytes(): index for index, W in enumerate(candidates)}
    group = {_IDENTITY.tobytes(): _IDENTITY}
    generators: list[Array] = []
    for candidate in candidates[order]:
        if candidate.tobytes() in group:
            continue
        members, queue = dict(group), list(group.values())
        for member in queue:
            products = {(product := W @ member).tobytes(): product for W in [*generators, candidate]}
            if len(members) > 48 or not products.keys() <= index_of.keys():
                break
            queue += [product for key, product in products.items() if key not in members]
            members |= products
        else:
            group = members
            generators.append(candidate)
    return np.array([index_of[key] for key in group])
