"""Tyablikov's ordering temperature, for any number of sublattices.

Near Tc the decoupled equations read 3 k_B T ⟨[Λ − J(q)]⁻¹⟩_aa = 1 for every spin a, with Λ diagonal and Λ − J(Q)
singular. For one spin in the cell, that is k_B T = ⅓ / ⟨1/(J(Q) − J(q))⟩.

The integrand has a pole at every arm Q. In layers, chains and frustrated magnets it is also large along whole lines
or planes, too narrow for any even mesh, so the zone is cut into boxes that follow it.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.magnetism.landscape import ROUNDING, Landscape, eigenvalue_seconds, in_blocks, search_cost
from yuragi.magnetism.ordering import mean_field, simplest_cell
from yuragi.magnetism.parts import isotropic_parts
from yuragi.models.spins import SpinModel, require_spin_model
from yuragi.models.structure import NEIGHBOURS
from yuragi.models.tight_binding import fourier_sum, gather_cells
from yuragi.numerics.cubature import Boxes, integrate
from yuragi.numerics.limits import Cost
from yuragi.units import KELVIN

_AIM = 1e-4  # the relative error of an easy integral
_ENOUGH = 3e-3  # of a hard one
_ROUGH = 1e-2  # and of one that only steers the sublattices; a result that is worse is warned of
_MARGIN = 2.0  # on the estimate of the error, which beside a pole can fall short of the true one by a third
_EASY_POINTS = 1e5
_MOST_SECONDS = 8.0  # for one integral, by the estimate and not by the clock, so that results repeat
_MOST_ROUNDS = 30
_GAP = 10 * ROUNDING  # of the height; keeps the poles finite


class Tyablikov(NamedTuple):
    """The ordering temperature by Tyablikov's decoupling."""

    temperature: float  # eV; zero below three dimensions, or if no ordering vector is singled out
    error: float  # of the integral over the zone


class _Trial(NamedTuple):
    """One choice of Λ. Energies are in eV."""

    landscape: Landscape  # of J/3, less the shifts
    shifts: Array  # (spin,), the diagonal of Λ/3 up to a constant
    temperatures: Array  # (spin,), at which each would order
    error: float  # of those, from the integral

    @property
    def residuals(self) -> Array:
        return self.temperatures - self.temperatures.mean()

    @property
    def scatter(self) -> float:
        return float(np.ptp(self.temperatures))


class _HigherPoint(Exception):
    """The integral has met a wave vector above what was taken for the maximum."""

    def __init__(self, q: Array) -> None:
        self.q = q


def tyablikov_cost(model: SpinModel) -> Cost:
    """Of `tyablikov`, for a model in its primitive cell."""
    memory, search = search_cost(model, model.size)
    cells = len(gather_cells(model.bonds.cells)[0])
    memory = max(memory, 48.0 * cells * model.size**2)  # the integral needs whole matrices, however large the cell
    integral = _EASY_POINTS * eigenvalue_seconds(model.size, cells)
    rounds = 1 if model.size == 1 else 1.5  # with the rough ones that balance the sublattices
    what = f"methods: Tyablikov's method for a cell of {model.size} spins"
    seconds = rounds * (search + integral) if model.dimension == 3 else 0.0
    return Cost(what, "Leave it out of `methods`, or use a smaller cell.", memory + 5e7, seconds)


def tyablikov(model: SpinModel) -> Tyablikov:
    """The ordering temperature of the isotropic J alone, and its numerical error, both in eV.

    An error above 1 % is warned of, and so is a temperature of zero, with its reason. Ising spins and random alloys are
    refused.
    """
    require_spin_model(model)
    if reason := why_no_tyablikov(model):
        raise InputError(reason)
    parts = isotropic_parts(simplest_cell(model)[0]) if model.exchange.any() else []
    solutions = [_within_bounds(part) for part in parts if part.dimension == 3]
    if not solutions:
        _warn_of_zero(model, "the spins are coupled in two dimensions or fewer")
        return Tyablikov(0.0, 0.0)

    result, landscape = max(solutions, key=lambda solution: solution[0])
    if not result.temperature:
        _warn_of_zero(model, "of the frustration")
    elif result.error > _ROUGH * result.temperature:
        warn(
            f"Tyablikov's integral has not converged: {result.temperature / KELVIN:.3g} K may be off by "
            f"{result.error / KELVIN:.2g} K or more. Many wave vectors order almost at once; use Monte Carlo."
        )
    elif model.is_anisotropic:
        _warn_of_anisotropy(model, landscape, result.temperature)
    return result


