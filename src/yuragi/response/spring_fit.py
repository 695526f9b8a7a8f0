"""Central springs, fitted to phonon energies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.phonons import Phonons, Spring, central_stiffness, signed_energies, spring_bonds
from yuragi.models.structure import Structure
from yuragi.units import HBAR_OMEGA

_RANDOM_STARTS = 12  # modes cross as the springs change, which makes false minima
_LEAST_ENERGY = 2e-3  # eV; a lower phonon is weighted as this one, since 1/ω has no bound
_UNFIXED = 1e-7  # a singular value of the slopes, relative, below which a combination of springs is free


class SpringFit(NamedTuple):
    springs: list[Spring]
    residuals: Array  # eV, the fit less the given, for each energy that is known

    @property
    def largest_miss(self) -> float:
        """In eV."""
        return float(np.abs(self.residuals).max())


def fit_springs(
    structure: Structure, masses: Array, springs: Sequence[Spring], q: Array, targets: Array, chi: Array | float = 0.0
) -> SpringFit:
    """The springs whose phonons come nearest to the `targets`, and their misses.

    structure, masses: the atoms, and their masses in amu, (n,).
    springs: those that the fit starts from.
    q: reduced wave vectors, (n_q, 3).
    targets: energies in eV, (n_q, 3n), NaN if unknown. The modes of a wave vector are matched in ascending order.
    chi: what the electrons add to the springs' force constants, (n_q, 3n, 3n), in eV/Å².
    """
    basis = _unit_matrices(structure, masses, springs, q)
    roots = np.sqrt(masses.repeat(3))
    electronic = chi / np.outer(roots, roots)
    is_known = np.isfinite(targets)
    wanted = targets[is_known]
    wanted_squares = np.sign(wanted) * (wanted / HBAR_OMEGA) ** 2
    weights = 1e3 * HBAR_OMEGA**2 / (2 * np.maximum(np.abs(wanted), _LEAST_ENERGY))  # a miss in ω², as one in meV

    def matrices(constants: Array) -> Array:
        return np.tensordot(constants, basis, 1) + electronic

    def misses(constants: Array) -> Array:
        return weights * (np.linalg.eigvalsh(matrices(constants))[is_known] - wanted_squares)

    def slopes(constants: Array) -> Array:
        modes = np.linalg.eigh(matrices(constants))[1]
        return weights[:, None] * np.einsum("qxm,pqxy,qym->qmp", modes.conj(), basis, modes).real[is_known]

    start = np.array([(spring.longitudinal, spring.transverse) for spring in springs], float).ravel()
    informative = np.count_nonzero(wanted)  # the acoustic zeros hold for any springs
    if informative < len(start):
        raise InputError(f"{informative} frequencies cannot fix {len(start)} constants. Give more, or fewer springs.")

    fits = [least_squares(misses, constants, slopes) for constants in _starts_around(start)]
    best = min(fits, key=lambda fit: round(fit.cost, 8))  # of equally good ones, the first
    if np.linalg.matrix_rank(best.jac, _UNFIXED * np.abs(best.jac).max()) < len(start):
        warn("The frequencies do not fix every spring, so other wave vectors are not to be trusted. Give more of them.")
    fitted = [
        spring._replace(longitudinal=along, transverse=across)
        for spring, (along, across) in zip(springs, best.x.reshape(-1, 2).tolist(), strict=True)
    ]
    energies = signed_energies(np.linalg.eigvalsh(matrices(best.x)))
    return SpringFit(fitted, energies[is_known] - wanted)


def _unit_matrices(structure: Structure, masses: Array, springs: Sequence[Spring], q: Array) -> Array:
    """The dynamical matrices of 1 eV/Å² along each spring's bonds, and then across them: (2 springs, q, 3n, 3n)."""
    matrices = []
    for bonds in spring_bonds(structure, springs):
        for along, across in np.eye(2):
            stiffness = central_stiffness(bonds.vectors(structure), along, across)
            phonons = Phonons.from_springs(structure, masses, bonds, stiffness)
            matrices.append(phonons.per_mass(phonons.at(q)))
    return np.array(matrices)


def _starts_around(start: Array) -> list[Array]:
    """The given constants, and random ones of their size. They are the same each time."""
    rng = np.random.default_rng(0)
    others = [start * rng.uniform(0.3, 3, len(start)) + rng.normal(0, 0.3, len(start)) for _ in range(_RANDOM_STARTS)]
    return [start, *others]
