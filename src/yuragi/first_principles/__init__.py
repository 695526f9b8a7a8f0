"""Drives density-functional engines, and returns energies and models. It holds no DFT of its own."""

from yuragi.first_principles.by_scan import relax_by_scan
from yuragi.first_principles.by_stress import relax
from yuragi.first_principles.densities import ElementDensities, densities_by_element
from yuragi.first_principles.elk import Elk
from yuragi.first_principles.energy_curve import EnergyCurve, solve_equation_of_state
from yuragi.first_principles.engine import Engine
from yuragi.first_principles.equation_of_state import EquationOfState, fit_equation_of_state
from yuragi.first_principles.espresso import Espresso
from yuragi.first_principles.frozen_phonons import frozen_phonons
from yuragi.first_principles.ground import GroundState, solve_ground_state
from yuragi.first_principles.hubbard import HubbardU, linear_response, perturbation_theory, solve_hubbard_u
from yuragi.first_principles.relaxation import Relaxation, Relaxed
from yuragi.first_principles.spin_orbit import spin_orbit_energies
from yuragi.first_principles.wannier import wannierise

__all__ = [
    "ElementDensities",
    "Elk",
    "EnergyCurve",
    "Engine",
    "EquationOfState",
    "Espresso",
    "GroundState",
    "HubbardU",
    "Relaxation",
    "Relaxed",
    "densities_by_element",
    "fit_equation_of_state",
    "frozen_phonons",
    "linear_response",
    "perturbation_theory",
    "relax",
    "relax_by_scan",
    "solve_equation_of_state",
    "solve_ground_state",
    "solve_hubbard_u",
    "spin_orbit_energies",
    "wannierise",
]
