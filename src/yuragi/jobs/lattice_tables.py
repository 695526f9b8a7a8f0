"""The [phonons] and [alloy] tables, and how they and [model] make a crystal whose atoms move."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from yuragi._types import Array
from yuragi.cdw.dynamics import Dynamics, fit_springs, unscreened
from yuragi.cdw.response import Response
from yuragi.errors import InputError, located, warn
from yuragi.first_principles import frozen_phonons
from yuragi.first_principles.engine import mesh_for
from yuragi.formats.epw import read_epw
from yuragi.formats.phonon_files import read_phonons
from yuragi.formats.phonopy_files import phonopy_yaml
from yuragi.formats.structures import read_structure
from yuragi.formats.wannier90 import read_unchanged
from yuragi.jobs.attachments import attach
from yuragi.jobs.bands import padded
from yuragi.jobs.engine_tables import EngineTable
from yuragi.jobs.engine_work import computed
from yuragi.jobs.memo import remembered
from yuragi.jobs.model_tables import MeshKey, ModelTable, PairKey, SymmetryTable, build_mesh
from yuragi.jobs.schema import Energy, Length, Outcome, Table, Temperature, UpToThree, resolved
from yuragi.jobs.structure_tables import StructureTable, SupercellKey
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons, Spring, from_springs, masses_of
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.units import ENERGY, quantity


class CouplingTable(Table):
    epmatwp: str
    wigner: str


class SpringTable(Table):
    pair: PairKey
    shell: Annotated[int, Field(ge=1, le=50)] | None = None
    distance: Annotated[Length, Field(gt=0)] | None = None
    longitudinal: float = 1.0
    transverse: float = 0.0

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        self.exactly_one("shell", "distance")
        return self


def _frequency(value: Any) -> str:
    return value if value == "?" else f"{quantity(value, ENERGY, needs_unit=value != 0)!r} eV"


class FrequenciesTable(Table):
    q: UpToThree[float]
    energies: list[Annotated[str, PlainValidator(_frequency)]]


class ScreeningTable(Table):
    """The run whose χ the force constants hold."""

    temperature: Temperature
    mesh: MeshKey
    smearing: Literal["fermi-dirac", "gaussian", "cold", "methfessel-paxton"] = "fermi-dirac"


class FrozenPhononTable(EngineTable):
    step: Annotated[Length, Field(gt=0, le=0.2)] = 0.02

    def phonons(self, folder: Path, structure: Structure, supercell: Supercell) -> Phonons:
        with located("phonons.first_principles"):
            engine = self.espresso(folder, structure, "forces")
            engine = engine if self.mesh else replace(engine, mesh=mesh_for(supercell.repeat(structure), 0.2))
            (found,) = computed([partial(frozen_phonons, engine, structure, supercell, self.step)])
        files = {"phonopy_params.yaml": phonopy_yaml(found, supercell)}
        attach(Outcome({"first_principles_phonons": engine.summary()}, files=files))
        return found


class PhononsTable(Table):
    force_constants: str | None = None
    first_principles: FrozenPhononTable | None = None
    unit_cell: str | None = None
    supercell: SupercellKey | None = None
    springs: Annotated[list[SpringTable], Field(min_length=1)] | None = None
    frequencies: Annotated[list[FrequenciesTable], Field(min_length=1)] | None = None
    measured_at: Temperature | None = None
    bare: bool | None = None
    screening: ScreeningTable | None = None
    coupling: CouplingTable | None = None
    masses: dict[str, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    sum_rule: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.force_constants is not None and self.springs:
            raise InputError("give `force_constants` or `springs`, not both.")
        if self.first_principles and (self.force_constants is not None or self.springs or self.unit_cell or self.bare):
            raise InputError(
                "`first_principles` makes force constants that hold χ. Give no others, and not bare = true."
            )
        if self.first_principles and self.supercell is None:
            raise InputError("`first_principles` needs the `supercell` in which atoms are displaced, like [2, 2, 2].")
        if self.frequencies and not self.springs:
            raise InputError("`frequencies` fit the `springs`. List those too.")
        if self.frequencies and bool(self.bare) != (self.measured_at is not None):
            raise InputError(
                "bare springs are fitted with χ at the temperature `measured_at`; others need no such key."
            )
        if self.screening and self.bare is not False:
            raise InputError("`screening` takes χ out of force constants that hold it. Set bare = false, or remove it.")
        if self.coupling and self.force_constants is None:
            raise InputError("EPW's coupling needs the `force_constants` of its run, which also give the atoms.")
        return self

    @property
    def has_constants(self) -> bool:
        return bool(self.springs or self.force_constants or self.first_principles)

    def read(self, folder: Path, structure: Structure | None) -> Phonons | None:
        if self.first_principles:
            assert self.supercell is not None
            if structure is None or structure.is_placeholder:
                raise InputError("phonons.first_principles: this needs [structure]. Add it.")
            return self.first_principles.phonons(folder, structure, Supercell(self.supercell))
        if self.force_constants is None:
            return None
        options: dict[str, Any] = {
            "unit_cell": read_structure(resolved(folder, self.unit_cell)) if self.unit_cell else None,
            "supercell": None if self.supercell is None else Supercell(self.supercell),
            "cell": structure.cell if structure else None,
        }
        phonons = read_phonons(resolved(folder, self.force_constants), **options)
        with located("phonons.force_constants"):
            return phonons.on(structure) if structure else phonons


class AlloyTable(Table):
    """For each unit of x."""

    x: float
    shift: dict[str, Energy] = Field(default_factory=dict)
    electrons: float = 0.0


@dataclass(frozen=True, eq=False)
class Crystal:
    """Electrons, force constants, or both. The work of joining them is done when the job runs."""

    structure: Structure
    masses: Array
    host: ElectronLattice | None  # which the force constants belong to
    model: ElectronLattice | None  # the same, alloyed
    phonons: Phonons | None
    table: PhononsTable

    @classmethod
    def of(
        cls,
        folder: Path,
        structure: StructureTable | None,
        model: ModelTable | None,
        table: PhononsTable,
        alloy: AlloyTable | None,
    ) -> "Crystal":
        key = repr((folder, structure, model, table))
        host, phonons = remembered(key, lambda: _read(folder, structure, model, table))
        crystal = (
            phonons.structure if phonons else host.structure if host else structure.build(folder) if structure else None
        )
        if crystal is None or not (host or phonons or table.springs):
            raise InputError("give [model] for the electrons, [phonons] for the force constants, or both.")
        with located("phonons"):
            masses = masses_of(crystal, table.masses, phonons.masses if phonons else None)
            if table.springs:
                phonons = from_springs(crystal, [Spring(**vars(row)) for row in table.springs], masses)
            elif host and not phonons:
                phonons = host.repulsion
            if phonons and np.isnan(masses).any():
                raise InputError(
                    f"masses: {crystal.labels[np.isnan(masses).argmax()]} is no element. Give its mass in amu."
                )
            if host and host.coupling and table.has_constants and table.bare is None:
                raise InputError(
                    "say with `bare` whether the model's χ is still to be added (true), or the force constants already "
                    "hold it, as those of a DFT run do (false)."
                )
            if (table.screening or table.measured_at) and not (host and host.coupling):
                raise InputError("χ needs a `coupling`, or Slater-Koster bonds in the model.")
            for row in table.frequencies or []:
                if len(row.energies) != 3 * len(masses):
                    raise InputError(
                        f'frequencies: each q needs {3 * len(masses)} energies, ascending, with "?" for unknown ones.'
                    )
        if alloy and not host:
            raise InputError("alloy: this changes the electrons, so it needs [model].")
        with located("alloy"):
            mixed = (
                host.alloyed({name: alloy.x * step for name, step in alloy.shift.items()}, alloy.x * alloy.electrons)
                if alloy and host
                else host
            )
        return cls(crystal, masses, host, mixed, phonons and replace(phonons, masses=masses), table)

    @property
    def adds_d2(self) -> bool:
        """The force constants are only the pair repulsion of DFTB tables."""
        return bool(self.phonons and not self.table.has_constants)

    @property
    def adds_chi(self) -> bool:
        return bool(
            self.phonons
            and self.model
            and self.model.coupling
            and (self.table.bare or self.table.screening or self.adds_d2)
        )

    def why_no_softening(self) -> str:
        if not (self.model and self.model.coupling):
            return "needs a coupling: Slater-Koster bonds in [model], or phonons.coupling."
        if not self.phonons:
            return "needs force constants. Give [phonons]."
        return "would count χ twice, since bare = false. Give phonons.screening, the smearing and mesh of their run."

    def short(self, mesh: Mesh | None, summary: dict[str, Any]) -> Phonons:
        """The force constants, fitted and freed of χ as the table asks. A fit adds its springs to the summary."""
        table, phonons = self.table, self.phonons
        assert phonons is not None
        if table.frequencies and table.springs:
            q = np.array([padded(row.q) for row in table.frequencies])
            targets = np.array(
                [[np.nan if own == "?" else quantity(own, ENERGY) for own in row.energies] for row in table.frequencies]
            )
            chi: Array | float = 0.0
            if table.measured_at and self.host and mesh:
                response = Response(self.host, mesh)
                chi = np.array([response.chi(point, table.measured_at) for point in q])
            with located("phonons.frequencies"):
                fit = fit_springs(
                    self.structure, self.masses, [Spring(**vars(row)) for row in table.springs], q, targets, chi
                )
            summary["springs"] = [
                {key: value for key, value in own._asdict().items() if value is not None} for own in fit.springs
            ]
            summary["convergence"]["spring_fit_largest_miss_meV"] = miss = 1e3 * np.abs(fit.residuals).max()
            if miss > 0.05 * 1e3 * np.nanmax(np.abs(targets)):
                warn(f"The springs miss a given frequency by {miss:.2g} meV. Add springs.")
            phonons = from_springs(self.structure, fit.springs, self.masses)
        if (run := table.screening) and self.host:
            phonons = unscreened(
                phonons, self.host, build_mesh(run.mesh, self.structure), run.temperature, run.smearing
            )
        return phonons.with_sum_rule() if table.sum_rule else phonons

    def dynamics(self, response: Response, summary: dict[str, Any]) -> Dynamics:
        return Dynamics(response, self.short(response.mesh, summary), self.adds_d2)

    def describe(self) -> dict[str, str]:
        lengths = ", ".join(f"{length:.4g}" for length in np.linalg.norm(self.structure.cell, axis=1))
        facts = {
            "cell": "not given" if self.structure.is_placeholder else f"{lengths} Å",
            "sites": ", ".join(self.structure.labels),
        }
        if model := self.model:
            kind = "with overlap" if model.overlap else "orthogonal"
            facts["electrons"] = f"{model.hamiltonian.electrons:g} in {model.hamiltonian.size} orbitals, {kind}"
            facts["coupling"] = (
                f"to {len(model.coupling.moves)} of {3 * len(self.masses)} displacements" if model.coupling else "none"
            )
        if self.phonons:
            ways = {
                "the pair repulsion, with D2 and χ added": self.adds_d2,
                "given, less the χ of their own run, plus χ": self.table.screening,
                "given, plus χ": self.adds_chi,
                "as given, with no χ added": True,
            }
            facts["force constants"] = next(way for way, applies in ways.items() if applies)
        return facts


def _read(
    folder: Path, structure: StructureTable | None, model: ModelTable | None, table: PhononsTable
) -> tuple[ElectronLattice | None, Phonons | None]:
    if model is None:
        return None, table.read(folder, structure.build(folder) if structure else None)
    if model.changes:
        raise InputError("model.changes: here the force constants would not follow. Use [alloy] to move levels.")
    if model.bonds or model.skf:
        if table.coupling:
            raise InputError("phonons.coupling: the model's bonds are the coupling already. Remove one of them.")
        host = model.lattice(folder, structure)
        phonons = table.read(folder, host.structure)
    elif table.coupling:
        if model.wannier90 is None:
            raise InputError("phonons.coupling: EPW's coupling needs model.wannier90, the files of the same run.")
        phonons = table.read(folder, None)
        assert phonons is not None
        cells, hoppings, cell = read_unchanged(resolved(folder, model.wannier90))
        with located("phonons.force_constants"):  # only a check: the coupling counts atoms as the force constants do
            phonons.on(
                structure.build(folder)
                if structure
                else replace(phonons.structure, cell=phonons.structure.cell if cell is None else cell)
            )
        orbitals = tuple(Orbital(None, f"w{a}") for a in range(1, hoppings.shape[1] + 1))
        paths = resolved(folder, table.coupling.epmatwp), resolved(folder, table.coupling.wigner)
        with located("model.electrons"):
            electrons = TightBinding(phonons.structure, orbitals, cells, hoppings, model.electrons)
        host = ElectronLattice(electrons, coupling=read_epw(*paths, len(orbitals), len(phonons.masses)))
    else:
        electrons = model.build(folder, structure, SymmetryTable(enabled=False))[0]
        atoms = structure.build(folder) if structure and table.first_principles else None
        phonons, host = table.read(folder, atoms), ElectronLattice(electrons)
        if phonons and not electrons.structure.is_placeholder:
            with located("phonons.force_constants"):
                phonons.on(replace(phonons.structure, cell=electrons.structure.cell))
    if host.hamiltonian.electrons is None:
        raise InputError("model.electrons: this key is required. Count both spins, per cell.")
    return host, phonons
