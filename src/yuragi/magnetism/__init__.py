"""Magnetism: exchange and anisotropy constants, the ordering temperature, and spin waves."""

from yuragi.magnetism.anisotropy import (
    AnisotropyFit,
    DipolarAnisotropy,
    dipolar_anisotropy,
    dipolar_tensors,
    fit_anisotropy,
)
from yuragi.magnetism.collinear import spin_waves
from yuragi.magnetism.configurations import Configuration
from yuragi.magnetism.decoupling import tyablikov
from yuragi.magnetism.energy_mapping import ExchangeFit, fit_exchange
from yuragi.magnetism.green import ForceTheorem, force_theorem
from yuragi.magnetism.magnetic_order import MagneticOrder, find_order
from yuragi.magnetism.magnons import SpinWaves
from yuragi.magnetism.names import name_order
from yuragi.magnetism.ordering import mean_field
from yuragi.magnetism.proposals import Proposal, propose_configurations
from yuragi.magnetism.scan import MonteCarloSettings, thermal_averages
from yuragi.magnetism.simulation import monte_carlo
from yuragi.models.spin_properties import AnisotropyTerm

__all__ = [
    "AnisotropyFit",
    "AnisotropyTerm",
    "Configuration",
    "DipolarAnisotropy",
    "ExchangeFit",
    "ForceTheorem",
    "MagneticOrder",
    "MonteCarloSettings",
    "Proposal",
    "SpinWaves",
    "dipolar_anisotropy",
    "dipolar_tensors",
    "find_order",
    "fit_anisotropy",
    "fit_exchange",
    "force_theorem",
    "mean_field",
    "monte_carlo",
    "name_order",
    "propose_configurations",
    "spin_waves",
    "thermal_averages",
    "tyablikov",
]
