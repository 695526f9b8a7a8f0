"""The [phonons] table: where force constants and the coupling come from."""

from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from yuragi.errors import InputError, located, note
from yuragi.first_principles import frozen_phonons
from yuragi.first_principles.engine import mesh_for
from yuragi.formats.phonon_files import read_phonons
from yuragi.formats.phonopy_files import phonopy_yaml
from yuragi.models.phonons import Phonons, Spring
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.models.zone import padded
from yuragi.record import Outcome
from yuragi.response.crystal import Frequencies
from yuragi.tables.engine import EngineTable
from yuragi.tables.model import MeshKey, PairKey
from yuragi.tables.schema import Form, Length, Table, Temperature, UpToThree
from yuragi.tables.sources import EngineWork, ModelSource, Sources
from yuragi.tables.structure import Fractional, IdealiseKey, StructureTable, SupercellKey
from yuragi.units import ENERGY, quantity

_ENGINE_SPACING = 0.2  # 1/Å, between the k-points of a supercell for which no mesh is given
_KEYS_OF_FILES = ("calculator", "born", "dipoles", "idealise")
_KEYS_BESIDE_A_RESULT = ("result", "bare", "screening", "coupling", "masses", "sum_rule")


class CouplingTable(ModelSource):
    """EPW's two files, or a result."""

    product = "coupling"
    file_keys = ("epmatwp", "wigner")

    epmatwp: str | None = None
    wigner: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.exactly_one("epmatwp", "result")
        if self.result is not None and self.wigner is not None:
            raise InputError("a `result` is a finished coupling, which takes no `wigner`. Remove it.")
        if self.result is None and self.wigner is None:
            raise InputError("`epmatwp` needs `wigner`, the Wigner-Seitz file of the same run. Add it.")
        return self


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
    if value == "?":
        return value
    return f"{quantity(value, ENERGY, needs_unit=value != 0)!r} eV"


class FrequenciesTable(Table):
    q: UpToThree[Fractional]
    energies: list[Annotated[str, PlainValidator(_frequency), Form("energy with its unit, or `?`")]]

    def in_eV(self) -> list[float]:
        """With NaN for those that are unknown."""
        return [np.nan if text == "?" else quantity(text, ENERGY) for text in self.energies]


class ScreeningTable(Table):
    """The run whose χ the force constants hold."""

    temperature: Temperature
    mesh: MeshKey
    smearing: Literal["fermi-dirac", "gaussian", "cold", "methfessel-paxton"] = "fermi-dirac"


class FrozenPhononTable(EngineTable):
    step: Annotated[Length, Field(gt=0, le=0.2)] = 0.02

    @model_validator(mode="after")
    def _not_elk(self) -> Self:
        self.require_espresso("forces")
        return self

    def work(self, sources: Sources, structure: Structure, supercell: Supercell) -> EngineWork[Phonons]:
        mesh = self.mesh or list(mesh_for(supercell.repeat(structure), _ENGINE_SPACING))
        with located("phonons.first_principles"):
            engine = self.model_copy(update={"mesh": mesh}).espresso(sources, structure, "forces")
        if not self.mesh:
            note("engine", f"By default, and not tested for convergence: mesh {'×'.join(map(str, mesh))}.")

        def account(phonons: Phonons) -> Outcome:
            files = {"phonopy_params.yaml": phonopy_yaml(phonons, supercell)}
            return Outcome({"first_principles_phonons": engine.summary()}, files=files)

        return EngineWork("Frozen phonons", partial(frozen_phonons, engine, structure, supercell, self.step), account)


