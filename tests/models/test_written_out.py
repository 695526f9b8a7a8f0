import numpy as np
import pytest
from materials import CRYSTALS, LAYER, square, symmetric_model

from yuragi import InputError
from yuragi.errors import YuragiWarning, collect_warnings
from yuragi.models import Hopping, Mesh, Structure, from_hoppings, idealised, kanamori
from yuragi.models.band_structure import MeshBands, fermi_lines
from yuragi.models.zone import Plane, standard_path

EG = ["A:dx2-y2", "A:dz2"]


def test_expand_gives_the_sign_change_between_x_and_y():
    model = from_hoppings(LAYER, EG, [Hopping([1, 0], EG, 0.1)], expand=True)
    expected = 0.2 * (np.cos(2 * np.pi * 0.1) - np.cos(2 * np.pi * 0.3))
    assert np.allclose(model.hamiltonian([0.1, 0.3, 0]), [[0, expected], [expected, 0]])


@pytest.mark.parametrize("name", CRYSTALS)
def test_expanding_half_of_a_symmetric_model_gives_it_back(name):
    model, (structure, orbitals, *_) = symmetric_model(name), CRYSTALS[name]
    rows = [
        Hopping(cell, [model.labels[a], model.labels[b]], model.hoppings[r, a, b])
        for r, cell in enumerate(model.cells)
        for a, b in np.ndindex(model.size, model.size)
        if cell[0] >= cell[1] >= 0 or abs(cell).sum() > 1
    ]
    rebuilt, k = from_hoppings(structure, orbitals, rows, expand=True), np.array([0.1, 0.27, 0.4])
    assert np.allclose(rebuilt.hamiltonian(k), model.hamiltonian(k))


def test_the_hermitian_partner_is_implied_and_may_be_given():
    row, partner = Hopping([1, 0], EG, 0.1 + 0.2j), Hopping([-1, 0], EG[::-1], 0.1 - 0.2j)
    one, both = from_hoppings(LAYER, EG, [row]), from_hoppings(LAYER, EG, [row, partner, row])
    assert np.allclose(one.hoppings, both.hoppings)
    assert one.hamiltonian([0.25, 0, 0])[0, 0, 1] == pytest.approx(1j * row.t)


@pytest.mark.parametrize(
    ("orbitals", "rows", "expand", "message"),
    [
        (EG, [([1, 0], EG, 1), ([-1, 0], EG[::-1], 2)], False, r"disagrees with hoppings\[.\].*Hermiticity"),
        (EG, [([1, 0], EG, 1), ([0, 1], EG, 1)], True, "disagrees.*symmetry"),
        (EG, [([1, 1], EG, 1)], True, "forbidden by the symmetry"),
        (EG, [([0, 0], EG[:1] * 2, 1j)], False, "must be real"),
        (EG, [([1, 0], ["A:dz2", "A:dx2y2"], 1)], False, "Did you mean `A:dx2-y2`"),
        (["A:band"], [([1, 0], ["A:band"] * 2, 1)], True, "`band` is unknown"),
        (["Q:s"], [], False, "on no site"),
        (["A:d", "A:dz2"], [], False, "already listed"),
    ],
)
def test_faulty_hoppings_are_refused(orbitals, rows, expand, message):
    with pytest.raises(InputError, match=message):
        from_hoppings(LAYER, orbitals, [Hopping(*row) for row in rows], expand=expand)


def test_the_more_specific_interaction_wins_and_other_orbitals_are_free():
    model = symmetric_model("glide layer")
    first, second = kanamori(model, {"Fe": 2, "Fe2": 3, "Fe2:dyz": 4}, J=0.5).shells
    assert [first.u[0, 0, 0, 0], first.u[0, 1, 0, 1], first.u[0, 1, 1, 0], first.u[0, 0, 1, 1]] == [2, 1, 0.5, 0.5]
    assert [second.u[0, 0, 0, 0], second.u[1, 1, 1, 1], second.u[0, 1, 0, 1]] == [3, 4, 2.5]
    assert kanamori(model, {"Fe2": 1}).orbitals.tolist() == [2, 3]


def test_bands_of_the_square_lattice():
    model = square(electrons=1)
    bands = MeshBands.of(model)
    grid, dos = bands.density_of_states(0.05)
    assert np.allclose(bands.edges(), [[-4, 4]])
    assert bands.filled(1, 0.02)[0] == pytest.approx(0, abs=1e-9)
    assert np.trapezoid(dos[:, 0], grid) == pytest.approx(2, abs=1e-4)
    assert np.interp(-3.7, grid, dos[:, 0]) == pytest.approx(2 * 0.08272, rel=0.01)  # K(1 − ε²/16) / 2π² per spin
    assert standard_path(model).labels == ("M", "Γ", "X", "M")
    ((_, line),) = fermi_lines(Plane(model), -1.0)
    assert np.allclose(np.cos(line).sum(axis=1), 0.5, atol=2e-3)


@pytest.mark.parametrize("name", CRYSTALS)
def test_band_edges_bound_every_energy(name):
    model = symmetric_model(name)
    edges = MeshBands.of(model, Mesh((17,) * len(CRYSTALS[name][3]))).edges()
    energies = model.energies(np.random.default_rng(0).random((20000, 3)))
    assert 0 <= np.ptp(edges) - np.ptp(energies) < 0.05 * np.ptp(edges)


def test_expanding_on_a_nearly_symmetric_structure_is_warned_of():
    cell = [[2.46, 0, 0], [-1.23, 1.23 * 3**0.5, 0], [0, 0, 10]]
    typed = Structure(cell, [[0.333, 0.667, 0], [0.667, 0.333, 0]], ["C1", "C2"])
    rows = [Hopping([0, 0], ["C1:pz", "C2:pz"], -1)]
    with pytest.warns(YuragiWarning, match="P6/mmm"):
        split = from_hoppings(typed, ["C:pz"], rows, expand=True)
    with collect_warnings() as warnings:
        whole = from_hoppings(idealised(typed, 0.01), ["C:pz"], rows, expand=True)
    assert not warnings
    assert np.count_nonzero(split.hoppings) < np.count_nonzero(whole.hoppings) == 6
