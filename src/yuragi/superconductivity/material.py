"""A model with its interaction and its symmetry: all that a calculation needs beside a mesh and a temperature."""

from dataclasses import dataclass

from yuragi.errors import collect_warnings
from yuragi.models.handing_on import warn_of_averaging
from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh
from yuragi.models.symmetry import Symmetry
from yuragi.models.symmetry_search import find_symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.superconductivity import flex
from yuragi.superconductivity.costs import Sizes
from yuragi.superconductivity.flex import NormalState
from yuragi.superconductivity.lattice import Lattice, usable_symmetry
from yuragi.superconductivity.settings import FlexSettings
from yuragi.superconductivity.warm_start import WarmStart


@dataclass(frozen=True, eq=False)
class Material:
    """Its methods take `method`, "flex" or "rpa", and `temperature` in eV."""

    model: TightBinding
    interaction: Interaction
    symmetry: Symmetry  # of the model; the interaction or a mesh may keep less

    @classmethod
    def of(cls, model: TightBinding, interaction: Interaction, symmetry: Symmetry | None = None) -> "Material":
        """By default with the model's exact symmetry. Warns if the one given holds only after averaging."""
        flex.require_models(model, interaction)
        symmetry = symmetry or find_symmetry(model)
        warn_of_averaging(symmetry)
        return cls(model, interaction, symmetry)

    def lattice(self, method: str, mesh: Mesh, temperature: float, settings: FlexSettings) -> Lattice:
        return flex.prepare(method, self.model, self.interaction, mesh, temperature, settings, self.symmetry)

    def solve(
        self, method: str, mesh: Mesh, temperature: float, settings: FlexSettings, start: WarmStart | None
    ) -> NormalState:
        return flex.solve(method, self.lattice(method, mesh, temperature, settings), temperature, settings, start)

    def sizes(self, mesh: Mesh, temperature: float, settings: FlexSettings) -> Sizes:
        with collect_warnings():  # an estimate has nothing to warn of
            symmetry = usable_symmetry(self.symmetry, self.interaction, mesh)
        return Sizes.of(self.model, self.interaction, mesh, symmetry, temperature, settings.tolerance)
