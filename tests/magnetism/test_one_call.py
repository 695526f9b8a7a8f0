"""What the jobs `magnetic-order` and `spin-waves` give, from Python; and what they hand on."""

import numpy as np
import pytest
from magnets import CHAIN, CUBIC, FCC, SQUARE, order_job, shells, warnings_of

import yuragi
from yuragi import ConvergenceError, InputError
from yuragi.errors import collect_notes
from yuragi.magnetism import AnisotropyTerm, MonteCarloSettings, find_order, spin_waves
from yuragi.models import Supercell
from yuragi.units import BOHR_MAGNETON, KELVIN

Z = (0, 0, 1)


def test_the_order_of_the_cubic_antiferromagnet_by_its_closed_forms():
    model = shells(CUBIC, -1).with_properties(S=1)
    order, warnings = warnings_of(find_order, model, ["tyablikov", "mean-field"], quantum_factor=True)
    assert (order.name, order.q.tolist(), order.arms, order.modes) == ("antiferromagnetic", [0.5] * 3, 1, 1)
    assert order.q_cartesian == pytest.approx([np.pi / 3] * 3)
    assert order.tc_mean_field == pytest.approx(2 * 2e-3)  # (S + 1)/S × zJ/3
    assert order.tyablikov.temperature == pytest.approx(order.tc_mean_field / 1.516386, rel=1e-3)  # Watson's integral
    assert order.mode_temperatures.temperatures.max() == pytest.approx(order.tc_mean_field)
    assert (order.tc, order.tc_mean_field_anisotropic, order.averages, warnings) == (None, None, None, "")


@pytest.mark.parametrize(
    ("model", "method", "words"),
    [
        (shells(CUBIC, 1).with_properties(S=1, field=(0, 0, 1)), "mean-field", "Only Monte Carlo counts the field"),
        (shells(SQUARE, 1), "mean-field", "two dimensions"),
        (shells(CUBIC, 1).with_properties(substitute={"Fe": {"Mg": 0.7}}), "mean-field", "percolation"),
        (shells(CUBIC, 1).with_properties(kind="ising"), "tyablikov", "does not treat Ising"),
    ],
)
def test_the_cautions_of_the_job_reach_python(model, method, words):
    assert words in warnings_of(find_order, model, [method])[1]


def test_a_search_that_fails_keeps_what_was_reached():
    layer = shells(SQUARE, 1).with_properties(anisotropy=[AnisotropyTerm(1e-5, Z)])
    settings = MonteCarloSettings(sizes=(4, 8), max_work=1e6)
    with pytest.raises(ConvergenceError, match="no crossing") as failure:
        warnings_of(find_order, layer, ["mean-field", "monte-carlo"], settings=settings)
    reached = failure.value.reached
    assert reached.tc is None
    assert reached.tc_mean_field == pytest.approx(4e-3 / 3)
    assert [curves.shape for curves in reached.monte_carlo.curves] == [(4, 4, 1), (8, 8, 1)]


FERROMAGNET = shells(CUBIC, 1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: find_order(FERROMAGNET, ["mean_field"]), "Did you mean `mean-field`"),
        (lambda: find_order(FERROMAGNET, "mean-field"), "give a list"),
        (lambda: find_order(FERROMAGNET, quantum_factor=True), "quantum_factor: .* needs the spin of Fe"),
        (lambda: find_order(FERROMAGNET, temperatures=[0.0]), "above zero"),
        (lambda: find_order(FERROMAGNET, settings=MonteCarloSettings(sizes=(8,))), "two or more growing sizes"),
        (lambda: MonteCarloSettings(sizes=((8, 8),)), "not a size"),
        (lambda: FERROMAGNET.with_properties(S=-1), "S: -1 is not a positive number"),
        (lambda: FERROMAGNET.with_properties(moment={"Co": 1}), "no spin `Co`"),
        (lambda: FERROMAGNET.with_properties(field=(0, 0, 1)), "needs the moment"),
        (lambda: FERROMAGNET.with_properties(S=1, field=(0, 1)), "three Cartesian"),
        (lambda: FERROMAGNET.with_properties(anisotropy=[AnisotropyTerm(K=1e-4)]), "needs an `axis`"),
        (lambda: spin_waves(FERROMAGNET), "needs the spin of Fe"),
        (lambda: spin_waves(shells(CUBIC, 1, S=1), path=[("Γ", [0])] * 2), "all the same point"),
        (lambda: spin_waves(shells(CUBIC, 1, S=1), moments=np.ones(2)), "each of the structure's 1 sites"),
    ],
)
def test_what_a_job_refuses_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_the_spectrum_of_an_antiferromagnet_with_an_easy_axis_in_a_field():
    """ħω S = √((zJ + 2K)² − (zJγ)²) ± μB."""
    model = shells(SQUARE, -1).with_properties(S=2, g=2.2, anisotropy=[AnisotropyTerm(2e-4, Z)], field=(0, 0, 0.5))
    waves = spin_waves(model, [1, -1], [[1, 1, 0], [1, -1, 0], [0, 0, 1]], path=[("Γ", [0]), ("X", [0.5])])
    gamma = (1 + np.cos(2 * np.pi * waves.path.points[:, :1])) / 2
    expected = (np.sqrt(4.4e-3**2 - (4e-3 * gamma) ** 2) + np.array([-1, 1]) * 4.4 * BOHR_MAGNETON * 0.5) / 2
    assert waves.dispersion == pytest.approx(expected, rel=1e-6)
    assert waves.resonances == pytest.approx(expected[0], rel=1e-6)
    assert (waves.gap, waves.band_top) == pytest.approx((expected.min(), expected.max()), rel=1e-6)
    assert waves.exchange_field_tesla == pytest.approx(4e-3 / (4.4 * BOHR_MAGNETON))
    energies, density = waves.density_of_states()
    assert density @ energies * np.diff(energies)[0] == pytest.approx(waves.zone.mean(), rel=0.01)


