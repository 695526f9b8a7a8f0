"""An engine's densities of states, under their stored keys."""

from typing import Any

import numpy as np

from yuragi.errors import ConvergenceError, warn
from yuragi.first_principles import Engine
from yuragi.first_principles.engine import Run
from yuragi.record import Outcome, Variable


def densities_of(engine: Engine, ground: Run) -> Outcome:
    """Summed over the sites of one element and one sign of the moment. The energy stands if these fail."""
    try:
        found = engine.densities(ground)
    except ConvergenceError as error:
        warn(f"There are no densities of states: {error}")
        return Outcome({})
    groups: dict[str, Any] = {}
    for (site, shell), values in sorted(found.shells.items(), key=lambda item: (item[0][0], "spdf".index(item[0][1]))):
        arrow = "" if engine.spins is None else ("", "↑", "↓")[int(np.sign(engine.spins[site]))]
        name = f"{ground.structure.species[site]}{arrow} {shell}"
        groups[name] = groups.get(name, 0) + values
    arrays = {
        "dos_energy": Variable(("dos_energy",), found.energies, "eV", "from the Fermi level"),
        "dos_shell": Variable(("dos_shell",), np.array(list(groups))),
        "dos": Variable(("dos_spin", "dos_energy"), found.total, "1/eV", "per cell; up and down, or both in one row"),
        "projected_dos": Variable(("dos_shell", "dos_spin", "dos_energy"), np.array(list(groups.values())), "1/eV"),
    }
    return Outcome({"gap_eV": found.gap}, arrays)
