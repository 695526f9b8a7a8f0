"""The check of a k mesh that every solver makes: do the sum again on a finer one, and say what that changes.

A sum over a mesh misses its integral by about exp(−2π²T/Δ), where Δ is the step of a band's energy between neighbouring
points. Where that is not small, the errors of different points cancel to a degree that no rule foretells.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from yuragi._types import Array
from yuragi.errors import collect_notes, collect_warnings, warn
from yuragi.models.mesh import Mesh
from yuragi.units import KELVIN

Value = TypeVar("Value")

_NOTHING = 1e-9  # a quantity below this is zero by symmetry, and its relative change means nothing


def relative_change(coarse: Array | float, fine: Array | float, least: float = _NOTHING) -> float:
    """The largest change over the largest value, or over `least` if all values are smaller."""
    return float(np.abs(np.subtract(fine, coarse)).max() / max(np.abs(coarse).max(), least))


def percent(share: float) -> str:
    """To two digits, like "1.7 %" or "130 %"."""
    return f"{float(f'{100 * share:.2g}'):g} %"


@dataclass(eq=False)
class MeshCheck:
    """Compare any number of quantities, and then `warn` once of all that moved too much."""

    mesh: Mesh
    finer: Mesh
    changes: list[str] = field(default_factory=list)  # those over their tolerance, like "tc_K by 3 %"

    @classmethod
    def of(cls, mesh: Mesh, cells: Array) -> "MeshCheck":
        """Against a mesh half as fine again along the axes that the hoppings' cells, (n, 3), span."""
        return cls(mesh, mesh.finer(cells))

    def on_finer(self, compute: Callable[[Mesh], Value]) -> Value:
        """The same quantity on the finer mesh. What it warns of is dropped, since it is not the result."""
        with collect_warnings(), collect_notes():
            return compute(self.finer)

    def compare(
        self,
        name: str,
        coarse: Array | float,
        fine: Array | float,
        tolerance: float,
        *,
        least: float = _NOTHING,
        in_meV: bool = False,
    ) -> float:
        """The largest change of a quantity, in its own unit.

        tolerance: the change that passes, as a share of the largest value.
        least: stands for the largest value, if all are smaller.
        in_meV: the quantity is an energy in eV, whose change is told in meV and not in per cent.
        """
        change = float(np.abs(np.subtract(fine, coarse)).max())
        share = relative_change(coarse, fine, least)
        if share > tolerance:
            self.changes.append(f"{name} by {1e3 * change:.2g} meV" if in_meV else f"{name} by {percent(share)}")
        return change

    def compare_within(self, name: str, coarse: float, fine: float, allowed: float, unit: str) -> float:
        """The change of a number whose size says nothing of how much it may move, such as μ.

        allowed: the change that passes, in the `unit` of the number.
        """
        change = abs(fine - coarse)
        if change > allowed:
            self.changes.append(f"{name} from {coarse:.4g} to {fine:.4g} {unit}")
        return change

    def warn(self, temperature: float | None, cure: str = "Use a finer one.") -> None:
        """Say what was over its tolerance, if anything.

        temperature: in eV; None if it is not what the mesh fails to resolve.
        """
        if temperature is None:
            self.warn_that(f"The {self.mesh} mesh is too coarse:", cure)
        else:
            self.warn_that(f"The mesh is too coarse for this temperature: at {temperature / KELVIN:.4g} K,", cure)

    def warn_that(self, verdict: str, cure: str = "") -> None:
        """As `warn`, with other opening words, like "The mesh is too coarse for the ordered state:"."""
        if self.changes:
            warn(f"{verdict} {self.finer} changes {' and '.join(self.changes)}. {cure}".rstrip())
