"""The names of orders, in any cell and any order of the sites."""

from dataclasses import replace

import numpy as np
import pytest
from magnets import BCC, CUBIC, FCC, SQUARE, along, shells, warnings_of, with_spins

from yuragi.cdw.guests import layer_normal
from yuragi.magnetism import mean_field, name_order
from yuragi.magnetism.anisotropy import name_easy_directions, single_ion
from yuragi.magnetism.names import name_in_plane
from yuragi.magnetism.order_parameter import order_parameter, why_no_transition
from yuragi.models import Coupling, Hopping, SingleIon, Structure, Supercell, from_couplings, from_hoppings
from yuragi.models.bonds import Bonds

X, Y, Z = np.eye(3, dtype=int).tolist()
HEXAGONAL = np.array([[6, 0, 0], [-3, 27**0.5, 0], [0, 0, 4]])
KAGOME = Structure(HEXAGONAL, [[0.5, 0, 0], [0, 0.5, 0], [0.5, 0.5, 0]], ["Mn1", "Mn2", "Mn3"], ["Mn"] * 3)
TRIANGULAR = Structure(HEXAGONAL * [[0.5], [0.5], [5]], [0, 0, 0], ["Fe"])
SKEW = Supercell([[1, 1, 0], [0, 1, 1], [2, -1, -1]])


def in_another_cell(model):
    large = model.repeated(SKEW).wrapped()
    order = np.random.default_rng(0).permutation(large.size)
    bonds = Bonds(np.argsort(order)[large.bonds.ends], large.bonds.cells)
    return replace(large, spins=tuple(large.spins[i] for i in order), bonds=bonds)


def two_sites(elements, moments=(None, None), exchange=-1e-3):
    structure = Structure(CUBIC.cell, [[0, 0, 0], [0.5, 0.5, 0.5]], ["A", "B"], elements)
    model = from_couplings(structure, [Coupling(("A", "B"), exchange, 1)], convention="bond")
    return replace(model, spins=tuple(s._replace(moment=m) for s, m in zip(model.spins, moments, strict=True)))


def noisy(model):
    """As couplings are that come from another program."""
    return replace(model, exchange=model.exchange * (1 + 1e-3 * np.cos(model.bonds.ends.sum(axis=1))))


def with_local_axes(model, *axes):
    spins = (s._replace(anisotropy=SingleIon().plus_uniaxial(0.1, n)) for s, n in zip(model.spins, axes, strict=True))
    return replace(model, spins=tuple(spins))


def easy_along_z(model, K):
    return with_spins(model, anisotropy=SingleIon().plus_uniaxial(1e-3 * K, Z))


def decorated_cube():
    """One spin against three."""
    structure = Structure(CUBIC.cell, [[0, 0, 0], *np.eye(3) / 2], ["Fe1", "Fe2", "Fe3", "Fe4"], ["Fe"] * 4)
    return shells(structure, -1)


SPIRAL = along((1, X), (1, Y), (1, Z), (-0.4, [0, 0, 2]))


