"""A model with its interaction, as the `superconductivity` task solves it, and the comparison of two."""

from dataclasses import dataclass, replace
from typing import Any

from yuragi._types import Array
from yuragi.errors import collect_notes, collect_warnings, warn
from yuragi.models import Interaction, Mesh, Symmetry, TightBinding
from yuragi.models.changes import BandShape
from yuragi.superconductivity import FlexSettings, Gap, NormalState, WarmStart, flex, solve_gap
from yuragi.superconductivity.costs import Sizes
from yuragi.superconductivity.lattice import usable_symmetry
from yuragi.tasks.model_summary import shape_summary


@dataclass(frozen=True, eq=False)
class Material:
    model: TightBinding
    interaction: Interaction
    symmetry: Symmetry
    shape: BandShape | None

    def solve(
        self, method: str, mesh: Mesh, temperature: float, settings: FlexSettings, start: WarmStart | None
    ) -> NormalState:
        lattice = flex.prepare(method, self.model, self.interaction, mesh, temperature, settings, self.symmetry)
        return flex.solve(method, lattice, temperature, settings, start)

    def sizes(self, mesh: Mesh, temperature: float, settings: FlexSettings) -> Sizes:
        with collect_warnings():  # an estimate has nothing to warn of
            symmetry = usable_symmetry(self.symmetry, self.interaction, mesh)
        return Sizes.of(self.model, self.interaction, mesh, symmetry, temperature, settings.tolerance)

    def describe_interaction(self) -> str:
        """A line for each interacting site, in eV."""
        lines = []
        for shell in self.interaction.shells:
            orbitals = ", ".join(self.model.labels[a] for a in shell.orbitals)
            strengths = ", ".join(f"{name} = {value:g}" for name, value in _strengths(shell.u).items())
            lines.append(f"{orbitals}: {strengths}")
        return "\n".join(lines)


def _strengths(u: Array) -> dict[str, float]:
    """Kanamori's parameters of a shell's first two orbitals."""
    places = {"U": (0, 0, 0, 0), "U'": (0, 1, 0, 1), "J": (0, 1, 1, 0), "J'": (0, 0, 1, 1)}
    return {name: u[place] for name, place in places.items() if max(place) < len(u)}


def comparison(first: Material, state: NormalState, gap: Gap, other: Material, other_mesh: Mesh) -> dict[str, Any]:
    """The change of λ on moving ΔE, r or W alone to its value in the other model, and what they leave over.

    state, gap: the solution of `first`, and its gap that is followed.
    """
    assert first.shape is not None and other.shape is not None

    def change(material: Material, mesh: Mesh) -> float:
        with collect_warnings() as warnings, collect_notes():  # they would pass for the job's own
            solved = material.solve(state.method, mesh, state.temperature, state.settings, state.warm_start())
            gaps = getattr(solve_gap(solved, even=False), gap.channel)
        for message in warnings:
            warn(f"In one model of the comparison: {message}")
        same = next((each for each in gaps if each.irrep == gap.irrep), None)
        if same is None:
            warn(
                f"In the comparison, {gap.irrep} is not among the leading gaps of one model; {gaps[0].irrep} stands in."
            )
        return (same or gaps[0]).eigenvalue - gap.eigenvalue

    total = change(other, other_mesh)
    parts = {}
    for name in "delta_E", "r", "W":
        if getattr(first.shape, name) is not None and (target := getattr(other.shape, name)) is not None:
            changed = first.shape.changed(first.symmetry, **{name: target})
            parts[name] = change(replace(first, model=changed), state.lattice.mesh)
    return {
        "gap": f"{gap.channel} {gap.irrep}",
        "eigenvalue": gap.eigenvalue + total,
        "change": total,
        "parts": parts | {"remainder": total - sum(parts.values())},
        "model": shape_summary(other.shape),
    }
