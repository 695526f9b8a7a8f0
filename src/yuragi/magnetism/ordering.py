"""The order that sets in first, found over the whole zone, and its mean-field temperature."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from yuragi._types import Array
from yuragi.magnetism.landscape import DEGENERATE, Landscape, coupled_axes, search_cost
from yuragi.models.spins import SingleIon, SpinModel, require_spin_model
from yuragi.models.structure import reduced_basis
from yuragi.models.supercell import Supercell
from yuragi.models.zone import Corner, KPath, zone_path
from yuragi.numerics.limits import Cost


def listed(q: Array) -> list[float]:
    """A vector, for a message."""
    return (q.round(4) + 0.0).tolist()


def spin_path(model: SpinModel, corners: Sequence[Corner] | None = None) -> KPath:
    """Through the corners, or the standard path of the lattice, layer or chain that the bonds span."""
    axes = np.flatnonzero(coupled_axes(model)) if model.dimension else np.array([0])
    return zone_path(model.structure, axes, corners)


def reduction_cost(model: SpinModel) -> Cost:
    """Of `simplest_cell`, which tries the steps between like spins."""
    # Most steps fail on a few spins, and the others are mostly sums of those found before.
    seconds = 1e-7 * model.size**2 + 2e-5 * len(model.exchange)
    what = f"spins: the search for the primitive cell of {model.size} spins"
    return Cost(what, "Give a smaller cell.", 2e3 * (model.size + len(model.exchange)), seconds)


def simplest_cell(model: SpinModel) -> tuple[SpinModel, Array]:
    """The model in a primitive cell whose axes follow its layers or chains, and the given cell in that one."""
    reduction_cost(model).require()
    small, given = model.primitive()
    lengths = small.structure.cell @ small.structure.cell.T
    # In the metric of the walker's spread, a direction in which nothing is coupled is long.
    metric = np.linalg.inv(small.spread + 1e-6 * np.linalg.inv(lengths) * np.linalg.det(lengths) ** (1 / 3))
    change = reduced_basis(np.linalg.cholesky(metric))
    if np.allclose(np.sort(np.diag(change @ metric @ change.T)), np.sort(np.diag(metric))):
        return small, given.matrix
    return small.repeated(Supercell(change)), np.rint(given.matrix @ np.linalg.inv(change)).astype(int)


@dataclass(frozen=True, eq=False)
class MeanField:
    """k_B T = max_q λ_max[χ^½ J(q) χ^½], where χ = ⟨e eᵀ⟩ of a free spin: ⅓ if it is isotropic, and 1 for Ising."""

    landscape: Landscape  # of χ^½ J(q) χ^½
    response: Array  # χ^½, with a row for each spin, or for each of its components
    given: Array  # the caller's cell, in the lattice vectors of `model`

    @property
    def model(self) -> SpinModel:
        return self.landscape.model

    @property
    def temperature(self) -> float:
        """eV."""
        return self.landscape.height

    @property
    def q(self) -> Array:
        """The ordering vector in the reciprocal vectors of the caller's cell, not folded into its zone."""
        return self.given @ self.landscape.arms[0]

    def temperature_at(self, q: Array) -> float:
        """In eV, at which a wave vector would order; it is reduced in the caller's cell, like `q`."""
        return float(self.landscape.top(np.linalg.solve(self.given, q))[0])

    def modes(self, q: Array) -> tuple[Array, Array]:
        """Temperatures, descending, and the patterns ⟨e_a⟩ that go with them, (modes, spins, components).

        q: reduced in the cell of `model`.
        """
        values, vectors = np.linalg.eigh(self.landscape.matrix(q))
        patterns = (self.response @ vectors).T.reshape(len(values), self.model.size, -1)
        return values[::-1], patterns[::-1] / np.sqrt(self.model.fractions)[:, None]

    def leading_modes(self, q: Array, within: float = DEGENERATE) -> Array:
        """The patterns of all modes that order first at q, to this relative margin, (modes, spins, components)."""
        temperatures, patterns = self.modes(q)
        return patterns[temperatures > temperatures[0] - within * self.temperature]


def mean_field_cost(model: SpinModel, *, anisotropic: bool = False) -> Cost:
    """Of `mean_field`, if the model is in the cell that it will work in."""
    has_components = anisotropic and model.is_anisotropic
    memory, seconds = search_cost(model, model.size * (3 if has_components else 1))
    searches = 3 if has_components and model.has_single_ion else 1
    what = f"spins: mean field for a cell of {model.size} spins"
    return Cost(what, "Use a smaller cell; `substitute` makes a random alloy without one.", memory, searches * seconds)


def mean_field(model: SpinModel, *, anisotropic: bool = False, keep_cell: bool = False) -> MeanField:
    """The order that mean field ranks first over the whole zone, and its temperature. A field is left out.

    `find_order` also names it, and warns where mean field is no fair estimate.

    anisotropic: count the tensors and the single-ion terms too, and not J alone.
    keep_cell: work in the cell as given, and not in the primitive one.
    """
    require_spin_model(model)
    given = np.eye(3, dtype=int)
    if not keep_cell:
        model, given = simplest_cell(model)
    mean_field_cost(model, anisotropic=anisotropic).require()
    if anisotropic and model.is_anisotropic:
        return _with_anisotropy(model, given)
    cells, terms = model.fourier_terms()
    share = 1.0 if model.kind == "ising" else 1 / 3
    return MeanField(Landscape(model, cells, share * terms), np.sqrt(share) * np.eye(model.size), given)


def _with_anisotropy(model: SpinModel, given: Array) -> MeanField:
    """With single-ion terms, χ depends on the temperature, so that the equation for it has to be solved."""
    cells, terms = model.fourier_terms(tensor=True)
    anisotropies = {spin.anisotropy for spin in model.spins}

    def at(temperature: float) -> MeanField:
        roots = {anisotropy: _root_of_response(anisotropy, temperature) for anisotropy in anisotropies}
        response = block_diag(*(roots[spin.anisotropy] for spin in model.spins))
        return MeanField(Landscape(model, cells, response @ terms @ response), response, given)

    def excess(temperature: float, arms: Array) -> float:
        return at(temperature).landscape.top(arms).max() - temperature

    order = at(np.inf)
    if not model.has_single_ion:
        return order
    of_free_spins = order.temperature
    coldest = 1e-2 * of_free_spins
    hottest = 3.001 * of_free_spins  # since χ ≤ 1, which is three times that of a free spin
    for _ in range(2):  # the order may change with the anisotropy
        arms = order.landscape.arms
        if excess(coldest, arms) > 0:
            order = at(optimize.brentq(excess, coldest, hottest, args=(arms,), rtol=1e-10))
        else:
            order = at(of_free_spins)
    return order


def _root_of_response(anisotropy: SingleIon, temperature: float) -> Array:
    """χ^½ of one spin, (3, 3), by a sum over the sphere: Gauss's in z, and an even one in the azimuth."""
    z, weights = np.polynomial.legendre.leggauss(64)
    angles = np.arange(128)[:, None] * np.pi / 64
    radius = np.sqrt(1 - z**2)
    e = np.stack(np.broadcast_arrays(radius * np.cos(angles), radius * np.sin(angles), z), axis=-1).reshape(-1, 3)
    energies = anisotropy.energy(e)
    weights = np.tile(weights, len(angles)) * np.exp((energies.min() - energies) / temperature)
    values, axes = np.linalg.eigh(e.T * weights @ e / weights.sum())
    return axes * np.sqrt(values.clip(0)) @ axes.T