@pytest.mark.parametrize(
    ("model", "name", "modes"),
    [
        (shells(KAGOME, -10, 5, 0, -3), "antiferromagnetic", 2),
        (noisy(shells(KAGOME, -10, 5, 0, -3)), "antiferromagnetic", 1),
        (easy_along_z(shells(KAGOME, -10, 5, 0, -3), -1), "antiferromagnetic", 2),
        (shells(KAGOME, 10, 5), "ferromagnetic", 1),
        (shells(KAGOME, -10, 5), "frustrated", 2),
        (shells(BCC, -1), "antiferromagnetic", 1),
        (two_sites([None, None]), "antiferromagnetic", 1),
        (two_sites(["Fe", "Fe"], (2.601, 2.603)), "antiferromagnetic", 1),
        (two_sites(["Fe", "Fe"], (4, 5)), "ferrimagnetic", 1),
        (two_sites(["Fe", "Gd"]), "ferrimagnetic", 1),
        (decorated_cube(), "ferrimagnetic", 1),
        (with_local_axes(two_sites(["Fe", "Fe"], exchange=1e-3), [1, 0, 1.3], [-1, 0, 1.3]), "canted", 2),
        (with_local_axes(two_sites(["Fe", "Fe"]), [1, 0, 9], [-1, 0, 9]), "antiferromagnetic", 1),
        (shells(CUBIC, 0, 1), "ferromagnetic", 1),
        (along((-1, X), (-1, Y), (1e-8, Z)), "antiferromagnetic", 1),
        (SPIRAL, "spiral", 1),
        (easy_along_z(SPIRAL, -0.3), "spiral", 1),
        (easy_along_z(SPIRAL, 0.3), "modulated", 1),
    ],
)
def test_an_order_has_one_name_in_any_cell(model, name, modes):
    for given in model, in_another_cell(model):
        assert name_order(mean_field(given, anisotropic=True)) == (name, modes)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (shells(FCC, -1), "line or surface"),
        (shells(FCC, -1, 1e-9), "all but level"),
        (along((1, X), (1, Y), (0.005, Z), (1, [0, 0, 2])), "Another order"),
        (shells(FCC, 0.48, -8.24), ""),
    ],
)
def test_rivals_are_warned_of(model, words):
    warnings = warnings_of(name_order, mean_field(model))[1]
    assert words in warnings
    assert bool(words) == bool(warnings)


def test_the_wave_vector_of_a_layer_lies_in_it_however_it_is_stacked():
    for third in [0, 0, 30], [1.3, 0.4, 30]:
        layer = shells(Structure([[3, 0, 0], [0, 3, 0], third], [0, 0, 0], ["Fe"]), -1)
        landscape = mean_field(layer).landscape
        assert landscape.cartesian(landscape.arms[0]) == pytest.approx([np.pi / 3, np.pi / 3, 0])


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (shells(SQUARE, -1), "checkerboard"),
        (shells(SQUARE, -1, -1), "stripes"),
        (along((-1, X), (-1, Y), structure=Structure(np.diag([3, 7, 30]), [0, 0, 0], ["Fe"])), "checkerboard"),
        (along((1, X), (1, Y), (-1, Z)), "ferromagnetic"),
        (along((-1, X), (-1, Y), (-1, [1, 1, 0]), structure=SQUARE), "helix"),
        (along((-1, X), structure=SQUARE), "antiferromagnetic"),
        (shells(SQUARE, -1, -0.5), "frustrated"),
        (shells(TRIANGULAR, -1), "120°"),
        (shells(TRIANGULAR, -1, kind="ising"), "modulated"),
        (shells(TRIANGULAR, -1, -0.3), "stripes"),
    ],
)
def test_the_pattern_in_a_plane(model, name):
    for given in model, in_another_cell(model):
        assert name_in_plane(mean_field(given), np.array(Z)) == name


def test_the_layers_of_a_host_need_not_lie_along_its_first_vectors():
    structure = Structure(np.diag([9, 3, 3]), [0, 0, 0], ["A"])
    for steps in (Y, Z), (X, Y, Z):
        host = from_hoppings(structure, ["A:s"], [Hopping(tuple(R), ("A:s", "A:s"), -1.0) for R in steps])
        assert np.abs(layer_normal(host)) == pytest.approx([9, 0, 0])


@pytest.mark.parametrize(("K", "words"), [(1e-5, "have an easy axis"), (-1e-5, "in a plane")])
def test_the_weakest_easy_axis_of_a_layer_is_no_plane(K, words):
    order = mean_field(easy_along_z(shells(SQUARE, 1), K), anisotropic=True)
    assert words in why_no_transition(order, order_parameter(order))


@pytest.mark.parametrize(
    ("constants", "name"),
    [
        ({"K": 1e-12}, "axis"),
        ({"K": -1}, "plane"),
        ({"K": -1, "K4": 1}, "cone"),
        ({"K": -1, "K1": 1e-4}, "axis"),
        ({"K1": -1}, "axis"),
    ],
)
def test_the_easy_directions_of_a_fit(constants, name):
    assert name_easy_directions(single_ion(constants, [1, 2, 3])) == name
