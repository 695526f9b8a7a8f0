"""Hartree-Fock with quantum nuclei (NOMO/HF), for molecules and crystals. It needs the extra `nuclei`."""

from yuragi.quantum_nuclei.coupling import electron_phonon
from yuragi.quantum_nuclei.nuclei import Nucleus, nucleus
from yuragi.quantum_nuclei.scf import State, solve_nomo
from yuragi.quantum_nuclei.surface import force_constants, relax
from yuragi.quantum_nuclei.system import System, molecule

__all__ = [
    "Nucleus",
    "State",
    "System",
    "electron_phonon",
    "force_constants",
    "molecule",
    "nucleus",
    "relax",
    "solve_nomo",
]
