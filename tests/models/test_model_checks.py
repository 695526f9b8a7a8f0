"""What tells a user that a typed model, or a number read from its bands, is wrong."""

import numpy as np
import pytest
from materials import CRYSTALS, LAYER, square
from scipy.special import ellipk

from yuragi import InputError, YuragiWarning
from yuragi.errors import collect_notes, collect_warnings
from yuragi.models import Hopping, Mesh, find_symmetry, from_hoppings, kanamori
from yuragi.models.band_structure import MeshBands
from yuragi.models.fermi_level import fermi_level

PAIR = ["A:s", "A:s"]


def test_sizes_that_suggest_a_wrong_unit():
    with pytest.warns(YuragiWarning, match="U = 3000 eV .* unit"):
        kanamori(square(), 3000)
    with pytest.warns(YuragiWarning, match="a hopping is 450 eV.* unit"):
        from_hoppings(LAYER, ["A:s"], [Hopping([1], PAIR, -450)])
    with collect_warnings() as warnings:
        kanamori(square(), 12)
    assert not warnings


def test_forgetting_expand_is_not_called_noise():
    with collect_warnings() as warnings:
        find_symmetry(from_hoppings(LAYER, ["A:s"], [Hopping([1, 0], PAIR, -1), Hopping([1, 1], PAIR, 0.2)]))
    (message,) = warnings
    assert "expand = true" in message
    assert "noise" not in message


def test_each_expanded_row_is_counted():
    rows = [Hopping([0, 0], PAIR, 1), Hopping([1, 0], PAIR, -1), Hopping([2, 1], PAIR, 0.1)]
    with collect_notes() as notes:
        from_hoppings(LAYER, ["A:s"], rows, expand=True)
    assert [line.partition("became ")[2] for line in notes["expand"].split("\n")] == [
        "1 level.",
        "4 hoppings.",
        "8 hoppings.",
    ]


def test_the_density_of_states_at_mu_is_the_square_lattices():
    with collect_warnings() as warnings:
        level = fermi_level(MeshBands.of(square(electrons=0.5)), 0.01)
    assert level.dos == pytest.approx(ellipk(1 - level.mu**2 / 16) / np.pi**2, rel=0.02)
    assert (level.gap, warnings) == (0, [])


def test_a_coarse_mesh_or_a_narrow_broadening_is_named():
    coarse = MeshBands.of(square(), Mesh((4, 4)))
    with pytest.warns(YuragiWarning, match="mesh is too coarse"):
        fermi_level(coarse, 0.01)
    with pytest.warns(YuragiWarning, match="single levels"):
        coarse.density_of_states(0.01)


def test_a_cold_insulator_has_mu_in_the_middle_of_its_gap():
    """The mesh misses K, where the gap is, and at this temperature the carriers are fewer than rounding."""
    structure = CRYSTALS["trigonal prism"][0]
    names = ["Ta:s", "S1:s"]
    rows = [Hopping([0], [name] * 2, level) for name, level in zip(names, (2, -2), strict=True)]
    rows += [Hopping(cell, names, -1) for cell in ([0, 0], [0, -1], [-1, -1])]
    level = fermi_level(MeshBands.of(from_hoppings(structure, names, rows, electrons=2), Mesh((8, 8))), 0.005)
    assert (level.mu, level.gap, level.dos) == pytest.approx((0, 4, 0), abs=1e-4)


def test_the_edges_do_not_depend_on_a_coarse_mesh():
    model = from_hoppings(LAYER, ["A:s"], [Hopping([1], PAIR, 0.3), Hopping([4], PAIR, 1), Hopping([7], PAIR, -0.5)])
    exact = model.energies(np.outer(np.linspace(0, 1, 20001), [1, 0, 0]))
    assert MeshBands.of(model, Mesh((4,))).edges()[0] == pytest.approx([exact.min(), exact.max()], abs=1e-4)


def test_a_hopping_beyond_the_mesh_is_named():
    model = from_hoppings(LAYER, ["A:s"], [Hopping([1000, 0], PAIR, 1), Hopping([0, 1], PAIR, 1)])
    with pytest.warns(YuragiWarning, match="over 1000 cells"):
        MeshBands.of(model, Mesh((8, 8))).edges()


def test_a_mesh_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match="memory"):
        MeshBands.of(square(), Mesh((10**6, 10**6)))
