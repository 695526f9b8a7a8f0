"""What VAMPIRE's materials put on a site, and how they couple."""

import re

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.vampire_input import ANISOTROPIES, ENERGIES, MOMENTS, Settings
from yuragi.models.spins import SingleIon, Spin

_SHELLS = ["1st", "2nd", "3rd", *(f"{n}th" for n in range(4, 11))]
_DEFAULT_MOMENT = 1.72  # μ_B


def name_of(materials: list[Settings], index: int) -> str:
    return materials[index].word("material-name") or f"material{index + 1}"


def occupants(materials: list[Settings], host: int) -> list[tuple[int, Spin]]:
    """Each material that may sit on a site of this one, with its spin, whose `site` is yet to be set."""
    shares = np.zeros(len(materials))
    shares[host] = 1
    settings = materials[host]
    if alloy := settings.last("alloy-host", "host-alloy"):
        if alloy.value not in ("", "homogeneous", "true"):
            raise alloy.lacking("an alloy whose concentration varies")
        for guest in range(len(materials)):  # VAMPIRE draws each guest in turn, and a later one replaces an earlier
            fraction = _share(settings, f"alloy-fraction[{guest + 1}]", 0)
            shares *= 1 - fraction
            shares[guest] += fraction
    for index, material in enumerate(materials):
        shares[index] *= 0 if material.is_on("non-magnetic") else _share(material, "density", 1)
    return [(index, _spin(materials, index, float(shares[index]))) for index in np.flatnonzero(shares).tolist()]


def _share(material: Settings, key: str, default: float) -> float:
    if not 0 <= (share := material.number(key, default)) <= 1:
        raise InputError(f"{material.entries[key].where}: `{key}` must be from 0 to 1. Correct it.")
    return share


def _spin(materials: list[Settings], index: int, fraction: float) -> Spin:
    material, name = materials[index], name_of(materials, index)
    moment = material.number("atomic-spin-moment", _DEFAULT_MOMENT, MOMENTS)
    if "atomic-spin-moment" not in material:
        note("VAMPIRE", f"{name} has no `atomic-spin-moment`, so it has VAMPIRE's default of {moment} μB.")
    elif not 0 < moment < 1e8:
        where = material.entries["atomic-spin-moment"].where
        raise InputError(f"{where}: this moment is {moment:.3g} μB. A bare number is in J/T; add `!muB` if need be.")
    relative_g = material.number("relative-gamma", 1)
    length = moment / (2 * relative_g) if relative_g > 0 and relative_g != 1 else None
    return Spin(0, name, fraction, moment, length, _anisotropy(material).plus_quadratic(_triaxial(materials, index)))


def _anisotropy(material: Settings) -> SingleIon:
    """−k (e·n)² − ½ k4 (x⁴ + y⁴ + z⁴) + k6 x²y²z², in which k4 and k6 are our K1 and K2."""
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
    """The matrix of −(kx x² + ky y² + kz z²)."""
    setting = materials[index].last("second-order-triaxial-anisotropy-vector")
    constants = setting.numbers(ANISOTROPIES, counts=(3,)) if setting else np.zeros(3)
    for material in materials if constants.any() else []:  # the basis of one material turns the term of all
        if basis := material.last(*(f"second-order-triaxial-basis-vector-{axis}" for axis in (1, 2, 3))):
            raise basis.lacking("a turned triaxial term, whose energy and field disagree in VAMPIRE")
    return -np.diag(constants)


def kitaev_constants(materials: list[Settings]) -> Array:
    """The `kitaev-constant` K in eV, (material, material). A bond along n has the energy K (e_i·n)(e_j·n)."""
    constants = np.zeros((len(materials), len(materials)))
    places = {}
    for first, second in np.ndindex(constants.shape):
        keys = [f"kitaev-constant[{second + 1}]", *(["kitaev-constant"] if second == 0 else [])]
        if setting := materials[first].last(*keys):
            constants[first, second] = setting.numbers(ENERGIES)[0]
            places[first, second] = setting.where
    for (first, second), where in places.items():
        if not np.isclose(constants[first, second], constants[second, first], rtol=1e-5, atol=0):
            raise InputError(
                f"{where}: material[{second + 1}] must have the same `kitaev-constant` to material[{first + 1}], or "
                "the bond has no one energy. Give it in both."
            )
    return constants


def exchange_constants(materials: list[Settings]) -> Array:
    """The `exchange-matrix` in eV, (material, material, shell, 3), with a last shell of zeros for all further ones."""
    constants = np.zeros((len(materials), len(materials), len(_SHELLS) + 1, 3))
    places = {}
    for first, material in enumerate(materials):
        for key, setting in sorted(material.entries.items(), key=lambda entry: entry[1].line):
            if not key.startswith("exchange-matrix"):
                continue
            match = re.fullmatch(rf"exchange-matrix(?:-({'|'.join(_SHELLS)})-nn)?\[(\d+)\]", key)
            if not match or int(match[2]) == 0:
                raise InputError(f"{setting.where}: write it like `exchange-matrix[1]` or `exchange-matrix-2nd-nn[1]`.")
            second, shell = int(match[2]) - 1, _SHELLS.index(match[1] or "1st")
            if match[1] == "8th":
                warn(f"{setting.where}: VAMPIRE 7 puts `{setting.key}` on the seventh shell, and so it was read.")
                shell -= 1
            if second < len(materials):
                constants[first, second, shell] = setting.numbers(ENERGIES, counts=(1, 3))
                places[first, second, shell] = setting.where
    for (first, second, shell), where in places.items():
        if not np.allclose(constants[first, second, shell], constants[second, first, shell], rtol=1e-5, atol=0):
            raise InputError(
                f"{where}: material[{second + 1}] must have the same `exchange-matrix` to material[{first + 1}], or "
                "VAMPIRE stops. Give it in both."
            )
    return constants