def _warn_of_zero(model: SpinModel, because: str) -> None:
    if model.is_anisotropic:
        warn("Tyablikov's method is for isotropic exchange, which alone does not order here. Use Monte Carlo.")
    else:
        warn(f"Tyablikov's Tc is zero, because {because}.")


def why_no_tyablikov(model: SpinModel) -> str | None:
    """A sentence, if the method does not treat these spins."""
    if model.kind == "heisenberg" and not model.is_random:
        return None
    spins = "random alloys" if model.is_random else "Ising spins"
    return f"Tyablikov's method does not treat {spins}. Use Monte Carlo."


def _warn_of_anisotropy(model: SpinModel, landscape: Landscape, temperature: float) -> None:
    """An anisotropy energy K opens a gap of 2K under the pole. In layers and chains, a small one changes much."""
    directions = NEIGHBOURS[1:] / np.linalg.norm(NEIGHBOURS[1:], axis=1, keepdims=True)
    single_ion = sum(np.ptp(spin.anisotropy.energy(directions)) for spin in model.spins)
    symmetric = (model.tensors + model.tensors.swapaxes(1, 2)) / 2
    two_ion = np.ptp(np.linalg.eigvalsh(symmetric), axis=1).sum() / 2
    gap = 2 * (single_ion + two_ion) / model.size / (3 * landscape.height)
    gapped = _temperatures(landscape, _ROUGH, max(gap, 1e-9))[0].mean()
    if gapped > 1.5 * temperature:
        warn("Tyablikov's Tc leaves out the anisotropy, which raises Tc markedly here. Use Monte Carlo.")


def _within_bounds(model: SpinModel) -> tuple[Tyablikov, Landscape]:
    """As `_common_temperature`. Mean field bounds it from above, since ⟨M⁻¹⟩ ≥ 1/⟨M⟩."""
    bare = mean_field(model).landscape  # of J/3
    tyablikov_cost(bare.model).require()
    result, landscape = _common_temperature(bare)
    if not 0 <= result.temperature <= bare.height + result.error:
        raise ConvergenceError(
            f"Tyablikov's integral gave {result.temperature / KELVIN:.4g} K, which does not lie between zero and the "
            f"mean-field {bare.height / KELVIN:.4g} K. Use Monte Carlo."
        )
    return result, landscape


def _common_temperature(bare: Landscape) -> tuple[Tyablikov, Landscape]:
    """The temperature at which all sublattices order, and the landscape with the shifts of Λ that make them agree."""
    if bare.model.size == 1 and bare.is_degenerate:
        return Tyablikov(0.0, 0.0), bare
    trial = _trial(bare, np.zeros(bare.model.size), _AIM if bare.model.size == 1 else _ROUGH)
    trial = _balanced(bare, trial, _ROUGH)
    if bare.model.size > 1 and not trial.landscape.is_degenerate:
        trial = _balanced(bare, _trial(trial.landscape, trial.shifts, _AIM), _AIM)
    if trial.landscape.is_degenerate:
        return Tyablikov(0.0, 0.0), trial.landscape

    temperature = trial.temperatures.mean()
    error = _MARGIN * trial.error + trial.scatter / 2
    # The gap raises the temperature as √(gap/stiffness), which shows only where a ridge is all but level.
    stiffness = np.linalg.eigvalsh(trial.landscape.curvature(trial.landscape.arms[0]))[0] / (2 * np.pi) ** 2
    if stiffness < 1e-3 * trial.landscape.height:
        wider = _temperatures(trial.landscape, _AIM, 9 * _GAP)[0].mean()
        raised = (wider - temperature) / (np.sqrt(9) - 1)
        temperature -= raised
        error += 2 * abs(raised)  # which also covers a maximum of fourth order, with its fourth root
    return Tyablikov(float(temperature), float(error)), trial.landscape


