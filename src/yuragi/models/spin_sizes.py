"""Sizes of couplings and anisotropies that no material has, and which point to a wrong unit."""

from typing import TYPE_CHECKING

import numpy as np

from yuragi.errors import warn
from yuragi.models.single_spin import SingleIon
from yuragi.units import KELVIN

if TYPE_CHECKING:
    from yuragi.models.spins import SpinModel

# In eV, for unit spins. Each lies well beyond ordinary magnets, and well within a slip between eV and meV.
STRONGEST_BOND = 0.3
WEAKEST_BOND = 1e-3 * KELVIN
STRONGEST_ANISOTROPY = 0.05


def warn_of_sizes(model: "SpinModel") -> None:
    """Warn if the strongest bond or the largest anisotropy is of a size that suggests a wrong unit."""
    strongest = np.abs(model.matrices).max()
    if not WEAKEST_BOND <= strongest <= STRONGEST_BOND:
        warn(
            f"The strongest exchange is {1e3 * strongest:.4g} meV, or {strongest / KELVIN:.4g} K, for unit spins. That "
            f"is far {'above' if strongest > STRONGEST_BOND else 'below'} the exchange of ordinary magnets. Check its "
            "unit."
        )
    largest = max(map(_size, {spin.anisotropy for spin in model.spins}))
    if largest > STRONGEST_ANISOTROPY:
        warn(
            f"The largest anisotropy is {1e3 * largest:.4g} meV per spin. That is far above the anisotropy of ordinary "
            "magnets. Check its unit."
        )


def _size(anisotropy: SingleIon) -> float:
    """The largest of its constants. A part that is the same in all directions does not count."""
    quadratic = np.ptp(np.linalg.eigvalsh(anisotropy.matrix))
    return float(np.abs([quadratic, *anisotropy.cubic, anisotropy.quartic[0]]).max())
