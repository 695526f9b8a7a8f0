"""What tells the user of a density wave that a number is wrong, from Python and in a job."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import chain, example, soft_springs

import yuragi
from yuragi import InputError, api
from yuragi.cdw import (
    Distortion,
    Dynamics,
    Response,
    bare_everywhere,
    calibrated,
    chi_everywhere,
    find_order,
    find_tc,
    unscreened,
)
from yuragi.cdw.ordered import Relaxer
from yuragi.cdw.ordered_checks import _check_minimum
from yuragi.errors import collect_warnings
from yuragi.models import Mesh, Supercell

THIRD = np.array([1 / 3, 0, 0])


def peierls(points, electrons=4 / 3, strength=3.3):
    """A chain that orders at 2kF, which is a third of the zone for 4/3 electrons."""
    model = replace(chain(), hamiltonian=chain().hamiltonian.with_electrons(electrons))
    return Dynamics(Response(model, Mesh((points,))), soft_springs(model, strength))


def said(function, *arguments, **keys):
    with collect_warnings() as warnings:
        function(*arguments, **keys)
    return " ".join(warnings)


def layer(**changes):
    return example("two-h", **{"mesh": [18, 18], "temperature": "400 K", "ordered": None, "find_tc": False} | changes)


@pytest.mark.parametrize(
    "call",
    [
        lambda dynamics: dynamics.response.chi(THIRD, 0.02),
        lambda dynamics: dynamics.response.bare(THIRD, 0.02),
        lambda dynamics: chi_everywhere(dynamics.response, 0.02, Mesh((3,))),
        lambda dynamics: bare_everywhere(dynamics.response, 0.02),
        lambda dynamics: dynamics.energies(THIRD, 0.02),
        lambda dynamics: find_tc(dynamics, THIRD, 0.1),
        lambda dynamics: find_tc(dynamics, THIRD, 0.1, mesh_check=False),
        lambda dynamics: calibrated(dynamics, THIRD, 0.04),
        lambda dynamics: find_order(Distortion(dynamics, Supercell([3, 1, 1]), 0.02), 0),
    ],
)
def test_every_solver_warns_of_a_coarse_mesh_and_not_of_a_fine_one(call):
    assert "too coarse" in said(call, peierls(12))
    assert said(call, peierls(150)) == ""


def test_a_scan_is_warned_once_and_a_dft_runs_mesh_never():
    dynamics = peierls(12)
    with collect_warnings() as warnings:
        dynamics.energies(Mesh((12,)).points, 0.02)
    assert len(warnings) == 1
    assert said(unscreened, dynamics.short, dynamics.response.model, Mesh((12,)), 0.02) == ""


def test_wave_vectors_that_miss_the_softest_phonon():
    dynamics = peierls(240)
    for q in Mesh((8,)), Mesh((20,)), np.array([0.36, 0, 0]):
        assert "miss the softest phonon" in said(find_tc, dynamics, q, 0.1)
    assert said(find_tc, dynamics, dynamics.response.mesh, 0.1) == ""


def test_an_order_that_only_warm_electrons_drive_is_found_from_a_cold_start():
    # In this insulator, only electrons that are excited across the gap answer a long wave.
    dynamics = peierls(48, electrons=2)
    q = np.array([0.05, 0, 0])
    warm = calibrated(dynamics, q, 0.3, mesh_check=False)
    assert warm.energies(q, 0.01).min() > 0
    assert find_tc(warm, q, 0.01).temperature == pytest.approx(0.3, rel=1e-4)


def test_phonons_that_the_springs_leave_unstable_are_said():
    springs = [*layer()["phonons"]["springs"][:2], {"pair": ["Se", "Se"], "distance": 3.36, "longitudinal": -5.0}]
    job = layer(mesh=[12, 12], q=[[1 / 3, 0]], find_tc=True, phonons={"bare": True, "springs": springs})
    warnings = " ".join(yuragi.run(job).warnings)
    assert "by the force constants themselves" in warnings
    assert "optical phonon at q = 0 is unstable" in warnings


def test_a_job_checks_its_coldest_temperature_and_a_mesh_that_it_was_told_not_to_refine():
    job = layer(mesh=[24, 24], q=[[1 / 3, 0]], temperature="1500 K")
    sound = yuragi.run(job)
    assert (sound.warnings, sound.summary["phonon_error_meV"] < 0.05) == ([], True)
    assert "at 50 K" in yuragi.run(job | {"temperatures": ["50 K"]}).warnings[0]
    assert "no finer mesh was tried" in yuragi.run(job | {"temperature": "50 K", "mesh_check": False}).warnings[0]


def test_a_supercell_that_cannot_hold_the_wave():
    distortion = Distortion(peierls(120), Supercell([2, 1, 1]), 0.02)
    assert "does not hold q = [0.3333, 0.0, 0.0]" in said(find_order, distortion, 0, q=THIRD[None])


def test_a_saddle_and_a_lucky_start_are_said():
    distortion = Distortion(peierls(120), Supercell([3, 1, 1]), 0.02)
    order = find_order(distortion, 0)
    saddle = Relaxer(distortion)(np.zeros(distortion.shape), "single-Q")
    assert "is no minimum" in said(_check_minimum, replace(order, states=[saddle]), 0)
    lucky = order.states[0]._replace(start="random")
    assert "Only one random start" in said(_check_minimum, replace(order, states=[lucky, saddle]), 0)


def test_the_results_do_not_depend_on_the_cell_or_the_order_of_the_sites():
    job = layer(q=[[1 / 3, 0, 0]], temperature="900 K")
    change = np.array([[1, 0, 0], [3, 1, 0], [0, 0, 1]])  # the new vectors as rows
    inverse = np.linalg.inv(change)
    sites = [site | {"position": site["position"] @ inverse} for site in reversed(job["structure"]["sites"])]
    hoppings = [row | {"R": np.rint(row["R"] @ inverse).astype(int)} for row in job["model"]["hoppings"]]
    skew = {
        "structure": {"cell": change @ job["structure"]["cell"], "sites": sites},
        "model.hoppings": hoppings,
        "q": np.array(job["q"]) @ change.T + [0, 1, 0],
    }
    first, second = yuragi.run(job).summary, yuragi.run(job, changes=skew).summary
    assert second["phonons_meV"][0] == pytest.approx(first["phonons_meV"][0], abs=1e-6)
    for key in "longitudinal_share", "amplitudes":
        assert second["mode_chi_peak"][key] == pytest.approx(first["mode_chi_peak"][key], abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"mesh": [10**6, 10**6]}, "mesh"),
        ({"temperature": "1e-7 K"}, "temperature"),
        ({"ordered": {"supercell": [3, 3, 1000]}}, "ordered"),
        ({"phonons.screening.mesh": [10**6, 10**6]}, "screening.mesh"),
    ],
)
def test_a_job_that_cannot_fit_is_refused_before_it_starts(changes, key):
    with pytest.raises(InputError, match=f"{key}: .* of memory"):
        api.prepare(layer(), changes)


def test_hours_are_announced_and_a_huge_mesh_of_q_is_refused_from_python():
    job = layer(mesh=[200, 200], q=np.random.default_rng(0).random((20000, 2)).tolist(), find_tc=True)
    assert "takes hours" in api.prepare(job, {})[0].warnings[0]
    with pytest.raises(InputError, match="every q of"):
        chi_everywhere(Response(chain(), Mesh((24,))), 0.05, Mesh((10**6, 10**6)))
