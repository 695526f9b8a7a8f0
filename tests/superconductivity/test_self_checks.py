"""What tells a user that a number is wrong. Each warning is held against the error that it stands for."""

import tomllib

import numpy as np
import pytest
from materials import FCC, LAYER, SQUARE_JOB, random_model, square

import yuragi
from yuragi.api import prepare
from yuragi.errors import ConvergenceError, InputError, collect_notes, collect_warnings
from yuragi.models import Hopping, Mesh, Structure, from_hoppings, kanamori
from yuragi.numerics import limits
from yuragi.numerics.pade import Continued
from yuragi.superconductivity import FlexSettings, find_tc, solve_flex, solve_gap, solve_rpa, spectra
from yuragi.superconductivity.refinement import finer_and_finer, meshes_for, refine


def solved(solver, model, U, shape, temperature, settings=None):
    """The state, its gaps, and all the warnings as one text."""
    with collect_warnings() as warnings:
        state = solver(model, kanamori(model, U), Mesh(shape), temperature, settings)
        pairing = solve_gap(state, 2, even=False)
    return state, pairing, " ".join(warnings)


def square_job(electrons=0.85, U=4.0, **keys):
    job = tomllib.loads(SQUARE_JOB) | {"interaction": {"U": U}} | keys
    job["model"]["electrons"] = electrons
    return job


def stacked_layers():
    structure = Structure(np.diag([1.0, 1, 2]), [[0, 0, 0]], ["A"])
    rows = [Hopping(cell, ["A:s", "A:s"], t) for cell, t in (([1, 0, 0], -1), ([1, 1, 0], 0.2), ([0, 0, 1], -0.3))]
    return from_hoppings(structure, ["A:s"], rows, expand=True, electrons=0.65)


@pytest.mark.parametrize(
    ("solver", "model", "U", "temperature", "coarse", "fine"),
    [
        (solve_rpa, square(electrons=1.5), 3.3, 0.044, (16, 16), (64, 64)),
        (solve_flex, square(electrons=0.12), 3.4, 0.03, (16, 16), (48, 48)),
        (solve_rpa, stacked_layers(), 2.4, 0.1, (32, 32, 2), (32, 32, 8)),
    ],
)
def test_a_wrong_result_is_warned_of_and_a_right_one_is_not(solver, model, U, temperature, coarse, fine):
    wrong, _, warned = solved(solver, model, U, coarse, temperature)
    right, _, silent = solved(solver, model, U, fine, temperature)
    assert abs(wrong.stoner - right.stoner) > 0.02
    assert "too coarse" in warned
    assert "mesh" not in silent


def test_the_advice_refines_only_the_direction_that_needs_it():
    assert "mesh = [48, 48, " in solved(solve_rpa, stacked_layers(), 2.0, (48, 48, 2), 0.1)[2]


def test_damping_relaxes_the_test_and_a_near_instability_tightens_it():
    bare = solved(solve_rpa, square(), 1.0, (24, 24), 0.05)[0]
    damped = solved(solve_flex, square(), 4.0, (24, 24), 0.05)[0]
    critical = solved(solve_rpa, square(), 0.99 / bare.stoner, (24, 24), 0.05)[0]
    assert damped.mesh_coarseness < 1 < bare.mesh_coarseness < critical.mesh_coarseness / 3


def test_the_coarseness_does_not_depend_on_the_unit_of_energy():
    model = random_model([0, 0, 1], seed=3)
    doubled = model.with_terms(model.cells, model.hoppings)
    first = solved(solve_flex, model, 0.8, (6, 5), 0.05)[0]
    second = solved(solve_flex, doubled, 1.6, (6, 5), 0.1)[0]
    assert second.mesh_coarseness == pytest.approx(first.mesh_coarseness, rel=1e-3)
    assert first.mesh_coarseness > 0.01


def test_interpolation_between_points_is_exact_for_short_hoppings():
    structure = Structure(FCC, [[0, 0, 0]], ["A"])
    model = from_hoppings(structure, ["A:s"], [Hopping([1, 0, 0], ["A:s", "A:s"], -1)], expand=True)
    mesh = Mesh.conventional(structure, (3, 3, 3))
    shifts = mesh.neighbour_steps(structure, model.cells) / 2
    assert len(shifts) == 3
    for shift, values in zip(shifts, mesh.interpolated(structure, model.hamiltonian(mesh.points), shifts), strict=True):
        assert np.allclose(values, model.hamiltonian(mesh.points + shift))


