"""The [spins] table."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.formats.spin_files import read_spins
from yuragi.models.spin_couplings import CONVENTIONS, LAST_SHELL, Coupling, from_couplings
from yuragi.models.spin_properties import USUAL_G, AnisotropyTerm, SpinKind, SpinProperties, require_positive
from yuragi.models.spins import SpinModel
from yuragi.tables.schema import Form, Length, StatedEnergy, Table, Triple, UpToThree
from yuragi.tables.sources import ModelSource, Sources
from yuragi.tables.structure import IdealiseKey, StructureTable
from yuragi.units import FIELD, quantity


def _tesla(value: object) -> float:
    if value != 0 and not (isinstance(value, str) and value.strip().endswith("T")):
        raise InputError(f'{value!r} needs a unit. Write it like "2 T".')
    return quantity(value, FIELD)


def _per_name(value: Any) -> Any:
    require_positive(value)
    return value


Tesla = Annotated[
    float, BeforeValidator(_tesla), PlainSerializer(lambda value: f"{value!r} T"), Form("field, with its unit")
]
PerName = Annotated[Any, PlainValidator(_per_name), Form("number, or table by name")]


class CouplingTable(Table):
    pair: Annotated[list[str], Field(min_length=2, max_length=2)]
    J: StatedEnergy | None = None
    shell: Annotated[int, Field(ge=1, le=LAST_SHELL)] | None = None
    distance: Annotated[Length, Field(gt=0)] | None = None
    R: UpToThree[Annotated[int, Field(ge=-100, le=100)]] | None = None
    D: Triple[StatedEnergy] | None = None
    tensor: Triple[Triple[StatedEnergy]] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.exactly_one("shell", "distance", "R")
        if (self.J, self.D, self.tensor) == (None, None, None):
            raise InputError('give `J`, like J = "-8.2 meV", or `D` or `tensor`.')
        return self

    def coupling(self) -> Coupling:
        return Coupling(self.pair, self.J or 0.0, self.shell, self.distance, self.R, self.D, self.tensor)


class AnisotropyTable(Table):
    site: str | None = None
    axis: Triple[float] | None = None
    K: StatedEnergy = 0.0
    K4: StatedEnergy = 0.0
    K1: StatedEnergy = 0.0
    K2: StatedEnergy = 0.0

    @model_validator(mode="after")
    def _has_axis(self) -> Self:
        self.term().require_axis()
        return self

    def term(self) -> AnisotropyTerm:
        return AnisotropyTerm(K=self.K, axis=self.axis, K4=self.K4, K1=self.K1, K2=self.K2, site=self.site)


class SpinPropertiesTable(Table):
    """What may be added to couplings from any source."""

    kind: SpinKind = "heisenberg"
    S: PerName | None = None
    moment: PerName | None = None
    g: Annotated[float, Field(gt=0)] = USUAL_G
    anisotropy: list[AnisotropyTable] = Field(default_factory=list)
    field: Triple[Tesla] | None = None
    substitute: dict[str, dict[str, float]] | None = None

    def properties(self) -> SpinProperties:
        """Spins that are Ising spins already stay so, since `kind` has a value even where a job does not give it."""
        return SpinProperties(
            S=self.S,
            moment=self.moment,
            g=self.g,
            anisotropy=[row.term() for row in self.anisotropy],
            field=self.field,
            kind="ising" if self.kind == "ising" else None,
            substitute=self.substitute,
        )

    def applied_to(self, model: SpinModel) -> SpinModel:
        return self.properties().applied_to(model)


class SpinsTable(SpinPropertiesTable, ModelSource):
    product = "spins"
    file_keys = ("file",)

    file: str | None = None
    couplings: list[CouplingTable] | None = None
    convention: Literal["bond", "twice", "plus-bond", "plus-twice"] | None = None
    unit_spins: bool = True
    expand: bool = False
    isotropic: bool = False
    idealise: IdealiseKey | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.exactly_one("file", "couplings", "result")
        if self.couplings is not None and self.convention is None:
            choices = "; ".join(f'"{name}" for {text.format("e")}' for name, (_, text) in CONVENTIONS.items())
            raise InputError(f"couplings need a `convention`, because habits differ by factors of two. Give {choices}.")
        if self.couplings is None and (self.convention or self.expand or not self.unit_spins):
            origin = "a file's format" if self.result is None else "a `result`"
            raise InputError(f"{origin} has its own convention. Remove `convention`, `unit_spins` and `expand`.")
        return self

    @model_validator(mode="after")
    def _idealises_a_file(self) -> Self:
        if self.file is None and self.idealise is not None:
            cure = "Move it to [structure]." if self.result is None else "Remove it: a `result` keeps its structure."
            raise InputError(f"`idealise` here is for the structure of a `file`. {cure}")
        return self

    def check_beside(self, structure: StructureTable | None) -> None:
        """For the job's validator: written couplings need a [structure], and any other source has its own."""
        if self.couplings is None and structure is not None:
            origin = "file" if self.result is None else "result"
            raise InputError(f"structure: the {origin} of [spins] has its own structure. Remove this table.")
        if self.couplings is not None and structure is None:
            raise InputError(
                "structure: couplings that are written out need this table, with `cell` and `sites`. Add it."
            )

    def build(self, sources: Sources, structure: StructureTable | None) -> SpinModel:
        """From whichever source, with the other keys applied."""
        model = self._as_given(sources, structure)
        if model.kind == "ising" and self.kind != "ising" and "kind" in self.model_fields_set:
            if self.result is None:
                warn("The file asks for Ising spins, which overrules `kind`. For Heisenberg spins, change its `mode`.")
            else:
                warn("The `result` has Ising spins, which overrules `kind`. For Heisenberg spins, change it there.")
        with located("spins"):
            if self.isotropic:
                model = model.isotropic()
            if self.couplings is not None:  # the substitutes are in place, since they may have couplings of their own
                return self.properties().dress(model)
            return self.properties().applied_to(model, keeps_stated=self.file is not None)

    def moments(self, sources: Sources, structure: StructureTable | None) -> Array | None:
        """Those of a structure file, for each site of the model's structure, be it named here or by an earlier step."""
        if self.result is not None:
            return sources.moments(self.result)
        return structure.moments(sources) if structure else None

    def _as_given(self, sources: Sources, structure: StructureTable | None) -> SpinModel:
        if self.result is not None:
            return sources.product(self.result, SpinModel)
        if self.file is not None:
            return read_spins(sources.path(self.file), self.idealise)
        assert structure is not None and self.couplings is not None  # the validators saw to it
        crystal = structure.build(sources)
        with located("spins"):
            return from_couplings(
                crystal,
                [row.coupling() for row in self.couplings],
                convention=self.convention or "",
                unit_spins=self.unit_spins,
                S=self.S,
                substitute=self.substitute,
                expand=self.expand,
            )
