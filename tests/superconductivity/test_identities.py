"""Changes that must leave the physics as it is."""

from dataclasses import replace

import numpy as np
import pytest
from materials import CRYSTALS, LAYER, random_model, square, symmetric_model
from scipy.stats import ortho_group, unitary_group

from yuragi import YuragiWarning
from yuragi.models import Hopping, Interaction, Mesh, Orbital, Shell, Structure, Symmetry, from_hoppings, kanamori
from yuragi.superconductivity import FlexSettings, solve_flex, solve_gap, solve_rpa

TIGHT = FlexSettings(tolerance=1e-10)


def numbers(model, interaction, mesh=(4, 3), temperature=0.2, settings=TIGHT, **options):
    state = solve_flex(model, interaction, Mesh(mesh), temperature, settings, **options)
    pairing = solve_gap(state, 1)
    return np.array([state.mu, state.stoner, pairing.singlet[0].eigenvalue, pairing.triplet[0].eigenvalue])


def same(first, second):
    return first == pytest.approx(second, abs=1e-8)  # a hundred times the tolerance of the iteration


@pytest.mark.parametrize("name", CRYSTALS)
@pytest.mark.parametrize("real", [True, False], ids=["real", "complex"])
def test_symmetry_on_equals_off(name, real):
    model, mesh = symmetric_model(name, seed=1, real=real), Mesh(CRYSTALS[name][3])
    settings = replace(TIGHT, particle_particle=True)
    on, off = (
        solve_flex(model, kanamori(model, 1.0, 0.15), mesh, 0.15, settings, symmetry=symmetry)
        for symmetry in (None, Symmetry.none(model))
    )
    assert len(on.lattice.wedge) < len(off.lattice.wedge) == mesh.size
    for view in (lambda s: s.self_energy(), lambda s: s.spin_susceptibility(), lambda s: s.occupations, lambda s: s.mu):
        assert np.allclose(view(on), view(off), atol=1e-8)
    labelled, plain = solve_gap(on, 6), solve_gap(off, 3)
    for channel in "singlet", "triplet":
        found = [gap.eigenvalue for gap in getattr(labelled, channel)]
        assert same(found[0], getattr(plain, channel)[0].eigenvalue)
        for gap in getattr(plain, channel)[:3]:
            assert np.abs(np.array(found) - gap.eigenvalue).min() < 1e-7


def test_a_real_rotation_of_the_orbitals_changes_nothing():
    model, turn = random_model([0, 0, 0]), ortho_group.rvs(3, random_state=0)
    interaction = kanamori(model, 1.2, J=0.2, J_prime=0.1, U_prime=0.9)  # U = U' + J + J'
    rotated = replace(model, hoppings=turn @ model.hoppings @ turn.T)
    assert same(numbers(model, interaction), numbers(rotated, interaction))


def test_any_unitary_on_both_hoppings_and_interaction_changes_nothing():
    model, v = random_model([0, 0], real=True), unitary_group.rvs(2, random_state=0)
    interaction = kanamori(model, 1.5, J=0.3, J_prime=0.1, U_prime=0.7)
    u = np.einsum("ia,jb,abcd,kc,ld->ijkl", v, v, interaction.shells[0].u, v.conj(), v.conj())
    rotated, settings = replace(model, hoppings=v @ model.hoppings @ v.conj().T), replace(TIGHT, particle_particle=True)
    expected = numbers(model, interaction, settings=settings)
    assert same(numbers(rotated, Interaction((Shell((0, 1), u),)), settings=settings), expected)


def test_scaling_all_energies_and_shifting_their_zero():
    model = random_model([0, 1, 1])
    hoppings = 3 * model.hoppings + 7 * np.eye(3) * ~model.cells.any(axis=1)[:, None, None]
    scaled = numbers(replace(model, hoppings=hoppings), kanamori(model, 3, 0.6), temperature=0.6)
    assert same(scaled, numbers(model, kanamori(model, 1, 0.2)) * [3, 1, 1, 1] + [7, 0, 0, 0])


