"""Phonons that the electrons soften: ω² are the eigenvalues of M^−½ [C_short(q) + χ(q, T)] M^−½."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons, Spring, central_stiffness, signed_energies, spring_bonds
from yuragi.models.structure import Structure
from yuragi.response.everywhere import checked_chi_everywhere, chi_everywhere
from yuragi.response.susceptibility import Response


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Short-range force constants and the response of the electrons, which give the phonons at any temperature."""

    response: Response
    short: Phonons  # all that is not χ; or only the pair repulsion, if `adds_d2`
    adds_d2: bool = False
    scale: float = 1.0  # of χ, as a calibration sets it

    def rigid(self, temperature: float) -> Phonons:
        """C_short."""
        return self.short.plus(self.response.springs(temperature)) if self.adds_d2 else self.short

    def parts(self, q: Array | Mesh, temperature: float) -> tuple[Array, Array]:
        """C_short and χ, each divided by the masses, at some wave vectors or on a mesh."""
        if isinstance(q, Mesh):
            points, chi = q.points, checked_chi_everywhere(self.response, temperature, q)
        else:
            points = np.reshape(q, (-1, 3))
            chi = np.array([self.response.chi(point, temperature) for point in points])
        return self.short.per_mass(self.rigid(temperature).at(points)), self.scale * self.short.per_mass(chi)

    def energies(self, q: Array | Mesh, temperature: float) -> Array:
        """ħω in eV, ascending; a negative one stands for ω² < 0."""
        return signed_energies(np.linalg.eigvalsh(np.add(*self.parts(q, temperature))))

    def on_mesh(self, mesh: Mesh) -> "Dynamics":
        return replace(self, response=Response(self.response.model, mesh, self.response.smearing))


def unscreened(
    phonons: Phonons,
    model: ElectronLattice,
    mesh: Mesh,
    width: float,
    smearing: str = "fermi-dirac",
    q_mesh: Mesh | None = None,
) -> Phonons:
    """Force constants less the model's χ as the run that made them had it: on its k mesh, and with its smearing."""
    q_mesh = phonons.mesh or q_mesh or mesh
    chi = chi_everywhere(Response(model, mesh, smearing), width, q_mesh)
    return phonons.plus(Phonons.from_mesh(phonons.structure, phonons.masses, q_mesh, chi), -1.0)


class SpringFit(NamedTuple):
    springs: list[Spring]
    residuals: Array  # eV, the fit less the given


def fit_springs(
    structure: Structure, masses: Array, springs: Sequence[Spring], q: Array, targets: Array, chi: Array | float = 0.0
) -> SpringFit:
    """Springs, starting from these, whose phonons with `chi` added are the `targets`: (n_q, 3n), eV, NaN if unknown.

    The modes of a wave vector are matched in ascending order.
    """
    parts = [
        Phonons.from_springs(structure, masses, bonds, central_stiffness(bonds.vectors(structure), *unit))
        for bonds in spring_bonds(structure, springs)
        for unit in np.eye(2)  # along the bond, and across it
    ]
    basis, fixed = (
        np.array([own.per_mass(own.at(q)) for own in parts]),
        parts[0].per_mass(chi + np.zeros_like(parts[0].at(q))),
    )
    known, start = np.isfinite(targets), np.array([value for spring in springs for value in spring[1:3]], float)
    wanted, unit = targets[known], float(signed_energies(np.array(1.0)))
    weights = 1e3 * unit**2 / (2 * np.maximum(np.abs(wanted), 2e-3))  # a miss in ω², as one in meV

    def misses(values: Array) -> Array:
        squares = np.linalg.eigvalsh(np.tensordot(values, basis, 1) + fixed)[known]
        return weights * (squares - np.sign(wanted) * (wanted / unit) ** 2)

    def slopes(values: Array) -> Array:
        modes = np.linalg.eigh(np.tensordot(values, basis, 1) + fixed)[1]
        return weights[:, None] * np.einsum("qxm,pqxy,qym->qmp", modes.conj(), basis, modes).real[known]

    if (wanted != 0).sum() < len(start):
        raise InputError(
            f"{(wanted != 0).sum()} frequencies cannot fix {len(start)} constants. Give more, or fewer springs."
        )
    # Modes cross as the springs change, which makes false minima; so several starts are tried.
    rng = np.random.default_rng(0)
    starts = [start, *(start * rng.uniform(0.3, 3, len(start)) + rng.normal(0, 0.3, len(start)) for _ in range(12))]
    best = min((least_squares(misses, own, slopes) for own in starts), key=lambda found: round(found.cost, 8))
    if np.linalg.matrix_rank(best.jac, 1e-7 * np.abs(best.jac).max()) < len(start):
        warn("The frequencies do not fix every spring, so other wave vectors are not to be trusted. Give more of them.")
    fitted = [
        own._replace(longitudinal=a, transverse=b)
        for own, (a, b) in zip(springs, best.x.reshape(-1, 2).tolist(), strict=True)
    ]
    return SpringFit(
        fitted, signed_energies(np.linalg.eigvalsh(np.tensordot(best.x, basis, 1) + fixed))[known] - wanted
    )
