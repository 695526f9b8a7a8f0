import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numba
import numpy as np
import pytest
from magnets import BCC, CHAIN, CUBIC, FCC, SQUARE, eight_cations, random_magnet, shells, with_spins

from yuragi.errors import collect_warnings
from yuragi.magnetism import MonteCarloSettings, mean_field, monte_carlo, thermal_averages
from yuragi.magnetism.chains import Team
from yuragi.magnetism.lattice import Lattice
from yuragi.magnetism.logbook import with_logbook
from yuragi.magnetism.order_parameter import order_parameter
from yuragi.magnetism.scan import sample
from yuragi.models import Coupling, SingleIon, Supercell, from_couplings
from yuragi.numerics import lanes
from yuragi.numerics.machine import use_threads
from yuragi.steps import HERE
from yuragi.units import KELVIN


def agrees(curves, name, expected, its_error=0.0):
    value, error = (np.ravel(getattr(own, name))[0] for own in (curves.averages, curves.errors))
    return abs(value - expected) < 4 * np.hypot(error, its_error) and error < 0.02 * abs(expected)


def search(model, **settings):
    with collect_warnings() as warnings:
        return monte_carlo(model, MonteCarloSettings(**settings)), " ".join(warnings)


def test_the_lanes_functions_and_random_numbers():
    @numba.njit
    def fill(seeds, out):
        state = lanes.load(seeds, 0), lanes.load(seeds, 1), lanes.load(seeds, 2), lanes.load(seeds, 3)
        for row in range(0, len(out), 4):
            u, state = lanes.uniform(state)
            cosine, sine = lanes.on_circle(u)
            for i, values in enumerate((u, lanes.log(u), cosine, sine)):
                lanes.store(out, row + i, values)

    seeds, out = np.random.default_rng(0).integers(1, 2**32, (4, 16), np.uint32), lanes.aligned_rows(4000)
    fill(seeds, out)
    u, log, cosine, sine = out.reshape(-1, 4, 16).swapaxes(0, 1).astype(float)
    assert log == pytest.approx(np.log(u), rel=1e-6, abs=1e-7)
    assert cosine + 1j * sine == pytest.approx(-np.exp(2j * np.pi * u), abs=1e-6)
    s = seeds.copy()
    for row in u[:20]:  # xoshiro128+, step by step
        assert (np.floor(row * 2**23) == (s[0] + s[3]) >> 9).all()
        t = s[1] << 9
        for a, b in (2, 0), (3, 1), (1, 2), (0, 3):
            s[a] ^= s[b]
        s[2], s[3] = s[2] ^ t, (s[3] << 11) | (s[3] >> 21)


@pytest.mark.parametrize("fraction", [1.0, 0.7])
def test_the_kernel_measures_the_models_own_energy(fraction):
    model, shape = with_spins(random_magnet(2, field=5, mean=3), fraction=fraction), (2, 3, 4)
    team = Team(Lattice(model, shape, order_parameter(mean_field(model, keep_cell=True))), "auto", [1], 0.03)
    team.run_piece(3)
    large = with_spins(model, fraction=1.0).repeated(Supercell(shape))
    for lane in 0, 7:
        e = team.spins[:, lane].reshape(-1, 3).astype(float)
        assert abs(np.linalg.norm(e, axis=1).sum() - 48 * fraction) < 2
        assert team.series[-1, 0, lane] == pytest.approx(large.energy(e), abs=1e-6)


@pytest.mark.parametrize("algorithm", ["auto", "metropolis"])
def test_every_term_against_direct_sampling_of_four_spins(algorithm):
    model, T = random_magnet(5, size=1, tensors=0.7, single_ion=2, field=10, mean=1.5), 4e-3
    keep = ~model.bonds.cells[:, 2].astype(bool)
    model = replace(model, bonds=model.bonds.take(keep), exchange=model.exchange[keep], tensors=model.tensors[keep])
    large = model.repeated(Supercell([2, 2, 1]))
    e = np.random.default_rng(0).normal(size=(400_000, 4, 3))
    e /= np.linalg.norm(e, axis=2, keepdims=True)
    energy = model.spins[0].anisotropy.energy(e).sum(axis=1) - (e @ model.zeeman[0]).sum(axis=1)
    for (i, j), matrix in zip(large.bonds.ends, large.matrices, strict=True):
        energy -= (e[:, i] @ matrix * e[:, j]).sum(axis=1) / 2
    weights = np.exp(-energy / T) / np.exp(-energy / T).sum()
    mean = weights @ energy
    lattice = Lattice(model, (2, 2, 1), order_parameter(mean_field(model, keep_cell=True)))
    curves = with_logbook(HERE, (), partial(sample, lattice, [T], 20_000, MonteCarloSettings(algorithm=algorithm)))
    assert agrees(curves, "energy", mean / 4, np.linalg.norm(weights * (energy - mean)) / 4)


def test_ising_spins_in_a_field_against_enumeration():
    model, T = replace(with_spins(shells(SQUARE, -1, 0.4, kind="ising"), moment=2.0), field=(0, 0, 9)), 2.5e-3
    large = model.repeated(Supercell([4, 4, 1]))
    s = np.array(list(product((1, -1), repeat=16)))
    energy = -s[:, large.bonds.ends].prod(axis=2) @ large.exchange / 2 - s @ large.zeeman[:, 2]
    weights = np.exp(-energy / T) / np.exp(-energy / T).sum()
    curves = thermal_averages(model, (4, 4, 1), [T], steps=20_000)
    assert agrees(curves, "energy", weights @ energy / 16)
    assert agrees(curves, "specific_heat", (weights @ energy**2 - (weights @ energy) ** 2) / (16 * T**2))


