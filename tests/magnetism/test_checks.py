"""What tells the user that a magnetic result is wrong, and that a job is too large."""

import time
from dataclasses import replace

import numpy as np
import pytest
from magnets import CHAIN, CUBIC, FCC, SQUARE, along, order_job, shells, warnings_of, with_spins

import yuragi
from yuragi import InputError
from yuragi.api import prepare
from yuragi.cdw import rkky
from yuragi.errors import collect_notes
from yuragi.magnetism import Configuration, fit_anisotropy, fit_exchange, force_theorem, spin_waves
from yuragi.magnetism.cautions import caution_of_mean_field, compare_orders
from yuragi.magnetism.statistics import correlation_time, parting_time
from yuragi.models import Coupling, Hopping, Mesh, SingleIon, Supercell, from_couplings, from_hoppings
from yuragi.numerics import limits

X, Y, Z = np.eye(3, dtype=int).tolist()


def is_only(words, warnings):
    """No words stand for no warning at all."""
    return words in warnings and bool(words) == bool(warnings)


def twisted_ferromagnet(D):
    rows = [Coupling(("Fe", "Fe"), 1e-3, R=(1, 0, 0), D=D), Coupling(("Fe", "Fe"), 1e-3, R=(0, 1, 0))]
    return with_spins(from_couplings(SQUARE, rows, convention="bond"), length=1)


def test_an_instability_between_the_points_of_the_mesh_is_refused():
    with pytest.raises(InputError, match="unstable"):
        spin_waves(twisted_ferromagnet((0, 0, 3e-6)), [1], direction=Z)


def test_a_twist_that_the_waves_do_not_feel_is_warned_of():
    assert "spiral" in warnings_of(spin_waves, twisted_ferromagnet((0, 1e-4, 0)), [1], direction=Z)[1]


def test_the_edges_of_the_bands_lie_between_the_points_of_the_mesh():
    """ħω = 2K + 2J1 (1 − cos k) + 2J2 (1 − cos 2k) + …, least at cos k = −J1/4J2."""
    model = along((1, X), (-0.4, [2, 0, 0]), (1, Y), (1, Z))
    model = with_spins(model, length=1, anisotropy=SingleIon().plus_uniaxial(1e-3, Z))
    cosine = 1 / 1.6
    for count in 1, 3:
        edges = spin_waves(model, [1] * count, Supercell([count, 1, 1])).edges
        assert 1e3 * edges.gap == pytest.approx(2 + 2 * (1 - cosine) - 1.6 * (1 - cosine**2), rel=1e-5)
        assert 1e3 * edges.top == pytest.approx(2 + 4 + 8, rel=1e-5)


@pytest.mark.parametrize(("structure", "loss"), [(SQUARE, 0.1966), (CUBIC, 0.0784)])
def test_the_zero_point_loss_of_neel_order(structure, loss):
    waves, warnings = warnings_of(spin_waves, with_spins(shells(structure, -1), length=0.5))
    assert 0.5 * waves.zero_point_loss == pytest.approx([loss] * 2, abs=0.012)
    assert not warnings


STRONG_AXIS = SingleIon().plus_uniaxial(2e-2, Z)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (with_spins(shells(CHAIN, -1), length=2.5), {}, "Zero-point"),
        (with_spins(shells(CHAIN, 1), length=0.5), {}, ""),
        (with_spins(shells(SQUARE, 1), length=0.5, anisotropy=STRONG_AXIS), {}, "opens no gap"),
        (with_spins(shells(SQUARE, -1), length=2, anisotropy=STRONG_AXIS), {"pattern": [1]}, "metastable"),
        (with_spins(shells(SQUARE, 1), length=2, anisotropy=STRONG_AXIS), {"pattern": [1], "direction": Z}, ""),
        (
            replace(with_spins(shells(SQUARE, 1), length=2, moment=4, anisotropy=STRONG_AXIS), field=(0, 0, -1)),
            {"direction": Z},
            "metastable",
        ),
        (with_spins(shells(FCC, -1), length=3.5), {}, "frustrated"),
    ],
)
def test_doubtful_states_are_warned_of(model, options, words):
    assert is_only(words, warnings_of(spin_waves, model, **options)[1])


def configurations(model, patterns, noise=0.0):
    """On a cube of 2 × 2 × 2 cells."""
    large = model.repeated(Supercell([2, 2, 2]))
    errors = np.random.default_rng(1).normal(0, noise, len(patterns))
    return [
        Configuration(str(number), large.structure, signs, large.energy(np.outer(signs, Z)) + error)
        for number, (signs, error) in enumerate(zip(patterns, errors, strict=True))
    ]


def waves_of_signs(*qs):
    return [(-1) ** (np.indices((2, 2, 2)).reshape(3, -1).T @ q) for q in qs]


FOUR_ORDERS = waves_of_signs([0, 0, 0], X, [1, 1, 0], [1, 1, 1])


@pytest.mark.parametrize(
    ("data", "count", "error", "words"),
    [
        (configurations(shells(CUBIC, 5, -1), FOUR_ORDERS, 1e-4), 2, None, ""),
        (configurations(shells(CUBIC, 5, -1), FOUR_ORDERS[:3]), 2, None, "nothing tests the fit"),
        (configurations(shells(CUBIC, 5, -1), waves_of_signs([0, 0, 0], X, Y), 1e-4), 1, None, "alike by symmetry"),
        (configurations(shells(CUBIC, 5, -1), FOUR_ORDERS), 1, None, "misses an energy"),
        (configurations(shells(CUBIC, 5, -1), FOUR_ORDERS), 2, 0.06, "hardly fix J1"),
        (configurations(shells(CUBIC, 5, -1), FOUR_ORDERS), 2, 1.0, "No constant differs"),
        (configurations(shells(CUBIC, 5000, -1000), FOUR_ORDERS), 2, None, "unit of the energies"),
    ],
)
def test_the_checks_of_a_fit_reach_python(data, count, error, words):
    assert is_only(words, warnings_of(fit_exchange, data, count, energy_error=error)[1])


