"""The couplings of a VAMPIRE run, from the bonds of its cell and the constants of its materials.

    material[1]:exchange-matrix[2] = 1e-21              to material 2, in joules: one value, or Jxx, Jyy and Jzz
    material[1]:exchange-matrix-2nd-nn[2] = 2 !meV      the same for the second shell
    material[1]:kitaev-constant[2] = 1e-22

The bonds of a .ucf file are energies as they stand, unless they are `normalised`. Those, and the bonds of a built-in
lattice, are factors to `exchange-matrix`.
"""

import re
from itertools import product

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.spin_bonds import Couplings, split_isotropic
from yuragi.formats.vampire_cells import UnitCell
from yuragi.formats.vampire_input import ENERGIES, LENGTHS, Setting, Settings
from yuragi.models.bonds import Bonds
from yuragi.models.spins import Spin

_SHELLS = ["1st", "2nd", "3rd", "4th", "5th", "6th", "7th", "8th", "9th", "10th"]
_EXCHANGE_KEY = re.compile(rf"exchange-matrix(?:-(?P<shell>{'|'.join(_SHELLS)})-nn)?\[(?P<material>\d+)\]")
_SAME_CONSTANT = 1e-5  # relative; VAMPIRE's own limit on the difference between the two directions of an exchange
_DEFAULT_KITAEV_REACH = 2.6  # Å; VAMPIRE's own
_AT_THE_REACH = 1 - 1e-9  # of the reach; rounding decides on which side a bond of this length falls


def couplings_between(
    spins: list[Spin], spin_materials: Array, unit_cell: UnitCell, materials: list[Settings], settings: Settings
) -> Couplings:
    """Each bond of the cell, once for every pair of spins that may occupy its ends, in eV.

    spins: on the sites of the cell.
    spin_materials: the index of each spin's material, (n_spins,).
    settings: of the `input`.
    """
    parents, ends = _spin_pairs(unit_cell, spins)
    first, second = spin_materials[ends].T  # the materials at both ends, each (n_bonds,)
    matrices = unit_cell.matrices[parents]  # (n_bonds, 3, 3)
    if unit_cell.shells is not None:
        diagonals = _exchange_of_bonds(first, second, unit_cell.shells[parents], materials, settings)
        matrices = matrices * diagonals[:, None]
    elif any(_exchange_entries(material) for material in materials):
        note("VAMPIRE", "The .ucf file gives its bonds in joules, so `exchange-matrix` is not used.")
    kitaev = _kitaev_constants(materials)
    if kitaev.any():  # its energy is +K (e_i·n)(e_j·n), and that of our matrix has a minus sign
        matrices = matrices - kitaev[first, second, None, None] * _along_bonds(unit_cell, settings)[parents]

    bonds = Bonds(ends, unit_cell.bonds.cells[parents])
    exchange, tensors = split_isotropic(matrices)
    couplings = Couplings(bonds, exchange, tensors, unit_cell.places[parents])
    repeated = np.flatnonzero(bonds.find(bonds) != np.arange(len(ends)))
    if repeated.size:
        warn(f"{couplings.places[repeated[0]]}: this bond is listed again. As in VAMPIRE, the two add up.")
        return couplings.summed()
    return couplings


def _spin_pairs(unit_cell: UnitCell, spins: list[Spin]) -> tuple[Array, Array]:
    """For each bond between spins, the cell's bond that it lies on, (n_bonds,), and its two spins, (n_bonds, 2)."""
    spins_on_site: list[list[int]] = [[] for _ in unit_cell.positions]
    for index, spin in enumerate(spins):
        spins_on_site[spin.site].append(index)
    rows = []
    for bond, (i, j) in enumerate(unit_cell.bonds.ends.tolist()):
        for first, second in product(spins_on_site[i], spins_on_site[j]):
            rows.append((bond, first, second))
    table = np.array(rows, int).reshape(-1, 3)
    return table[:, 0], table[:, 1:]


# Exchange


def _exchange_of_bonds(
    first: Array, second: Array, shells: Array, materials: list[Settings], settings: Settings
) -> Array:
    """Jxx, Jyy and Jzz in eV, (n_bonds, 3), from the two materials and the shell of each bond, all (n_bonds,)."""
    constants = _ab_initio_factor(settings) * _exchange_constants(materials)
    shells = np.minimum(shells, len(_SHELLS))  # all further shells share the last, which is zero
    first_unreached = shells.max(initial=0) + 1
    if constants[:, :, first_unreached:].any():
        warn(
            "The .mat file gives `exchange-matrix` for shells that VAMPIRE does not reach, and they were left out. "
            "They need `exchange:function = shell` and an `exchange:interaction-range`."
        )
    return constants[first, second, shells]


