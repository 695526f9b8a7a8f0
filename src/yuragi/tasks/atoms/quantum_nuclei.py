"""The `quantum-nuclei` task: its keys, and the system and the settings that they make."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from yuragi.errors import ConvergenceError, InputError, located, note
from yuragi.formats.structures import read_atoms
from yuragi.models.mesh import Mesh
from yuragi.models.products import Products
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.quantum_nuclei import PhononSettings, System, molecule, nuclei_of, study_nuclei
from yuragi.quantum_nuclei.costs import patterns_cost
from yuragi.quantum_nuclei.curvature import STEP
from yuragi.quantum_nuclei.displacements import patterns
from yuragi.quantum_nuclei.nuclei import LETTERS, require_extra, require_hydrogen
from yuragi.quantum_nuclei.scf import MAX_ITERATIONS, TOLERANCE
from yuragi.quantum_nuclei.study import check_study, study_costs
from yuragi.quantum_nuclei.system import is_isolated
from yuragi.quantum_nuclei.vibrations import STEP_RANGE
from yuragi.record import Outcome
from yuragi.steps import Scheduler
from yuragi.tables.schema import Form, Length, Table, UpToThree
from yuragi.tables.sources import Sources
from yuragi.tables.structure import StructureTable
from yuragi.tasks.atoms.nuclei_results import outcome_of
from yuragi.tasks.task import Job, Problem
from yuragi.units import BOHR

_BRIEF = 5.0  # seconds that `yuragi check` may spend on counting the displacements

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
    if not all(_are_exponents(shell) for shell in value.values()):
        raise InputError("exponents are a list of up to 20 numbers from 0.05 to 1e12, in 1/bohr².")
    return value


def _are_exponents(shell: Any) -> bool:
    if not isinstance(shell, list) or len(shell) > 20:
        return False
    return all(type(exponent) in (int, float) and 0.05 <= exponent <= 1e12 for exponent in shell)


def _electron_basis(value: Any) -> Any:
    names = value.values() if isinstance(value, dict) else [value]
    if not all(isinstance(name, str) for name in names):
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
    step: Annotated[Length, Field(ge=STEP_RANGE[0], le=STEP_RANGE[1])] = STEP * BOHR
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
    tolerance: Annotated[float, Field(ge=1e-10, le=1e-4)] = TOLERANCE
    max_iterations: Annotated[int, Field(ge=1)] = MAX_ITERATIONS

    @classmethod
    def normalised(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("spin", 0) != 0:
            raise InputError("spin: an open shell cannot be treated. Only closed shells with a gap are.")
        return data

    @model_validator(mode="after")
    def _moves_on_the_constrained_surface(self) -> Self:
        if (self.relax or self.phonons) and self.constrained is False:
            raise InputError("constrained: geometries and phonons are those of the constrained surface. Remove it.")
        return self

    def gives(self) -> set[str]:
        # A molecule's force constants would pass for those of a crystal of boxes.
        return {"structure", "phonons"} if self.phonons and self.mesh else {"structure"}

    def prepare(self, sources: Sources) -> "QuantumNucleiProblem":
        require_extra()
        structure = self._structure(sources)
        if self.nuclei is not None:
            chosen = {name: dict(table) for name, table in self.nuclei.items()}
        else:
            chosen = {"H": {}} if "H" in structure.species else {}
        mesh = Mesh(tuple(self.mesh)).shape if self.mesh else None
        system = System(structure, nuclei_of(structure, chosen), self.electron_basis, mesh, self.cartesian, self.charge)

        phonons = None
        substitution = ""
        if table := self.phonons:
            with located("phonons"):
                substituted = nuclei_of(structure, chosen, table.isotopes) if table.isotopes else None
            phonons = PhononSettings(
                tuple(table.supercell), table.step, substituted, table.electron_phonon, table.bands
            )
            substitution = ", ".join(f"{name} → {isotope}" for name, isotope in table.isotopes.items())

        check_study(system, self.constrained, self.relax, phonons)
        if self.nuclei is None:
            require_hydrogen(structure)  # last, since naming its nuclei would not help a metal
        return QuantumNucleiProblem(
            system, self.constrained, self.relax, phonons, substitution, self.tolerance, self.max_iterations
        )

    def _structure(self, sources: Sources) -> Structure:
        table = self.structure
        atoms = self._molecule(sources)
        if atoms is None:
            crystal = table.build(sources)
            if self.mesh is None:
                raise InputError("mesh: a crystal needs one, like [1, 1, 4] for a chain along the third vector.")
            return crystal
        if table.has_changes:
            raise InputError("structure: a molecule takes no supercell, dopant, strain or height. Change its sites.")
        if table.idealise or table.labels:
            raise InputError("structure: a molecule is taken as it is given. Remove `idealise` and `labels`.")
        if self.mesh is not None:
            raise InputError("mesh: a molecule has none.")
        return atoms

    def _molecule(self, sources: Sources) -> Structure | None:
        """None if the table describes a crystal."""
        table = self.structure
        if table.result is not None:
            return self._handed_on_molecule(sources.product(table.result, Structure))
        if table.file is not None:
            atoms = read_atoms(sources.path(table.file))
            return None if atoms.pbc.any() else molecule(atoms.get_chemical_symbols(), atoms.positions)
        if table.cell is not None:
            return None
        if any(site.xyz is None for site in table.sites or ()):
            raise InputError("structure: with no `cell` this is a molecule, whose sites need `xyz`, not `position`.")
        typed = table.typed_in(np.eye(3))
        return molecule(typed.species, typed.xyz, typed.labels)

    def _handed_on_molecule(self, structure: Structure) -> Structure | None:
        """A structure always has a cell, so a molecule is told by the vacuum about it, and by having no mesh."""
        if structure.is_placeholder or not is_isolated(structure):
            return None
        if self.mesh is not None:
            note("structure", "Vacuum surrounds its atoms, but with a `mesh` it is taken as a crystal of such boxes.")
            return None
        note("structure", "Vacuum surrounds its atoms and there is no `mesh`, so it is taken as a molecule.")
        return replace(molecule(structure.species, structure.xyz, structure.labels), aliases=structure.aliases)


@dataclass(frozen=True, eq=False)
class QuantumNucleiProblem(Problem):
    system: System
    constrained: bool | None
    relax: bool
    phonons: PhononSettings | None
    substitution: str  # like "H → D"
    tolerance: float
    max_iterations: int

    @property
    def spreads(self) -> bool:
        return self.relax or self.phonons is not None

    def describe(self) -> dict[str, str]:
        system = self.system
        formula = system.structure.to_ase().get_chemical_formula()
        quantum = [f"{system.structure.labels[site]} ({system.masses[site]:.5g} u)" for site in system.quantum]
        lines = {
            "system": f"{formula}, on {Mesh(system.mesh)} k" if system.mesh else f"{formula}, a molecule",
            "electrons": f"{system.electron_count} in {system.functions} functions",
            "quantum nuclei": ", ".join(quantum) or "none",
        }
        if self.phonons and patterns_cost(system, self.phonons.supercell).seconds < _BRIEF:
            lines["displacements"] = str(patterns(system.repeated(self.phonons.supercell)).solutions)
        return lines

    def costs(self) -> list[Cost]:
        return study_costs(self.system, self.relax, self.phonons)

    def solve(self, scheduler: Scheduler, start: Any) -> Outcome:
        try:
            study = study_nuclei(
                self.system,
                constrained=self.constrained,
                relax=self.relax,
                phonons=self.phonons,
                tolerance=self.tolerance,
                max_iterations=self.max_iterations,
                scheduler=scheduler,
            )
        except ConvergenceError as error:
            return Outcome({"not_converged": error.reached or {}}, failure=str(error))
        outcome = outcome_of(study, self.substitution)
        phonons = study.vibrations.modes.phonons if study.vibrations and self.system.mesh else None
        outcome.product_trees = Products(structure=study.structure, phonons=phonons).to_trees()
        return outcome


SCHEMA = QuantumNucleiJob
