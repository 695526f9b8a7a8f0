"""Why two models pair differently: the change of λ, split among the three numbers that describe a cuprate's band."""

from dataclasses import dataclass, replace

from yuragi.errors import InputError, collect_notes, collect_warnings, warn
from yuragi.models.changes import BandShape
from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh, as_mesh
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.superconductivity.flex import NormalState
from yuragi.superconductivity.gap import Gap, solve_gap
from yuragi.superconductivity.material import Material

PARAMETERS = ("delta_E", "r", "W")  # of a `BandShape`


@dataclass(frozen=True, eq=False)
class OtherModel:
    """A second model to compare with. It is solved at the temperature of the first, and with its settings.

    model, interaction: with its own filling.
    symmetry: by default its exact one.
    mesh: by default that of the first model's solution.
    shape, first_shape: which orbitals ΔE, r and W refer to, here and in the first model; by default
        `BandShape.of(model)`.
    """

    model: TightBinding
    interaction: Interaction
    symmetry: Symmetry | None = None
    mesh: Mesh | None = None
    shape: BandShape | None = None
    first_shape: BandShape | None = None

    def __post_init__(self) -> None:
        if self.mesh is not None:
            vars(self).update(mesh=as_mesh(self.mesh))


@dataclass(frozen=True, eq=False)
class Comparison:
    """How the eigenvalue of the first model's leading gap changes on going to the other model."""

    gap: str  # the symmetry that is followed, like "singlet B1g"
    eigenvalue: float  # in the other model
    change: float  # the other's minus the first's
    parts: dict[str, float]  # the change if "delta_E", "r" or "W" alone takes its value in the other model
    shape: BandShape  # of the other model

    @property
    def remainder(self) -> float:
        """What the parts leave unexplained."""
        return self.change - sum(self.parts.values())


@dataclass(frozen=True, eq=False)
class TwoMaterials:
    """A comparison whose input has been checked."""

    first: Material
    first_shape: BandShape
    other: Material
    other_shape: BandShape
    other_mesh: Mesh | None

    @classmethod
    def of(cls, first: Material, other: OtherModel) -> "TwoMaterials":
        material = Material.of(other.model, other.interaction, other.symmetry)
        first_shape = other.first_shape or BandShape.of(first.model)
        other_shape = other.shape or BandShape.of(other.model)
        if first_shape is None or other_shape is None:
            raise InputError("both models need an orbital that hops on a square lattice; see model.changes.orbital.")
        return cls(first, first_shape, material, other_shape, other.mesh)

    def compare(self, state: NormalState, gap: Gap) -> Comparison:
        """state, gap: the solution of the first material, and its gap that is followed."""
        mesh = state.lattice.mesh
        change = _eigenvalue_in(self.other, self.other_mesh or mesh, state, gap) - gap.eigenvalue
        parts = {}
        for name in PARAMETERS:
            target = getattr(self.other_shape, name)
            if target is None or getattr(self.first_shape, name) is None:  # one orbital has no ΔE
                continue
            changed = replace(self.first, model=self.first_shape.changed(self.first.symmetry, **{name: target}))
            parts[name] = _eigenvalue_in(changed, mesh, state, gap) - gap.eigenvalue
        return Comparison(gap.symmetry, gap.eigenvalue + change, change, parts, self.other_shape)


def _eigenvalue_in(material: Material, mesh: Mesh, like: NormalState, followed: Gap) -> float:
    """λ of the material's gap that has the symmetry of the one `followed`, when it is solved `like` that state."""
    with collect_warnings() as warnings, collect_notes():  # they would pass for those of the first model
        state = material.solve(like.method, mesh, like.temperature, like.settings, like.warm_start())
        gaps: tuple[Gap, ...] = getattr(solve_gap(state, even=False), followed.channel)
    for message in warnings:
        warn(f"In one model of the comparison: {message}")
    for gap in gaps:
        if gap.irrep == followed.irrep:
            return gap.eigenvalue
    warn(f"In the comparison, {followed.irrep} is not among the leading gaps of one model; {gaps[0].irrep} stands in.")
    return gaps[0].eigenvalue
