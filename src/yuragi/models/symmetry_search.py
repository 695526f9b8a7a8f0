"""Find which operations of the crystal are symmetries of the Hamiltonian, and how they act on its orbitals.

Names of orbitals are only a hint. When they fail, the matrix D comes from the linear equations D t(R) = t(R') D.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.band_symmetry import LOOSE, count_hidden_rotations
from yuragi.models.hopping_pattern import NEARLY, Pattern, likely_patterns
from yuragi.models.point_group import PointGroup, multiplication_table
from yuragi.models.symmetry import Operation, Symmetry, geometric_operations, is_orthogonal, rotate, suggested_matrices
from yuragi.models.tight_binding import TightBinding

EXACT = 1e-5  # eV; the tolerance for hoppings that were typed
WANNIER_NOISE = 5e-3  # eV; Wannier functions are seldom more symmetric than this

MOST_UNKNOWNS = 1500  # elements of D that are solved for; the work grows as their cube
_NOISIEST = 0.03  # of the strongest hopping; a larger misfit is no noise
_MOST_PATTERNS = 4  # groupings of the orbitals that are verified, where the sites are unknown
_STRONGEST_CELLS = 80  # whose terms enter the equations for D
_ATTEMPTS = 8  # random choices of D, where the equations leave a choice
_OTHER_MATRIX = 0.2  # two D of one rotation that differ by more do so by more than noise
_AVERAGINGS = 5  # in `_made_exact`; each about squares the misfit
_ROUNDING = 1e-13  # in an element of D


class Search(NamedTuple):
    """What holds of the operations that were tried."""

    group: list[Operation]
    nearest_miss: float  # eV; the least change of a hopping by an operation that was turned down
    rejected: list[Operation]
    pattern: Pattern | None = None  # the one that proposed the operations, if the sites did not


def find_symmetry(model: TightBinding, tolerance: float = EXACT) -> Symmetry:
    """The operations that change no hopping by more than `tolerance` (eV). Warns if the crystal has more.

    Where the model does not know the positions of its orbitals, their images are found from the hoppings.
    """
    tolerance = max(tolerance, 1e-12 * np.abs(model.hoppings).max())
    structure = model.structure
    if structure.is_placeholder or (model.sites < 0).any():
        search = search_patterns(likely_patterns(model), tolerance)
    else:
        search = _search(model, list(geometric_operations(structure, model.orbitals)), tolerance)
    real = bool(np.abs(model.hoppings.imag).max() <= tolerance)
    symmetry = Symmetry.of(search.group, structure.space_group.conventional @ structure.cell, real, tolerance)
    _warn_of_loss(model, symmetry, search)
    averaged = search.group[0].pull_back(symmetry.average(model), model.cells)
    return replace(symmetry, noise=float(np.abs(averaged - model.hoppings).max()))


def _search(model: TightBinding, candidates: list[Operation], tolerance: float) -> Search:
    """The group that grows from those candidates that hold. The first candidate groups the orbitals into sites."""
    same_site = candidates[0].allowed @ candidates[0].allowed.T
    group = [Symmetry.none(model).operations[0]._replace(allowed=same_site)]
    generators: list[Operation] = []
    misses: dict[bytes, float] = {}  # the least violation of each rotation, eV
    # In a supercell a rotation comes with several translations; those about the first site close most readily.
    for candidate in sorted(candidates, key=lambda operation: not operation.allowed[0, 0]):
        key = candidate.rotation.tobytes()
        if key in {member.rotation.tobytes() for member in group}:
            continue
        for matrix in _trial_matrices(model, candidate, tolerance):
            trial = candidate._replace(matrix=matrix)
            violation = trial.violation(model)
            if violation <= tolerance:
                larger = _generate(group[0], [*generators, trial])
                if larger is None:
                    continue
                # Misfits add up in a product, so every member is verified.
                violation = max(member.violation(model) for member in larger)
                if violation <= tolerance:
                    group = larger
                    generators.append(trial)
                    break
            misses[key] = min(misses.get(key, np.inf), violation)
    kept = {member.rotation.tobytes() for member in group}
    nearest_miss = min((miss for key, miss in misses.items() if key not in kept), default=np.inf)
    return Search(group, nearest_miss, [each for each in candidates if each.rotation.tobytes() not in kept])


def search_patterns(patterns: list[Pattern], tolerance: float) -> Search:
    """The largest group among these ways of putting the orbitals on sites, which come with the likeliest first."""
    searches: list[Search] = []
    for pattern in patterns[:_MOST_PATTERNS]:
        if all(len(pattern.maps) > len(search.group) for search in searches):
            searches.append(_search(pattern.model, list(_operations_of(pattern)), tolerance)._replace(pattern=pattern))
    return max(searches, key=lambda search: (len(search.group), -search.nearest_miss))


def _operations_of(pattern: Pattern) -> Iterator[Operation]:
    """One for each of the pattern's maps of sites, with the D that the names of the orbitals suggest."""
    group = pattern.model.structure.space_group
    sites = pattern.sites
    suggested = suggested_matrices(group.cartesian, sites, [name for _, name in pattern.model.orbitals])
    for maps in pattern.maps:
        index = int((group.rotations == maps[0].rotation).all(axis=(1, 2)).argmax())
        for rotation, targets, moves, _ in maps:
            allowed = sites[:, None] == targets[sites]
            shifts = moves[sites[allowed.argmax(axis=1)]]
            yield Operation(rotation, group.cartesian[index], allowed, shifts, suggested[index] * allowed)


