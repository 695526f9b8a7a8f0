"""data.h5: a record's arrays as netCDF variables, and its products in the group `products`."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.record import Record, Tree, Variable
from yuragi.steps.netcdf import storable, write_variables

_PRODUCTS = "products"
_LAYOUT = "layout"  # the JSON of a product, in which {"$array": name} stands for a dataset beside it


def encoded(record: Record, attributes: dict[str, Any]) -> memoryview:
    """The bytes of the file."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        file.attrs.update(attributes)
        write_variables(file, record.arrays)
        for kind, tree in record.product_trees.items():
            _write_tree(file.require_group(_PRODUCTS).create_group(kind), tree)
    return buffer.getbuffer()


def read_attributes(path: Path) -> dict[str, Any] | None:
    """Those of the file as a whole, or None if it is no readable HDF5 file."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return dict(file.attrs)
    except (OSError, KeyError, ValueError, RuntimeError):
        return None


def read_variables(path: Path) -> dict[str, Variable]:
    import h5netcdf

    with h5netcdf.File(path, "r") as file:
        return {
            name: Variable(
                stored.dimensions, _values(stored), stored.attrs.get("units", ""), stored.attrs.get("long_name", "")
            )
            for name, stored in file.variables.items()
        }


def read_products(path: Path) -> dict[str, Tree]:
    import h5py

    with h5py.File(path, "r") as file:
        return {kind: _read_tree(group) for kind, group in file.get(_PRODUCTS, {}).items()}


def _values(dataset: Any) -> Array:
    values = np.asarray(dataset[...])
    if values.dtype.kind != "O":
        return values
    texts = [item.decode() if isinstance(item, bytes) else item for item in values.ravel()]
    return np.array(texts, str).reshape(values.shape)


def _write_tree(group: Any, tree: Tree) -> None:
    def without_arrays(node: Tree, path: str) -> Any:
        if isinstance(node, np.ndarray):
            # Numbered, since two paths may read the same once the characters that HDF5 forbids are gone.
            name = f"{len(group)}{path[-60:]}".replace("/", "_")
            values, kind = storable(node)
            group.create_dataset(name, data=values, dtype=kind)
            return {"$array": name}
        if isinstance(node, dict):
            return {key: without_arrays(inner, f"{path}.{key}") for key, inner in node.items()}
        if isinstance(node, list | tuple):
            return [without_arrays(inner, path) for inner in node]
        return node.item() if isinstance(node, np.generic) else node

    group[_LAYOUT] = json.dumps(without_arrays(tree, ""))


def _read_tree(group: Any) -> Tree:
    def with_arrays(node: dict[str, Any]) -> Tree:
        return _values(group[node["$array"]]) if node.keys() == {"$array"} else node

    return json.loads(group[_LAYOUT][()], object_hook=with_arrays)
