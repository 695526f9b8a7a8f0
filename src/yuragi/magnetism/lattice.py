"""A periodic box of spins, laid out for the kernels, and the sizes that a search should use."""

import math
from functools import cached_property, partial

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.magnetism.kernels import Meter, Tables
from yuragi.magnetism.landscape import coupled_axes
from yuragi.magnetism.order_parameter import OrderParameter
from yuragi.models.spins import SpinModel
from yuragi.numerics.lanes import LANES, aligned_rows
from yuragi.numerics.limits import require_memory

Shape = tuple[int, ...]

MOST_SPINS = 10**8
IN_RESERVE = 2  # the last boxes of a ladder, which are used only while the crossing drifts

_SPINS_OF_MIDDLE_BOX = {1: 128, 2: 576, 3: 1400}  # by dimension
_FLATTEST = 20  # the longest side of a box over its shortest
_SPINS_OF_LARGE_BOX = 40_000  # up to this, the large box has twice the sides of the middle one


def box_of(size: Shape | int, model: SpinModel) -> Shape:
    """Three numbers of cells. One number stands for every axis along which bonds reach."""
    counts = size if np.ndim(size) else np.where(model.bonds.cells.any(axis=0), size, 1)
    return tuple(np.asarray(counts).tolist())


def ladder(model: SpinModel, parameter: OrderParameter) -> list[Shape]:
    """Growing boxes: up to four, of which the first two also serve the scan, and two more in reserve.

    They have one form, which follows the couplings so that correlations reach all sides at once. An order with many
    components is shared among sublattices, each of which needs its own spins.
    """
    is_coupled = coupled_axes(model)
    if not is_coupled.any():
        return [(1, 1, 1)]
    dimension = max(model.dimension, 1)
    period = np.array(parameter.period)
    spread = np.diag(model.spread)
    reach = np.sqrt(spread.clip(spread.max() / _FLATTEST**2))
    # The smallest box of that form which holds the order. All others are multiples of it.
    unit = np.where(is_coupled, period * np.rint(reach / period * (period / reach)[is_coupled].max()), 1).astype(int)
    spins = model.fractions.sum() * unit.prod()

    components = len(parameter.leading) / (1 if model.kind == "ising" else 3)
    wanted = _SPINS_OF_MIDDLE_BOX[dimension] * np.clip(components, 1, 4) ** 0.5
    least = math.ceil(3 / (unit[is_coupled].min() * model.size ** (1 / 3)))  # two layers would behave as one
    middle = max(round((wanted / spins) ** (1 / dimension)), least + 1)
    large = 2 * middle if spins * (2 * middle) ** dimension < _SPINS_OF_LARGE_BOX else math.ceil(1.33 * middle)
    multiples = [max(min(round(share * middle), middle - 1), least) for share in (0.4, 0.68)]
    multiples += [middle, large, math.ceil(1.6 * large), math.ceil(2.5 * large)]
    return [tuple(np.where(is_coupled, multiple * unit, 1).tolist()) for multiple in sorted(set(multiples))]


