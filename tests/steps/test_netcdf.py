"""Our netCDF layout against the one that h5netcdf writes."""

import h5netcdf
import h5py
import numpy as np
import pytest

from yuragi.record import Variable
from yuragi.steps.arrays import read_variables
from yuragi.steps.netcdf import storable, write_variables

VARIABLES = {
    "weights": Variable(("k", "x"), np.arange(6).reshape(2, 3) * 1j, "Å", "comes before its coordinates"),
    "x": Variable(("x",), np.arange(3.0), "eV"),
    "k": Variable(("k", "axis"), np.eye(2, 3)),
    "single": Variable(("k",), np.ones(2, np.complex64)),
    "corner": Variable(("corner",), np.array(["Γ", "X"])),
    "flag": Variable((), np.array(1)),
    "none": Variable(("none", "axis"), np.zeros((0, 3))),
    "empty": Variable(("nothing",), np.zeros(0)),
    "square": Variable(("x", "x"), np.eye(3).T[::-1]),
    "axis": Variable(("x",), np.arange(3)),
}


def layout(path):
    with h5py.File(path) as file:
        return {
            name: (
                (item.shape, item.maxshape, item.dtype),
                {key: repr(value) for key, value in item.attrs.items() if not key.endswith("_LIST")},
                [[scale.name for scale in axis.values()] for axis in item.dims] if not item.is_scale else None,
            )
            if isinstance(item, h5py.Dataset)
            else item.dtype
            for name, item in file.items()
        }


def test_it_is_the_same_file_and_reads_back(tmp_path):
    with h5py.File(tmp_path / "ours", "w", track_order=True) as file:
        write_variables(file, VARIABLES)
    with h5netcdf.File(tmp_path / "theirs", "w") as file:
        file.dimensions = {
            name: size for v in VARIABLES.values() for name, size in zip(v.dimensions, v.values.shape, strict=True)
        }
        for name, variable in VARIABLES.items():
            values, kind = storable(variable.values)
            stored = file.create_variable(name, variable.dimensions, kind)
            stored[...] = values
            stored.attrs.update({k: text for k, text in zip(("units", "long_name"), variable[2:], strict=True) if text})
    assert layout(tmp_path / "ours") == layout(tmp_path / "theirs")
    read = read_variables(tmp_path / "ours")
    assert list(read) == list(VARIABLES)
    for name, variable in VARIABLES.items():
        assert read[name]._replace(values=None) == variable._replace(values=None)
        assert np.array_equal(read[name].values, variable.values)


def test_one_dimension_has_one_size(tmp_path):
    with h5py.File(tmp_path / "ours", "w") as file, pytest.raises(ValueError, match="`b` has 3 along `x`"):
        write_variables(file, {"a": Variable(("x",), np.zeros(2)), "b": Variable(("x",), np.zeros(3))})
