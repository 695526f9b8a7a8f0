"""Superconductivity from spin and charge fluctuations: RPA, FLEX and the linearised Eliashberg equation."""

from yuragi.superconductivity.bcs import BCS
from yuragi.superconductivity.flex import NormalState, solve_flex, solve_rpa
from yuragi.superconductivity.gap import Gap, Pairing, solve_gap
from yuragi.superconductivity.isotropic import Eliashberg, PhononSpectrum
from yuragi.superconductivity.isotropic_pairing import IsotropicPairing, solve_isotropic
from yuragi.superconductivity.sensitivity import eigenvalue_derivatives
from yuragi.superconductivity.settings import FlexSettings
from yuragi.superconductivity.transition import Transition, find_tc
from yuragi.superconductivity.warm_start import WarmStart

__all__ = [
    "BCS",
    "Eliashberg",
    "FlexSettings",
    "Gap",
    "IsotropicPairing",
    "NormalState",
    "Pairing",
    "PhononSpectrum",
    "Transition",
    "WarmStart",
    "eigenvalue_derivatives",
    "find_tc",
    "solve_flex",
    "solve_gap",
    "solve_isotropic",
    "solve_rpa",
]