def _ab_initio_factor(settings: Settings) -> float:
    """`ab-initio` doubles each `exchange-matrix`, but only those that VAMPIRE reads after it."""
    if not settings.is_on("exchange:ab-initio"):
        return 1
    switch = settings.entries["exchange:ab-initio"]
    if switch.line < settings.entries["material:file"].line:
        note("VAMPIRE", "`exchange:ab-initio` doubles every `exchange-matrix`.")
        return 2
    warn(f"{switch.where}: `exchange:ab-initio` comes after `material:file`, so as in VAMPIRE it does nothing.")
    return 1


def _exchange_constants(materials: list[Settings]) -> Array:
    """The `exchange-matrix` in eV, (material, material, shell, 3), with a last shell of zeros for all further ones."""
    constants = np.zeros((len(materials), len(materials), len(_SHELLS) + 1, 3))
    places = {}
    for first, material in enumerate(materials):
        for key, setting in _exchange_entries(material):
            second, shell = _partner_and_shell(key, setting)
            if second < len(materials):
                constants[first, second, shell] = setting.numbers(ENERGIES, counts=(1, 3))
                places[first, second, shell] = setting.where
    for (first, second, shell), where in places.items():
        if not np.allclose(constants[first, second, shell], constants[second, first, shell], _SAME_CONSTANT, atol=0):
            raise InputError(
                f"{where}: material[{second + 1}] must have the same `exchange-matrix` to material[{first + 1}], or "
                "VAMPIRE stops. Give it in both."
            )
    return constants


def _exchange_entries(material: Settings) -> list[tuple[str, Setting]]:
    """Its `exchange-matrix` keys with their settings, in the file's order, since two keys may set one constant."""
    entries = [(key, setting) for key, setting in material.entries.items() if key.startswith("exchange-matrix")]
    return sorted(entries, key=lambda entry: entry[1].line)


def _partner_and_shell(key: str, setting: Setting) -> tuple[int, int]:
    """The other material and the shell of a key like `exchange-matrix-2nd-nn[1]`, both from 0."""
    match = _EXCHANGE_KEY.fullmatch(key)
    if not match or int(match["material"]) == 0:
        raise InputError(f"{setting.where}: write it like `exchange-matrix[1]` or `exchange-matrix-2nd-nn[1]`.")
    shell = match["shell"] or "1st"
    if shell == "8th":
        warn(f"{setting.where}: VAMPIRE 7 puts `{setting.key}` on the seventh shell, and so it was read.")
        shell = "7th"
    return int(match["material"]) - 1, _SHELLS.index(shell)


# The Kitaev term


def _kitaev_constants(materials: list[Settings]) -> Array:
    """The `kitaev-constant` K in eV, (material, material). A bond along n has the energy K (e_i·n)(e_j·n)."""
    constants = np.zeros((len(materials), len(materials)))
    places = {}
    for first, second in np.ndindex(constants.shape):
        keys = [f"kitaev-constant[{second + 1}]"]
        if second == 0:
            keys.append("kitaev-constant")  # without an index it couples to the first material
        if setting := materials[first].last(*keys):
            constants[first, second] = setting.numbers(ENERGIES)[0]
            places[first, second] = setting.where
    for (first, second), where in places.items():
        if not np.isclose(constants[first, second], constants[second, first], _SAME_CONSTANT, atol=0):
            raise InputError(
                f"{where}: material[{second + 1}] must have the same `kitaev-constant` to material[{first + 1}], or "
                "the bond has no one energy. Give it in both."
            )
    return constants


def _along_bonds(unit_cell: UnitCell, settings: Settings) -> Array:
    """n nᵀ for the direction n of each bond that the Kitaev term reaches, and zero for the others, (n_bonds, 3, 3)."""
    is_orthogonal = not (unit_cell.cell * (1 - np.eye(3))).any()
    if not (unit_cell.is_normalised and is_orthogonal):
        raise InputError(
            f"{unit_cell.places[0]}: VAMPIRE's `kitaev-constant` works only with `normalised-` bonds in an orthogonal "
            "cell. Remove it, and put the term into `tensorial` bonds."
        )
    vectors = unit_cell.bonds.vectors(unit_cell.plain_structure())  # (n_bonds, 3), Å
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    reach = settings.number("exchange:kitaev-cutoff-range", _DEFAULT_KITAEV_REACH, LENGTHS)
    is_reached = lengths <= reach
    if not is_reached.any():
        warn(f"No bond lies within `exchange:kitaev-cutoff-range`, {reach:g} Å, so `kitaev-constant` does nothing.")
    elif lengths.max() > _AT_THE_REACH * reach:
        warn(
            f"Some bonds lie beyond `exchange:kitaev-cutoff-range`, {reach:g} Å, and were given no Kitaev term. "
            "VAMPIRE 7 gives each that of the bond before it, so its own results will differ."
        )
    directions = np.divide(vectors, lengths, out=np.zeros_like(vectors), where=is_reached & (lengths > 0))
    return directions[:, :, None] * directions[:, None]
