"""The [spins] table."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from yuragi.errors import InputError, located, warn
from yuragi.formats.spin_files import read_spins
from yuragi.models.spin_couplings import (
    CONVENTIONS,
    LAST_SHELL,
    Coupling,
    diluted,
    from_couplings,
    spins_named,
    with_values,
)
from yuragi.models.spin_sizes import warn_of_sizes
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
    for number in value.values() if isinstance(value, dict) else [value]:
        if type(number) not in (int, float) or not 0 < number < 1e6:
            raise InputError(f"{number!r} is not a positive number. Give one, or a table like {{ Ni = 1 }}.")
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


class AnisotropyTable(Table):
    site: str | None = None
    axis: Triple[float] | None = None
    K: StatedEnergy = 0.0
    K4: StatedEnergy = 0.0
    K1: StatedEnergy = 0.0
    K2: StatedEnergy = 0.0

    @model_validator(mode="after")
    def _has_axis(self) -> Self:
        if (self.K or self.K4) and self.axis is None:
            raise InputError("K needs an `axis`, a Cartesian vector like [0, 0, 1].")
        return self


class SpinPropertiesTable(Table):
    """What may be added to couplings from any source."""

    kind: Literal["heisenberg", "ising"] = "heisenberg"
    S: PerName | None = None
    moment: PerName | None = None
    g: Annotated[float, Field(gt=0)] = 2.0
    anisotropy: list[AnisotropyTable] = Field(default_factory=list)
    field: Triple[Tesla] | None = None
    substitute: dict[str, dict[str, float]] | None = None

    def dress(self, model: SpinModel) -> SpinModel:
        """Whichever of S and the moment is missing follows from μ = gS."""
        structure, spins = model.structure, list(model.spins)
        for key, name, values in ("S", "length", self.S), ("moment", "moment", self.moment):
            with located(key):
                if isinstance(values, dict):  # a species may have lost its spin, with its couplings or its share
                    idle = {*structure.species, *(guest for own in (self.substitute or {}).values() for guest in own)}
                    idle -= {spin.species for spin in spins}
                    values = {name: value for name, value in values.items() if name not in idle}
                spins = with_values(structure, spins, name, values)
        for number, term in enumerate(self.anisotropy):
            with located(f"anisotropy[{number}]"):
                for i in range(len(spins)) if term.site is None else spins_named(structure, spins, term.site):
                    added = spins[i].anisotropy.plus_uniaxial(term.K, term.axis or (0, 0, 1), term.K4)
                    spins[i] = spins[i]._replace(anisotropy=added.plus_cubic(term.K1, term.K2))
        for i, (*_, moment, length, _) in enumerate(spins):
            spins[i] = spins[i]._replace(
                moment=moment or (length and self.g * length) or None,
                length=length or (moment and moment / self.g) or None,
            )
        if model.kind == "ising" and self.kind != "ising" and "kind" in self.model_fields_set:
            warn("The file asks for Ising spins, which overrules `kind`. For Heisenberg spins, change its `mode`.")
        kind = "ising" if model.kind == "ising" else self.kind
        model = replace(model, spins=tuple(spins), kind=kind, field=tuple(self.field or model.field))
        if self.anisotropy:
            warn_of_sizes(model)
        return model

    def applied_to(self, model: SpinModel) -> SpinModel:
        with located("substitute"):
            model = diluted(model, self.substitute) if self.substitute else model
        return self.dress(model)


class SpinsTable(SpinPropertiesTable, ModelSource):
    product = "spins"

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
        if self.result is not None and (self.convention or self.expand or not self.unit_spins):
            raise InputError("a `result` has its own convention. Remove `convention`, `unit_spins` and `expand`.")
        if self.couplings is not None and self.convention is None:
            choices = "; ".join(f'"{name}" for {text.format("e")}' for name, (_, text) in CONVENTIONS.items())
            raise InputError(f"couplings need a `convention`, because habits differ by factors of two. Give {choices}.")
        if self.file is not None and (self.convention or self.expand or not self.unit_spins):
            raise InputError("a file's format has its own convention. Remove `convention`, `unit_spins` and `expand`.")
        if self.file is None and self.idealise is not None:
            raise InputError("`idealise` here is for the structure of a `file`. Move it to [structure].")
        return self

    def build(self, sources: Sources, structure: StructureTable | None) -> SpinModel:
        if (self.couplings is None) != (structure is None):
            origin = "file" if self.result is None else "result"
            raise InputError(
                f"structure: the {origin} of [spins] has its own structure. Remove this table."
                if structure
                else "structure: couplings that are written out need this table, with `cell` and `sites`. Add it."
            )
        if self.result is not None:
            model = sources.product(self.result, SpinModel)
        elif structure is None:
            model = read_spins(sources.path(self.file or ""), self.idealise)
        else:
            crystal = structure.build(sources)
            rows = [Coupling(**(vars(row) | {"J": row.J or 0.0})) for row in self.couplings or []]
            options = {key: getattr(self, key) for key in ("convention", "unit_spins", "S", "substitute", "expand")}
            with located("spins"):
                model = from_couplings(crystal, rows, **options)
        with located("spins"):
            if self.isotropic:
                plain = tuple(spin._replace(anisotropy=type(spin.anisotropy)()) for spin in model.spins)
                model = replace(model, spins=plain, tensors=0 * model.tensors)
            return self.dress(model) if structure else self.applied_to(model)
