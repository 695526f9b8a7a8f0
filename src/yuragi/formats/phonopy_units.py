"""The units of phonopy's files, which are those of the program that gave the forces: its calculator."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, suggest, warn
from yuragi.models.sampled_phonons import SampledPhonons
from yuragi.models.structure import NEIGHBOURS, Structure, reduced_basis
from yuragi.units import BOHR, COULOMB, HARTREE, RYDBERG

DEFAULT_CALCULATOR = "vasp"  # phonopy's, whose units are eV and Å

_ENERGIES = {"ev": 1.0, "ry": RYDBERG, "mry": RYDBERG / 1e3, "hartree": HARTREE}
_LENGTHS = {"angstrom": 1.0, "au": BOHR}

# An atom's stiffness times the fourth power of its shortest bond, in eV Å², is near 100 in rock salt and 1000 in
# tungsten. Rydberg and Hartree units make it 49 or 97 times smaller, and WIEN2k's 21 times larger.
_LEAST_STIFF = 25.0
_MOST_STIFF = 2000.0
_SHORTEST_BOND = 0.5  # Å; even that of H₂ is 0.74 Å long

# Relative differences that allow for rounded or older values of the constants. Other units differ by factors.
_SAME_STIFFNESS = 1e-3
_SAME_COULOMB = 0.01


class Units(NamedTuple):
    """The sizes of a calculator's units."""

    name: str  # of a force constant, as phonopy spells it
    length: float  # Å
    stiffness: float  # eV/Å²

    @property
    def coulomb(self) -> float:
        """e²/4πε₀ in these units, which is the factor on the first line of BORN."""
        return COULOMB / (self.stiffness * self.length**3)

    def agree_with(self, other: "Units") -> bool:
        return abs(self.stiffness / other.stiffness - 1) < _SAME_STIFFNESS

    def have_coulomb(self, factor: float) -> bool:
        """Whether the factor on the first line of BORN is that of these units."""
        return abs(factor / self.coulomb - 1) < _SAME_COULOMB


def units_named(name: str, length: str | None = None) -> Units:
    """The units that go with this unit of force constants.

    name: like "Ry/au^2" or "eV/angstrom.au".
    length: "angstrom" or "au". Without it, it is the one that phonopy pairs with `name`.
    """
    energy, _, area = name.lower().partition("/")
    if area.endswith("^2"):
        first = second = area.removesuffix("^2")
    else:
        first, _, second = area.partition(".")
    if not length:
        length = "angstrom" if energy == "hartree" and first == "angstrom" else second
    length = length.lower()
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
    """The units of a calculator, by phonopy's name for it."""
    known = calculators()
    if calculator.lower() not in known:
        raise InputError(f"phonopy has no calculator `{calculator}`. {suggest(calculator, known)}")
    return known[calculator.lower()]


def units_with_coulomb(factor: float) -> Units | None:
    """Those in which e²/4πε₀ has this value."""
    return next((units for units in calculators().values() if units.have_coulomb(factor)), None)


def _shortest_bonds(structure: Structure) -> Array:
    """From each atom to its nearest neighbour: (atom,), in Å."""
    basis = reduced_basis(structure.cell) @ structure.cell
    shortest = np.empty(len(structure.xyz))
    for atom, place in enumerate(structure.xyz):
        apart = (structure.xyz - place) @ np.linalg.inv(basis)
        images = (apart - np.rint(apart))[:, None] + NEIGHBOURS  # (atom, image, 3), fractional
        distances = np.linalg.norm(images @ basis, axis=2)
        shortest[atom] = distances[distances > 0].min()
    return shortest


def _stiffnesses(sampled: SampledPhonons) -> Array:
    """Of each atom that moves alone, along its stiffest direction: (atom,), in eV/Å²."""
    n_atoms = len(sampled.masses)
    atoms = np.arange(n_atoms)
    in_home_cell = sampled.matrices.mean(axis=0).real.reshape(n_atoms, 3, n_atoms, 3)
    on_site = in_home_cell[atoms, :, atoms]  # (atom, 3, 3)
    return np.abs(np.linalg.eigvalsh(on_site)).max(axis=1)


def check_magnitudes(path: Path, sampled: SampledPhonons, units: Units, are_stated: bool) -> None:
    """Warn of bonds, or of constants for their bonds, whose size suggests other units.

    units: those in which the file was read.
    are_stated: whether the job or a file states them, in which case the constants are not doubted.
    """
    bonds = _shortest_bonds(sampled.structure)
    stiffest = (_stiffnesses(sampled) * bonds**4).max()  # eV Å²
    if bonds.min() < _SHORTEST_BOND:
        warn(f"Atoms in the cell of {path.name} are only {bonds.min():.2g} Å apart. Check the unit of its lengths.")
    elif not are_stated and stiffest and not _LEAST_STIFF < stiffest < _MOST_STIFF:
        fault = "stiff" if stiffest > _LEAST_STIFF else "soft"
        warn(
            f"Read in {units.name}, the force constants of {path.name} are too {fault} for bonds of these lengths, "
            "so their unit is probably another. Set `calculator` to the program that gave the forces."
        )
