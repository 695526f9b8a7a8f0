"""Models and meshes as named arrays, so that a stored result holds what it was computed from."""

import numpy as np

from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.models.zone import KPath
from yuragi.record import Record, Variable


def model_arrays(model: TightBinding) -> dict[str, Variable]:
    """The structure, the orbitals and the hoppings, which `stored_model` reads back."""
    structure = model.structure
    return {
        "cell": Variable(("vector", "axis"), structure.cell, "Å", "lattice vectors"),
        "cell_is_nominal": Variable((), np.array(int(structure.is_placeholder)), "", "1 if the source gave no lattice"),
        "site": Variable(("site",), np.array(structure.labels)),
        "site_element": Variable(("site",), np.array([element or "" for element in structure.elements])),
        "site_position": Variable(("site", "axis"), structure.positions, "", "fractional"),
        "orbital": Variable(("orbital",), np.array(model.labels)),
        "orbital_name": Variable(("orbital",), np.array([orbital.name for orbital in model.orbitals])),
        "orbital_site": Variable(("orbital",), model.sites, "", "index of the site; -1 if unknown"),
        "hopping_cell": Variable(("R", "axis"), model.cells, "", "R in lattice vectors"),
        "hopping": Variable(("R", "orbital", "orbital_2"), model.hoppings, "eV", "<a,0|H|b,R>"),
    }


def stored_model(record: Record) -> TightBinding:
    """The model of a result, without its `electrons`."""
    elements = tuple(str(element) or None for element in record["site_element"])
    labels = tuple(map(str, record["site"]))
    is_placeholder = bool(record["cell_is_nominal"])
    structure = Structure(record["cell"], record["site_position"], labels, elements, is_placeholder)
    pairs = zip(record["orbital_site"].tolist(), record["orbital_name"].tolist(), strict=True)
    orbitals = tuple(Orbital(None if site < 0 else site, name) for site, name in pairs)
    return TightBinding(structure, orbitals, record["hopping_cell"], record["hopping"])


def mesh_arrays(mesh: Mesh) -> dict[str, Variable]:
    return {
        "mesh_shape": Variable(("vector",), np.array(mesh.shape), "", "k runs over this box in C order"),
        "mesh_axes": Variable(("vector", "axis"), mesh.axes, "", "the box's edges, in reduced coordinates"),
        "k_reduced": Variable(("k", "axis"), mesh.points, "", "the mesh, in reciprocal lattice vectors"),
    }


def stored_mesh(record: Record) -> Mesh:
    return Mesh(tuple(record["mesh_shape"].tolist()), record["mesh_axes"])


def path_arrays(path: KPath) -> dict[str, Variable]:
    return {
        "path": Variable(("path",), path.distances, "1/Å", "distance along the path"),
        "path_k": Variable(("path", "axis"), path.points, "", "in reciprocal lattice vectors"),
        "corner": Variable(("corner",), np.array(path.labels)),
        "corner_distance": Variable(("corner",), path.ticks, "1/Å"),
    }
