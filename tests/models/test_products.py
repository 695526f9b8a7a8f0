"""Each kind of product comes back from data.h5 as it was, on random models with no symmetry."""

from dataclasses import MISSING, fields, is_dataclass, replace

import numpy as np
import pytest
from crystals import random_crystal
from polar import polar_crystal
from scipy.interpolate import BSpline, make_interp_spline

from yuragi.models import ElectronLattice, Interaction, Mesh, Products, Shell, SingleIon, Spin, SpinModel, Structure
from yuragi.models.bonds import Bonds
from yuragi.models.electron_lattice import Tabulated
from yuragi.models.products import KINDS, trees_of_lattice
from yuragi.record import Record
from yuragi.steps import arrays

K = np.random.default_rng(0).random((4, 3))


def structure(rng):
    cell = 3 * np.eye(3) + rng.normal(0, 0.2, (3, 3))
    return Structure(cell, rng.random((2, 3)), ("a", "b"), ("Fe", None), True, {"both": ("a", "b")}, True)


def electrons(rng):
    model = random_crystal(2).hamiltonian
    twist = np.exp(2j * np.pi * model.cells @ rng.random(3))
    return replace(model, hoppings=model.hoppings * twist[:, None, None])


def interaction(rng):
    u = rng.normal(size=(2, 2, 2, 2)) + 1j * rng.normal(size=(2, 2, 2, 2))
    u += u.transpose(1, 0, 3, 2).copy()
    return Interaction((Shell((3, 1), u + u.transpose(2, 3, 0, 1).conj()), Shell((0,), np.ones((1, 1, 1, 1)))))


def spins(rng):
    anisotropy = SingleIon().plus_uniaxial(0.1, rng.normal(size=3), 0.2).plus_cubic(0.3, 0.4)
    members = [Spin(0, "Fe", 0.7, 2.2, 1.5, anisotropy), Spin(1, "Ni", 1.0, 0.6)]
    bonds = Bonds(np.array([[0, 1], [1, 1]]), np.array([[0, 1, -1], [1, 0, 0]]))
    model = SpinModel.of(structure(rng), members, bonds, rng.normal(size=2), rng.normal(size=(2, 3, 3)), source="ours")
    return replace(model, field=(0.1, 0.2, 0.3))


def ising_spins(rng):
    model = spins(rng)
    members = tuple(spin._replace(anisotropy=SingleIon()) for spin in model.spins)
    return replace(model, spins=members, tensors=0 * model.tensors, field=(0.0, 0.0, 1.0), kind="ising")


def phonons(rng):
    mesh = Mesh.of_supercell(np.array([[2, 1, 0], [-1, 1, 0], [0, 1, 2]]))
    return replace(polar_crystal(summed=(True, False, True)), mesh=mesh, bare=True)


def exponential_bonds(rng):
    return replace(random_crystal(1), repulsion=phonons(rng)).with_chi_scaled(1.3)


def tabulated_bonds(rng):
    """With splines, as `.skf` tables give them."""
    model = random_crystal(1)
    distances = np.linspace(1, 6, 20)
    families = [
        family._replace(radial=make_interp_spline(distances, family.radial(distances), 5))
        for family in model.bonds.families
    ]
    return replace(model, bonds=replace(model.bonds, families=tuple(families)))


def tabulated_coupling(rng):
    data = rng.normal(size=(2, 6, 3, 9, 9)) + 1j * rng.normal(size=(2, 6, 3, 9, 9))
    cells, shifts = rng.integers(-2, 3, (3, 3)), rng.integers(-2, 3, (2, 3))
    coupling = Tabulated(cells, shifts, data, rng.random((3, 9, 9)), rng.random((2, 6, 1, 9, 9)))
    return ElectronLattice(electrons(rng), coupling=coupling)


MAKERS = {
    "structure": [structure],
    "electrons": [electrons],
    "interaction": [interaction],
    "spins": [spins, ising_spins],
    "phonons": [phonons],
    "coupling": [exponential_bonds, tabulated_bonds, tabulated_coupling],
}


def through_the_file(trees, folder):
    path = folder / "data.h5"
    path.write_bytes(arrays.encoded(Record("test", {}, [], {}, product_trees=trees), {}))
    return Products.from_trees(arrays.read_products(path))


def defaults_of(value):
    """By the name of each field of a dataclass or a named tuple; None for any other value."""
    if is_dataclass(value):
        return {
            field.name: field.default if field.default_factory is MISSING else field.default_factory()
            for field in fields(value)
        }
    if hasattr(value, "_fields"):
        return dict.fromkeys(value._fields, MISSING) | value._field_defaults
    return None


def assert_same(given, back, is_varied):
    """Field by field. `is_varied` learns of each field whether it was seen with another value than its default."""
    assert type(back) is type(given) or np.isscalar(given)
    if (defaults := defaults_of(given)) is not None:
        for name, default in defaults.items():
            value = getattr(given, name)
            field = f"{type(given).__name__}.{name}"
            is_varied[field] = is_varied.get(field, False) or default is MISSING or repr(value) != repr(default)
            assert_same(value, getattr(back, name), is_varied)
    elif isinstance(given, BSpline):
        assert np.array_equal(given([0.5, 2.7, 7.0], 2), back([0.5, 2.7, 7.0], 2))
    elif isinstance(given, tuple | list):
        for first, second in zip(given, back, strict=True):
            assert_same(first, second, is_varied)
    elif isinstance(given, np.ndarray):
        assert np.array_equal(given, back)
        assert given.dtype == back.dtype
    else:
        assert given == back


def test_every_field_of_every_product_comes_back(tmp_path):
    assert MAKERS.keys() == KINDS.keys() == {field.name for field in fields(Products)}
    rng = np.random.default_rng(5)
    is_varied = {}
    for kind, makers in MAKERS.items():
        for make in makers:
            model = make(rng)
            back = through_the_file(Products(**{kind: model}).to_trees(), tmp_path)
            assert_same(model, getattr(back, kind), is_varied)
    # A field that is not stored comes back as its default, and so would pass. Store it, and vary it above.
    assert [field for field, varied in is_varied.items() if not varied] == []


def test_electrons_that_overlap_come_back_orthogonal(tmp_path):
    model = random_crystal(3, overlap=0.005)
    back = through_the_file(trees_of_lattice(model), tmp_path)
    assert back.electrons.energies(K) == pytest.approx(model.bands(K)[0], abs=1e-6)
    assert back.electrons.electrons == 7.3
    assert np.array_equal(back.coupling.bonds.curvatures, model.bonds.curvatures)


def test_bonds_with_a_callers_own_law_are_left_out_and_the_coupling_stays():
    model = random_crystal(3)
    first, *others = model.bonds.families
    custom = first._replace(radial=lambda r, derivative=0: first.radial(r, derivative))
    model = replace(model, bonds=replace(model.bonds, families=(custom, *others)))
    back = Products.from_trees(Products(coupling=model).to_trees()).coupling
    assert back.bonds is None
    assert np.array_equal(back.coupling.at(K[0]), model.coupling.at(K[0]))
