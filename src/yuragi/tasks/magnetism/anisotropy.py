"""The `anisotropy` task: constants fitted to energies against direction, and the dipolar energy of an order."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, TypeAdapter, WrapSerializer, WrapValidator, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, collect_warnings, located
from yuragi.files import read_bytes
from yuragi.first_principles.engine import mesh_for
from yuragi.first_principles.spin_orbit import SpinOrbitEnergies, relativistic_species, spin_orbit_energies
from yuragi.formats.tables import read_table
from yuragi.magnetism.anisotropy import (
    TERMS,
    AnisotropyFit,
    dipolar_cost,
    dipolar_tensors,
    easy_direction,
    fit_anisotropy,
    name_easy_directions,
)
from yuragi.models.mesh import Mesh
from yuragi.models.site_names import by_breadth
from yuragi.models.spins import SingleIon, unit_vector
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.numerics.limits import Cost
from yuragi.record import Outcome, Variable
from yuragi.steps import Scheduler
from yuragi.tables.engine import Counts, EngineTable
from yuragi.tables.schema import Energy, Form, StatedEnergy, Table, Triple, list_or_file
from yuragi.tables.sources import EngineWork, Sources
from yuragi.tables.structure import SpinsKey, StructureTable, SupercellKey
from yuragi.tasks.task import Job, Problem


def _from_angles(theta: float, phi: float) -> list[float]:
    theta, phi = np.radians([theta, phi])
    return [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]


class DirectionTable(Table):
    energy: Energy
    direction: Triple[float] | None = None
    theta: float | None = None
    phi: float = 0.0

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        self.exactly_one("direction", "theta")
        return self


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
    demagnetising: Triple[Annotated[float, Field(ge=0, le=1)]] = Field(default_factory=lambda: [1 / 3] * 3)

    def build(self, sources: Sources, table: StructureTable) -> tuple[Structure, Array]:
        """The magnetic cell, and its signed moments."""
        structure, moments = table.build(sources), table.moments(sources)
        with located("dipolar"):
            structure = structure if self.supercell is None else Supercell(self.supercell).repeat(structure)
            if isinstance(self.moments, dict):
                moments = np.zeros(len(structure.labels))
                for sites, moment in by_breadth(structure, self.moments):
                    moments[sites] = moment
            elif self.moments is not None:
                moments = np.array(self.moments, float)
            if moments is None or len(moments) != len(structure.labels) or not moments.any():
                raise InputError(
                    f"give `moments` in μB, with their signs, for each of the {len(structure.labels)} sites."
                )
            if abs(sum(self.demagnetising) - 1) > 1e-2:
                raise InputError("the demagnetising factors must add up to 1, like [0, 0, 1] for a film.")
            if moments.ndim == 2:
                axis = unit_vector(moments[np.linalg.norm(moments, axis=1).argmax()])
                if np.abs(np.cross(moments, axis)).max() > 0.02 * np.abs(moments).max():
                    raise InputError("the moments are not collinear, and only collinear orders are supported.")
                moments = moments @ axis
        return structure, moments


class SpinOrbitTable(EngineTable):
    directions: Annotated[list[Triple[float]], Field(min_length=2, max_length=100)]
    spin_orbit_mesh: Counts | None = None

    def work(self, sources: Sources, structure: Structure) -> EngineWork[SpinOrbitEnergies]:
        engine = self.espresso(sources, structure, "anisotropy, since its energy is too noisy")
        engine = engine if self.smearing else replace(engine, smearing=0.1)
        mesh = Mesh(tuple(self.spin_orbit_mesh or (n + n % 2 for n in mesh_for(structure, 0.15))))
        if any(n % 2 and n > 1 for n in mesh.shape):
            raise InputError("spin_orbit_mesh: its halves give the noise, so it needs even numbers.")
        coupled = relativistic_species(engine).values()
        for own in coupled:
            read_bytes(own.path)  # lists it among the inputs
        e = np.array([unit_vector(own) for own in self.directions])
        more = {"spin_orbit_mesh": mesh.shape, "spin_orbit_pseudopotentials": [own.path.name for own in coupled]}

        def account(energies: SpinOrbitEnergies) -> Outcome:
            return Outcome({"first_principles": engine.summary() | more, "noise_floor_meV": 1e3 * energies.noise})

        return EngineWork("Spin-orbit energies", partial(spin_orbit_energies, engine, structure, e, mesh), account)


class AnisotropyJob(Job):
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
        return self.with_defaults(dipolar=self.dipolar or (self.structure and DipolarTable()))

    def engine_work(self, sources: Sources) -> dict[str, EngineWork[Any]]:
        if self.first_principles is None or self.structure is None:
            return {}
        structure, directions = self.structure.build(sources), self.first_principles.directions
        if self.dipolar:
            self.dipolar.build(sources, self.structure)
        with located("axis"):
            axis, terms = unit_vector(self.axis), list(dict.fromkeys(self.terms or []))
        with located("first_principles"):  # directions that fix too little are refused before the engine runs
            with collect_warnings(), collect_notes():  # of energies that are not yet known
                fit_anisotropy(np.array(directions), np.zeros(len(directions)), terms, axis)
            return {"first_principles": self.first_principles.work(sources, structure)}

    def prepare(self, sources: Sources) -> "AnisotropyProblem":
        order = self.dipolar.build(sources, self.structure) if self.structure and self.dipolar else None
        with located("axis"):
            axis, terms, error = unit_vector(self.axis), list(dict.fromkeys(self.terms or [])), self.energy_error
        if (table := self.first_principles) and self.structure:
            directions = table.directions
            computed_energies, noise = sources.made["first_principles"]
            energies, error = computed_energies.tolist(), error or noise / 2**0.5
        elif self.energies is None:
            return AnisotropyProblem(self, np.zeros((0, 3)), np.zeros(0), None, order)
        elif isinstance(given := self.energies, str):
            rows = read_table(sources.path(given), used=("energy", "theta", "phi", "x", "y", "z"))
            energies = [row.energy("energy") for row in rows]
            if "theta" in rows[0].cells:
                directions = [
                    _from_angles(row.number("theta"), row.number("phi") if "phi" in row.cells else 0) for row in rows
                ]
            else:
                directions = [[row.number(axis) for axis in "xyz"] for row in rows]
        else:
            energies = [row.energy for row in given]
            directions = [row.direction or _from_angles(row.theta or 0.0, row.phi) for row in given]
        with located("energies"):
            e = np.array([unit_vector(direction) for direction in directions])
            found = fit_anisotropy(e, np.array(energies), terms, axis, energy_error=error)
        return AnisotropyProblem(self, e, np.array(energies), found, order)


@dataclass(frozen=True, eq=False)
class AnisotropyProblem(Problem):
    job: AnisotropyJob
    directions: Array
    energies: Array
    found: AnisotropyFit | None
    order: tuple[Structure, Array] | None

    def describe(self) -> dict[str, str]:
        facts = {"fit": f"{', '.join(self.found.terms)} to {len(self.energies)} energies"} if self.found else {}
        return facts | ({"dipolar": f"{np.count_nonzero(self.order[1])} moments"} if self.order else {})

    def costs(self) -> list[Cost]:
        return [dipolar_cost(int(np.count_nonzero(self.order[1])))] if self.order else []

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        outcome = Outcome({"conventions": {}})
        summary, parts = outcome.summary, {}
        if self.found:
            terms, (values, errors, residuals, freedom), parts["fitted"] = self.found
            summary["K_meV"] = dict(zip(terms, 1e3 * values, strict=True))
            summary["K_error_meV"] = dict(
                zip(terms, [None] * len(terms) if errors is None else 1e3 * errors, strict=True)
            )
            summary |= {
                "residuals_meV": 1e3 * residuals,
                "easy_direction": easy_direction(parts["fitted"]),
                "easy": name_easy_directions(parts["fitted"]),
            }
            summary["conventions"] |= {
                "energy": " + ".join(TERMS[term] for term in terms) + ", for the cell whose energies were given"
            }
            summary["conventions"] |= {"axes": "θ from `axis`; x, y and z are Cartesian"}
            summary["convergence"] = {"spare_energies": freedom, "largest_residual_meV": 1e3 * np.abs(residuals).max()}
            outcome.arrays["direction"] = Variable(("direction", "axis"), self.directions)
            outcome.arrays["energy"] = Variable(("direction",), 1e3 * self.energies, "meV", "as given")
        if self.order:
            structure, moments = self.order
            with located("dipolar"):
                tensors = dipolar_tensors(structure, moments, (self.job.dipolar or DipolarTable()).demagnetising)
            parts["dipolar"] = SingleIon().plus_quadratic(tensors.sum(axis=0) / np.count_nonzero(moments))
            values, axes = np.linalg.eigh(1e3 * parts["dipolar"].matrix)
            axes = axes.T * np.sign(axes[np.abs(axes).argmax(axis=0), range(3)])[:, None]
            summary["dipolar"] = {"K_meV": values[2] - values[0], "energies_meV": values, "axes": axes.round(9) + 0.0}
            summary["conventions"]["dipolar"] = (
                "per moment, along the principal axes; K is the hardest less the easiest"
            )
        theta, phi = np.linspace(0, 180, 61), np.linspace(0, 360, 121)
        grid = np.array([[_from_angles(t, p) for p in phi] for t in theta])
        outcome.arrays |= {"theta": Variable(("theta",), theta, "°", "from z"), "phi": Variable(("phi",), phi, "°")}
        for name, own in parts.items():
            outcome.arrays[name] = Variable(("theta", "phi"), 1e3 * (own.energy(grid) - own.energy(grid).min()), "meV")
        return outcome


SCHEMA = AnisotropyJob
