"""The table [interaction]: Kanamori's parameters, for all orbitals or by name, or the interaction of a result."""

from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from yuragi.errors import InputError, located
from yuragi.models.interaction import Interaction, kanamori
from yuragi.models.tight_binding import TightBinding
from yuragi.tables.schema import Form, energy
from yuragi.tables.sources import ModelSource, Sources


def _strength(value: Any) -> float | dict[str, float]:
    if not isinstance(value, dict):
        return energy(value)
    return {name: energy(strength) for name, strength in value.items()}


Strength = Annotated[Any, PlainValidator(_strength), Form("energy, or table by name", "eV")]


class InteractionTable(ModelSource):
    product = "interaction"

    U: Strength | None = None
    J: Strength | None = None
    U_prime: Strength | None = None
    J_prime: Strength | None = None

    @classmethod
    def normalised(cls, data: Any) -> Any:
        """`[interaction.Cu] U = 3` is the same as `U = { Cu = 3 }`."""
        if not isinstance(data, dict):
            return data
        places = {key: value for key, value in data.items() if key not in cls.model_fields and isinstance(value, dict)}
        data = {key: value for key, value in data.items() if key not in places}
        for place, strengths in places.items():
            for key, strength in strengths.items():
                general = data.get(key, {})
                by_name = general if isinstance(general, dict) else {"*": general}
                data[key] = by_name | {place: strength}
        return data

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.result is None:
            self.exactly_one("U", "result")
            return self.with_defaults(J=self.J or 0.0)
        for key, value in self:
            if key != "result" and value is not None:
                raise InputError(f"a `result` is a finished interaction, which takes no `{key}`. Remove one of them.")
        return self

    def build(self, sources: Sources, model: TightBinding) -> Interaction:
        """The interaction among the orbitals of this model."""
        if self.result is None:
            assert self.U is not None
            with located("interaction"):
                return kanamori(model, self.U, self.J or 0.0, self.U_prime, self.J_prime)
        interaction = sources.product(self.result, Interaction)
        made_for = sources.product(self.result, TightBinding) if sources.offers(self.result, "electrons") else None
        with located("interaction.result"):
            interaction.require_fit(model, made_for)
        return interaction
