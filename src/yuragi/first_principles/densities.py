"""An engine's densities of states, summed over the sites that a reader would not tell apart."""

from typing import NamedTuple

from yuragi._types import Array
from yuragi.errors import ConvergenceError, warn
from yuragi.first_principles.engine import Engine, Run

_ARROWS = {0: "", 1: "↑", -1: "↓"}


class ElementDensities(NamedTuple):
    """States per eV and cell. The axis of spin has two rows, up and down, or one row with both."""

    energies: Array  # eV from the Fermi level, (energy,)
    total: Array  # (spin, energy)
    shells: dict[str, Array]  # (spin, energy), by element, sign of the moment and l: like "Ni↑ d"
    gap: float  # eV, on a mesh through Γ


def densities_by_element(engine: Engine, ground: Run) -> ElementDensities | None:
    """The densities of states, summed over the sites of one element and one sign of the moment.

    engine: the one that made `ground`.
    ground: a self-consistent run. It is made again if its files have left the cache.

    If the engine fails, this warns and gives None, since the energy of `ground` stands without them.
    """
    try:
        by_site = engine.densities(ground)
    except ConvergenceError as error:
        warn(f"There are no densities of states: {error}")
        return None
    signs = engine.signs(ground.structure).tolist()
    shells: dict[str, Array] = {}
    for site, letter in sorted(by_site.shells, key=lambda shell: (shell[0], "spdf".index(shell[1]))):
        name = f"{ground.structure.species[site]}{_ARROWS[signs[site]]} {letter}"
        shells[name] = shells.get(name, 0) + by_site.shells[site, letter]
    return ElementDensities(by_site.energies, by_site.total, shells, by_site.gap)
