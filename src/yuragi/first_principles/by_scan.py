"""The crystal at rest under a pressure, by scanning a and c and fitting the enthalpy. It needs no stress.

Throughout, a and c are the factors by which the given cell is stretched along x and y, and along z.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.first_principles.engine import Run, volume_of
from yuragi.first_principles.equation_of_state import RESIDUAL_TOLERANCE, EquationOfState, unchecked_fit
from yuragi.first_principles.espresso import Espresso, require_espresso
from yuragi.first_principles.relaxed import PURPOSE, Relaxed
from yuragi.models.structure import Structure
from yuragi.models.structure_changes import strained
from yuragi.steps import HERE, Scheduler

_MOST_ROUNDS = 3  # of the whole grid; between them, scans of c move towards their minima


def require_scannable_crystal(structure: Structure) -> None:
    """Refuse a crystal for which a and c are not all that can change."""
    turns = structure.space_group.cartesian
    about_z = turns[np.abs(turns[:, 2, 2]) > 0.999]
    sines = np.abs(about_z[:, 0, 1] - about_z[:, 1, 0]) / 2  # 0 for a twofold axis or a mirror, else at least √3/2
    if not (sines > 0.5).any():
        raise InputError('a scan needs a = b, with an axis of three-, four- or sixfold symmetry along z. Use "stress".')


def require_scannable_load(pressure: Sequence[float], hold: Collection[str]) -> None:
    """Refuse pressures and held axes that no grid of a and c serves."""
    is_hydrostatic = not np.ptp(pressure)
    holds_one = set(hold) in ({"a", "b"}, {"c"}, {"volume"}) and not any(pressure)
    if not (holds_one if hold else is_hydrostatic):
        raise InputError('a scan takes a hydrostatic pressure, or holds one of "ab", "c" and "volume". Use "stress".')


def require_enough_points(points: int) -> None:
    if points < 4:
        raise InputError("points: a scan is fitted with four parameters. Give at least 4.")


def relax_by_scan(
    engine: Espresso,
    structure: Structure,
    pressure: Sequence[float] = (0, 0, 0),
    hold: Collection[str] = (),
    *,
    span: float = 0.03,
    points: int = 5,
    scheduler: Scheduler = HERE,
) -> Relaxed:
    """The points of a scan with a = b and the atoms relaxed at each, and then a run at its minimum.

    pressure: the same along x, y and z, in eV/Å³.
    hold: nothing; or, with no pressure, "a" and "b", or "c", or "volume".
    span: the largest strain.
    points: along each axis that is scanned. With nothing held, c is scanned at each a.
    scheduler: spreads and keeps the points.
    """
    require_espresso(engine, PURPOSE)
    require_scannable_crystal(structure)
    require_scannable_load(pressure, hold)
    require_enough_points(points)
    factors = 1 + np.linspace(-span, span, points)
    a, c = _grid(factors, hold)

    def call_at(a: float, c: float, *, derivatives: bool = False) -> "partial[Run]":
        crystal = strained(structure, np.array([a, a, c]) - 1)
        # Rounding keeps the inputs, and so the stored runs, the same from one machine to the next.
        return partial(_with_atoms_at_rest, engine, replace(crystal, cell=crystal.cell.round(7)), derivatives)

    for _ in range(_MOST_ROUNDS):
        runs = scheduler.values("Scan", [call_at(*point) for point in zip(a.flat, c.flat, strict=True)])
        sizes = a**2 * c  # (scan, point), volumes over the given one
        energies = np.reshape([run.energy for run in runs], sizes.shape)
        enthalpies = energies + pressure[0] * volume_of(structure) * sizes
        headings = _headings(enthalpies)
        if hold or not headings.any():
            break
        c = c + (headings * span / factors)[:, None]
    try:
        best = _minimum(factors, sizes, enthalpies, hold)
    except InputError:
        raise InputError(
            f"span: a minimum lies outside the strains of ±{span:g}. Widen it, or start from a cell that is closer."
        ) from None
    return Relaxed(runs + scheduler.values("Relaxation", [call_at(*best, derivatives=True)]))


def _with_atoms_at_rest(engine: Espresso, structure: Structure, derivatives: bool) -> Run:
    return engine.ground_state(structure, "atoms", derivatives=derivatives)


def _grid(factors: Array, hold: Collection[str]) -> tuple[Array, Array]:
    """a and c, each (scan, point). There is one scan if something is held, and else one of c at each a."""
    scan = factors[None]
    if "volume" in hold:
        return scan, scan**-2
    if "c" in hold:
        return scan, np.ones_like(scan)
    if hold:
        return np.ones_like(scan), scan
    a, c = np.meshgrid(factors, factors, indexing="ij")
    return a, c / a  # c shrinks as a grows, by between nothing and twice as much


def _headings(enthalpies: Array) -> Array:
    """For each scan, 1 if it is lowest at its last point, −1 if at its first, and else 0."""
    lowest = enthalpies.argmin(axis=1)
    return np.select([lowest == enthalpies.shape[1] - 1, lowest == 0], [1, -1], 0)


def _minimum(factors: Array, sizes: Array, enthalpies: Array, hold: Collection[str]) -> tuple[float, float]:
    """a and c at the least enthalpy. `sizes` and `enthalpies` are (scan, point)."""
    if "volume" in hold:
        # The fit is a cubic in V^(−2/3). With a^4.5 in place of V, that is a cubic in a⁻³, which is c/a.
        a = _fitted(factors**4.5, enthalpies[0]).volume ** (1 / 4.5)
        return a, a**-2
    scans = [_fitted(*scan) for scan in zip(sizes, enthalpies, strict=True)]
    if "c" in hold:
        return scans[0].volume ** 0.5, 1.0
    if hold:
        return 1.0, scans[0].volume
    # The minima of the scans are fitted against a³. Their own volumes would not serve, since they may hardly change.
    a = _fitted(factors**3, np.array([scan.energy for scan in scans])).volume ** (1 / 3)
    size = Polynomial.fit(factors, [scan.volume for scan in scans], 3)(a)
    return a, float(size) / a**2


def _fitted(sizes: Array, enthalpies: Array) -> EquationOfState:
    """The curve through one scan. Only its minimum has a meaning: its modulus and its slope are no solid's."""
    fit, errors = unchecked_fit(sizes, enthalpies, "birch-murnaghan")
    miss = np.abs(fit.energies(sizes) - enthalpies).max()
    if errors is None:
        warn("Four points fit any four parameters, so noise in the scan would not show. Raise `points`.")
    elif miss > RESIDUAL_TOLERANCE * np.ptp(enthalpies):
        warn(
            f"The fit of a scan misses a point by {1e3 * miss:.3g} meV, which is {miss / np.ptp(enthalpies):.0%} of "
            'its range. Raise the cutoff, widen `span`, or use "stress".'
        )
    if enthalpies.argmin() in (0, len(enthalpies) - 1):
        warn("A scan is lowest at its end, so only the fit shows a minimum. Widen `span`.")
    return fit
