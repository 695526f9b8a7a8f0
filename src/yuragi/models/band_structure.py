"""What the bands of a model look like: orbital weights, edges, density of states and Fermi surface."""

from dataclasses import dataclass

import numpy as np

from yuragi._types import Array
from yuragi.models.mesh import Mesh
from yuragi.models.structure import NEIGHBOURS
from yuragi.models.tight_binding import TightBinding
from yuragi.models.zone import Plane, periodic_axes, reciprocal_of_hopping
from yuragi.numerics.fermi import chemical_potential, fermi


def bands(hamiltonians: Array) -> tuple[Array, Array]:
    """Energies, (k, band), and orbital weights, (k, band, orbital). Degenerate bands share their weights equally."""
    energies, vectors = np.linalg.eigh(hamiltonians)
    degenerate = np.abs(energies[:, :, None] - energies[:, None]) < 1e-5
    return energies, degenerate / degenerate.sum(axis=2, keepdims=True) @ np.abs(vectors.swapaxes(1, 2)) ** 2


def default_mesh(model: TightBinding) -> Mesh:
    """An even mesh of equal spacing along the directions of hopping, as fine as about a second allows."""
    axes, shape = periodic_axes(model), np.ones(3, int)
    lengths = np.linalg.norm(reciprocal_of_hopping(model)[axes], axis=1)
    budget = min(3e6 / model.size**2, (4e3, 6e4, 1.5e5)[len(axes) - 1])
    shape[axes] = 2 * np.ceil(lengths * (budget / lengths.prod()) ** (1 / len(axes)) / 2)
    return Mesh(tuple(shape))


@dataclass(frozen=True, eq=False)
class MeshBands:
    """The bands of a model on a mesh."""

    model: TightBinding
    mesh: Mesh
    energies: Array  # (N, band), eV
    weights: Array  # (N, band, orbital)

    @classmethod
    def of(cls, model: TightBinding, mesh: Mesh | None = None) -> "MeshBands":
        mesh = mesh or default_mesh(model)
        return cls(model, mesh, *bands(mesh.evaluate(model.cells, model.hoppings)))

    def edges(self) -> Array:
        """The bottom and the top of each band over the whole zone, (band, 2), by a search that starts on the mesh."""
        n, signs = self.model.size, np.array([1, -1])[:, None, None]
        k = self.mesh.points[(signs * self.energies).argmin(axis=1)]  # (2, band, 3)
        steps = np.unique(NEIGHBOURS * np.isin(np.arange(3), periodic_axes(self.model)), axis=0) / self.mesh.shape
        for shrink in 0.6 ** np.arange(16):
            trials = k[:, :, None] + shrink * steps @ self.mesh.axes
            own = np.einsum("sbtb->sbt", self.model.energies(trials).reshape(2, n, -1, n))
            k = np.take_along_axis(trials, (signs * own).argmin(axis=2)[..., None, None], axis=2)[:, :, 0]
        return np.stack([own[0].min(axis=1), own[1].max(axis=1)], axis=1)

    def filled(self, electrons: float, temperature: float) -> tuple[float, Array]:
        """μ, and the electrons of both spins in each orbital."""
        mu = chemical_potential(self.energies, np.full(self.mesh.size, 1 / self.mesh.size), electrons, temperature)
        return mu, 2 * np.tensordot(fermi(self.energies - mu, temperature), self.weights, 2) / self.mesh.size

    @property
    def resolution(self) -> float:
        """The usual step in energy between neighbouring points, eV: the least broadening that hides the mesh."""
        box = self.energies.reshape(*self.mesh.shape, -1)
        return max(0.5 * max(float(np.abs(box - np.roll(box, 1, axis)).mean()) for axis in range(3)), 1e-3)

    def density_of_states(self, broadening: float) -> tuple[Array, Array]:
        """Energies, and states of both spins per eV and cell in each orbital; a Gaussian of this σ (eV) per level."""
        from scipy.ndimage import gaussian_filter1d

        low, high = self.energies.min() - 5 * broadening, self.energies.max() + 5 * broadening
        grid, step = np.linspace(low, high, int(np.clip(8 * (high - low) / broadening, 200, 20_000)), retstep=True)
        above, below = np.modf((self.energies.ravel() - low) / step)  # each level is shared between two grid points
        counts = [
            np.bincount(below.astype(int), weight * (1 - above), len(grid))
            + np.bincount(below.astype(int) + 1, weight * above, len(grid))
            for weight in self.weights.reshape(-1, self.model.size).T
        ]
        return grid, 2 * gaussian_filter1d(np.array(counts).T, broadening / step, axis=0) / (step * self.mesh.size)


def fermi_lines(plane: Plane, mu: float, count: int = 81) -> list[tuple[int, Array]]:
    """Where the Fermi surface cuts a plane: each line's band and its points, (n, 2), in 1/Å."""
    from contourpy import contour_generator

    side, points = plane.grid(count)
    energies = plane.model.energies(plane.reduced(points)).reshape(count, count, -1)
    return [
        (band, np.asarray(line))
        for band in range(plane.model.size)
        for line in contour_generator(side, side, energies[:, :, band].T).lines(mu)
    ]