class Lattice:
    """A periodic box of `shape` cells. A size that does not hold the order, or fit the memory, is refused."""

    def __init__(self, model: SpinModel, shape: Shape, parameter: OrderParameter) -> None:
        self.model = model
        self.shape = shape
        self.parameter = parameter
        self.cells = math.prod(shape)
        self.width = 1 if model.kind == "ising" else 3  # the components of a spin
        self.count = self.cells * float(model.fractions.sum())  # of spins
        # The kernels' unit of energy, in eV, which keeps single precision far from its limits.
        self.scale = float(np.abs(model.matrices).max())
        self.bytes = 4 * LANES * self.width * self.cells * model.size  # of one set of lanes
        if any(n % period for n, period in zip(shape, parameter.period, strict=True)):
            raise InputError(f"{self} cells do not hold the order. Use multiples of {list(parameter.period)}.")
        if self.cells * model.size > MOST_SPINS:
            raise InputError(f"{self} cells are over the limit of {MOST_SPINS:,} spins. Use a smaller size.")
        require_memory(2.5 * self.bytes, f"a lattice of {self} cells", "Use a smaller size.")
        # Lines run along the longest axis. In memory the axes are in this order.
        self._axes = np.argsort(shape, kind="stable")

        # In a small box, a bond may join a spin to its own image. That is a constant, and must stay out of the field.
        ends = model.bonds.ends
        self._is_loop = (ends[:, 0] == ends[:, 1]) & ~(model.bonds.cells % shape).any(axis=1)
        if model.tensors[self._is_loop].any():
            raise InputError(f"in {self} cells, a tensor couples a spin to its own image. Use a larger size.")
        self.constant = -self.cells * (model.exchange * model.fractions[ends[:, 0]])[self._is_loop].sum() / 2  # eV

    def __str__(self) -> str:
        return " × ".join(map(str, self.shape))

    @property
    def length(self) -> float:
        """Of a side, in spins, if the box were a cube or a square."""
        return self.count ** (1 / max(self.model.dimension, 1))

    @property
    def work(self) -> float:
        """Of one sweep, in updates of a spin with few neighbours."""
        bonds = len(self.model.exchange) + 2 * np.count_nonzero(self.model.tensors.any(axis=(1, 2)))
        return LANES * self.cells * (self.model.size + bonds / 12) * self.width / 3

    @property
    def setup_bytes(self) -> float:
        """Beyond the chains' own: the tables of neighbours, and a starting state while it is made."""
        lines = self.cells / max(self.shape) + max(self.shape)
        return 0.3 * self.bytes + 28.0 * lines * len(self.model.exchange)

    @cached_property
    def tables(self) -> Tables:
        """The bonds and local terms, as the kernels read them."""
        model = self.model
        n0, n1, n2 = np.take(self.shape, self._axes)
        p0, p1, p2 = np.take(self.parameter.period, self._axes)
        # Bonds are sorted by their first spin; then scalar ones come before tensors, and forward before backward.
        slots = 4 * model.bonds.ends[:, 0] + 2 * model.tensors.any(axis=(1, 2)) + ~model.bonds.is_forward
        order = np.argsort(slots, kind="stable")
        order = order[~self._is_loop[order]]
        steps = model.bonds.cells[order][:, self._axes].T  # (axis, bond)
        targets = model.bonds.ends[order, 1]
        i, j = np.indices((n0, n1)).reshape(2, -1, 1)  # of each line
        x = np.arange(n2)[:, None]  # of each place in a line
        local = np.hstack([model.zeeman, [np.concatenate(spin.anisotropy) for spin in model.spins]])
        local[:, :-3] /= self.scale  # the last three are an axis

        whole = partial(np.ascontiguousarray, dtype=np.uint32)
        single = partial(np.ascontiguousarray, dtype=np.float32)
        return Tables(
            lines=whole(self.width * (((i + steps[0]) % n0 * n1 + (j + steps[1]) % n1) * n2 * model.size + targets)),
            along=whole(self.width * model.size * ((x + steps[2]) % n2)),
            visits=whole(np.argsort(x[:, 0] % 2, kind="stable")),
            limits=whole(np.searchsorted(slots[order], 4 * np.arange(model.size)[:, None] + np.arange(5))),
            line_phases=whole(((i % p0 * p1 + j % p1) * p2).ravel()),
            place_phases=whole((x % p2).ravel()),
            exchange=single(model.exchange[order] / self.scale),
            matrices=single(model.matrices[order].reshape(-1, 9) / self.scale),
            local=single(local),
            has_single_ion=model.has_single_ion,
        )

    @cached_property
    def _patterns(self) -> Array:
        """Those of the order parameter, (mode, three axes of the period in the order of memory, spin, component)."""
        patterns = self.parameter.patterns
        boxed = patterns.reshape(len(patterns), *self.parameter.period, *patterns.shape[2:])
        return boxed.transpose(0, *(self._axes + 1), 4, 5)

    def meter(self) -> Meter:
        """The patterns are scaled so that m² ≤ 1."""
        periods = self.cells / math.prod(self.parameter.period)
        patterns = self._patterns.reshape(len(self._patterns), -1) / np.sqrt(periods * self.count)
        return Meter(
            np.ascontiguousarray(patterns, np.float32), self.parameter.parts, aligned_rows(patterns.shape[1] + 1)
        )

    def ordered_spins(self, rng: np.random.Generator, *, one_sample: bool) -> Array:
        """Rows of lanes in a state with the expected order. An alloy has its own sample in each lane, or one in all."""
        model = self.model
        box = np.take(self.shape, self._axes)
        weights = rng.normal(size=len(self._patterns)) * 0.1**self.parameter.groups
        # The noise gives a direction to spins that no pattern moves.
        state = np.tensordot(weights, self._patterns, 1) + 1e-6 * rng.normal(size=self._patterns.shape[1:])
        state = (state / np.linalg.norm(state, axis=-1, keepdims=True)).astype(np.float32)
        rows = aligned_rows(self.cells * model.size * self.width)
        spins = rows.reshape(self.cells, model.size, self.width, LANES)
        spins[:] = np.tile(state, (*(box // state.shape[:3]), 1, 1)).reshape(*spins.shape[:3], 1)
        for site in np.unique(model.sites[model.fractions < 1]):
            sharing = np.flatnonzero(model.sites == site)
            bounds = np.append(0, model.fractions[sharing].cumsum())
            for lanes in [slice(None)] if one_sample else range(LANES):
                # Every sample has the given composition, to the nearest spin.
                lots = (rng.permutation(self.cells) + rng.random()) / self.cells
                for spin, low, high in zip(sharing, bounds, bounds[1:], strict=False):
                    spins[(lots < low) | (lots >= high), spin, :, lanes] = 0
        return rows
