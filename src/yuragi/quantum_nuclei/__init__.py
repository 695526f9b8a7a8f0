"""Hartree-Fock with quantum nuclei (NOMO/HF), for molecules and crystals. It needs the extra `nuclei`."""

from yuragi.quantum_nuclei.coupling import electron_phonon
from yuragi.quantum_nuclei.curvature import force_constants
from yuragi.quantum_nuclei.nuclei import Nucleus, nuclei_of, nucleus
from yuragi.quantum_nuclei.scf import State, solve_nomo
from yuragi.quantum_nuclei.study import NucleiStudy, study_nuclei
from yuragi.quantum_nuclei.surface import relax
from yuragi.quantum_nuclei.system import System, molecule
from yuragi.quantum_nuclei.vibrations import PhononSettings, Vibrations

__all__ = [
    "NucleiStudy",
    "Nucleus",
    "PhononSettings",
    "State",
    "System",
    "Vibrations",
    "electron_phonon",
    "force_constants",
    "molecule",
    "nuclei_of",
    "nucleus",
    "relax",
    "solve_nomo",
    "study_nuclei",
]
