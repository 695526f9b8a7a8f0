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

FERMI_GRID = 81  # points along each side of the square in which Fermi lines are traced

_DEGENERATE = 1e-5  # eV; bands that are nearer share their weights
_LEAST_STEP = 2e-3  # eV between neighbouring points; it gives flat bands a broadening
_SHAPING = 0.05  # of the largest hopping; a smaller one leaves no ripple that matters

# The search for a band's edge.
_REFINEMENTS = 16
_SHRINKING = 0.6  # of its step, at each refinement
_STARTS = 3  # valleys from which it sets out
_RACE = 3  # the refinement after which only the best start goes on
_START_OF_SEARCH = 12  # points to a band's shortest ripple; fewer may lead the search to a lesser extremum
_LEAST_TO_A_RIPPLE = 3  # points; a mesh with fewer cannot follow it

# The default mesh is as fine as about a second allows.
_MOST_ELEMENTS = 3e6  # of H, on the whole mesh
_MOST_POINTS = {1: 4e3, 2: 6e4, 3: 1.5e5}  # by the number of directions of hopping

# The energies at which the density of states is given.
_TAIL = 5  # broadenings beyond the outermost levels
_ENERGIES_PER_BROADENING = 8
_FEWEST_ENERGIES = 200
_MOST_ENERGIES = 20_000


def bands(hamiltonians: Array) -> tuple[Array, Array]:
    """Energies, (k, band), and orbital weights, (k, band, orbital), of H(k), (k, orbital, orbital).

    Degenerate bands share their weights equally, since their eigenvectors are not unique.
    """
    energies, vectors = np.linalg.eigh(hamiltonians)
    weights = np.abs(vectors.swapaxes(1, 2)) ** 2
    are_degenerate = np.abs(energies[:, :, None] - energies[:, None]) < _DEGENERATE  # (k, band, band)
    return energies, are_degenerate / are_degenerate.sum(axis=2, keepdims=True) @ weights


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
    usual_steps = [_LEAST_STEP]
    for axis in range(3):
        neighbours = np.roll(box, 1, axis)
        steps = np.abs(box - neighbours)
        usual_steps.append(steps.mean())
        if mu is not None:
            crosses = (box < mu) != (neighbours < mu)
            if crosses.any():
                usual_steps.append(steps[crosses].mean())
    return float(max(usual_steps)) / 2


def reach_of_hoppings(model: TightBinding, mesh: Mesh) -> Array:
    """How many cells the hoppings that shape the bands reach along each axis of the mesh, (3,)."""
    sizes = np.abs(model.hoppings).max(axis=(1, 2)) * model.cells.any(axis=1)  # (cell,), zero at R = 0
    shaping = model.cells[sizes >= _SHAPING * sizes.max()]
    return np.abs(shaping @ mesh.axes.T).max(axis=0)