def _balanced(bare: Landscape, best: _Trial, aim: float) -> _Trial:
    """The trial whose sublattices agree best, by Broyden's method within a trusted distance.

    Where the shifts bring a second wave vector level with Q, the temperatures have a cusp, and the answer often lies
    in it. Unbounded steps would circle around it.
    """
    size = len(best.shifts)
    slopes = np.eye(size)  # of the residuals against the shifts; exact in mean field
    radius = np.inf
    for _ in range(_MOST_ROUNDS):
        if best.scatter <= max(_AIM * best.temperatures.mean(), best.error / 2):
            break
        step = np.linalg.lstsq(slopes, -best.residuals, rcond=None)[0]
        step -= step.mean()
        length = float(np.linalg.norm(step))
        if length > radius:
            step *= radius / length
            length = radius

        shifts = best.shifts + step
        terms = bare.terms.copy()
        terms[len(terms) // 2] -= np.diag(shifts - shifts.max())  # the middle cell is R = 0
        trial = _trial(replace(bare, terms=terms, hints=(best.landscape.arms[0],)), shifts, aim)
        slopes += np.outer(trial.residuals - best.residuals - slopes @ step, step) / length**2
        if np.linalg.norm(trial.residuals) < np.linalg.norm(best.residuals):
            best = trial
            radius = 2 * length
        else:
            radius = 0.7 * length
    return best


def _trial(landscape: Landscape, shifts: Array, aim: float) -> _Trial:
    """The integral is also a check on Q: if it meets a higher point, the search for Q goes on from there."""
    for _ in range(6):
        # On a degenerate line the integral diverges. With a gap it still tells which sublattices the line lives on.
        gap = 1e-2 if landscape.is_degenerate else _GAP
        try:
            return _Trial(landscape, shifts, *_temperatures(landscape, aim, gap))
        except _HigherPoint as higher:
            landscape = replace(landscape, hints=(higher.q,))
    raise ConvergenceError("Tyablikov's method found no highest J(q) to start from. Use Monte Carlo.")


def _temperatures(landscape: Landscape, aim: float, gap: float) -> tuple[Array, float]:
    """1 / ⟨M⁻¹⟩_aa of each spin for M(q) = (1 + gap) height − landscape(q), and the largest error of those."""
    cells = landscape.cells
    size = landscape.model.size
    ceiling = (1 + gap) * landscape.height * np.eye(size)
    axes = _axes_along_soft_lines(landscape)

    def diagonal(block: Array) -> Array:
        matrices = ceiling - fourier_sum(block, cells, landscape.terms)
        inverses = 1 / matrices if size == 1 else np.linalg.inv(matrices)
        values = inverses.diagonal(axis1=1, axis2=2).real.copy()  # (q, spin)
        if values.min() <= 0:
            raise _HigherPoint(block[values.min(axis=1).argmin()])
        return values

    def integrand(points: Array) -> Array:
        return np.vstack([diagonal(block) for block in in_blocks(points @ axes, size)])

    most_points = max(_MOST_SECONDS / eigenvalue_seconds(size, len(cells)), 3 * _EASY_POINTS)

    def tolerance(points: int) -> float:
        """It widens as the points that were spent grow."""
        if points > most_points:
            return np.inf
        return max(aim, min(_AIM * (points / _EASY_POINTS) ** 2, _ENOUGH))

    # J(−q) is the conjugate of J(q), so half of the zone is enough.
    half = integrate(integrand, Boxes.grid(np.zeros(3), np.array([0.5, 1, 1]), np.array([2, 4, 4])), tolerance)
    temperatures = 1 / (2 * half.values)
    return temperatures, float((temperatures * half.errors / half.values).max())


def _axes_along_soft_lines(landscape: Landscape) -> Array:
    """Three reciprocal lattice vectors as rows, along which the landscape stays high if there are such.

    Boxes follow a ridge cheaply only along their own axes. These may span several zones, which changes no average.
    """
    steps = [step for step in product(range(-2, 3), repeat=3) if step > (0, 0, 0) and np.gcd.reduce(step) == 1]
    directions = np.array(sorted(steps, key=lambda step: np.abs(step).sum()))
    along = np.array([0.11, 0.29, 0.47])[:, None, None] * directions  # (sample, direction, 3)
    lines = landscape.arms[:12, None, None] + along
    lowest = landscape.top(lines).reshape(lines.shape[:3]).min(axis=1).max(axis=0)
    is_soft = lowest > 0.95 * landscape.height

    axes: list[Array] = []
    for direction in np.vstack([directions[is_soft], np.eye(3, dtype=int)]):
        if np.linalg.matrix_rank([*axes, direction]) > len(axes):
            axes.append(direction)
    return np.array(axes)
