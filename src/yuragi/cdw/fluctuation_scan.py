"""The fluctuations of a density wave, and what they do to the electrons, over a range of temperatures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from yuragi._types import Array
from yuragi.cdw.fluctuations import Fluctuations, ModeCoupling, electrons_cost
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.models.arguments import as_array
from yuragi.numerics.limits import Cost
from yuragi.progress import announce

_ABOVE_TC = np.geomspace(1e-3, 1.5, 16)  # T/Tc − 1 of the default temperatures
_WITHOUT_TC = 0.3  # of the Tc of RPA: where those start if nothing orders
_ENERGIES = np.linspace(-4, 4, 81)  # of the density of states, in units of the Tc of RPA; the middle one is zero


@dataclass(frozen=True, eq=False)
class FluctuationScan:
    """Tc with and without fluctuations, and the state above it. Energies and temperatures are in half the band width.

    The arrays are (temperature,) unless they say otherwise, and are NaN at a temperature that has no result.
    """

    tc_rpa: float
    critical: Fluctuations | None  # at Tc; None if the zero-point motion prevents the order
    temperatures: Array
    X2: Array  # the mean square of the displacement field
    R: Array  # ω² of the soft mode, over its bare value
    xi2: Array  # its dispersion: ω² ∝ R + ξ²p²
    coherence_length: Array  # in the inverse radius of the zone
    spin_susceptibility: Array  # χ_s / 2μ_B²
    resistivity: Array  # e = ħ = 1, and the cell has unit volume
    energies: Array  # (energy,), from the Fermi level
    dos: Array  # (temperature, energy), over that of the free bands at the Fermi level

    @property
    def tc(self) -> float:
        """With the fluctuations; zero if nothing orders."""
        return self.critical.temperature if self.critical else 0.0

    @property
    def dos_at_fermi(self) -> Array:
        return self.dos[:, len(self.energies) // 2]


def scan_cost(temperatures: Sequence[float] | Array | None) -> Cost:
    """Of `scan_fluctuations` at these temperatures."""
    return electrons_cost(len(_ABOVE_TC if temperatures is None else temperatures), len(_ENERGIES))


def scan_fluctuations(theory: ModeCoupling, temperatures: Sequence[float] | Array | None = None) -> FluctuationScan:
    """Tc, and the soft mode, the pseudogap, the spin susceptibility and the resistivity at each temperature.

    theory: the model.
    temperatures: in half the band width; by default 16, from just above Tc to 2.5 Tc.

    It warns of a temperature that has no result, such as one below Tc. It raises ConvergenceError if the expansion in
    the fluctuations fails before the order sets in.
    """
    if temperatures is not None:
        temperatures = as_array("temperatures", temperatures, (None,), "a list of them, in half the band width")
    scan_cost(temperatures).require()
    tc_rpa = theory.tc_rpa()
    critical = theory.critical()
    if temperatures is None:
        lowest = critical.temperature if critical else _WITHOUT_TC * tc_rpa
        temperatures = lowest * (1 + _ABOVE_TC)
    energies = _ENERGIES * tc_rpa

    X2, R, xi2, coherence_length, susceptibility, resistivity = np.full((6, len(temperatures)), np.nan)
    dos = np.full((len(temperatures), len(energies)), np.nan)
    for i, T in enumerate(temperatures.tolist()):
        announce("Fluctuations", i / len(temperatures), f"T = {T:.4g}")
        try:
            state = theory.solve(T)
        except (ConvergenceError, InputError) as error:
            warn(f"One temperature has no result: {error}")
            continue
        X2[i] = state.X2
        R[i] = state.R
        xi2[i] = state.xi2
        coherence_length[i] = state.coherence_length
        electrons = theory.electrons(state, energies)
        dos[i] = electrons.dos
        susceptibility[i] = electrons.susceptibility
        resistivity[i] = electrons.resistivity
    return FluctuationScan(
        tc_rpa, critical, temperatures, X2, R, xi2, coherence_length, susceptibility, resistivity, energies, dos
    )