def test_moments_give_the_state():
    model = shells(CHAIN, 1, S=1).repeated(Supercell([2, 1, 1]))
    assert spin_waves(model, moments=np.array([[0, 2, 0], [0, 1, 0]])).direction.tolist() == [0, 1, 0]
    with pytest.raises(InputError, match="unstable"):
        spin_waves(model, moments=np.array([2, -2]))
    with pytest.raises(InputError, match="not collinear"):
        spin_waves(model, moments=np.array([[0, 2, 0], [2, 0, 0]]))


def test_the_shells_of_a_model():
    first, second = shells(FCC, 1, -9).shells()
    assert (first.pair, first.neighbours, first.J, first.spread, first.D) == (("Ni", "Ni"), 12, 1e-3, 0, 0)
    assert (second.distance, second.neighbours, second.J) == pytest.approx((4.17, 6, -9e-3))


@pytest.mark.parametrize(
    ("before", "given", "after", "is_noted"),
    [
        ({"S": 1}, {"S": 2.5}, (2.5, 5), True),
        ({"S": 1}, {"moment": 3}, (1.5, 3), True),
        ({"S": 1}, {"S": 1, "g": 2.2}, (1, 2.2), True),
        ({"S": 1}, {"S": 2, "moment": 3}, (2, 3), False),
        ({"S": 1, "moment": 1.7}, {"S": 1}, (1, 1.7), False),
        ({"S": 1, "g": 2.2}, {}, (1, 2.2), False),
    ],
)
def test_a_new_length_or_moment_takes_the_other_with_it(before, given, after, is_noted):
    with collect_notes() as notes:
        (spin,) = FERROMAGNET.with_properties(**before).with_properties(**given).spins
    assert (spin.length, spin.moment) == pytest.approx(after)
    assert ("moments" in notes) == is_noted


def test_a_g_that_could_move_either_is_warned_of():
    assert "`g` is not used for Fe" in warnings_of(FERROMAGNET.with_properties(S=1).with_properties, g=2.2)[1]


def test_a_chain_gives_the_numbers_of_the_jobs_run_by_hand(tmp_path):
    extras = {"anisotropy": [{"K": "0.1 meV", "axis": Z}], "field": [0, 0, "2 T"]}
    first = order_job(S=1, **extras) | {"quantum_factor": True}
    tables = order_job(S=2.5, **extras)
    by_hand = yuragi.run({"task": "spin-waves", "structure": tables["structure"], "spins": tables["spins"]})

    steps = [first | {"name": "order"}, {"name": "waves", "task": "spin-waves", "spins": {"result": "order", "S": 2.5}}]
    chain = yuragi.run({"step": steps}, tmp_path / "chain", report=False)
    assert chain.summary["steps"]["waves"] == by_hand.summary
    assert "S = 2.5 and 5 μB" in chain.steps["waves"].inferred["moments"]

    again = yuragi.run({"task": "spin-waves", "spins": {"result": str(tmp_path / "chain" / "steps" / "waves")}})
    assert again.summary == by_hand.summary
    assert again.products.structure.cell == pytest.approx(CUBIC.cell)
    assert 1e3 * spin_waves(again.products.spins).gap == by_hand.summary["gap_meV"]
    order = warnings_of(find_order, again.products.spins.with_properties(S=1), ["mean-field"], quantum_factor=True)[0]
    assert order.tc_mean_field_anisotropic / KELVIN == chain.summary["steps"]["order"]["tc_mean_field_anisotropic_K"]


@pytest.mark.parametrize("key", [{"convention": "bond"}, {"unit_spins": False}, {"idealise": False}])
def test_keys_that_cannot_apply_to_a_result_are_refused_by_name(key):
    with pytest.raises(InputError, match=f"`{next(iter(key))}`"):
        yuragi.run({"task": "spin-waves", "spins": {"result": FERROMAGNET, "S": 1} | key})
