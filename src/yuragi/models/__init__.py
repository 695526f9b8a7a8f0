"""Frozen descriptions of a material. A model knows no temperature or file."""

from yuragi.models.interaction import Interaction, Shell, kanamori
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.symmetry import Symmetry
from yuragi.models.symmetry_search import find_symmetry
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.models.written_out import Hopping, from_hoppings

__all__ = [
    "Hopping",
    "Interaction",
    "Mesh",
    "Orbital",
    "Shell",
    "Structure",
    "Symmetry",
    "TightBinding",
    "find_symmetry",
    "from_hoppings",
    "kanamori",
]
