"""Shapes, units and element types are stated where an array is made."""

from os import PathLike
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
PathName = str | PathLike[str]
