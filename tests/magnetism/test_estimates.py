"""Spin models, mean field and Tyablikov's method."""

import numpy as np
import pytest
from magnets import BCC, CUBIC, FCC, SQUARE, random_magnet, shells, with_spins
from scipy.special import ive

from yuragi.magnetism import mean_field, tyablikov
from yuragi.models import Coupling, SingleIon, Structure, Supercell, from_couplings
from yuragi.units import KELVIN

ODD = Supercell([[1, 1, 0], [0, 2, 1], [1, 0, -1]]), Supercell([[2, 1, 0], [0, 1, 0], [3, 1, -2]])


def test_nio_orders_at_the_four_l_points():
    model = shells(FCC, 0.48, -8.24)
    order = mean_field(model)
    assert order.temperature == pytest.approx(2 * 8.24e-3)
    assert len(order.landscape.arms) == 4
    assert np.abs(order.q @ FCC.reciprocal) == pytest.approx(np.full(3, np.pi / 4.17))
    assert tyablikov(model).temperature / KELVIN == pytest.approx(126.0, abs=0.06)
    assert mean_field(with_spins(model, length=1).with_quantum_factor()).temperature == pytest.approx(4 * 8.24e-3)


def test_a_spiral_is_found_between_the_points_of_any_mesh():
    rows = [
        Coupling(("Fe", "Fe"), J, R=R) for J, R in [(1, (1, 0, 0)), (1, (0, 1, 0)), (1, (0, 0, 1)), (-0.26, (0, 0, 2))]
    ]
    order = mean_field(from_couplings(CUBIC, rows, convention="bond"))
    assert np.abs(order.q) == pytest.approx([0, 0, np.arccos(1 / 1.04) / (2 * np.pi)], abs=1e-7)


@pytest.mark.parametrize(
    ("structure", "watson"), [(CUBIC, 6 / 1.516386059), (BCC, 8 / 1.393203930), (FCC, 12 / 1.344661183)]
)
def test_tyablikov_against_watsons_integrals(structure, watson):
    found = tyablikov(shells(structure, 3))
    assert found.temperature == pytest.approx(1e-3 * watson, rel=1e-4)
    assert abs(found.temperature - 1e-3 * watson) < found.error


def test_tyablikov_for_weakly_coupled_layers_against_bessel_functions():
    rows = [Coupling(("Fe", "Fe"), J, R=R) for J, R in [(-1, (1, 0, 0)), (-1, (0, 1, 0)), (0.01, (0, 0, 1))]]
    t = np.geomspace(1e-6, 4e8, 4000)
    integral = np.trapezoid(t * ive(0, 2 * t) ** 2 * ive(0, 0.02 * t), np.log(t)) + 2 / (4 * np.pi) ** 1.5 / 0.1 / 2e4
    assert tyablikov(from_couplings(CUBIC, rows, convention="bond")).temperature == pytest.approx(
        1 / (3 * integral), rel=1e-3
    )


def test_tyablikov_for_unlike_sublattices_solves_its_equations_on_a_plain_mesh():
    model = random_magnet(3, tensors=0, single_ion=0, mean=2.5)
    at_zero = model.fourier(np.zeros(3))[0].real

    def temperatures(ratio, n):
        moments = np.array([1, ratio])
        q = (np.indices((n, n, n)).reshape(3, -1).T + 0.5) / n
        inverse = np.linalg.inv(np.diag(at_zero @ moments / moments) - model.fourier(q))
        return np.diagonal(inverse.mean(axis=0)).real

    from scipy.optimize import brentq

    ratio = brentq(lambda r: np.diff(2 * temperatures(r, 24) - temperatures(r, 12))[0], 0.5, 2)
    expected = 1 / (3 * (2 * temperatures(ratio, 48) - temperatures(ratio, 24)).mean())
    assert tyablikov(model).temperature == pytest.approx(expected, rel=1e-3)


def test_no_order_in_two_dimensions_or_on_a_degenerate_line():
    assert tyablikov(shells(SQUARE, 1)).temperature == tyablikov(shells(FCC, -1)).temperature == 0
    assert mean_field(shells(FCC, -1)).landscape.is_flat
    assert not mean_field(shells(FCC, -1, 0.01)).landscape.is_flat


@pytest.mark.parametrize("supercell", ODD)
def test_the_cell_makes_no_difference(supercell):
    model = random_magnet(1, field=1)
    large = model.repeated(supercell).wrapped()
    small, given = large.primitive()
    assert (small.size, given.size) == (model.size, supercell.size)
    e = np.random.default_rng(0).normal(size=(2, 3))
    e /= np.linalg.norm(e, axis=1, keepdims=True)
    assert small.energy(e) == pytest.approx(model.energy(e))
    assert large.energy(np.tile(e, (supercell.size, 1))) == pytest.approx(supercell.size * model.energy(e))
    assert mean_field(large, keep_cell=True).temperature == pytest.approx(mean_field(model).temperature)
    assert mean_field(large, anisotropic=True).temperature == pytest.approx(
        mean_field(model, anisotropic=True).temperature
    )


def test_a_layer_is_two_dimensional_in_any_basis():
    assert shells(SQUARE, 1).repeated(Supercell([[1, 0, 1], [0, 1, 1], [1, 1, 1]])).dimension == 2


def test_strong_anisotropy_turns_heisenberg_spins_into_ising_spins():
    easy = with_spins(shells(CUBIC, 1), anisotropy=SingleIon().plus_uniaxial(0.6, [1, 2, 3]))
    assert mean_field(easy, anisotropic=True).temperature == pytest.approx(6e-3 * (1 - 0.01), rel=1e-3)  # 1 − T/K
    assert mean_field(shells(CUBIC, 1, kind="ising")).temperature == pytest.approx(6e-3)


@pytest.mark.parametrize(
    ("convention", "unit_spins", "factor"),
    [("bond", True, 1), ("twice", True, 2), ("plus-bond", False, -6.25), ("plus-twice", False, -12.5)],
)
def test_conventions(convention, unit_spins, factor):
    model = from_couplings(CUBIC, [Coupling(("Fe", "Fe"), 1.0, 1)], convention=convention, unit_spins=unit_spins, S=2.5)
    assert model.energy(np.array([[0, 0, 1]])) == pytest.approx(-3 * factor)


def test_symmetry_turns_d_with_its_bond_and_gives_the_known_pitch():
    polar = Structure(np.diag([3, 3, 9]), [[0, 0, 0], [0.5, 0.5, 0.2]], ["Fe", "O"])
    row = Coupling(("Fe", "Fe"), 1.0, R=(1, 0, 0), D=(0, 0.1, 0))
    model = from_couplings(polar, [row], convention="bond", expand=True)
    assert len(model.exchange) == 4
    q = mean_field(model, anisotropic=True).q
    assert np.linalg.norm(q) == pytest.approx(0.1 / (2 * np.pi), rel=5e-3)
    with pytest.raises(ValueError, match="forbids"):
        from_couplings(CUBIC, [row], convention="bond", expand=True)


def test_a_virtual_crystal_counts_each_species_by_its_share():
    rows = [Coupling(pair, J, 1) for pair, J in [(("Fe", "Fe"), 1.0), (("Fe", "Co"), 2.0), (("Co", "Co"), 0.5)]]
    model = from_couplings(CUBIC, rows, convention="bond", substitute={"Fe": {"Co": 0.3, "Al": 0.1}})
    expected = np.linalg.eigvals(np.array([[1, 2], [2, 0.5]]) * [0.6, 0.3]).max()
    assert mean_field(model).temperature == pytest.approx(2 * expected)
