"""The sets of spins that no bond joins to each other."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from yuragi._types import Array
from yuragi.models.bonds import Bonds
from yuragi.models.spins import SpinModel


def uncoupled_sets(model: SpinModel) -> list[Array]:
    """The spins of the cell, in sets such that every bond stays within one."""
    ends = model.bonds.ends
    graph = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), (model.size, model.size))
    count, numbers = connected_components(graph.tocsr(), directed=False)
    return [np.flatnonzero(numbers == number) for number in range(count)]


def isotropic_parts(model: SpinModel) -> list[SpinModel]:
    """A model for each set of spins that the isotropic J hold together, with those J alone."""
    model = _with_bonds(model, model.exchange != 0)
    sets = uncoupled_sets(model)
    return [_with_bonds(model, np.isin(model.bonds.ends[:, 0], spins)) for spins in sets]


def _with_bonds(model: SpinModel, chosen: Array) -> SpinModel:
    """The J of some bonds, and the spins that they reach."""
    spins, ends = np.unique(model.bonds.ends[chosen], return_inverse=True)
    return replace(
        model,
        spins=tuple(model.spins[i] for i in spins),
        bonds=Bonds(ends.reshape(-1, 2), model.bonds.cells[chosen]),
        exchange=model.exchange[chosen],
        tensors=np.zeros_like(model.tensors[chosen]),
    )
