"""What the Hartree-Fock term does to the bands that were given.

Taken in full it is part of a model Hamiltonian. Bands from DFT or from a fit hold it already, and get it twice. A
model does not say which it is, so the shift is always noted, and is warned of where it remakes the bands.
"""

import numpy as np

from yuragi._types import Array
from yuragi.errors import note, warn
from yuragi.numerics.fermi import chemical_potential, fermi
from yuragi.superconductivity.lattice import Lattice

_NEGLIGIBLE = 0.01  # eV between levels; a shift common to all only moves μ
_AGAINST_FREE_ORBITALS = 0.5  # eV, between interacting and free orbitals, that draws a warning
_NEW_FERMI_SURFACE = 0.05  # electrons per interacting site that cross the Fermi level, likewise
_CURE = 'Bands from DFT or from a fit hold that shift already; for them use hartree_fock = "change" or "none".'


def report_level_shifts(lattice: Lattice, static: Array, temperature: float) -> None:
    """Note or warn of the full Hartree-Fock term `static`, (n, n) on the interacting orbitals, in eV."""
    shift = lattice.embedded(static[None])[0]
    spread = float(np.ptp(np.linalg.eigvalsh(shift)))
    if spread < _NEGLIGIBLE:
        return
    moved = _electrons_moved(lattice, shift, temperature)
    levels = np.diag(shift).real
    labels = lattice.model.labels
    which = ""
    if np.ptp(levels) > spread / 2:  # else the term mostly mixes orbitals
        which = f" ({labels[levels.argmax()]} up against {labels[levels.argmin()]})"
    effect = f"moves the levels by up to {spread:.2f} eV{which}, and {moved:.3f} electrons across the Fermi level"
    if len(lattice.interacting) < lattice.model.size and spread > _AGAINST_FREE_ORBITALS:
        effect = f"moves the interacting orbitals by up to {spread:.1f} eV against the others"
        warn(f"The Hartree-Fock term {effect}. {_CURE}")
    elif moved > _NEW_FERMI_SURFACE * len(lattice.interaction.shells):
        warn(f"The Hartree-Fock term changes the Fermi surface: it {effect}. {_CURE}")
    else:
        note("Hartree-Fock term", f"It {effect}. {_CURE}")


def _electrons_moved(lattice: Lattice, shift: Array, temperature: float) -> float:
    """Per cell and for both spins: Σ_k,band |f(H + shift) − f(H)| / N, at equal filling."""
    weights = lattice.wedge.weights
    occupations = []
    for energies in lattice.bands[0], np.linalg.eigvalsh(lattice.hamiltonian + shift):
        mu = chemical_potential(energies, weights, lattice.electrons, temperature)
        occupations.append(fermi(energies - mu, temperature))
    return float(weights @ np.abs(occupations[1] - occupations[0]).sum(axis=1))