def test_a_ring_and_a_bond_to_a_sites_own_image():
    exact = -1e-3 * (1 / np.tanh(2) - 1 / 2)
    assert agrees(thermal_averages(shells(CHAIN, 1), (64, 1, 1), [0.5e-3]), "energy", exact)
    assert agrees(thermal_averages(shells(SQUARE, 1), (64, 1, 1), [0.5e-3]), "energy", exact - 1e-3)


def test_isolated_spins_stay_finite():
    curves = thermal_averages(shells(CUBIC, 1, substitute={"Fe": {"Mg": 0.99}}), (10, 10, 10), [1e-3], steps=1000)
    assert np.isfinite(curves.averages.energy).all()
    assert curves.averages.m2[0, 0] == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("algorithm", ["auto", "metropolis"])
def test_fixed_size_values_of_the_simple_cubic_ferromagnet(algorithm):
    settings = MonteCarloSettings(algorithm=algorithm)
    curves = thermal_averages(shells(CUBIC, 1), (8, 8, 8), [1.443e-3], steps=10_000, settings=settings)
    assert agrees(curves, "energy", -1.0519e-3, 3e-7)
    assert agrees(curves, "m2", 0.1432, 2e-4)
    assert agrees(curves, "specific_heat", 2.17, 0.01)


def test_fixed_size_values_of_nio():
    cubic = shells(FCC, 0.48, -8.24).repeated(Supercell(1 - 2 * np.eye(3)))
    curves = thermal_averages(cubic, (4, 4, 4), [138 * KELVIN], steps=10_000)
    assert agrees(curves, "energy", -9.709e-3, 1e-6)
    assert agrees(curves, "m2", 0.2830, 1e-4)
    assert agrees(curves, "specific_heat", 1.68, 0.01)


def test_a_processor_without_avx_gives_the_same_physics(tmp_path):
    script = (
        "from magnets import *; from yuragi.magnetism import thermal_averages as run; import numba\n"
        "assert 'avx' not in numba.core.registry.cpu_target.target_context.codegen().magic_tuple()[2]\n"
        "found = run(shells(CUBIC, 1), (8, 8, 8), [1.443e-3]); print(found.averages.m2[0, 0], found.errors.m2[0, 0])"
    )
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    ran = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | plain,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        check=True,
    )
    m2, error = map(float, ran.stdout.split())
    assert abs(m2 - 0.1432) < 4 * np.hypot(error, 2e-4)


@pytest.mark.parametrize(
    ("structure", "kind", "known"),
    [
        (CUBIC, "heisenberg", 1.44300),
        (BCC, "heisenberg", 2.054),
        (FCC, "heisenberg", 3.178),
        (SQUARE, "ising", 2.269185),
        (CUBIC, "ising", 4.51152),
        (BCC, "ising", 6.35435),
        (FCC, "ising", 9.7973),
    ],
)
def test_critical_couplings(structure, kind, known):
    result, _ = search(shells(structure, 1, kind=kind), tolerance=1.5e-3)
    assert result.temperature == pytest.approx(1e-3 * known, rel=5e-3)
    assert not result.transitions[0].first_order


def test_the_error_covers_the_scatter_between_seeds():
    found = [search(shells(CUBIC, -1), seed=seed, tolerance=4e-3, sizes=((4,) * 3, (8,) * 3))[0] for seed in range(40)]
    temperatures, errors = np.array([(own.temperature, own.error) for own in found]).T
    assert 0.65 < np.std((temperatures - temperatures.mean()) / errors, ddof=1) < 1.35  # 3σ for forty draws


def test_a_seed_gives_one_result_on_any_number_of_threads():
    def run(threads, seed):
        with use_threads(threads):
            return search(shells(CUBIC, 1, substitute={"Fe": {"Mg": 0.1}}), seed=seed, tolerance=0.02)[0].temperature

    assert run(1, 3) == run(3, 3) != run(1, 4)


def test_ordered_manganese_gives_two_transitions():
    values = {("Ni", "Ni"): (0.4896, -7.5208), ("Ni", "Mn"): (0.6562, -6.3125)}
    rows = [Coupling(pair, 1e-3 * J, shell) for pair, own in values.items() for shell, J in enumerate(own, 1)]
    result, warnings = search(from_couplings(eight_cations("Mn"), rows, convention="bond"), tolerance=3e-3)
    assert [own.temperature / KELVIN for own in result.transitions] == pytest.approx([125.7, 105.5], rel=0.012)
    assert "more than one transition" in warnings


def test_the_fcc_ising_antiferromagnet_is_of_first_order():
    result, warnings = search(shells(FCC, -1, kind="ising"))
    assert "first order" in warnings
    assert abs(result.temperature - 1.72e-3) < 2 * result.error < 0.2e-3


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (shells(SQUARE, 1), "Mermin"),
        (shells(CHAIN, 1, kind="ising"), "chains"),
        (with_spins(shells(SQUARE, 1), anisotropy=SingleIon().plus_uniaxial(-5e-4, [1, 1, 1])), "Kosterlitz"),
        (replace(with_spins(shells(CUBIC, 1), moment=2.0), field=(0, 1, 1)), "crossover"),
        (shells(CUBIC, 1, substitute={"Fe": {"Mg": 0.85}}), "did not set in"),
    ],
)
def test_the_peak_of_a_finite_lattice_is_not_quoted_as_a_transition(model, reason):
    result, warnings = search(model)
    assert result.temperature is None
    assert reason in warnings