class PhononsTable(ModelSource):
    product = "phonons"
    file_keys = ("force_constants", "unit_cell", "born")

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
    calculator: str | None = None
    born: str | None = None
    dipoles: bool | None = None
    idealise: IdealiseKey | None = None

    @model_validator(mode="after")
    def _result_stands_alone(self) -> Self:
        others = [key for key, value in self if key not in _KEYS_BESIDE_A_RESULT and value is not None]
        if self.result is not None and others:
            raise InputError(f"a `result` has finished force constants, which take no `{others[0]}`. Remove it.")
        return self

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.force_constants is not None and self.springs:
            raise InputError("give `force_constants` or `springs`, not both.")
        if self.first_principles and (self.force_constants is not None or self.springs or self.unit_cell or self.bare):
            raise InputError(
                "`first_principles` makes force constants that hold χ. Give no others, and not bare = true."
            )
        if self.first_principles and self.supercell is None:
            raise InputError("`first_principles` needs the `supercell` in which atoms are displaced, like [2, 2, 2].")
        return self

    @model_validator(mode="after")
    def _chi_is_counted_once(self) -> Self:
        if self.frequencies and not self.springs:
            raise InputError("`frequencies` fit the `springs`. List those too.")
        if self.frequencies and bool(self.bare) != (self.measured_at is not None):
            raise InputError(
                "bare springs are fitted with χ at the temperature `measured_at`; others need no such key."
            )
        is_left_to_the_result = self.result is not None and self.bare is None
        if self.screening and self.bare is not False and not is_left_to_the_result:
            raise InputError("`screening` takes χ out of force constants that hold it. Set bare = false, or remove it.")
        return self

    @model_validator(mode="after")
    def _files_have_their_keys(self) -> Self:
        if self.has_epw_files and self.force_constants is None:
            raise InputError("EPW's coupling needs the `force_constants` of its run, which also give the atoms.")
        for key in _KEYS_OF_FILES:
            if getattr(self, key) is not None and self.force_constants is None:
                raise InputError(f"`{key}` says how to read `force_constants`. Give those, or remove it.")
        if self.born and self.dipoles is False:
            raise InputError("`dipoles = false` leaves out the charges of `born`. Remove one of them.")
        return self

    @property
    def has_constants(self) -> bool:
        return bool(self.springs or self.force_constants or self.first_principles or self.result)

    @property
    def has_epw_files(self) -> bool:
        return self.coupling is not None and self.coupling.result is None

    @property
    def coupling_result(self) -> str | None:
        return self.coupling.result if self.coupling else None

    def spring_list(self) -> list[Spring]:
        return [Spring(**vars(row)) for row in self.springs or []]

    def given_frequencies(self) -> Frequencies | None:
        if not self.frequencies:
            return None
        q = np.array([padded(row.q) for row in self.frequencies])
        return Frequencies(q, [row.in_eV() for row in self.frequencies], self.measured_at)

    def engine_work(self, sources: Sources, structure: StructureTable | None) -> dict[str, EngineWork[Any]]:
        if self.first_principles is None:
            return {}
        assert structure is not None and self.supercell is not None  # the validators saw to it
        work = self.first_principles.work(sources, structure.build(sources), Supercell(self.supercell))
        return {"phonons.first_principles": work}

    def read(self, sources: Sources, structure: Structure | None) -> Phonons | None:
        """The force constants of a file, an engine or a result; on the atoms of `structure`, if that is given."""
        if self.first_principles:
            return sources.made["phonons.first_principles"]
        if self.result is not None:
            phonons = sources.product(self.result, Phonons)
            with located("phonons.result"):
                return phonons.on(structure) if structure else phonons
        if self.force_constants is None:
            return None
        phonons = read_phonons(
            sources.path(self.force_constants),
            unit_cell=sources.path(self.unit_cell) if self.unit_cell else None,
            supercell=None if self.supercell is None else Supercell(self.supercell),
            cell=structure.cell if structure else None,
            calculator=self.calculator,
            born=sources.path(self.born) if self.born else None,
            dipoles=self.dipoles,
            sum_rule=self.sum_rule,
            idealise=self.idealise,
        )
        with located("phonons.force_constants"):
            return phonons.on(structure) if structure else phonons