def _warn_of_loss(model: TightBinding, symmetry: Symmetry, search: Search) -> None:
    """Say so if the structure has more symmetry than was found, with the cure that fits the size of the misfit."""
    structure = model.structure
    whole = structure.space_group
    first = np.sort(np.unique(whole.rotations, axis=0, return_index=True)[1])  # one operation for each rotation
    if len(symmetry.group) == len(first):
        return
    crystal = PointGroup(whole.rotations[first], whole.cartesian[first], np.eye(3))
    strongest = np.abs(model.hoppings - _levels(model)).max()
    loss = f"The structure has point group {crystal.name}, but the Hamiltonian only {symmetry.group.name}."
    if structure.is_placeholder:
        is_near = search.nearest_miss <= NEARLY * strongest
        if not is_near and not count_hidden_rotations(model, symmetry.group.rotations, LOOSE):
            return  # a lattice often has more symmetry than what lives on it
        loss = f"The bands suggest a lattice of {crystal.name}, but the hoppings have only {symmetry.group.name}."

    miss = f"The nearest other operation changes a hopping by {1e3 * search.nearest_miss:.3g} meV"
    if symmetry.tolerance < WANNIER_NOISE and any(_lacks_images(model, each) for each in search.rejected):
        reason = (
            "Some bonds have a hopping and their images have none. If each row of model.hoppings stands for all its "
            "images, set `expand = true`. A file must list them all, and its cell and sites may be nominal."
        )
    elif search.nearest_miss <= max(_NOISIEST * strongest, 5 * symmetry.tolerance):
        reason = (
            f"{miss}, against a tolerance of {1e3 * symmetry.tolerance:.3g} meV. If that is noise, raise "
            "symmetry.tolerance."
        )
    elif np.isfinite(search.nearest_miss):
        reason = f"{miss}. Check the sites of the orbitals; Wannier functions may also lose symmetry as they localise."
    elif structure.is_placeholder or (model.sites < 0).any():
        reason = "No sites were found that the other operations permute. Give the cell, the atoms and the centres."
    else:
        reason = "The orbitals lack the other operations."
    warn(f"{loss} {reason}")


