"""The tables inside [model]: a hopping, a Slater-Koster bond, H-wave's files, and `changes`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from yuragi.errors import InputError
from yuragi.formats.hwave import interaction_of, read_hwave_interaction
from yuragi.formats.hwave_input import read_hwave_input
from yuragi.models.changes import BandShape, with_hoppings, with_levels, with_shifted_levels
from yuragi.models.interaction import Interaction
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.models.written_out import Hopping
from yuragi.tables.schema import Energy, Form, Length, Table, UpToThree, energy
from yuragi.tables.sources import Sources

PairKey = Annotated[list[str], Field(min_length=2, max_length=2)]


def _amplitude(value: Any) -> float | list[float]:
    if not isinstance(value, list):
        return energy(value)
    if len(value) != 2:
        raise InputError("a hopping is one number, or [real, imaginary].")
    return [energy(part) for part in value]


class HoppingTable(Table):
    R: UpToThree[Annotated[int, Field(ge=-1000, le=1000)]]
    between: PairKey
    t: Annotated[Any, PlainValidator(_amplitude), Form("energy, or [real, imaginary]", "eV")]

    def build(self) -> Hopping:
        return Hopping(self.R, self.between, complex(*self.t) if isinstance(self.t, list) else self.t)


class BondTable(Table):
    pair: PairKey
    distance: Annotated[Length, Field(gt=0)]
    hopping: UpToThree[Energy]
    overlap: Annotated[list[float], Field(max_length=3)] = Field(default_factory=list)
    decay: float = 0.0
    overlap_decay: float | None = None
    orbitals: Annotated[list[Literal["s", "p", "d"]], Field(min_length=2, max_length=2)] | None = None
    shell: Annotated[int, Field(ge=1, le=50)] | None = None


class HwaveTable(Table):
    file_keys = (
        "transfer",
        "geometry",
        "coulomb_intra",
        "coulomb_inter",
        "hund",
        "exchange",
        "ising",
        "pair_hop",
        "input",
    )

    transfer: str | None = None
    geometry: str | None = None
    coulomb_intra: str | None = None
    coulomb_inter: str | None = None
    hund: str | None = None
    exchange: str | None = None
    ising: str | None = None
    pair_hop: str | None = None
    input: str | None = None

    @classmethod
    def normalised(cls, data: Any) -> Any:
        """`hwave = "run/input.toml"` is the same as `hwave = { input = "run/input.toml" }`."""
        return {"input": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.exactly_one("transfer", "input")
        named = [key for key, name in self if name and key != "input"]
        if self.input and named:
            raise InputError(f"`input` names H-wave's files itself. Remove `{named[0]}`, or name each file.")
        return self

    @property
    def names_interaction(self) -> bool:
        """Whether a Coulomb file is among the keys. Those of an `input` are known only once it is read."""
        return any(name for key, name in self if key not in ("transfer", "geometry", "input"))

    def interaction(self, sources: Sources, model: TightBinding) -> Interaction | None:
        """That of the Coulomb files; None if there are none."""
        if self.input:
            run = read_hwave_input(sources.path(self.input))
            return interaction_of(model, run.interactions, run.mode) if run.interactions else None
        names = self.model_dump(exclude={"transfer", "geometry", "input"}, exclude_none=True)
        paths: dict[str, Any] = {key: sources.path(name) for key, name in names.items()}
        return read_hwave_interaction(model, **paths) if paths else None


class ChangesTable(Table):
    """Applied in the order of these keys."""

    hoppings: list[HoppingTable] = Field(default_factory=list)
    level: dict[str, Energy] = Field(default_factory=dict)
    shift: dict[str, Energy] = Field(default_factory=dict)
    r: Annotated[float, Field(ge=0)] | None = None
    W: Annotated[Energy, Field(gt=0)] | None = None
    delta_E: Energy | None = None
    orbital: str | None = None
    other: str | None = None

    def shape(self, model: TightBinding) -> BandShape | None:
        return BandShape.of(model, self.orbital, self.other)

    def apply(self, model: TightBinding, symmetry: Symmetry) -> TightBinding:
        model = with_hoppings(model, symmetry, [row.build() for row in self.hoppings])
        model = with_levels(model, symmetry, self.level)
        model = with_shifted_levels(model, symmetry, self.shift)
        shape = self.shape(model)  # which refuses an unknown `orbital` or `other`
        if self.r is None and self.W is None and self.delta_E is None:
            return model
        if shape is None:
            raise InputError("r, W and delta_E need an orbital that hops on a square lattice. Name it as `orbital`.")
        return shape.changed(symmetry, r=self.r, W=self.W, delta_E=self.delta_E)