def test_every_point_of_a_sweep_tests_its_mesh():
    job = square_job(U=1.0, method="rpa", mesh=[16, 16], sweep=[{"temperature": ["0.5 eV", "0.02 eV"]}])
    result = yuragi.run(job)
    assert [point["convergence"]["mesh_coarseness"] > 1 for point in result.summary["points"]] == [False, True]
    assert "too coarse for 232.1 K" in " ".join(result.warnings)


def test_tc_carries_the_warnings_of_its_own_solution():
    model = square()
    with collect_warnings() as warnings:
        transition = find_tc(solve_rpa(model, kanamori(model, 1), Mesh((12, 12)), 0.4), lowest=0.05)
    assert transition.bound == pytest.approx(0.05)
    assert ["too coarse for 580.2 K" in warning for warning in warnings] == [True]


def test_only_a_false_instability_blames_the_mesh():
    with pytest.raises(InputError, match="may be the cause"):
        solved(solve_rpa, square(electrons=1.5), 3.3, (8, 8), 0.044)
    with pytest.raises(InputError, match="ordered state") as refusal:
        solved(solve_rpa, square(electrons=1.0), 3.0, (32, 32), 0.1)
    assert "mesh" not in str(refusal.value)


def test_a_failure_on_a_coarse_mesh_blames_it():
    with pytest.raises(ConvergenceError, match="may be the cause"):
        solved(solve_flex, square(electrons=0.12), 3.4, (8, 8), 0.01, FlexSettings(max_iterations=3))


def test_refinement_passes_over_false_instabilities():
    model = square(electrons=1.0)

    def solve(mesh, settings, last):
        state = solve_rpa(model, kanamori(model, 0.95), mesh, 0.04, settings)
        return state.stoner, state, state

    refined = refine(model, FlexSettings(hartree_fock="none"), solve, 0.01)
    assert np.isnan(refined.trials[0].value)
    assert refined.answer.stoner == pytest.approx(solve(Mesh((128, 128)), None, None)[0], abs=0.01)


def test_the_automatic_mesh_refuses_a_true_instability():
    with pytest.raises(InputError, match="ordered state"):
        yuragi.run(square_job(1.0, 2.0, method="rpa", mesh="auto", temperature="0.03 eV"))


def test_the_first_mesh_follows_the_temperature_and_the_last_the_memory():
    model = square()
    hot, cold, damped = (meshes_for(model, *case)[0].size for case in ((0.3, "rpa"), (0.003, "rpa"), (0.003, "flex")))
    assert hot == next(finer_and_finer(model)).size < damped < cold
    sides = [mesh.shape[0] for mesh in meshes_for(model, 3e-3, "rpa", lambda mesh: mesh.size <= 100**2)]
    assert sides == [48, 72, 96]


def test_an_odd_frequency_order_is_named_so():
    """Spin fluctuations that hardly depend on q pair electrons on one site, which a triplet can only do oddly."""
    job = square_job(1.0, 3.8, method="rpa", mesh=[8, 8], temperature="1 eV")
    job["model"]["hoppings"][0]["t"] = -0.01
    result = yuragi.run(job)
    assert result.summary["order"] == "triplet A1g (odd in frequency)"
    assert result.summary["leading_frequency_parity"] == "odd"
    assert "is odd in frequency" in " ".join(result.warnings)


def test_degenerate_gaps_are_warned_of():
    """With no U' or J, a pair may be made of either of two equal layers: that is even or odd under their exchange."""
    structure = Structure(np.diag([1.0, 1, 10]), [[0, 0, 0.1], [0, 0, -0.1]], ["A1", "A2"])
    model = from_hoppings(
        structure, ["A1:s", "A2:s"], [Hopping([1, 0], ["A1:s", "A1:s"], -1)], expand=True, electrons=1.7
    )
    assert "nearly degenerate" in solved(solve_flex, model, 4, (12, 12), 0.2)[2]
    assert solved(solve_flex, square(), 4, (12, 12), 0.2)[2] == ""


@pytest.mark.parametrize(
    ("settings", "words"), [(FlexSettings(omega_max=1), "flex.omega_max"), (FlexSettings(tolerance=1e-2), "tolerance")]
)
def test_a_poor_basis_is_warned_of_in_rpa_too(settings, words):
    assert words in solved(solve_rpa, square(), 1.5, (16, 16), 0.2, settings)[2]


