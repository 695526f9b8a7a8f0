"""What the bands of a model look like: orbital weights, edges, density of states and Fermi surface."""

from dataclasses import dataclass, replace

import numpy as np

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.mesh import Mesh
from yuragi.models.structure import NEIGHBOURS
from yuragi.models.tight_binding import TightBinding
from yuragi.models.zone import Plane, periodic_axes, reciprocal_of_hopping
from yuragi.numerics.limits import Cost

_REFINEMENTS = 16  # of the search for a band's edge; each shrinks its step to 0.6
_STARTS = 3  # valleys from which that search sets out
_RACE = 3  # the refinement after which only the best start goes on
_START_OF_SEARCH = 12  # points to a band's shortest ripple; fewer may lead the search to a lesser extremum


def bands(hamiltonians: Array) -> tuple[Array, Array]:
    """Energies, (k, band), and orbital weights, (k, band, orbital). Degenerate bands share their weights equally."""
    energies, vectors = np.linalg.eigh(hamiltonians)
    degenerate = np.abs(energies[:, :, None] - energies[:, None]) < 1e-5
    return energies, degenerate / degenerate.sum(axis=2, keepdims=True) @ np.abs(vectors.swapaxes(1, 2)) ** 2


def seconds_per_point(model: TightBinding) -> float:
    """To diagonalise H at one wave vector, eigenvectors included."""
    return 3e-7 * model.size + 1.5e-7 * model.size**2 + 1e-9 * model.size**3


def seconds_per_sum(model: TightBinding) -> float:
    """To sum H over the cells at one wave vector that lies on no mesh."""
    return len(model.cells) * (1.5e-8 + 3e-10 * model.size**2)


def mesh_cost(model: TightBinding, mesh: Mesh) -> Cost:
    """Of the bands and their weights on a mesh."""
    points = float(mesh.size)
    memory = points * (80 * model.size**2 + 150)
    seconds = points * (seconds_per_point(model) + 1e-6 * model.size)
    return Cost(f"mesh: a mesh of {mesh}", "Use a coarser one.", memory, seconds)


def edges_cost(model: TightBinding) -> Cost:
    """Of the search for the bottom and the top of every band."""
    points = 2 * model.size * 3 ** len(periodic_axes(model))
    seconds = (_REFINEMENTS + _STARTS * _RACE) * points * (seconds_per_point(model) / 3 + seconds_per_sum(model))
    what = f"model: finding the edges of {model.size} bands"
    return Cost(what, "Use fewer orbitals.", 1e8 + 16.0 * _STARTS * points * model.size, seconds)


def resolution_of(energies: Array, mesh: Mesh, mu: float | None = None) -> float:
    """Half the usual step of the energies, (N, band), between neighbouring points of their mesh; at least 1 meV.

    The bands that cross `mu` may be far steeper than the rest, and their steps then decide.
    """
    box = energies.reshape(*mesh.shape, -1)
    usual = [2e-3]
    for axis in range(3):
        neighbours = np.roll(box, 1, axis)
        steps = np.abs(box - neighbours)
        usual.append(steps.mean())
        if mu is not None and (crosses := (box < mu) != (neighbours < mu)).any():
            usual.append(steps[crosses].mean())
    return float(max(usual)) / 2


