"""The `quantum-nuclei` task: its keys."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from ase.data import atomic_numbers
from pydantic import Field, PlainValidator, model_validator

from yuragi.errors import ConvergenceError, InputError, located, suggest
from yuragi.formats.structures import read_atoms
from yuragi.models.mesh import Mesh
from yuragi.models.site_names import by_breadth
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.quantum_nuclei import Nucleus, System, molecule, nucleus
from yuragi.quantum_nuclei.costs import displacement_count, patterns_cost, solution_cost
from yuragi.quantum_nuclei.displacements import patterns
from yuragi.quantum_nuclei.nuclei import LETTERS, require_extra
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.schema import Form, Length, Table, UpToThree
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.atoms.nuclei_results import Settings, Vibrations, solved
from yuragi.tasks.task import Job, Problem
from yuragi.units import BOHR

Count = Annotated[int, Field(ge=1, le=64)]


def _isotope(value: Any) -> int | str:
    if type(value) not in (int, str):
        raise InputError('give a mass number, or "D", "T" or "muon".')
    return value


def _nuclear_basis(value: Any) -> Any:
    """A name; or exponents, for `shells` alike or under the letter of each shell."""
    if isinstance(value, str):
        return value
    if isinstance(value, dict) and set(value) == {"shells", "exponents"} and isinstance(value["shells"], str):
        value = dict.fromkeys(value["shells"], value["exponents"])
    if not isinstance(value, dict) or not value or set(value) - set(LETTERS):
        raise InputError(
            'give a name, or { shells = "spd", exponents = [4.2, 13.3] }, or { s = [4.2, 13.3], p = [9.4] }.'
        )
    for own in value.values():
        if (
            not isinstance(own, list)
            or len(own) > 20
            or not all(type(a) in (int, float) and 0.05 <= a <= 1e12 for a in own)
        ):
            raise InputError("exponents are a list of up to 20 numbers from 0.05 to 1e12, in 1/bohr².")
    return value


def _electron_basis(value: Any) -> Any:
    if not all(isinstance(own, str) for own in (value.values() if isinstance(value, dict) else [value])):
        raise InputError('give a name like "cc-pVDZ", or a table of names by element.')
    return value


Isotope = Annotated[Any, PlainValidator(_isotope), Form("mass number, `D`, `T` or `muon`")]


class NucleusTable(Table):
    isotope: Isotope | None = None
    mass: Annotated[float, Field(ge=100)] | None = None
    basis: Annotated[Any, PlainValidator(_nuclear_basis), Form("name, or table of exponents")] | None = None
    quantum: bool = True

    @model_validator(mode="after")
    def _one_mass(self) -> Self:
        if self.isotope is not None and self.mass is not None:
            raise InputError("give `isotope` or `mass`, not both.")
        return self


class PhononsTable(Table):
    supercell: UpToThree[Count] = Field(default=[1, 1, 1])
    step: Annotated[Length, Field(ge=0.002, le=0.05)] = 0.02 * BOHR
    isotopes: dict[str, Isotope] = Field(default_factory=dict)
    electron_phonon: bool = False
    bands: Count = 3


class QuantumNucleiJob(Job):
    structure: StructureTable
    electron_basis: Annotated[Any, PlainValidator(_electron_basis), Form("name, or table of names")]
    nuclei: dict[str, NucleusTable] | None = None
    mesh: UpToThree[Count] | None = None
    cartesian: bool = False
    charge: int = 0
    spin: Literal[0] = 0
    constrained: bool | None = None
    relax: bool = False
    phonons: PhononsTable | None = None
    tolerance: Annotated[float, Field(ge=1e-10, le=1e-4)] = 1e-7
    max_iterations: Annotated[int, Field(ge=1)] = 100

    @classmethod
    def normalised(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("spin", 0) != 0:
            raise InputError("spin: an open shell cannot be treated. Only closed shells with a gap are.")
        return data

    def prepare(self, sources: Sources) -> "QuantumNucleiProblem":
        require_extra()
        structure, mesh = self._structure(sources), Mesh(tuple(self.mesh)).shape if self.mesh else None
        tables = self.nuclei if self.nuclei is not None else {"H": NucleusTable()} if "H" in structure.species else {}
        system = System(structure, _nuclei(structure, tables), self.electron_basis, mesh, self.cartesian, self.charge)
        solution_cost(system).require()  # first, since even the checks of a huge system take long
        system.check()
        moves = self.relax or self.phonons is not None
        if moves and self.constrained is False:
            raise InputError("constrained: geometries and phonons are those of the constrained surface. Remove it.")
        settings = Settings(moves or bool(self.constrained), self.relax, self.tolerance, self.max_iterations)
        for site in system.quantum if settings.constrained else ():
            if not any(system.nuclei[site].exponents[1:2]):
                raise InputError(f"nuclei: to be held in place, {structure.labels[site]} needs p functions. Add some.")
        if not system.quantum and self.nuclei is None:
            raise InputError(
                f"nuclei: there is no hydrogen, so name those that are quantum, like [nuclei.{structure.species[0]}]."
            )
        if not (table := self.phonons):
            return QuantumNucleiProblem(system, settings, None)
        supercell = Mesh(tuple(table.supercell)).shape
        patterns_cost(system, supercell).require()
        with located("phonons"):
            system.repeated(supercell)
            if len(structure.labels) * np.prod(supercell) == 1:
                raise InputError("one atom has no vibrations. Remove the table, or give a supercell.")
            other = replace(system, nuclei=_nuclei(structure, tables, table.isotopes)) if table.isotopes else None
        named = ", ".join(f"{name} → {isotope}" for name, isotope in table.isotopes.items())
        return QuantumNucleiProblem(
            system,
            settings,
            Vibrations(supercell, table.step / BOHR, other, named, table.bands * table.electron_phonon),
        )

    def _structure(self, sources: Sources) -> Structure:
        table = self.structure
        if table.file is not None:
            atoms = read_atoms(sources.path(table.file))
            is_crystal = bool(atoms.pbc.any())
            structure = table.build(sources) if is_crystal else molecule(atoms.get_chemical_symbols(), atoms.positions)
        elif is_crystal := table.cell is not None:
            structure = table.build(sources)
        else:
            if any(site.xyz is None for site in table.sites or ()):
                raise InputError(
                    "structure: with no `cell` this is a molecule, whose sites need `xyz`, not `position`."
                )
            boxed = table.typed_in(np.eye(3))
            structure = molecule(boxed.species, boxed.xyz, boxed.labels)
        if table.has_changes and not is_crystal:
            raise InputError("structure: a molecule takes no supercell, dopant, strain or height. Change its sites.")
        if (table.idealise or table.labels) and not is_crystal:
            raise InputError("structure: a molecule is taken as it is given. Remove `idealise` and `labels`.")
        if is_crystal != (self.mesh is not None):
            cure = (
                "a crystal needs one, like [1, 1, 4] for a chain along the third vector"
                if is_crystal
                else "a molecule has none"
            )
            raise InputError(f"mesh: {cure}.")
        if unknown := [name for name in structure.species if not atomic_numbers.get(name)]:
            raise InputError(
                f"structure: `{unknown[0]}` is no element. {suggest(unknown[0], list(atomic_numbers)[1:])}"
            )
        return structure


def _nuclei(
    structure: Structure, tables: dict[str, NucleusTable], isotopes: dict[str, Any] | None = None
) -> tuple[Nucleus, ...]:
    """A site's own table overrules that of its file's label or its element. Sites with none are points."""
    chosen = [NucleusTable(quantum=False)] * len(structure.labels)
    names = ["nuclei"] * len(chosen)
    with located("nuclei"):
        for sites, name in by_breadth(structure, {name: name for name in tables}):
            for site in sites:
                chosen[site] = tables[name]
                names[site] = f"nuclei.{name}"
    with located("isotopes"):
        for sites, isotope in by_breadth(structure, isotopes or {}):
            for site in sites:
                chosen[site] = chosen[site].model_copy(update={"isotope": isotope, "mass": None})
                names[site] = "isotopes"
    nuclei = []
    for element, name, own in zip(structure.species, names, chosen, strict=True):
        with located(name):
            nuclei.append(nucleus(element, own.isotope, own.basis, mass=own.mass, quantum=own.quantum))
    return tuple(nuclei)


@dataclass(frozen=True, eq=False)
class QuantumNucleiProblem(Problem):
    system: System
    settings: Settings
    vibrations: Vibrations | None

    @property
    def spreads(self) -> bool:
        return self.settings.relax or self.vibrations is not None

    def describe(self) -> dict[str, str]:
        system = self.system
        lines = {
            "system": f"{system.structure.to_ase().get_chemical_formula()}, "
            + (f"on {Mesh(system.mesh)} k" if system.mesh else "a molecule"),
            "electrons": f"{system.charges.sum() - system.charge} in {system.functions} functions",
            "quantum nuclei": ", ".join(
                f"{system.structure.labels[i]} ({system.masses[i]:.5g} u)" for i in system.quantum
            )
            or "none",
        }
        if self.vibrations and patterns_cost(system, self.vibrations.supercell).seconds < 5:
            even = patterns(system.repeated(self.vibrations.supercell))[1]
            lines["displacements"] = str(2 * len(even) - even.sum())
        return lines

    def costs(self) -> list[Cost]:
        system, atoms = self.system, len(self.system.nuclei)
        costs = [solution_cost(system)]
        isotopes = 2 if self.vibrations and self.vibrations.substituted else 1
        if self.settings.relax:
            directions = 3 * atoms / len(system.structure.space_group.rotations) ** 0.75
            steps = 4 + directions / 2
            costs.append(solution_cost(system, count=isotopes * steps * (1 + 2 * directions), what="relax: a cell"))
        if self.vibrations:
            supercell = self.vibrations.supercell
            count = isotopes * displacement_count(system, supercell) + 6 * atoms * bool(self.vibrations.bands)
            count += 10 * isotopes * (atoms == 2 and not system.mesh)  # the stretch, with point nuclei
            costs += [patterns_cost(system, supercell), solution_cost(system, supercell, count, "phonons: a cell")]
        return costs

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        try:
            return solved(self.system, self.settings._replace(scheduler=scheduler), self.vibrations)
        except ConvergenceError as error:
            return Outcome({"not_converged": error.reached or {}}, failure=str(error))


SCHEMA = QuantumNucleiJob