@pytest.mark.parametrize(
    ("U", "choice", "said"), [(0.1, "full", "note"), (0.8, "full", "warning"), (0.8, "none", None)]
)
def test_the_hartree_fock_shift_is_noted_and_a_new_fermi_surface_warned_of(U, choice, said):
    rows = [Hopping([1, 0], [orbital] * 2, -0.5) for orbital in ("A:dxy", "A:dz2")]
    rows.append(Hopping([0, 0], ["A:dz2"] * 2, -0.6))
    model = from_hoppings(LAYER, ["A:dxy", "A:dz2"], rows, expand=True, electrons=2.0)
    with collect_notes() as notes:
        warnings = solved(solve_flex, model, U, (8, 8), 0.2, FlexSettings(hartree_fock=choice))[2]
    assert ("Hartree-Fock term" in notes, "Hartree-Fock term" in warnings) == (said == "note", said == "warning")


def test_spectra_are_vetted():
    state = solved(solve_flex, square(), 4, (12, 12), 0.1)[0]
    with collect_warnings() as warnings:
        spectra.spectral_function(state, np.array([[0.4, 0.1, 0]]), np.linspace(-1, 1, 41), 0.05)
        spectra.interacting_fermi_surface(state)
        assert not warnings
        spectra._vetted("A", Continued(np.array([1.0, -0.2]), np.array([0.3, 0.0])))
    assert "differ by 25%" in warnings[0]
    assert "wrong sign" in warnings[1]


def test_work_that_cannot_fit_is_refused_and_long_work_announced(monkeypatch):
    model = square()
    with pytest.raises(InputError, match="memory"):
        solve_flex(model, kanamori(model, 4), Mesh((10**20, 10**20)), 0.1)
    monkeypatch.setattr(limits, "memory_limit", lambda: 10**9)
    plain = prepare(square_job(mesh=[300, 300]))[0]
    with pytest.raises(InputError, match="mesh: a mesh of 300 × 300"):
        prepare(square_job(mesh=[300, 300], gap={"count": 30}))
    assert prepare(square_job(mesh=[300, 300], find_tc=True))[0].expected_seconds > 3 * plain.expected_seconds
    monkeypatch.setattr(limits, "memory_limit", lambda: 10**15)
    assert "takes hours" in prepare(square_job(mesh=[30000, 30000]))[0].warnings[0]


def refined_from(values):
    """Refinement over meshes that give these pairs of a number and whether it is ln Tc. The basis changes nothing."""
    model = square()
    state = solve_rpa(model, kanamori(model, 1), Mesh((12, 12)), 0.5)
    meshes = [Mesh((side + 1,)) for side in range(len(values))]

    def solve(mesh, settings, last):
        value, is_log_tc = values[mesh.size - 1]
        return value, state, is_log_tc

    return refine(model, FlexSettings(), solve, 0.03, meshes, has_tc=bool)


def test_a_tc_on_the_last_two_meshes_alone_is_given_with_a_warning():
    with pytest.warns(yuragi.YuragiWarning, match="last two meshes"):
        refined = refined_from([(np.nan, False), (3.23, True), (3.21, True)])
    assert refined.mesh_error == pytest.approx(0.02)


def test_an_eigenvalue_is_never_compared_with_a_tc():
    with pytest.raises(ConvergenceError, match=r"0\.99 on 2 .* Tc = 2\.718 K on 3"):
        refined_from([(0.99, False), (0.99, False), (1.0, True)])


def test_a_refinement_that_fails_keeps_its_trials(monkeypatch):
    monkeypatch.setattr("yuragi.superconductivity.refinement._MOST_POINTS", 24**2)
    job = square_job(0.6, 1.5, method="rpa", mesh="auto", temperature="0.1 eV", find_tc=True, tolerance=1e-4)
    with pytest.raises(ConvergenceError) as failure:
        yuragi.run(job | {"tc": {"lowest": "0.02 eV"}})
    coarse, _, fine = failure.value.reached.summary["not_converged"]["trials"]
    assert coarse["tc_K"] > 232 and coarse["eigenvalue"] is None  # a false Tc, of the mesh's making
    assert fine["eigenvalue"] < 0.1 and fine["tc_K"] is None
    assert "trials.2.eigenvalue" in failure.value.reached.report()


def test_a_temperature_too_low_for_the_last_mesh_is_named_at_the_start():
    with pytest.warns(yuragi.YuragiWarning, match="unlikely to settle"):
        meshes_for(square(), 1e-5)
    with collect_warnings() as warnings:
        meshes_for(square(), 1e-3, "rpa")
    assert not warnings
