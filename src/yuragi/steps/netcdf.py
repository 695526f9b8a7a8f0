"""Arrays with named dimensions, in the layout that netCDF-4 gives them in an HDF5 file.

h5netcdf reads them, and would write the same; but it takes 2 ms for each array, which was most of the cost of a step.
The layout is small:

- Each dimension is a dataset of its name, marked as a dimension scale and numbered in `_Netcdf4Dimid`.
- A variable that has the name of its first dimension is that dataset. Otherwise the dataset is an empty stand-in.
- Every variable lists the numbers of its dimensions in `_Netcdf4Coordinates`, and any other has their scales attached.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.record import Variable

_STAND_IN = "This is a netCDF dimension but not a netCDF variable.{:10}"  # the format's own words, with the size
_NOT_A_COORDINATE = "_nc4_non_coord_"  # goes before the name of a variable that only happens to have a dimension's
_COMPLEX_TYPES = {"c8": "_PFNC_FLOAT_COMPLEX_TYPE", "c16": "_PFNC_DOUBLE_COMPLEX_TYPE"}  # netCDF wants them named


def write_variables(file: Any, variables: Mapping[str, Variable]) -> None:
    """Into an open h5py file."""
    sizes = _sizes(variables)
    numbers = {dimension: number for number, dimension in enumerate(sizes)}
    coordinates = {name for name, variable in variables.items() if variable.dimensions[:1] == (name,)}
    scales = {}
    for dimension, size in sizes.items():
        if dimension not in coordinates:
            scales[dimension] = file.create_dataset(dimension, (size,), ">f4", **_growth((size,)))
            scales[dimension].make_scale(_STAND_IN.format(size))

    others = []
    for name, variable in variables.items():
        dataset = _dataset(file, _NOT_A_COORDINATE + name if name in scales else name, variable)
        if variable.dimensions:
            dataset.attrs["_Netcdf4Coordinates"] = np.array([numbers[axis] for axis in variable.dimensions], np.int32)
        if name in coordinates:
            dataset.make_scale(name)
            scales[name] = dataset
        else:
            others.append((dataset, variable.dimensions))

    for dimension, scale in scales.items():
        scale.attrs["_Netcdf4Dimid"] = np.int32(numbers[dimension])
    for dataset, dimensions in others:
        for position, dimension in enumerate(dimensions):
            dataset.dims[position].attach_scale(scales[dimension])


def storable(values: Array) -> tuple[Array, Any]:
    """With its type in HDF5, which has no texts of NumPy's fixed width."""
    import h5py

    if values.dtype.kind == "U":
        return values.astype(object), h5py.string_dtype()
    return values, values.dtype


def _sizes(variables: Mapping[str, Variable]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for name, variable in variables.items():
        for dimension, size in zip(variable.dimensions, variable.values.shape, strict=True):
            if sizes.setdefault(dimension, size) != size:
                raise ValueError(f"`{name}` has {size} along `{dimension}`, and another array {sizes[dimension]}")
    return sizes


def _growth(shape: tuple[int, ...]) -> dict[str, Any]:
    """netCDF has no dimension of size zero, but for one that may grow."""
    return {"maxshape": tuple(size or None for size in shape)} if 0 in shape else {}


def _dataset(file: Any, name: str, variable: Variable) -> Any:
    values, kind = storable(np.asarray(variable.values))
    if type_name := _COMPLEX_TYPES.get(values.dtype.str[1:]):
        if type_name not in file:
            file[type_name] = values.dtype
        kind = file[type_name]
    dataset = file.create_dataset(name, data=values, dtype=kind, **_growth(values.shape))
    if variable.units:
        dataset.attrs["units"] = variable.units
    if variable.description:
        dataset.attrs["long_name"] = variable.description
    return dataset
