"""Drives density-functional engines, and returns energies and Wannier models. It holds no DFT of its own."""

from yuragi.first_principles.equation_of_state import EquationOfState, fit_equation_of_state
from yuragi.first_principles.espresso import Espresso
from yuragi.first_principles.hubbard import linear_response
from yuragi.first_principles.wannier import wannierise

__all__ = ["EquationOfState", "Espresso", "fit_equation_of_state", "linear_response", "wannierise"]
