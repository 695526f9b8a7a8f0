"""The `anisotropy` task: constants fitted to energies against direction, and the dipolar energy of an order."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator, TypeAdapter, WrapSerializer, WrapValidator, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located, note
from yuragi.files import read_bytes
from yuragi.first_principles.spin_orbit import (
    TOO_NOISY_FOR_ELK,
    USUAL_SMEARING,
    SpinOrbitEnergies,
    even_mesh,
    relativistic_species,
    spin_orbit_energies,
)
from yuragi.formats.tables import Row, read_table
from yuragi.magnetism.anisotropy import (
    SPHERICAL,
    TERMS,
    AnisotropyFit,
    CollinearSample,
    design_of,
    dipolar_cost,
    direction_at,
    fit_anisotropy,
)
from yuragi.models.products import Products, add_moments
from yuragi.models.spins import SingleIon, unit_vector
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.engine import Counts, EngineTable
from yuragi.tables.schema import Energy, Form, StatedEnergy, Table, Triple, list_or_file
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import SpinsKey, StructureTable, SupercellKey
from yuragi.tasks.task import Job, Problem

# The directions at which the energy is stored, 3° apart.
_THETA = np.linspace(0, 180, 61)
_PHI = np.linspace(0, 360, 121)


class DirectionTable(Table):
    energy: Energy
    direction: Triple[float] | None = None
    theta: float | None = None
    phi: float = 0.0

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        self.exactly_one("direction", "theta")
        return self

    @property
    def vector(self) -> Array:
        return np.array(self.direction) if self.theta is None else direction_at(self.theta, self.phi)


def _list_or_table(value: Any) -> Any:
    if not isinstance(value, dict):
        return TypeAdapter(SpinsKey).validate_python(value)
    if not all(type(moment) in (int, float) and abs(moment) < 1e6 for moment in value.values()):
        raise InputError("give a signed moment in μB for each name, like { Fe1 = 4, Fe2 = -4 }.")
    return value


MomentsKey = Annotated[Any, PlainValidator(_list_or_table), Form("list of numbers or vectors, or table by name")]


class DipolarTable(Table):
    moments: MomentsKey | None = None
    supercell: SupercellKey | None = None
    demagnetising: Triple[Annotated[float, Field(ge=0, le=1)]] = Field(default_factory=lambda: list(SPHERICAL))

    def build(self, structure: Structure, moments_of_file: Array | None) -> CollinearSample:
        moments = moments_of_file if self.moments is None else self.moments
        with located("dipolar"):
            return CollinearSample.of(structure, moments, self.supercell, self.demagnetising)


class SpinOrbitTable(EngineTable):
    directions: Annotated[list[Triple[float]], Field(min_length=2, max_length=100)]
    spin_orbit_mesh: Counts | None = None

    @model_validator(mode="after")
    def _not_elk(self) -> Self:
        self.require_espresso(TOO_NOISY_FOR_ELK)
        return self

    def work(self, sources: Sources, structure: Structure) -> EngineWork[SpinOrbitEnergies]:
        keys = self.model_copy(update={"smearing": self.smearing or USUAL_SMEARING})
        engine = keys.espresso(sources, structure, TOO_NOISY_FOR_ELK)
        if self.smearing is None:
            note("engine", f"By default, and not tested for convergence: smearing {USUAL_SMEARING} eV.")
        mesh = even_mesh(structure, self.spin_orbit_mesh)
        relativistic = relativistic_species(engine)
        paths = [species.path for species in relativistic.values()]
        for path in paths:
            read_bytes(path)  # lists it among the inputs
        settings = engine.summary()
        settings["spin_orbit_mesh"] = mesh.shape
        settings["spin_orbit_pseudopotentials"] = [path.name for path in paths]

        def account(energies: SpinOrbitEnergies) -> Outcome:
            return Outcome({"first_principles": settings, "noise_floor_meV": 1e3 * energies.noise})

        directions = np.array([unit_vector(direction) for direction in self.directions])
        call = partial(spin_orbit_energies, engine, structure, directions, mesh, relativistic=relativistic)
        return EngineWork("Spin-orbit energies", call, account)


class Scan(NamedTuple):
    """Energies against direction."""

    directions: Array  # (n, 3), Cartesian, of any length
    energies: Array  # (n,), eV
    noise: float | None = None  # of one energy, eV, if their source tells it


def _read_scan(path: Path) -> Scan:
    rows = read_table(path, used=("energy", "theta", "phi", "x", "y", "z"))
    energies = np.array([row.energy("energy") for row in rows])
    return Scan(np.array([_direction_of(row) for row in rows]), energies)


def _direction_of(row: Row) -> Array:
    if "theta" not in row.cells:
        return np.array([row.number(axis) for axis in "xyz"])
    return direction_at(row.number("theta"), row.number("phi") if "phi" in row.cells else 0.0)


class AnisotropyJob(Job):
    file_keys = ("energies",)

    energies: Annotated[list[DirectionTable], WrapValidator(list_or_file), WrapSerializer(list_or_file)] | None = None
    terms: Annotated[list[Literal["K", "K4", "K1", "K2"]], Field(min_length=1)] | None = None
    axis: Triple[float] = Field(default_factory=lambda: [0.0, 0.0, 1.0])
    energy_error: Annotated[StatedEnergy, Field(gt=0)] | None = None
    structure: StructureTable | None = None
    dipolar: DipolarTable | None = None
    first_principles: SpinOrbitTable | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.first_principles:
            if self.energies is not None or self.structure is None or self.terms is None:
                raise InputError('first_principles: this needs [structure] and `terms`, like ["K"], and no `energies`.')
            return self
        if (self.energies is None) != (self.terms is None) or self.energies == []:
            raise InputError('give `energies` with the `terms` to fit: ["K"] is uniaxial, and ["K1", "K2"] cubic.')
        if self.structure is None and (self.dipolar or self.energies is None):
            raise InputError("give `energies` to fit, or [structure] for the dipolar energy.")
        if self.structure and self.dipolar is None:
            return self.with_defaults(dipolar=DipolarTable())
        return self

    @model_validator(mode="after")
    def _directions_fix_the_terms(self) -> Self:
        axis = self._axis()
        if self.first_principles and self.terms:
            with located("first_principles"):
                design_of(np.array(self.first_principles.directions), self.terms, axis)
        elif isinstance(self.energies, list) and self.terms:
            with located("energies"):
                design_of(np.array([row.vector for row in self.energies]), self.terms, axis)
        return self

    def gives(self) -> set[str]:
        return {"structure"} if self.structure else set()

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        if self.first_principles is None:
            return {}
        assert self.structure is not None
        structure = self.structure.build(sources)
        self._sample(sources, structure)  # so that faulty moments are refused before the engine runs
        with located("first_principles"):
            return {"first_principles": self.first_principles.work(sources, structure)}

    def prepare(self, sources: Sources) -> "AnisotropyProblem":
        structure = self.structure.build(sources) if self.structure else None
        sample = self._sample(sources, structure) if structure else None
        moments = self.structure.moments(sources) if self.structure else None
        axis = self._axis()
        if self.terms is None:
            return AnisotropyProblem(structure, moments, None, None, sample)
        scan = self._scan(sources)
        noise = self.energy_error or scan.noise
        with located("energies"):
            fit = fit_anisotropy(scan.directions, scan.energies, self.terms, axis, energy_error=noise)
        return AnisotropyProblem(structure, moments, scan, fit, sample)

    def _axis(self) -> Array:
        with located("axis"):
            return unit_vector(self.axis)

    def _sample(self, sources: Sources, structure: Structure) -> CollinearSample | None:
        assert self.structure is not None
        return self.dipolar.build(structure, self.structure.moments(sources)) if self.dipolar else None

    def _scan(self, sources: Sources) -> Scan:
        if self.first_principles:
            computed = sources.made["first_principles"]
            return Scan(np.array(self.first_principles.directions), computed.energies, computed.noise_of_one)
        if isinstance(self.energies, str):
            return _read_scan(sources.path(self.energies))
        rows = self.energies or []
        return Scan(np.array([row.vector for row in rows]), np.array([row.energy for row in rows]))


@dataclass(frozen=True, eq=False)
class AnisotropyProblem(Problem):
    structure: Structure | None
    moments: Array | None  # of its file
    scan: Scan | None
    fit: AnisotropyFit | None  # of that scan
    sample: CollinearSample | None  # for the dipolar energy

    def describe(self) -> dict[str, str]:
        facts = {}
        if self.scan and self.fit:
            facts["fit"] = f"{', '.join(self.fit.terms)} to {len(self.scan.energies)} energies"
        if self.sample:
            facts["dipolar"] = f"{self.sample.count} moments"
        return facts

    def costs(self) -> list[Cost]:
        return [dipolar_cost(self.sample.count)] if self.sample else []

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        conventions = {}
        parts = []
        if self.scan and self.fit:
            formula = " + ".join(TERMS[term] for term in self.fit.terms)
            conventions["energy"] = f"{formula}, for the cell whose energies were given"
            conventions["axes"] = "θ from `axis`; x, y and z are Cartesian"
            parts.append(_fitted_part(self.scan, self.fit))
        if self.sample:
            conventions["dipolar"] = "per moment, along the principal axes; K is the hardest less the easiest"
            parts.append(_dipolar_part(self.sample))
        angles = {"theta": Variable(("theta",), _THETA, "°", "from z"), "phi": Variable(("phi",), _PHI, "°")}
        trees = Products(structure=self.structure).to_trees()
        if self.structure:
            add_moments(trees["structure"], self.moments)
        outcome = Outcome({"conventions": conventions}, angles, product_trees=trees)
        for part in parts:
            outcome.include(part)
        return outcome


def _fitted_part(scan: Scan, result: AnisotropyFit) -> Outcome:
    errors = result.errors
    residuals = 1e3 * result.fit.residuals
    summary = {
        "K_meV": {term: 1e3 * constant for term, constant in result.constants.items()},
        "K_error_meV": {term: 1e3 * errors[term] if errors else None for term in result.terms},
        "residuals_meV": residuals,
        "easy_direction": result.easy_direction,
        "easy": result.easy,
        "convergence": {"spare_energies": result.fit.freedom, "largest_residual_meV": np.abs(residuals).max()},
    }
    arrays = {
        "direction": Variable(("direction", "axis"), np.array([unit_vector(vector) for vector in scan.directions])),
        "energy": Variable(("direction",), 1e3 * scan.energies, "meV", "as given"),
        "fitted": _over_all_directions(result.anisotropy),
    }
    return Outcome(summary, arrays)


def _dipolar_part(sample: CollinearSample) -> Outcome:
    with located("dipolar"):
        result = sample.dipolar_anisotropy()
    keys = {"K_meV": 1e3 * result.K, "energies_meV": 1e3 * result.energies, "axes": result.axes.round(9) + 0.0}
    return Outcome({"dipolar": keys}, {"dipolar": _over_all_directions(result.anisotropy)})


def _over_all_directions(anisotropy: SingleIon) -> Variable:
    """The energy above its least."""
    energies = anisotropy.energy(direction_at(_THETA[:, None], _PHI))
    return Variable(("theta", "phi"), 1e3 * (energies - energies.min()), "meV")


SCHEMA = AnisotropyJob
