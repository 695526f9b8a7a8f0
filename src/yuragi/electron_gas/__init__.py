"""The homogeneous electron gas: its self-energy from Hartree-Fock to GWΓ, its spectra and its density response."""

from yuragi.electron_gas.case import GasCase, ResponseSettings, SpectraSettings
from yuragi.electron_gas.gas import Gas
from yuragi.electron_gas.local_fields import local_field
from yuragi.electron_gas.response import DensityResponse
from yuragi.electron_gas.self_energy import solve_gas
from yuragi.electron_gas.solution import Solution
from yuragi.electron_gas.spectra import band_width, spectral_function
from yuragi.electron_gas.study import GasStudy, study_gas
from yuragi.electron_gas.zero_temperature import g0w0_at_zero

__all__ = [
    "DensityResponse",
    "Gas",
    "GasCase",
    "GasStudy",
    "ResponseSettings",
    "Solution",
    "SpectraSettings",
    "band_width",
    "g0w0_at_zero",
    "local_field",
    "solve_gas",
    "spectral_function",
    "study_gas",
]
