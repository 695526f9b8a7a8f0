"""Find which operations of the crystal are symmetries of the Hamiltonian, and how they act on its orbitals.

Names of orbitals are only a hint. When they fail, the matrix D comes from the linear equations D t(R) = t(R') D.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.point_group import PointGroup, multiplication_table
from yuragi.models.symmetry import Operation, Symmetry, geometric_operations, is_orthogonal
from yuragi.models.tight_binding import TightBinding

EXACT = 1e-5  # eV; the tolerance for hoppings that were typed
WANNIER_NOISE = 5e-3  # eV; Wannier functions are seldom more symmetric than this

_MOST_UNKNOWNS = 1500


def find_symmetry(model: TightBinding, tolerance: float = EXACT) -> Symmetry:
    """The operations that change no hopping by more than `tolerance` (eV). Warns if the crystal has more."""
    tolerance = max(tolerance, 1e-12 * np.abs(model.hoppings).max())
    candidates = list(geometric_operations(model.structure, model.orbitals))
    group = [Symmetry.none(model).operations[0]]
    generators: list[Operation] = []
    nearest_miss = np.inf
    # In a supercell a rotation comes with several translations; those about the first site close most readily.
    for candidate in sorted(candidates, key=lambda operation: not operation.allowed[0, 0]):
        if candidate.rotation.tobytes() in {member.rotation.tobytes() for member in group}:
            continue
        for matrix in _trial_matrices(model, candidate, tolerance):
            trial = candidate._replace(matrix=matrix)
            if (violation := trial.violation(model)) > tolerance:
                nearest_miss = min(nearest_miss, violation)
            elif larger := _generate(group[0], [*generators, trial]):
                if (violation := max(member.violation(model) for member in larger)) <= tolerance:
                    group, generators = larger, [*generators, trial]
                    break
                nearest_miss = min(nearest_miss, violation)

    structure = model.structure
    real = bool(np.abs(model.hoppings.imag).max() <= tolerance)
    symmetry = Symmetry.of(group, structure.space_group.conventional @ structure.cell, real, tolerance)
    whole = structure.space_group
    first = np.sort(np.unique(whole.rotations, axis=0, return_index=True)[1])
    if len(group) < len(first) and not structure.is_placeholder:
        crystal = PointGroup(whole.rotations[first], whole.cartesian[first], np.eye(3))
        reason = "The orbitals lack the other operations."
        if np.isfinite(nearest_miss):
            reason = (
                f"The nearest other operation changes a hopping by {1e3 * nearest_miss:.3g} meV, against a tolerance "
                f"of {1e3 * tolerance:.3g} meV. If that is noise, raise symmetry.tolerance."
            )
        warn(f"The structure has point group {crystal.name}, but the Hamiltonian only {symmetry.group.name}. {reason}")
    averaged = symmetry.average(model)
    return replace(symmetry, noise=float(np.abs(group[0].pull_back(averaged, model.cells) - model.hoppings).max()))


def intertwiners(source: Array, target: Array, allowed: Array, tolerance: float, *, real: bool = True) -> Array:
    """An orthonormal basis, (m, n, n), of the matrices D with D source(R) ≈ target(R) D; if none, the nearest miss.

    D is zero outside `allowed`. Only the strongest terms are asked, so the answer needs verifying.
    """
    strongest = np.argsort(-np.abs(source).sum(axis=(1, 2)))[:80]
    source, target = source[strongest], target[strongest]
    i, j = np.nonzero(allowed)
    cross = sum(s[np.ix_(j, j)].conj() * t[np.ix_(i, i)] for s, t in zip(source, target, strict=True))
    gram = (i[:, None] == i) * np.einsum("rjb,rlb->jl", source.conj(), source)[np.ix_(j, j)]
    gram += (j[:, None] == j) * np.einsum("rai,rak->ik", target.conj(), target)[np.ix_(i, i)]
    gram -= cross + np.conj(cross).T
    misfits, vectors = np.linalg.eigh(gram.real if real else gram)  # Σ_R ‖D source − target D‖² for ‖D‖ = 1
    count = max(int(np.sum(misfits <= min(4 * tolerance**2, 30 * abs(misfits[0])) + 1e-13 * abs(misfits[-1]))), 1)
    basis = np.zeros((count, *allowed.shape), vectors.dtype)
    basis[:, i, j] = vectors[:, :count].T
    return basis


def _trial_matrices(model: TightBinding, operation: Operation, tolerance: float) -> Iterator[Array]:
    """Matrices D to try, the most natural and the sparsest first."""
    if is_orthogonal(operation.matrix):
        yield operation.matrix
    if operation.allowed.sum() > _MOST_UNKNOWNS:
        return
    basis = intertwiners(model.hoppings, operation.pull_back(model), operation.allowed, tolerance)
    random = np.random.default_rng(0)
    # Uncoupled orbitals leave a choice of signs, and only some choices close into a group.
    for attempt in range(1 if len(basis) == 1 else 8):
        seed = 3 * operation.matrix + 0.5 + 0.05 * 10 ** min(attempt, 3) * random.normal(size=operation.allowed.shape)
        matrix = _orthogonalised(np.tensordot(np.tensordot(basis, seed), basis, 1), operation.allowed)
        if is_orthogonal(whole := np.rint(matrix)):
            yield whole
        for negligible in (0.05, 0.0):
            if is_orthogonal(cleaned := _orthogonalised(matrix * (np.abs(matrix) > negligible), operation.allowed)):
                yield cleaned


def _orthogonalised(matrices: Array, allowed: Array | bool = True) -> Array:
    left, _, right = np.linalg.svd(matrices)
    nearest = left @ right
    return np.where(allowed & (np.abs(nearest) > 1e-13), nearest, 0)


def _generate(identity: Operation, generators: list[Operation]) -> list[Operation] | None:
    """The group of the generators; None if two products with one rotation act differently on the orbitals."""
    members, misfit = {identity.rotation.tobytes(): identity}, 0.0
    queue = [identity]
    for member in queue:
        for generator in generators:
            product = generator.after(member)
            known = members.setdefault(product.rotation.tobytes(), product)
            if known is product:
                queue.append(product)
                continue
            # An overall sign or lattice translation has no effect on H, or on a pair of electrons at rest.
            misfit = max(misfit, min(np.abs(known.matrix - sign * product.matrix).max() for sign in (1, -1)))
            moved = known.shifts - product.shifts
            if misfit > 0.2 or (moved != moved[0]).any():
                return None
    return queue if misfit < 1e-13 else _made_exact(queue)


def _made_exact(group: list[Operation]) -> list[Operation]:
    """Turn matrices that nearly multiply like the group into ones that do, by D(g) ← mean_h ±D(gh) D(h)ᵀ."""
    table = multiplication_table(np.array([member.rotation for member in group]))
    matrices = np.array([member.matrix for member in group])
    for _ in range(5):
        estimates = matrices[table] @ matrices.swapaxes(1, 2)
        signs = np.sign(np.einsum("ghij,gij->gh", estimates, matrices))
        matrices = _orthogonalised(np.einsum("gh,ghij->gij", signs, estimates))
    return [member._replace(matrix=matrix * member.allowed) for member, matrix in zip(group, matrices, strict=True)]


def describes_spinors(model: TightBinding, tolerance: float) -> bool:
    """Whether time reversal squares to −1 on the model's functions, as it does on spin-½ states and never on orbitals.

    That is: some antisymmetric unitary D has D t(R)* = t(R) D. Two identical real copies do not count.
    """
    corners = model.energies(np.indices((2, 2, 2)).reshape(3, -1).T / 2)
    if model.size % 2 or np.abs(corners[:, ::2] - corners[:, 1::2]).max() > 10 * tolerance:  # Kramers' theorem
        return False
    elsewhere = model.energies(np.random.default_rng(0).random((8, 3)))
    if max(np.abs(model.hoppings.imag).max(), np.abs(elsewhere[:, ::2] - elsewhere[:, 1::2]).max() / 10) <= tolerance:
        return False
    # With no site to go by, the two spin states of an orbital may still be centred apart; allow any partner.
    allowed = np.ones((model.size, model.size), bool)
    if allowed.size > _MOST_UNKNOWNS:
        return True  # so many Kramers pairs are no accident
    basis = intertwiners(model.hoppings.conj(), model.hoppings, allowed, tolerance, real=False)
    matrix = np.tensordot(np.random.default_rng(0).normal(size=len(basis)), basis, 1)
    left, weights, right = np.linalg.svd(matrix - matrix.T)
    if weights[-1] < 1e-3 * np.abs(matrix).max():
        return False
    reversal = left @ right
    return bool(np.abs(reversal @ model.hoppings.conj() @ reversal.conj().T - model.hoppings).max() <= 10 * tolerance)