@pytest.fixture(scope="module")
def one_band():
    return numbers(square(), kanamori(square(), 3), (8, 8))


def test_a_doubled_cell_on_the_halved_mesh(one_band):
    structure, a, b = Structure(np.diag([2, 1, 10]), [[0, 0, 0], [0.5, 0, 0]], ["A1", "A2"]), "A1:s", "A2:s"
    rows = [Hopping([0, 0], [a, b], -1), Hopping([0, 1], [a, a], -1)]
    model = from_hoppings(structure, [a, b], rows, expand=True, electrons=1.7)
    assert same(numbers(model, kanamori(model, 3), (4, 8)), one_band)


def test_uncoupled_copies(one_band):
    model = replace(
        square(), orbitals=[Orbital(0, "a"), Orbital(0, "b")], hoppings=square().hoppings * np.eye(2), electrons=1.7
    )
    assert same(numbers(model, kanamori(model, 3, U_prime=0), (8, 8)), one_band)


def test_holes_and_electrons_on_a_bipartite_lattice(one_band):
    model = square(electrons=1.15)
    assert same(numbers(model, kanamori(model, 3), (8, 8)), one_band * [-1, 1, 1, 1] + [3, 0, 0, 0])


def test_free_orbitals_equal_orbitals_with_zero_interaction():
    model = random_model([0, 1, 0], seed=4)
    assert same(
        numbers(model, kanamori(model, {"A0": 1.5}, 0.2)), numbers(model, kanamori(model, {"A0": 1.5, "A1": 0}, 0.2))
    )


def test_an_interaction_or_mesh_of_lower_symmetry_is_respected():
    model = symmetric_model("t2g layer")
    for interaction, mesh, word in (
        (kanamori(model, {"A": 1, "A:dxz": 1.3}), (4, 4), "interaction"),
        (kanamori(model, 1), (4, 3), "mesh"),
    ):
        with pytest.warns(YuragiWarning, match=f"{word} lowers the point group from D4h to D2h"):
            found = numbers(model, interaction, mesh)
        assert same(found, numbers(model, interaction, mesh, symmetry=Symmetry.none(model)))


def test_rpa_is_the_lindhard_function_enhanced():
    model, mesh, temperature = square(0.2), Mesh((8, 6)), 0.2
    state = solve_rpa(model, kanamori(model, 1.5), mesh, temperature, replace(TIGHT, hartree_fock="none"))
    here = model.energies(mesh.points)[:, 0] - state.mu
    there = here[mesh.index(mesh.steps[:, None] + mesh.steps)] + 1e-7  # steps aside from 0/0
    bubble = np.mean(
        (np.tanh(there / 2 / temperature) - np.tanh(here / 2 / temperature)) / (2 * (there - here)), axis=1
    )
    assert state.stoner == pytest.approx(1.5 * bubble.max(), abs=1e-6)
    assert np.allclose(state.spin_susceptibility()[:, 0, 0], bubble / (1 - 1.5 * bubble), atol=1e-6)


def test_a_weak_attraction_gives_the_bcs_eigenvalue():
    model = from_hoppings(LAYER, ["A:s"], [Hopping([1], ["A:s"] * 2, -1)], electrons=0.7)
    state = solve_rpa(model, kanamori(model, -1e-3), Mesh((64,)), 0.1)
    energies, gap = model.energies(state.lattice.mesh.points) - state.mu, solve_gap(state).leading
    assert gap.eigenvalue == pytest.approx(1e-3 * np.mean(np.tanh(energies / 0.2) / (2 * energies)), rel=1e-3)
    assert (gap.channel, gap.functions, gap.frequency_parity) == ("singlet", "1", "even")


def test_two_threads_give_the_same_numbers(monkeypatch):
    from yuragi.numerics import machine

    model = random_model([0, 0], real=True)
    monkeypatch.setattr(machine, "_WORTH_A_THREAD", 10)
    with machine.use_threads(1):
        alone = numbers(model, kanamori(model, 1.5, 0.2))
    with machine.use_threads(2):
        assert same(numbers(model, kanamori(model, 1.5, 0.2)), alone)