def reach_of_hoppings(model: TightBinding, mesh: Mesh) -> Array:
    """How many cells the hoppings that shape the bands reach along each axis of the mesh, (3,)."""
    sizes = np.abs(model.hoppings).max(axis=(1, 2)) * model.cells.any(axis=1)
    return np.abs(model.cells[sizes >= 0.05 * sizes.max()] @ mesh.axes.T).max(axis=0)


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
        mesh_cost(model, mesh).require()
        return cls(model, mesh, *bands(mesh.evaluate(model.cells, model.hoppings)))

    def edges(self) -> Array:
        """The bottom and the top of each band over the whole zone, (band, 2), by a search that starts on the mesh."""
        model, n = self.model, self.model.size
        edges_cost(model).require()
        mesh = self._mesh_for_edges()
        energies = (
            self.energies if mesh is self.mesh else np.linalg.eigvalsh(mesh.evaluate(model.cells, model.hoppings))
        )
        # A top is the bottom of −E, so there are 2n searches for a minimum. Each starts from several valleys.
        signs, band = np.repeat([1, -1], n), np.tile(np.arange(n), 2)
        k = mesh.points[[_deepest_valleys(sign * energies[:, b], mesh) for sign, b in zip(signs, band, strict=True)]]
        steps = np.unique(NEIGHBOURS * (model.cells @ mesh.axes.T).any(axis=0), axis=0) / mesh.shape @ mesh.axes
        searches = np.arange(2 * n)
        for refinement in range(_REFINEMENTS):
            trials = k[:, :, None] + 0.6**refinement * steps  # (search, start, step, 3)
            values = model.energies(trials).reshape(*trials.shape[:3], n)[searches, :, :, band] * signs[:, None, None]
            k = np.take_along_axis(trials, values.argmin(axis=2)[..., None, None], axis=2)[:, :, 0]
            if refinement == _RACE:
                k = k[searches, values.min(axis=2).argmin(axis=1)][:, None]
        return (signs * values.min(axis=(1, 2))).reshape(2, n).T

    def _mesh_for_edges(self) -> Mesh:
        """This mesh, or a finer one that follows the ripples of the bands. Warns if that would be too dear."""
        model = self.model
        disperses = (model.cells @ self.mesh.axes.T).any(axis=0)
        reach = reach_of_hoppings(model, self.mesh)
        affordable = round(default_mesh(model).size ** (1 / max(disperses.sum(), 1)))
        least = np.minimum(_START_OF_SEARCH * np.maximum(reach, 1), affordable) * disperses
        shape = np.maximum(self.mesh.shape, least)
        mesh = self.mesh if (shape == self.mesh.shape).all() else Mesh(tuple(shape), self.mesh.axes)
        if (3 * reach > shape).any():
            warn(
                f"Hoppings over {reach.max()} cells make the bands ripple faster than a mesh of {mesh} can follow, so "
                "their edges, density of states and plots are unreliable. Check R, or use a finer mesh."
            )
        mesh_cost(model, mesh).require()
        return mesh

    def filled(self, electrons: float, temperature: float) -> tuple[float, Array]:
        """μ in eV, and the electrons of both spins in each orbital. `fermi_level` says more."""
        from yuragi.models.fermi_level import fermi_level

        level = fermi_level(replace(self, model=self.model.with_electrons(electrons)), temperature)
        return level.mu, level.occupations

    @property
    def resolution(self) -> float:
        """The usual step in energy between neighbouring points, eV: the least broadening that hides the mesh."""
        return resolution_of(self.energies, self.mesh)

    def density_of_states(self, broadening: float) -> tuple[Array, Array]:
        """Energies, and states of both spins per eV and cell in each orbital; a Gaussian of this σ (eV) per level."""
        from scipy.ndimage import gaussian_filter1d

        if broadening < self.resolution / 3:
            warn(
                f"A broadening of {1e3 * broadening:.3g} meV shows the single levels of the {self.mesh} mesh in the "
                f"density of states. Use about {1e3 * self.resolution:.2g} meV, or a finer mesh."
            )
        low, high = self.energies.min() - 5 * broadening, self.energies.max() + 5 * broadening
        grid, step = np.linspace(low, high, int(np.clip(8 * (high - low) / broadening, 200, 20_000)), retstep=True)
        above, below = np.modf((self.energies.ravel() - low) / step)  # each level is shared between two grid points
        counts = [
            np.bincount(below.astype(int), weight * (1 - above), len(grid))
            + np.bincount(below.astype(int) + 1, weight * above, len(grid))
            for weight in self.weights.reshape(-1, self.model.size).T
        ]
        return grid, 2 * gaussian_filter1d(np.array(counts).T, broadening / step, axis=0) / (step * self.mesh.size)


def _deepest_valleys(values: Array, mesh: Mesh) -> Array:
    """The points of the lowest local minima, (_STARTS,). Those of one depth are images, and count once."""
    box = values.reshape(mesh.shape)
    is_minimum = np.all([box <= np.roll(box, step, axis) for step in (1, -1) for axis in range(3)], axis=0)
    minima = np.flatnonzero(is_minimum)
    distinct = np.unique(values[minima].round(4), return_index=True)[1]
    return np.resize(minima[distinct[:_STARTS]], _STARTS)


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
