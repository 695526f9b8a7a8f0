"""What a Python caller passes, checked as the keys of a job are. Each refusal begins with the argument's name."""

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.units import KELVIN

# eV, or 40,000 K. No search of a solver warms this far, and liquid helium's 4 K lies beyond it if it is taken as eV.
_HOTTEST = 3.5


def is_number(value: Any) -> bool:
    """Whether it is one finite real number, of Python or of numpy."""
    is_real = isinstance(value, Real) or (isinstance(value, np.ndarray) and not value.shape)
    return is_real and bool(np.isfinite(float(value)))


def require_above_zero(name: str, value: Any, unit: str = "") -> None:
    in_unit = f", in {unit}" if unit else ""
    if not is_number(value):
        raise InputError(f"{name}: it must be one finite number above zero{in_unit}, not {value!r}.")
    if value <= 0:
        raise InputError(f"{name}: it must be above zero{in_unit}, not {value:g}.")


def check_temperature(temperature: Any, name: str = "temperature") -> None:
    """Refuse what is no temperature in eV, and warn of one that looks like a number of kelvin."""
    require_above_zero(name, temperature, "eV")
    if temperature > _HOTTEST:
        warn(
            f"A temperature of {temperature:g} eV is {temperature / KELVIN:.3g} K. If kelvin were meant, write "
            f'`{temperature:g} * yuragi.units.KELVIN` in Python, or "{temperature:g} K" in a job.'
        )


def require_kind(name: str, value: Any, kind: Any, example: str) -> None:
    """`kind` is a class or a union of classes, and `example` the call that makes one."""
    if not isinstance(value, kind):
        raise InputError(f"{name}: it cannot be of the type {type(value).__name__}. Give {example}.")


def as_array(name: str, values: Any, shape: tuple[int | None, ...], wanted: str) -> Array:
    """Finite real numbers as an array.

    shape: that which they must have, with None for an axis of any length.
    wanted: what a refusal asks for, like "three Cartesian components".
    """
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):  # words, or rows of unequal lengths
        raise InputError(f"{name}: give {wanted}.") from None
    fits = array.ndim == len(shape) and all(n in (None, found) for n, found in zip(shape, array.shape, strict=True))
    if not fits:
        raise InputError(f"{name}: give {wanted}, and not an array of the shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name}: a number is missing or not finite. Give {wanted}.")
    return array


def as_wave_vectors(name: str, given: Any) -> Array:
    """Reduced wave vectors, (n, 3), from one or from a list of them. Components that are left out are zero."""
    wanted = "reduced wave vectors of up to three components, like [[0.5, 0, 0]]"
    if isinstance(given, np.ndarray) and given.shape[-1:] == (3,):
        return as_array(name, given.reshape(-1, 3), (None, 3), wanted)
    if not isinstance(given, Collection):
        raise InputError(f"{name}: give {wanted}.")
    is_single = len(given) > 0 and all(isinstance(component, Real) for component in given)
    rows = [given] if is_single else given
    points = np.zeros((len(rows), 3))
    for point, row in zip(points, rows, strict=True):
        components = as_array(name, row, (None,), wanted)
        if not 1 <= len(components) <= 3:
            raise InputError(f"{name}: give {wanted}.")
        point[: len(components)] = components
    return points


def as_lattice_vector(R: Any) -> list[int]:
    """Three whole numbers. Those that a chain or a layer leaves out are zero."""
    if np.ndim(R) != 1 or not 1 <= len(R) <= 3 or not all(is_number(n) and abs(n - round(n)) < 1e-6 for n in R):
        raise InputError(f"R: give up to three whole numbers of lattice vectors, like [1, 0, 0], not {R}.")
    return [*(round(n) for n in R), 0, 0][:3]


def as_names(given: Collection[str]) -> list[str]:
    """A list of names. One name stands for a list of one, and not for its letters."""
    return [given] if isinstance(given, str) else list(given)
