"""The spins that VAMPIRE's materials put on a site.

    material[1]:atomic-spin-moment = 2.2 !muB
    material[1]:uniaxial-anisotropy-constant = 1e-24
    material[1]:density = 0.9                   a tenth of its sites stay empty
    material[1]:host-alloy
    material[1]:alloy-fraction[2] = 0.3         and material 2 takes some of them

Here `materials` are the settings of each material, which we count from 0.
"""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note
from yuragi.formats.vampire_input import ANISOTROPIES, ENERGIES, MOMENTS, Settings
from yuragi.models.spins import SingleIon, Spin

_DEFAULT_MOMENT = 1.72  # μ_B; VAMPIRE's own
_LARGEST_MOMENT = 1e8  # μ_B; a moment in μ_B that lacks its unit is read as J/T, and comes out near 1e23
_ELECTRON_G = 2  # `relative-gamma` is g over this


class Occupant(NamedTuple):
    """A material that may sit on a site."""

    material: int
    spin: Spin  # its `site` is yet to be set


def name_of(materials: list[Settings], index: int) -> str:
    """Its `material-name`, or else like "material1"."""
    return materials[index].word("material-name") or f"material{index + 1}"


def occupants(materials: list[Settings], host: int) -> list[Occupant]:
    """Each material that may sit on a site of the host material, with its spin."""
    fractions = _alloy_fractions(materials, host)
    for index, material in enumerate(materials):
        if material.is_on("non-magnetic"):
            fractions[index] = 0
        else:
            fractions[index] *= _fraction(material, "density", default=1)
    present = np.flatnonzero(fractions).tolist()
    return [Occupant(index, _spin(materials, index, float(fractions[index]))) for index in present]


def _alloy_fractions(materials: list[Settings], host: int) -> Array:
    """The share of the host's sites that each material takes, (n_materials,). They add up to 1."""
    fractions = np.zeros(len(materials))
    fractions[host] = 1
    alloy = materials[host].last("alloy-host", "host-alloy")
    if alloy is None:
        return fractions
    if alloy.value not in ("", "homogeneous", "true"):
        raise alloy.lacking("an alloy whose concentration varies")
    for guest in range(len(materials)):  # VAMPIRE draws each guest in turn, and a later one replaces an earlier
        chance = _fraction(materials[host], f"alloy-fraction[{guest + 1}]", default=0)
        fractions *= 1 - chance
        fractions[guest] += chance
    return fractions


def _fraction(material: Settings, key: str, default: float) -> float:
    fraction = material.number(key, default)
    if not 0 <= fraction <= 1:
        raise InputError(f"{material.where(key)}: `{key}` must be from 0 to 1. Correct it.")
    return fraction


def _spin(materials: list[Settings], index: int, fraction: float) -> Spin:
    material = materials[index]
    name = name_of(materials, index)
    moment = material.number("atomic-spin-moment", _DEFAULT_MOMENT, MOMENTS)
    if "atomic-spin-moment" not in material:
        note("VAMPIRE", f"{name} has no `atomic-spin-moment`, so it has VAMPIRE's default of {moment} μB.")
    elif not 0 < moment < _LARGEST_MOMENT:
        where = material.where("atomic-spin-moment")
        raise InputError(f"{where}: this moment is {moment:.3g} μB. A bare number is in J/T; add `!muB` if need be.")

    # S = μ / g is stated only if the file gives a g of its own.
    relative_g = material.number("relative-gamma", 1)
    has_own_g = relative_g > 0 and relative_g != 1
    length = moment / (_ELECTRON_G * relative_g) if has_own_g else None
    anisotropy = _anisotropy(material).plus_quadratic(_triaxial(materials, index))
    return Spin(site=0, species=name, fraction=fraction, moment=moment, length=length, anisotropy=anisotropy)


def _anisotropy(material: Settings) -> SingleIon:
    """−k (e·n)² − ½ k4 (x⁴ + y⁴ + z⁴) + k6 x²y²z², in which k4 and k6 are our K1 and K2."""
    # The first two constants have two names each.
    k = material.number("uniaxial-anisotropy-constant second-order-uniaxial-anisotropy-constant", 0, ENERGIES)
    k4 = material.number("cubic-anisotropy-constant fourth-order-cubic-anisotropy-constant", 0, ENERGIES)
    k6 = material.number("sixth-order-cubic-anisotropy-constant", 0, ENERGIES)
    cubic = SingleIon().plus_cubic(k4, k6)
    if not k:
        return cubic
    axis = material.last("uniaxial-anisotropy-direction")
    if axis and axis.value.startswith("random"):
        raise axis.lacking("random axes")
    return cubic.plus_uniaxial(k, axis.direction() if axis else (0, 0, 1))


def _triaxial(materials: list[Settings], index: int) -> Array:
    """The matrix of −(kx x² + ky y² + kz z²), (3, 3), in eV."""
    setting = materials[index].last("second-order-triaxial-anisotropy-vector")
    constants = setting.numbers(ANISOTROPIES, counts=(3,)) if setting else np.zeros(3)
    if constants.any():
        basis_keys = [f"second-order-triaxial-basis-vector-{axis}" for axis in (1, 2, 3)]
        for material in materials:  # the basis of one material turns the term of all
            if basis := material.last(*basis_keys):
                raise basis.lacking("a turned triaxial term, whose energy and field disagree in VAMPIRE")
    return -np.diag(constants)