def default_mesh(model: TightBinding) -> Mesh:
    """An even mesh of equal spacing along the directions of hopping, as fine as about a second allows."""
    axes = periodic_axes(model)
    lengths = np.linalg.norm(reciprocal_of_hopping(model)[axes], axis=1)
    points = min(_MOST_ELEMENTS / model.size**2, _MOST_POINTS[len(axes)])
    points_per_length = (points / lengths.prod()) ** (1 / len(axes))
    shape = np.ones(3, int)
    shape[axes] = 2 * np.ceil(lengths * points_per_length / 2)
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
        model = self.model
        edges_cost(model).require()
        mesh = self._mesh_for_edges()
        energies = self.energies if mesh is self.mesh else energies_on(mesh, model)

        # A top is the bottom of −E, so each band has two searches for a minimum. Each starts from several valleys.
        searches = np.arange(2 * model.size)
        signs = np.repeat([1, -1], model.size)  # (search,)
        searched_bands = np.tile(np.arange(model.size), 2)  # (search,)
        valleys = [_deepest_valleys(signs[search] * energies[:, searched_bands[search]], mesh) for search in searches]
        k = mesh.points[valleys]  # (search, start, 3)

        # Each refinement moves to the lowest of the points around, or stays.
        steps = np.unique(NEIGHBOURS * mesh.spans(model.cells), axis=0) / mesh.shape @ mesh.axes  # (step, 3), reduced
        for refinement in range(_REFINEMENTS):
            trials = k[:, :, None] + _SHRINKING**refinement * steps  # (search, start, step, 3)
            of_all_bands = model.energies(trials).reshape(*trials.shape[:3], model.size)
            values = of_all_bands[searches, :, :, searched_bands] * signs[:, None, None]  # (search, start, step)
            k = np.take_along_axis(trials, values.argmin(axis=2)[..., None, None], axis=2)[:, :, 0]
            if refinement == _RACE:
                best_starts = values.min(axis=2).argmin(axis=1)
                k = k[searches, best_starts][:, None]
        return (signs * values.min(axis=(1, 2))).reshape(2, model.size).T

    def _mesh_for_edges(self) -> Mesh:
        """This mesh, or a finer one that follows the ripples of the bands. Warns if that would be too dear."""
        model = self.model
        disperses = self.mesh.spans(model.cells)
        reach = reach_of_hoppings(model, self.mesh)
        affordable = round(default_mesh(model).size ** (1 / max(disperses.sum(), 1)))  # points along one axis
        least = np.minimum(_START_OF_SEARCH * np.maximum(reach, 1), affordable) * disperses
        shape = np.maximum(self.mesh.shape, least)
        mesh = self.mesh if (shape == self.mesh.shape).all() else Mesh(tuple(shape), self.mesh.axes)
        if (_LEAST_TO_A_RIPPLE * reach > shape).any():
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
        """Energies, (energy,), and the states of both spins per eV and cell, (energy, orbital).

        broadening: σ of the Gaussian on each level, in eV.
        """
        from scipy.ndimage import gaussian_filter1d

        if broadening < self.resolution / 3:
            warn(
                f"A broadening of {1e3 * broadening:.3g} meV shows the single levels of the {self.mesh} mesh in the "
                f"density of states. Use about {1e3 * self.resolution:.2g} meV, or a finer mesh."
            )
        low = self.energies.min() - _TAIL * broadening
        high = self.energies.max() + _TAIL * broadening
        count = int(np.clip(_ENERGIES_PER_BROADENING * (high - low) / broadening, _FEWEST_ENERGIES, _MOST_ENERGIES))
        grid, step = np.linspace(low, high, count, retstep=True)

        # Each level is shared between the two grid points around it, and the histogram is then smoothed.
        upper_share, below = np.modf((self.energies.ravel() - low) / step)
        below = below.astype(int)
        histograms = [
            np.bincount(below, weights * (1 - upper_share), count)
            + np.bincount(below + 1, weights * upper_share, count)
            for weights in self.weights.reshape(-1, self.model.size).T
        ]
        smooth = gaussian_filter1d(np.array(histograms).T, broadening / step, axis=0)
        return grid, 2 * smooth / (step * self.mesh.size)


def energies_on(mesh: Mesh, model: TightBinding) -> Array:
    """The bands alone, (N, band), in eV."""
    return np.linalg.eigvalsh(mesh.evaluate(model.cells, model.hoppings))


def _deepest_valleys(values: Array, mesh: Mesh) -> Array:
    """The points of the lowest local minima, (_STARTS,). Those of one depth are images, and count once."""
    box = values.reshape(mesh.shape)
    is_minimum = np.all([box <= np.roll(box, step, axis) for step in (1, -1) for axis in range(3)], axis=0)
    minima = np.flatnonzero(is_minimum)
    _, distinct = np.unique(values[minima].round(4), return_index=True)
    return np.resize(minima[distinct[:_STARTS]], _STARTS)


def fermi_lines(plane: Plane, mu: float, count: int = FERMI_GRID) -> list[tuple[int, Array]]:
    """Where the Fermi surface cuts a plane: each line's band and its points, (n, 2), in 1/Å.

    mu: in eV.
    count: points along each side of the square in which the lines are traced.
    """
    from contourpy import contour_generator

    side, points = plane.grid(count)
    energies = plane.model.energies(plane.reduced(points)).reshape(count, count, -1)
    return [
        (band, np.asarray(line))
        for band in range(plane.model.size)
        for line in contour_generator(side, side, energies[:, :, band].T).lines(mu)
    ]
