"""All that is known of a model's superconductivity, and what follows from its parts together."""

from dataclasses import dataclass, field

from yuragi._types import Array
from yuragi.models.folding import around_gamma
from yuragi.superconductivity.comparison import Comparison
from yuragi.superconductivity.flex import NormalState
from yuragi.superconductivity.gap import Pairing
from yuragi.superconductivity.refinement import Refined
from yuragi.superconductivity.sensitivity import Derivative
from yuragi.superconductivity.spectra import Spectra
from yuragi.superconductivity.transition import Transition

# In two dimensions the Stoner factor approaches 1 and never reaches it, so order is a matter of convention.
MAGNETIC_THRESHOLD = 0.99


@dataclass(frozen=True, eq=False)
class Superconductivity:
    """What `solve_superconductivity` returns. A part that was not asked for is None. Temperatures are in eV."""

    state: NormalState  # at the temperature given, or else the solution nearest Tc or at its bound
    pairing: Pairing  # the gaps of that state
    magnetic_threshold: float  # the Stoner or charge factor that `order` counts as ordered
    transition: Transition | None = None
    refinement: Refined[NormalState] | None = None  # the trials and errors of an automatic mesh
    derivatives: list[Derivative] | None = None  # of the leading λ, the steepest first
    spectra: Spectra | None = field(default=None, repr=False)
    comparison: Comparison | None = None

    @property
    def order(self) -> str:
        """The orders that have set in, like "singlet B1g + magnetic", or "normal"."""
        leading = self.pairing.leading
        # The solution nearest Tc may lie on either side of it.
        is_paired = self.tc is not None if self.transition else leading.eigenvalue >= 1
        has_set_in = {
            leading.name: is_paired,
            "magnetic": self.state.stoner >= self.magnetic_threshold,
            "charge": self.state.charge_factor >= self.magnetic_threshold,
        }
        return " + ".join(name for name in has_set_in if has_set_in[name]) or "normal"

    @property
    def stoner_q(self) -> Array:
        """Where the Stoner factor peaks, (3,), reduced, with components in (−1/2, 1/2]."""
        return 0.0 - around_gamma(-self.state.stoner_q)  # a plain minus sign would make a zero −0

    @property
    def tc(self) -> float | None:
        """None if it was not searched for, or if λ stays below 1; `transition` then has the bound."""
        return self.transition.tc if self.transition else None

    @property
    def tc_total_error(self) -> float | None:
        """That of the search, the mesh and the basis together. Only an automatic mesh gives it."""
        if self.refinement is None or self.transition is None or self.transition.tc is None:
            return None
        return self.refinement.error * self.transition.tc + (self.transition.error or 0)

    @property
    def eigenvalue_error(self) -> float | None:
        """That of the leading λ from the mesh and the basis. Only an automatic mesh gives it, where there is no Tc."""
        return self.refinement.error if self.refinement and self.tc is None else None
