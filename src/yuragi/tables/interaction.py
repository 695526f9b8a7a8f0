"""The table [interaction]: Kanamori's parameters, for all orbitals or by name."""

from typing import Annotated, Any

from pydantic import PlainValidator

from yuragi.errors import located
from yuragi.models.interaction import Interaction, kanamori
from yuragi.models.tight_binding import TightBinding
from yuragi.tables.schema import Form, Table, energy


def _strength(value: Any) -> float | dict[str, float]:
    if not isinstance(value, dict):
        return energy(value)
    return {name: energy(own) for name, own in value.items()}


Strength = Annotated[Any, PlainValidator(_strength), Form("energy, or table by name", "eV")]


class InteractionTable(Table):
    U: Strength
    J: Strength = 0.0
    U_prime: Strength | None = None
    J_prime: Strength | None = None

    @classmethod
    def normalised(cls, data: Any) -> Any:
        """`[interaction.Cu] U = 3` is the same as `U = { Cu = 3 }`."""
        if not isinstance(data, dict):
            return data
        places = {key: value for key, value in data.items() if key not in cls.model_fields and isinstance(value, dict)}
        data = {key: value for key, value in data.items() if key not in places}
        for place, own in places.items():
            for key, value in own.items():
                general = data.get(key, {})
                data[key] = (general if isinstance(general, dict) else {"*": general}) | {place: value}
        return data

    def build(self, model: TightBinding) -> Interaction:
        with located("interaction"):
            return kanamori(model, self.U, self.J, self.U_prime, self.J_prime)