def _levels(model: TightBinding) -> Array:
    """The hoppings' array with the levels alone."""
    levels = np.zeros_like(model.hoppings)
    levels[len(model.cells) // 2] = np.diag(np.diag(model.on_site))
    return levels


def _lacks_images(model: TightBinding, operation: Operation) -> bool:
    """Whether the operation, as the orbitals' names suggest it, takes a hopping to where there is none at all."""
    if not is_orthogonal(operation.matrix):
        return False
    images = rotate(operation.matrix, model.hoppings)
    is_empty = (operation.pull_back(model) == 0) & (np.abs(images) > 1e-3 * np.abs(model.hoppings).max())
    return bool(is_empty.any())


def intertwiners(source: Array, target: Array, allowed: Array, tolerance: float, *, real: bool = True) -> Array:
    """An orthonormal basis, (m, n, n), of the matrices D with D source(R) ≈ target(R) D; if none, the nearest miss.

    D is zero outside `allowed`. Only the strongest terms are asked, so the answer needs verifying.
    """
    strongest = np.argsort(-np.abs(source).sum(axis=(1, 2)))[:_STRONGEST_CELLS]
    source = source[strongest]
    target = target[strongest]

    # Σ_R ‖D source − target D‖² is a quadratic form in the unknowns D_ij, with the matrix `gram`.
    i, j = np.nonzero(allowed)
    cross = sum(s[np.ix_(j, j)].conj() * t[np.ix_(i, i)] for s, t in zip(source, target, strict=True))
    gram = (i[:, None] == i) * np.einsum("rjb,rlb->jl", source.conj(), source)[np.ix_(j, j)]
    gram += (j[:, None] == j) * np.einsum("rai,rak->ik", target.conj(), target)[np.ix_(i, i)]
    gram -= cross + np.conj(cross).T
    misfits, vectors = np.linalg.eigh(gram.real if real else gram)  # for ‖D‖ = 1

    # A solution is within the tolerance, and not much worse than the best; but rounding is always allowed.
    most_misfit = min(4 * tolerance**2, 30 * abs(misfits[0])) + _ROUNDING * abs(misfits[-1])
    count = max(int(np.sum(misfits <= most_misfit)), 1)
    basis = np.zeros((count, *allowed.shape), vectors.dtype)
    basis[:, i, j] = vectors[:, :count].T
    return basis


def _trial_matrices(model: TightBinding, operation: Operation, tolerance: float) -> Iterator[Array]:
    """Matrices D to try, the most natural and the sparsest first."""
    if is_orthogonal(operation.matrix):
        yield operation.matrix
    if operation.allowed.sum() > MOST_UNKNOWNS:
        return
    basis = intertwiners(model.hoppings, operation.pull_back(model), operation.allowed, tolerance)
    random = np.random.default_rng(0)
    # Uncoupled orbitals leave a choice of signs, and only some choices close into a group.
    for attempt in range(1 if len(basis) == 1 else _ATTEMPTS):
        # The guess leans to the suggested matrix and to positive signs at first, and is all noise later.
        noise = 0.05 * 10 ** min(attempt, 3) * random.normal(size=operation.allowed.shape)
        guess = 3 * operation.matrix + 0.5 + noise
        nearest_solution = np.tensordot(np.tensordot(basis, guess), basis, 1)
        matrix = _orthogonalised(nearest_solution, operation.allowed)
        permutation = np.rint(matrix)
        if is_orthogonal(permutation):
            yield permutation
        for negligible in (0.05, 0.0):  # without its small elements, and then with them
            cleaned = _orthogonalised(matrix * (np.abs(matrix) > negligible), operation.allowed)
            if is_orthogonal(cleaned):
                yield cleaned


def _orthogonalised(matrices: Array, allowed: Array | bool = True) -> Array:
    """The nearest orthogonal matrices, (..., n, n), with zeros outside `allowed`."""
    left, _, right = np.linalg.svd(matrices)
    nearest = left @ right
    return np.where(allowed & (np.abs(nearest) > _ROUNDING), nearest, 0)


def _generate(identity: Operation, generators: list[Operation]) -> list[Operation] | None:
    """The group of the generators; None if two products with one rotation act differently on the orbitals."""
    members = {identity.rotation.tobytes(): identity}
    misfit = 0.0
    queue = [identity]
    for member in queue:  # which grows until no product is new
        for generator in generators:
            product = generator.after(member)
            known = members.setdefault(product.rotation.tobytes(), product)
            if known is product:
                queue.append(product)
                continue
            # An overall sign or lattice translation has no effect on H, or on a pair of electrons at rest.
            misfit = max(misfit, min(np.abs(known.matrix - sign * product.matrix).max() for sign in (1, -1)))
            moved = known.shifts - product.shifts
            if misfit > _OTHER_MATRIX or (moved != moved[0]).any():
                return None
    return queue if misfit < _ROUNDING else _made_exact(queue)


def _made_exact(group: list[Operation]) -> list[Operation]:
    """Turn matrices that nearly multiply like the group into ones that do, by D(g) ← mean_h ±D(gh) D(h)ᵀ."""
    table = multiplication_table(np.array([member.rotation for member in group]))
    matrices = np.array([member.matrix for member in group])
    for _ in range(_AVERAGINGS):
        estimates = matrices[table] @ matrices.swapaxes(1, 2)  # (g, h, n, n)
        signs = np.sign(np.einsum("ghij,gij->gh", estimates, matrices))
        matrices = _orthogonalised(np.einsum("gh,ghij->gij", signs, estimates))
    return [member._replace(matrix=matrix * member.allowed) for member, matrix in zip(group, matrices, strict=True)]
