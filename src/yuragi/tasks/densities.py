"""An engine's densities of states, under their stored keys."""

import numpy as np

from yuragi.first_principles import ElementDensities
from yuragi.record import Outcome, Variable


def stored_densities(densities: ElementDensities | None) -> Outcome:
    """`gap_eV` and the arrays of the densities; nothing if there are none."""
    if densities is None:
        return Outcome({})
    projected = np.array(list(densities.shells.values()))
    arrays = {
        "dos_energy": Variable(("dos_energy",), densities.energies, "eV", "from the Fermi level"),
        "dos_shell": Variable(("dos_shell",), np.array(list(densities.shells))),
        "dos": Variable(
            ("dos_spin", "dos_energy"), densities.total, "1/eV", "per cell; up and down, or both in one row"
        ),
        "projected_dos": Variable(("dos_shell", "dos_spin", "dos_energy"), projected, "1/eV"),
    }
    return Outcome({"gap_eV": densities.gap}, arrays)
