"""The units of phonopy's files, which are those of the program that gave the forces: its calculator."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi.errors import InputError, suggest, warn
from yuragi.models.sampled_phonons import SampledPhonons
from yuragi.models.structure import NEIGHBOURS, reduced_basis
from yuragi.units import BOHR, COULOMB, HARTREE, RYDBERG

_ENERGIES = {"ev": 1.0, "ry": RYDBERG, "mry": RYDBERG / 1e3, "hartree": HARTREE}
_LENGTHS = {"angstrom": 1.0, "au": BOHR}

# An atom's stiffness times the fourth power of its shortest bond, in eV Å², is near 100 in rock salt and 1000 in
# tungsten. Rydberg and Hartree units make it 49 or 97 times smaller, and WIEN2k's 21 times larger.
_LEAST_STIFF = 25.0
_MOST_STIFF = 2000.0
_SHORTEST_BOND = 0.5  # Å


class Units(NamedTuple):
    name: str  # of a force constant, as phonopy spells it
    length: float  # Å
    stiffness: float  # eV/Å²

    @property
    def coulomb(self) -> float:
        """e²/4πε₀ in these units, which is the factor on the first line of BORN."""
        return COULOMB / (self.stiffness * self.length**3)

    def agree_with(self, other: "Units") -> bool:
        return abs(self.stiffness / other.stiffness - 1) < 1e-3


def units_named(name: str, length: str | None = None) -> Units:
    """From names like "Ry/au^2" or "eV/angstrom.au". Without `length`, it is the one that phonopy pairs with them."""
    energy, _, area = name.lower().partition("/")
    first, second = (area.removesuffix("^2"),) * 2 if area.endswith("^2") else area.partition(".")[::2]
    length = (length or ("angstrom" if (energy, first) == ("hartree", "angstrom") else second)).lower()
    if energy not in _ENERGIES or not {first, second, length} <= _LENGTHS.keys():
        raise InputError(f"the unit `{name}`, with lengths in `{length}`, is not known. Check the file.")
    return Units(name, _LENGTHS[length], _ENERGIES[energy] / (_LENGTHS[first] * _LENGTHS[second]))


def calculators() -> dict[str, Units]:
    """The units of each calculator that the installed phonopy knows."""
    from phonopy.interface.calculator import calculator_info
    from phonopy.physical_units import get_calculator_physical_units

    listed = {name: get_calculator_physical_units(name) for name in calculator_info}
    return {name: units_named(units.force_constants_unit, units.length_unit) for name, units in listed.items()}


def units_of(calculator: str) -> Units:
    known = calculators()
    if calculator.lower() not in known:
        raise InputError(f"phonopy has no calculator `{calculator}`. {suggest(calculator, known)}")
    return known[calculator.lower()]


def units_with_coulomb(factor: float) -> Units | None:
    """Those in which e²/4πε₀ has this value."""
    return next((units for units in calculators().values() if abs(factor / units.coulomb - 1) < 0.01), None)


def check_magnitudes(path: Path, sampled: SampledPhonons, units: Units, are_stated: bool) -> None:
    """Warn of bonds, or of constants for their bonds, whose size suggests other units."""
    structure, n = sampled.structure, len(sampled.masses)
    basis = reduced_basis(structure.cell) @ structure.cell
    shortest = np.empty(n)
    for atom, place in enumerate(structure.xyz):
        apart = (structure.xyz - place) @ np.linalg.inv(basis)
        distances = np.linalg.norm(((apart - np.rint(apart))[:, None] + NEIGHBOURS) @ basis, axis=2)
        shortest[atom] = distances[distances > 0].min()
    on_site = sampled.matrices.mean(axis=0).real.reshape(n, 3, n, 3)[np.arange(n), :, np.arange(n)]
    largest = (np.abs(np.linalg.eigvalsh(on_site)).max(axis=1) * shortest**4).max()
    if shortest.min() < _SHORTEST_BOND:
        warn(f"Atoms in the cell of {path.name} are only {shortest.min():.2g} Å apart. Check the unit of its lengths.")
    elif not are_stated and largest and not _LEAST_STIFF < largest < _MOST_STIFF:
        warn(
            f"Read in {units.name}, the force constants of {path.name} are too "
            f"{'stiff' if largest > _LEAST_STIFF else 'soft'} for bonds of these lengths, so their unit is probably "
            "another. Set `calculator` to the program that gave the forces."
        )
