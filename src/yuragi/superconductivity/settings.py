"""The conventions and tolerances of a FLEX calculation."""

from dataclasses import dataclass
from typing import Literal, get_args

from yuragi.errors import InputError, suggest

Method = Literal["flex", "rpa"]
SecondOrder = Literal["exact", "takimoto", "twice"]
HartreeFock = Literal["full", "none", "change"]

CONVENTIONS = ("second_order", "hartree_fock", "subtract_static", "particle_particle")  # the settings that are physics


@dataclass(frozen=True)
class FlexSettings:
    """The first four change multi-orbital results by factors of two; the manual has their equations.

    second_order: how the diagram that both ladders hold is taken out: "exact", "takimoto" or "twice".
    hartree_fock: how much of the static self-energy counts: "full" for all, "none", or "change" for its change from U =
        0.
    subtract_static: remove the Hermitian part of Σ(k, iπT), which keeps the input Fermi surface.
    particle_particle: add that ladder to Σ.
    tolerance: of the self-energy's relative residual, and the cut of the Matsubara basis.
    max_iterations: over all fall-backs together.
    omega_max: the spectral range of the basis, in eV; by default from the bands and U.
    """

    second_order: SecondOrder = "exact"
    hartree_fock: HartreeFock = "full"
    subtract_static: bool = False
    particle_particle: bool = False
    tolerance: float = 1e-05
    max_iterations: int = 2000
    omega_max: float | None = None

    def __post_init__(self) -> None:
        for key, choices in (("second_order", get_args(SecondOrder)), ("hartree_fock", get_args(HartreeFock))):
            value = getattr(self, key)
            if value not in choices:
                raise InputError(f"{key} cannot be {value!r}. {suggest(str(value), choices)}")
        if not 1e-12 <= self.tolerance <= 1e-2:
            raise InputError(f"tolerance must lie between 1e-12 and 1e-2, not {self.tolerance:g}.")


def default_settings(method: Method) -> FlexSettings:
    """RPA means the bands as they are, so it has no Hartree-Fock term."""
    return FlexSettings(hartree_fock="none") if method == "rpa" else FlexSettings()