def test_a_coupling_that_rests_on_one_energy_is_named():
    directions = np.array([[0, 0, 1], [1, 1, 0], [2, 1, 0], [1, 1, 1]])
    with collect_notes() as notes:
        fit_anisotropy(directions, 1e-3 * np.array([0, 1 / 4, 4 / 25, 0.5]), ["K1", "K2"])
    assert "could change K2 and" in notes["fit"]


@pytest.mark.parametrize(("second", "words"), [(-1.2, "leave the order open"), (1, "")])
def test_errors_that_could_change_the_order(second, words):
    fit = fit_exchange(configurations(shells(CUBIC, 5, second), FOUR_ORDERS), 2, energy_error=1e-2)
    assert is_only(words, warnings_of(fit.warn_of_undecided_order)[1])


def test_the_checks_of_an_anisotropy():
    theta = np.radians(np.arange(0, 91, 15))
    directions = np.column_stack([np.sin(theta), 0 * theta, np.cos(theta)])
    square = np.sin(theta) ** 2

    def warnings(energies, terms, axis=Z, error=None):
        return warnings_of(fit_anisotropy, directions, 1e-3 * energies, terms, axis, energy_error=error)[1]

    assert not warnings(square, ["K"])
    assert "`axis`" in warnings(square, ["K"], [1, 0, 2])
    assert "direction open" in warnings(square - 0.98 * square**2, ["K", "K4"], error=2e-5)


def metal(splitting=0.0, hopping=-1.0):
    rows = [Hopping(tuple(R), ("Fe:s", "Fe:s"), hopping) for R in (X, Y)]
    rows.append(Hopping((0, 0, 0), ("Fe:s", "Fe:s"), splitting))
    return from_hoppings(SQUARE, ["Fe:s"], rows, electrons=0.8)


@pytest.mark.parametrize(("temperature", "words"), [(0.3, ""), (0.005, "mesh")])
def test_the_mesh_is_held_against_the_temperature_from_python(temperature, words):
    mesh, cell = Mesh((16, 16)), Supercell([1, 1, 1])
    assert is_only(words, warnings_of(rkky, metal(), mesh, temperature, cell, kondo=0.1, orbitals=[0])[1])
    assert is_only(words, warnings_of(force_theorem, metal(-1), metal(1), mesh, temperature, sites=[0])[1])


def test_a_splitting_of_the_hoppings_is_warned_of():
    _, warnings = warnings_of(force_theorem, metal(-1), metal(1, hopping=-0.2), Mesh((16, 16)), 0.3, sites=[0])
    assert "between sites" in warnings


@pytest.mark.parametrize(("second", "words"), [(0.01, ""), (0.2, "Tc goes from"), (-1, "order with q")])
def test_bonds_that_were_left_out(second, words):
    assert is_only(words, warnings_of(compare_orders, shells(CUBIC, 1), shells(CUBIC, 1, second), "With more", "")[1])


@pytest.mark.parametrize(("dilution", "words"), [(0.2, ""), (0.75, "percolation")])
def test_mean_field_below_the_threshold_of_percolation(dilution, words):
    model = shells(CUBIC, 1, substitute={"Fe": {"Mg": dilution}})
    assert is_only(words, warnings_of(caution_of_mean_field, model)[1])


def test_chains_that_are_stuck_apart_show_no_memory_of_their_own():
    rng = np.random.default_rng(0)
    mixed = rng.normal(size=(2000, 16))
    stuck = mixed + rng.normal(size=16)
    assert correlation_time(stuck) < 1
    assert parting_time(mixed) < 1
    assert parting_time(stuck) > 200


def test_a_field_is_not_passed_over_in_silence():
    assert "field" in yuragi.run(order_job(moment=2, field=[0, 0, "1 T"])).warnings[0]
    assert not yuragi.run(order_job() | {"methods": ["mean-field", "tyablikov"]}).warnings


def waves_job(count, **keys):
    job = order_job(S=1) | {"task": "spin-waves", "supercell": [count] * 3, "pattern": [1] * count**3}
    return {key: value for key, value in job.items() if key != "methods"} | keys


def monte_carlo_job(**keys):
    return order_job() | {"methods": ["monte-carlo"], "monte_carlo": keys}


CUBE = order_job()["structure"]


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (waves_job(12), "supercell: .* memory"),
        (waves_job(40), "supercell: .* memory"),
        (waves_job(6, q=[[0.1]] * 100_000), "q: .* memory"),
        (monte_carlo_job(tolerance=1e-8, max_work=1e20), "monte_carlo: .* years"),
        (monte_carlo_job(sizes=[100, 200]), "memory"),
        ({"task": "exchange", "shells": 50, "propose": True, "structure": CUBE}, "shells: no supercell"),
        (
            {"task": "anisotropy", "structure": CUBE, "dipolar": {"supercell": [30] * 3, "moments": [1] * 27000}},
            "Ewald",
        ),
    ],
)
def test_what_cannot_fit_is_refused_at_once(job, words, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "memory_limit", lambda: 3e9)
    began = time.process_time()
    with pytest.raises(InputError, match=words):
        prepare(job)
    assert time.process_time() - began < 3


def test_a_job_of_hours_says_so_before_it_starts(tmp_path):
    job = monte_carlo_job(sizes=[32], temperatures=["100 K"] * 100, steps=50_000)
    assert "takes hours" in prepare(job)[0].warnings[0]
