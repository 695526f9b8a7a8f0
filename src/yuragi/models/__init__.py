"""Frozen descriptions of a material. A model knows no temperature or file.

What follows from one model with no solver is here too: its bands, and its site potentials.
"""

from yuragi.models.band_survey import BandSurvey, survey_bands
from yuragi.models.dipoles import Dipoles
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.idealisation import idealised
from yuragi.models.interaction import Interaction, Shell, kanamori
from yuragi.models.madelung import SitePotentials, site_potentials
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons, Spring, from_springs
from yuragi.models.products import Products
from yuragi.models.slater_koster import Bond, SlaterKoster
from yuragi.models.spin_couplings import Coupling, from_couplings
from yuragi.models.spins import SingleIon, Spin, SpinModel
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell
from yuragi.models.symmetry import Symmetry
from yuragi.models.symmetry_search import find_symmetry
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.models.written_out import Hopping, from_hoppings

__all__ = [
    "BandSurvey",
    "Bond",
    "Coupling",
    "Dipoles",
    "ElectronLattice",
    "Hopping",
    "Interaction",
    "Mesh",
    "Orbital",
    "Phonons",
    "Products",
    "Shell",
    "SingleIon",
    "SitePotentials",
    "SlaterKoster",
    "Spin",
    "SpinModel",
    "Spring",
    "Structure",
    "Supercell",
    "Symmetry",
    "TightBinding",
    "find_symmetry",
    "from_couplings",
    "from_hoppings",
    "from_springs",
    "idealised",
    "kanamori",
    "site_potentials",
    "survey_bands",
]
