"""The crystal at rest under a pressure: by following the stress, or by scanning a and c and fitting the energy."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, located
from yuragi.first_principles.engine import Run
from yuragi.first_principles.equation_of_state import fit_equation_of_state
from yuragi.first_principles.espresso import Espresso
from yuragi.models.structure import Structure
from yuragi.models.structure_changes import strained
from yuragi.steps import HERE, Scheduler
from yuragi.units import GPA

MOST_STEPS = 60
_STIFFNESS = 20.0  # the optimiser's first guess, eV/Å²
_USUAL_STEPS = 8  # of a relaxation by stress, for its cost
_SPELT_OUT = {"ab": "ab", "cell": "abc"}


class Relaxed(NamedTuple):
    """The last run has forces and stress. The others are the steps or the points of the scan."""

    runs: list[Run]

    @property
    def last(self) -> Run:
        return self.runs[-1]


class _Stage(NamedTuple):
    strains: Array  # along a, b and c, applied as it starts
    held: set[str]  # among "a", "b", "c" and "volume"


@dataclass(frozen=True, kw_only=True)
class Relaxation:
    """How a crystal is brought to rest. The axes a, b and c are x, y and z.

    method: "stress" follows the forces and the stress; "scan" fits the energies of a grid of a and c.
    pressures: along the three axes, in eV/Å³.
    hold: what stays fixed: "a", "b", "c", "ab", "cell" or "volume".
    strains: along the three axes. They count from the engine's own equilibrium, so the crystal is relaxed, strained,
        and relaxed again with the strained axes held.
    mesh: of k, if it is not the engine's.
    force_tolerance: in eV/Å, for "stress".
    stress_tolerance: in eV/Å³, for "stress".
    span: the largest strain of a scan.
    points: of a scan, along each of its axes.
    """

    method: Literal["stress", "scan"] = "stress"
    pressures: Sequence[float] = (0.0, 0.0, 0.0)
    hold: Sequence[str] = ()
    strains: Sequence[float] = (0.0, 0.0, 0.0)
    mesh: Sequence[int] | None = None
    force_tolerance: float = 0.02
    stress_tolerance: float = 0.1 * GPA
    span: float = 0.03
    points: int = 5

    @property
    def _stages(self) -> list[_Stage]:
        held = {axis for name in self.hold for axis in _SPELT_OUT.get(name, [name])}
        stages = [_Stage(np.zeros(3), held)]
        pulled = {axis for axis, strain in zip("abc", self.strains, strict=True) if strain}
        if pulled:
            stages.append(_Stage(np.array(self.strains), held | pulled))
        return stages

    @property
    def runs(self) -> int:
        """About how many self-consistent runs it takes."""
        return len(self._stages) * (self.points**2 if self.method == "scan" else _USUAL_STEPS)

    def check(self, structure: Structure) -> None:
        """Refuse what cannot be done with this structure. No engine runs."""
        with located("relax"):
            for stage in self._stages:
                if any(self.pressures) and ("volume" in stage.held or stage.held >= set("abc")):
                    raise InputError("a held volume leaves nothing for the `pressure` to do. Remove one of them.")
                if self.method == "scan":
                    require_scannable(structure, self.pressures, stage.held)

    def run(self, engine: Espresso, structure: Structure, *, scheduler: Scheduler = HERE) -> Relaxed:
        """The runs of the last stage, which end with the crystal at rest.

        scheduler: for the points of a scan.
        """
        self.check(structure)
        if self.mesh:
            engine = replace(engine, mesh=(*self.mesh, 1, 1)[:3])
        if self.method == "scan":
            method = partial(relax_by_scan, span=self.span, points=self.points, scheduler=scheduler)
        else:
            method = partial(relax, force_tolerance=self.force_tolerance, stress_tolerance=self.stress_tolerance)
        for stage in self._stages:
            relaxed = method(engine, strained(structure, stage.strains), self.pressures, stage.held)
            structure = relaxed.last.structure
        return relaxed


def _free(hold: Collection[str]) -> Array:
    """Which elements of the strain may change, (3, 3). A held axis does not tilt either."""
    free = np.array([axis not in hold for axis in "abc"])
    return np.outer(free, free)


def excess_stress(run: Run, pressure: Sequence[float], hold: Collection[str]) -> Array:
    """The part of the stress that is neither asked for nor carried by what is held, eV/Å³."""
    assert run.stress is not None
    excess, free = (run.stress - np.diag(pressure)) * _free(hold), np.diag(np.diag(_free(hold)))
    return excess - free * np.trace(excess) / max(free.sum(), 1) if "volume" in hold else excess


def relax(
    engine: Espresso,
    structure: Structure,
    pressure: Sequence[float] = (0, 0, 0),
    hold: Collection[str] = (),
    *,
    force_tolerance: float = 0.02,
    stress_tolerance: float = 0.1 * GPA,
) -> Relaxed:
    """`pressure` is along x, y and z, in eV/Å³. `hold` may name the axes "a", "b" and "c", or "volume".

    Each step is a run of its own at the full cutoff, so an interrupted relaxation goes on, and needs no restart.
    """
    from ase.calculators.calculator import Calculator
    from ase.filters import FrechetCellFilter
    from ase.optimize import BFGS
    from ase.stress import full_3x3_to_voigt_6_stress

    if not _free(hold).any():
        return Relaxed([engine.ground_state(structure, "atoms", derivatives=True)])
    steps: list[Run] = []

    class Loaded(Calculator):
        implemented_properties = ["energy", "free_energy", "forces", "stress"]  # noqa: RUF012

        def calculate(self, atoms: Any = None, *_: Any, **__: Any) -> None:
            super().calculate(atoms)
            # Rounding keeps the inputs, and so the stored runs, the same from one machine to the next.
            places = atoms.cell.array.round(7), atoms.get_scaled_positions(wrap=False).round(8)
            run = engine.ground_state(Structure(*places, structure.labels, structure.elements), derivatives=True)
            steps.append(run)
            stress = full_3x3_to_voigt_6_stress(-excess_stress(run, pressure, hold))  # ASE counts tension
            self.results = {"energy": run.energy, "free_energy": run.energy, "forces": run.forces, "stress": stress}

    atoms = structure.to_ase()
    atoms.calc = Loaded()
    # Strains are scaled so that an elastic constant of 1 eV/Å³ is as stiff as a bond.
    scale, mask = (atoms.get_volume() / _STIFFNESS) ** 0.5, _free(hold)
    cell: Any = FrechetCellFilter(atoms, mask, exp_cell_factor=scale, constant_volume="volume" in hold)
    for _ in BFGS(cell, logfile=None, alpha=_STIFFNESS, maxstep=0.1).irun(fmax=0, steps=MOST_STEPS):
        force = np.linalg.norm(atoms.get_forces(), axis=1).max()
        if force < force_tolerance and (stress := np.abs(atoms.get_stress()).max()) < stress_tolerance:
            return Relaxed(steps)
    stress = np.abs(atoms.get_stress()).max()
    raise ConvergenceError(
        f"after {MOST_STEPS} steps of the relaxation, {force:.2g} eV/Å and {stress / GPA:.2g} GPa are left. Raise the "
        "cutoff, or the tolerances."
    )


def require_scannable(structure: Structure, pressure: Sequence[float], hold: Collection[str]) -> None:
    turns = structure.space_group.cartesian
    if not (np.abs(turns[:, 0, 1] - turns[:, 1, 0]) > 1)[np.abs(turns[:, 2, 2]) > 0.999].any():  # |2 sin θ| about z
        raise InputError('a scan needs a = b, with an axis of three-, four- or sixfold symmetry along z. Use "stress".')
    if np.ptp(pressure) or set(hold) not in (set(), {"a", "b"}, {"c"}, {"volume"}) or (hold and any(pressure)):
        raise InputError('a scan takes a hydrostatic pressure, or holds one of "ab", "c" and "volume". Use "stress".')


def _with_atoms_at_rest(engine: Espresso, structure: Structure, derivatives: bool) -> Run:
    return engine.ground_state(structure, "atoms", derivatives=derivatives)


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
    """Over strains within ± `span`, with a = b and the atoms relaxed at each point.

    With nothing held, c is scanned at each a. The least enthalpy of each scan is then fitted against a³; its own
    volume would not serve, since that may hardly change with a.
    """
    require_scannable(structure, pressure, hold)
    steps, volume = 1 + np.linspace(-span, span, points), abs(np.linalg.det(structure.cell))
    if hold:  # the factors of a and c, (scan, point, 2)
        a, c = (steps, steps**-2) if "volume" in hold else (steps, steps**0) if "c" in hold else (steps**0, steps)
        grid = np.column_stack([a, c])[None]
    else:
        a, c = np.meshgrid(steps, steps, indexing="ij")
        grid = np.stack([a, c / a], axis=-1)  # c shrinks as a grows, by between nothing and twice as much

    def at(a: float, c: float, derivatives: bool = False) -> Any:
        crystal = strained(structure, np.array([a, a, c]) - 1)
        return partial(_with_atoms_at_rest, engine, replace(crystal, cell=crystal.cell.round(7)), derivatives)

    for _ in range(3):
        runs = scheduler.values("Scan", [at(a, c) for a, c in grid.reshape(-1, 2)])
        sizes = grid[..., 0] ** 2 * grid[..., 1]
        enthalpies = np.reshape([own.energy for own in runs], sizes.shape) + pressure[0] * volume * sizes
        lowest = enthalpies.argmin(axis=1)
        if hold or not (shifts := (lowest == points - 1) * 1 - (lowest == 0)).any():
            break
        grid[..., 1] += (shifts * span / steps)[:, None]  # a scan of c that ends at its lowest moves on
    try:
        best = _least(steps, sizes, enthalpies, hold)
    except InputError:
        raise InputError(
            f"span: a minimum lies outside the strains of ±{span:g}. Widen it, or start from a cell that is closer."
        ) from None
    return Relaxed([*runs, at(*best, derivatives=True)()])


def _least(steps: Array, sizes: Array, enthalpies: Array, hold: Collection[str]) -> tuple[float, float]:
    """The factors of a and c at the minimum."""
    if "volume" in hold:  # a cubic in c/a, for which a⁻³ stands; as one in V^(−2/3) is what the fit takes
        a = fit_equation_of_state(steps**4.5, enthalpies[0])[0].volume ** (1 / 4.5)
        return a, a**-2
    fits = [fit_equation_of_state(*scan)[0] for scan in zip(sizes, enthalpies, strict=True)]
    if hold:
        return (fits[0].volume ** 0.5, 1.0) if "c" in hold else (1.0, fits[0].volume)
    a = fit_equation_of_state(steps**3, np.array([own.energy for own in fits]))[0].volume ** (1 / 3)
    return a, float(Polynomial.fit(steps, [own.volume for own in fits], 3)(a)) / a**2
