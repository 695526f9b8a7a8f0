"""Force constants as a calculation leaves them, on a mesh of wave vectors, and what they say of their own cell."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, collect_warnings, note, repeat
from yuragi.models.dipoles import Dipoles
from yuragi.models.idealisation import idealised
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons
from yuragi.models.structure import NEIGHBOURS, Structure, reduced_basis
from yuragi.models.supercell import match_sites

# A true distortion shows in the constants: 0.001 Å changes a bond's by about 0.3 %. If they are far more symmetric
# than that, the positions were only rounded.
_MISFIT_PER_LENGTH = 0.1  # 1/Å
_ROUNDING = 3e-4  # Å; the fourth decimal of a position, which is no distortion even if the run was made with it
_ROUNDING_MISFIT = 2e-3
_UNMOVED = 1e-6  # Å
_STIFFEST = 1e8  # eV/Å²
_TRANSLATIONS = 27
_STRONGEST = 400  # blocks that decide the reach
_LAYER_GAP = 5.0  # Å; the gap between the layers of a van der Waals crystal is about 3 to 4 Å


@dataclass(frozen=True, eq=False)
class SampledPhonons:
    """All of C(q) on a mesh, the dipole forces included. At Γ it holds no macroscopic field."""

    structure: Structure
    masses: Array  # (n,), amu
    mesh: Mesh
    matrices: Array  # (mesh points, 3n, 3n), eV/Å²
    dipoles: Dipoles | None = None

    def __post_init__(self) -> None:
        if not (self.masses > 1e-6).all():
            raise InputError("every atom needs a positive mass. Check the file.")
        if not np.abs(self.matrices).max() < _STIFFEST:
            raise InputError(f"some force constants are not finite, or over {_STIFFEST:g} eV/Å². Check the file.")

    @cached_property
    def _cells(self) -> Array:
        """One lattice vector for each cell of the mesh's supercell."""
        return self.mesh.steps @ (self.mesh.supercell // np.array(self.mesh.shape)[:, None])

    @cached_property
    def _bonds(self) -> Array:
        """Φ(0i, Rj) for R among `_cells`, as (R, i, j, 3, 3), with the on-site blocks set to zero."""
        n = len(self.masses)
        terms = np.fft.fftn(self.matrices.reshape(*self.mesh.shape, -1), axes=(0, 1, 2), norm="forward").real
        blocks = terms.reshape(-1, n, 3, n, 3).swapaxes(2, 3).copy()
        blocks[0, np.arange(n), np.arange(n)] = 0
        return blocks

    def _misfit(self, difference: Array) -> float:
        # In a cell of one atom there is no bond, and nothing to misfit.
        return float(np.linalg.norm(difference) / (np.linalg.norm(self._bonds) + 1e-12))

    def _strongest(self) -> tuple[Array, Array]:
        """The largest blocks between atoms, (n, 3, 3), and the shortest image of each one's bond, (n, 3), in Å."""
        weights = np.sum(self._bonds**2, axis=(3, 4))
        strongest = np.unravel_index(np.argsort(-weights, axis=None)[:_STRONGEST], weights.shape)
        cell, first, second = strongest
        positions, supercell = self.structure.positions, self.mesh.supercell
        periods = reduced_basis(supercell @ self.structure.cell) @ supercell
        apart = self._cells[cell] + positions[second] - positions[first]
        apart -= np.rint(apart @ np.linalg.inv(periods)) @ periods
        images = (apart[:, None] + NEIGHBOURS @ periods) @ self.structure.cell
        return self._bonds[strongest], images[np.arange(len(images)), np.linalg.norm(images, axis=2).argmin(axis=1)]

    def reach(self) -> float:
        """The mean length of a bond in Å, weighted by its squared constant.

        Strong constants belong to short bonds, so of two ways to assign them to atoms the right one reaches less far.
        """
        blocks, vectors = self._strongest()
        weights = np.sum(blocks**2, axis=(1, 2))
        return float(weights @ np.linalg.norm(vectors, axis=1) / max(weights.sum(), 1e-300))

    def stretching_share(self) -> float:
        """The share of the squared constants that acts along the bonds, as most of them do on the right atoms."""
        blocks, vectors = self._strongest()
        along = np.einsum("ba,bac,bc->b", vectors, blocks, vectors) / np.sum(vectors**2, axis=1).clip(1e-12)
        return float(along @ along / max(np.sum(blocks**2), 1e-300))

    def exchange_misfit(self) -> float:
        """How far Φ(0i, Rj) is from the transpose of Φ(0j, −Ri), as a share of the constants between atoms."""
        return self._misfit(self._bonds - self._bonds[self.mesh.negatives].transpose(0, 2, 1, 4, 3))

    def symmetry_misfit(self, structure: Structure) -> float:
        """The same for the worst operation of a structure's space group, among those that keep the mesh."""
        group, positions, n = structure.space_group, structure.positions, len(self.masses)
        flat = self._bonds.reshape(-1, 9)
        # A cell that is not primitive repeats each rotation with many translations. A few of those stand for all.
        firsts = np.unique(group.rotations, axis=0, return_index=True)[1]
        translations = np.flatnonzero((group.rotations == np.eye(3)).all(axis=(1, 2)))[:_TRANSLATIONS]
        tried = np.union1d(firsts, translations)
        worst = 0.0
        for index in tried[self.mesh.is_kept_by(group.rotations[tried])]:
            rotation, turn = group.rotations[index], group.cartesian[index]
            sites, shifts, _ = match_sites(
                structure.cell, positions @ rotation.T + group.translations[index], positions
            )
            cells = (self._cells @ rotation.T)[:, None, None] + shifts[None, :] - shifts[:, None]  # (R, i, j, 3)
            images = (self.mesh.index(cells @ self.mesh.axes.T) * n + sites[:, None]) * n + sites
            worst = max(worst, self._misfit(flat[images.ravel()] - flat @ np.kron(turn, turn).T))
        return worst

    def vacuum(self) -> float | None:
        """The width in Å of the empty slab, if this is a layer: one mesh point across, and no atom for 5 Å."""
        heights = 1 / np.linalg.norm(np.linalg.inv(self.structure.cell), axis=0)
        levels = np.sort(self.structure.positions % 1, axis=0)
        gaps = heights * np.diff(levels, axis=0, append=levels[:1] + 1).max(axis=0)
        is_unsampled = ~self.mesh.points.any(axis=0)
        widest = gaps[is_unsampled].max(initial=0.0)
        return float(widest) if widest > _LAYER_GAP and self.mesh.size > 1 else None

    def idealised(self, idealise: bool | float | None) -> "SampledPhonons":
        """With the structure given the symmetry that it nearly has, provided that the constants have it too.

        Rounded positions would otherwise break the ties between equally short bonds, and with them the symmetry of
        the interpolation. A cell that is truly distorted has constants that say so, and is left alone.
        """
        with collect_warnings() as warnings, collect_notes() as notes:
            ideal = idealised(self.structure, idealise, "phonons")
        moved = np.abs(np.vstack([ideal.cell - self.structure.cell, ideal.xyz - self.structure.xyz])).max()
        allowed = _ROUNDING_MISFIT if moved < _ROUNDING else _MISFIT_PER_LENGTH * moved
        if moved > _UNMOVED and (misfit := self.symmetry_misfit(ideal)) > allowed:
            note(
                "phonons",
                f"The structure is nearly {ideal.space_group.symbol}, but its force constants break that symmetry by "
                f"{100 * misfit:.2g} %, so it was left as it is.",
            )
            return self
        repeat(warnings, notes)
        dipoles = self.dipoles and replace(self.dipoles, cell=ideal.cell, positions=ideal.positions)
        return replace(self, structure=ideal, dipoles=dipoles)

    def interpolated(self) -> Phonons:
        """Force constants that equal these on the mesh. Only what is left beside the dipole forces is interpolated."""
        short = self.matrices - self.dipoles.at(self.mesh.points) if self.dipoles else self.matrices
        return replace(Phonons.from_mesh(self.structure, self.masses, self.mesh, short), dipoles=self.dipoles)
