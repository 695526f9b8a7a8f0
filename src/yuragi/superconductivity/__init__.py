"""Superconductivity from spin and charge fluctuations: RPA, FLEX and the linearised Eliashberg equation."""

from yuragi.superconductivity.bcs import BCS
from yuragi.superconductivity.comparison import Comparison, OtherModel
from yuragi.superconductivity.flex import NormalState, solve_flex, solve_rpa
from yuragi.superconductivity.gap import Gap, Pairing, solve_gap
from yuragi.superconductivity.isotropic import Eliashberg, PhononSpectrum
from yuragi.superconductivity.isotropic_pairing import IsotropicPairing, solve_isotropic
from yuragi.superconductivity.result import Superconductivity
from yuragi.superconductivity.sensitivity import eigenvalue_derivatives
from yuragi.superconductivity.settings import FlexSettings
from yuragi.superconductivity.spectra import Spectra, SpectraSettings
from yuragi.superconductivity.study import solve_superconductivity
from yuragi.superconductivity.transition import TcSearch, Transition, find_tc
from yuragi.superconductivity.warm_start import WarmStart

__all__ = [
    "BCS",
    "Comparison",
    "Eliashberg",
    "FlexSettings",
    "Gap",
    "IsotropicPairing",
    "NormalState",
    "OtherModel",
    "Pairing",
    "PhononSpectrum",
    "Spectra",
    "SpectraSettings",
    "Superconductivity",
    "TcSearch",
    "Transition",
    "WarmStart",
    "eigenvalue_derivatives",
    "find_tc",
    "solve_flex",
    "solve_gap",
    "solve_isotropic",
    "solve_rpa",
    "solve_superconductivity",
]
