"""The unknowns of a Slater-Koster fit, and the bands as a function of them. H and S are linear in the unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from yuragi._types import Array
from yuragi.models.electron_lattice import solve_bands
from yuragi.models.slater_koster import Bond, Family, SlaterKoster
from yuragi.models.symmetry import geometric_operations, is_orthogonal
from yuragi.models.tight_binding import TightBinding, fourier_sum


class OnSiteBasis(NamedTuple):
    """The real matrices on single sites that the symmetry allows. One matrix covers all the images of a site."""

    matrices: Array  # (term, n, n)
    labels: list[str]  # (term,), of the first site that each covers


def on_site_basis(model: TightBinding) -> OnSiteBasis:
    """Each element of a site's block is averaged over the space group, and the independent averages are kept."""
    operations = geometric_operations(model.structure, model.orbitals)
    turns = np.array([operation.matrix for operation in operations if is_orthogonal(operation.matrix)])  # (g, n, n)
    matrices: list[Array] = []
    labels: list[str] = []
    is_done = np.zeros(model.size, bool)  # by orbital
    for site in dict.fromkeys(model.sites.tolist()):
        is_here = model.sites == site
        if is_done[is_here].any():  # an image of an earlier site
            continue
        is_done |= np.abs(turns[:, :, is_here]).max(axis=(0, 2)) > 1e-6
        rows, columns = np.nonzero(np.triu(np.outer(is_here, is_here)))
        averaged = np.einsum("gae,gbe->eab", turns[:, :, rows], turns[:, :, columns])  # (element, n, n)
        symmetric = averaged + averaged.swapaxes(1, 2)
        allowed = orth(symmetric.reshape(len(rows), -1).T, 1e-8).T
        matrices += list(allowed.reshape(-1, model.size, model.size))
        labels += [model.structure.labels[site]] * len(allowed)
    return OnSiteBasis(np.array(matrices), labels)


def families_of(rigid: TightBinding, bonds: Sequence[Bond]) -> tuple[Family, ...]:
    """One for each row. They are made together, since one row may take bonds from another."""
    return SlaterKoster.of(rigid.structure, rigid.orbitals, bonds).families


def family_matrices(rigid: TightBinding, family: Family, k: Array) -> Array:
    """The hopping and overlap of a family of bonds, (2, n_k, n, n), at reduced k, (n_k, 3)."""
    table = SlaterKoster(rigid.structure, rigid.orbitals, (family,))
    values, _ = table.integrals()
    cells, (hopping, overlap) = table.terms(values[:, 0])
    return np.array([fourier_sum(k, cells, hopping), fourier_sum(k, cells, overlap)])


class Integral(NamedTuple):
    """Where one unknown stands among the bonds."""

    row: int
    key: str  # "hopping" or "overlap"
    kind: int  # 0, 1 or 2 for σ, π or δ

    @property
    def name(self) -> str:
        return f"bonds[{self.row}].{self.key}[{self.kind}]"


class Unknowns:
    """The changes of the on-site terms, and then the integrals themselves."""

    def __init__(self, rigid: TightBinding, bonds: Sequence[Bond]) -> None:
        self.rigid = rigid
        self.bonds = bonds
        self.on_site = on_site_basis(rigid)
        self.integrals = [
            Integral(row, key, kind)
            for row, bond in enumerate(bonds)
            for key in ("hopping", "overlap")
            for kind in range(len(getattr(bond, key)))
        ]
        self.first_integral = len(self.on_site.labels)
        self.names = [f"on-site terms of {label}" for label in self.on_site.labels]
        self.names += [integral.name for integral in self.integrals]

        self.start = np.zeros(len(self.names))
        self.is_overlap = np.zeros(len(self.names), bool)
        for place, integral in enumerate(self.integrals, self.first_integral):
            self.start[place] = getattr(bonds[integral.row], integral.key)[integral.kind]
            self.is_overlap[place] = integral.key == "overlap"

    def integrals_by_name(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names[self.first_integral :], values[self.first_integral :].tolist(), strict=True))

    def rigid_at(self, values: Array) -> TightBinding:
        """The model without its bonds, at these values of the unknowns."""
        change = np.tensordot(values[: self.first_integral], self.on_site.matrices, 1).round(12)
        return self.rigid.with_terms(np.zeros((1, 3), int), change[None])

    def bonds_at(self, values: Array) -> list[Bond]:
        """The bonds at these values of the unknowns."""
        rows = [{"hopping": list(bond.hopping), "overlap": list(bond.overlap)} for bond in self.bonds]
        for integral, value in zip(self.integrals, values[self.first_integral :].tolist(), strict=True):
            rows[integral.row][integral.key][integral.kind] = value
        return [
            bond._replace(hopping=row["hopping"], overlap=row["overlap"])
            for bond, row in zip(self.bonds, rows, strict=True)
        ]


class TrialBands:
    """The bands at some reduced k, (n_k, 3), as a function of the unknowns."""

    def __init__(self, unknowns: Unknowns, k: Array) -> None:
        rigid = unknowns.rigid
        # The derivatives of H and of S, (unknown, 2, n_k, n, n).
        self._basis = np.zeros((len(unknowns.start), 2, len(k), rigid.size, rigid.size), complex)
        self._basis[: unknowns.first_integral, 0] = unknowns.on_site.matrices[:, None]
        families = families_of(rigid, unknowns.bonds)
        for place, integral in enumerate(unknowns.integrals, unknowns.first_integral):
            empty = unknowns.bonds[integral.row]._replace(hopping=(), overlap=())
            unit = empty._replace(**{integral.key: np.eye(3)[integral.kind]})  # this integral is 1, and the others 0
            self._basis[place] = family_matrices(rigid, families[integral.row]._replace(radial=unit.radial), k)
        self._fixed = np.array(np.broadcast_arrays(rigid.hamiltonian(k), np.eye(rigid.size)))

    def _solve(self, values: Array) -> tuple[Array, Array]:
        hamiltonian, overlap = self._fixed + np.tensordot(values, self._basis, 1)
        return solve_bands(hamiltonian, overlap)

    def energies(self, values: Array) -> Array:
        """In eV, (n_k, n). An overlap that is not positive is refused."""
        return self._solve(values)[0]

    def slopes(self, values: Array) -> Array:
        """∂E/∂value = ⟨∂H − E ∂S⟩, (n_k, n, unknown)."""
        levels, states = self._solve(values)
        hopping, overlap = np.einsum("kam,pokam->okmp", states.conj(), self._basis @ states).real
        return hopping - levels[..., None] * overlap
