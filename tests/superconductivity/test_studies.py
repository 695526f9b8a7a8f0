from dataclasses import replace

import jobs
import numpy as np
import pytest
from materials import CRYSTALS, random_model, square, symmetric_model

import yuragi
from yuragi import examples
from yuragi.models import Mesh, kanamori
from yuragi.models.changes import inequivalent_hoppings, with_hoppings
from yuragi.superconductivity import (
    FlexSettings,
    eigenvalue_derivatives,
    find_tc,
    solve_flex,
    solve_gap,
    solve_rpa,
    spectra,
)


@pytest.mark.parametrize(
    ("name", "solver", "channel", "conventions"),
    [
        (None, solve_flex, "singlet", {"particle_particle": True}),
        (None, solve_flex, "triplet", {"second_order": "takimoto", "hartree_fock": "change"}),
        (None, solve_rpa, "triplet", {"hartree_fock": "none"}),
        ("t2g layer", solve_flex, "singlet", {}),
        ("trigonal prism", solve_flex, "triplet", {"second_order": "twice"}),
        ("d-p layer", solve_flex, "singlet", {}),
    ],
)
def test_derivatives_match_finite_differences(name, solver, channel, conventions):
    model = symmetric_model(name, seed=1) if name else random_model([0, 0, 1], seed=1)
    mesh, settings = Mesh(CRYSTALS[name][3] if name else (4, 3)), FlexSettings(tolerance=1e-10, **conventions)
    interaction = kanamori(model, {"Cu": 2} if name == "d-p layer" else 0.8, 0.12)

    def solved(model):
        state = solver(model, interaction, mesh, 0.15, settings)
        return state, getattr(solve_gap(state, 1, even=False), channel)[0]

    state, gap = solved(model)
    derivatives = eigenvalue_derivatives(state, gap)
    for hopping, part, slope in derivatives[:2] + derivatives[2::7][:2]:
        step = 1e-4 * (1 if part == "real" else 1j)
        moved = [
            with_hoppings(model, state.lattice.symmetry, [hopping._replace(t=hopping.t + s)]) for s in (step, -step)
        ]
        difference = (solved(moved[0])[1].eigenvalue - solved(moved[1])[1].eigenvalue) / 2e-4
        assert slope == pytest.approx(difference, abs=2e-4 * abs(derivatives[0].slope))  # the field's size, squared


@pytest.mark.parametrize("name", CRYSTALS)
def test_the_inequivalent_hoppings_rebuild_the_model(name):
    model = symmetric_model(name)
    symmetry = yuragi.models.find_symmetry(model)
    rows = [parameter.hopping for parameter in inequivalent_hoppings(model, symmetry)]
    rebuilt = with_hoppings(replace(model, hoppings=0 * model.hoppings), symmetry, rows)
    assert np.allclose(rebuilt.hamiltonian([0.1, 0.27, 0.4]), model.hamiltonian([0.1, 0.27, 0.4]))
    assert len(rows) < np.count_nonzero(model.hoppings) / 2


@pytest.mark.parametrize("start", ["0.02 eV", "60 K"])
def test_tc_of_the_mercury_cuprate_from_above_and_below(start):
    job = jobs.two_orbital() | {"flex": {"second_order": "takimoto"}}
    summary = yuragi.run(job | {"temperature": start, "find_tc": True}).summary
    assert summary["tc_K"] == pytest.approx(88, abs=1)
    assert (summary["order"], summary["tc_upper_bound_K"]) == ("singlet B1g", None)
    assert len(summary["cooling"]) <= 6
    there = yuragi.run(job | {"temperature": f"{summary['tc_K']} K"}).summary
    assert there["singlet"]["eigenvalue"] == pytest.approx(1, abs=summary["tc_error_K"] / 88)


def test_no_tc_is_a_bound_and_says_why():
    model = square()
    weak = find_tc(solve_flex(model, kanamori(model, 1.5), Mesh((12, 12)), 0.2))
    assert (weak.tc, weak.bound) == (None, weak.samples[-1].temperature)
    assert "this mesh supports" in weak.reason
    assert weak.samples[-1].eigenvalue < 1
    assert find_tc(weak.state.at(0.2), lowest=0.15).bound == pytest.approx(0.15)


def test_the_automatic_mesh_meets_its_tolerance(job):
    job |= {"temperature": "0.05 eV"}
    refined = yuragi.run(job | {"mesh": "auto", "tolerance": 2e-3})
    exact = yuragi.run(job | {"mesh": [128, 128], "flex": {"tolerance": 1e-7}}).summary["singlet"]["eigenvalue"]
    assert abs(refined.summary["singlet"]["eigenvalue"] - exact) < refined.summary["eigenvalue_error"] < 2e-3
    assert "Refinement" in refined.report()


def test_the_automatic_mesh_settles_tc():
    summary = yuragi.run(
        jobs.two_orbital() | {"mesh": "auto", "find_tc": True, "flex": {"second_order": "takimoto"}}
    ).summary
    assert summary["tc_K"] == pytest.approx(88, abs=1)
    assert summary["tc_error_K"] < summary["tc_total_error_K"] < 1


def shape(job, **changes):
    bands = {
        "task": "bands",
        "mesh": [2, 2],
        "model": job["model"] | {"changes": changes},
        "structure": job.get("structure"),
    }
    return yuragi.run(bands).summary["model"]


def test_named_changes_move_one_thing_each(tmp_path):
    examples.copy("la214", tmp_path)
    for job in jobs.two_orbital("La"), {"model": {"wannier90": tmp_path / "cuprates/la2"}}:
        before = shape(job)
        for key, name, value, kept in (
            ("r", "r", 0.1, "t1_eV"),
            ("W", "W_eV", 5, "r"),
            ("delta_E", "delta_E_eV", 2, "W_eV"),
        ):
            after = shape(job, **{key: value})
            assert (after[name], after[kept], after["point_group"]) == (
                pytest.approx(value),
                pytest.approx(before[kept]),
                "D4h",
            )
        assert shape(job, shift={"Cu:dz2": -0.5})["delta_E_eV"] == pytest.approx(before["delta_E_eV"] + 0.5)
    assert [before[key] for key in ("delta_E_eV", "r", "W_eV")] == pytest.approx([0.945, 0.363, 4.08], abs=5e-3)


def test_warping_a_plain_square_lattice(job):
    warped = shape(job, r=0.4)
    assert [warped[f"t{i}_eV"] for i in (1, 2, 3)] == pytest.approx([-1, 0.2, -0.2])


def test_a_change_of_one_parameter_is_attributed_to_it_alone():
    job = jobs.two_orbital("La") | {"mesh": [12, 12], "temperature": "0.04 eV", "derivatives": True}
    result = yuragi.run(job | {"compare": {"model": job["model"] | {"changes": {"delta_E": 1.3}}}})
    comparison = result.summary["comparison"]
    assert comparison["change"] > 0.02
    assert comparison["parts"] == pytest.approx(
        {"delta_E": comparison["change"], "r": 0, "W": 0, "remainder": 0}, abs=1e-4
    )
    assert "What raises λ" in result.report()


def test_spectra_of_free_electrons_have_their_poles_on_the_bands():
    model, k, energies = random_model([0, 1]), np.array([[0.1, 0.3, 0], [0.4, 0, 0]]), np.linspace(-2, 2, 41)
    state = solve_flex(model, kanamori(model, 0), Mesh((6, 6)), 0.05)
    poles = model.energies(k)[..., None] - state.mu
    expected = (0.1 / np.pi / ((energies - poles) ** 2 + 0.01)).sum(axis=1)
    assert np.allclose(spectra.spectral_function(state, k, energies, 0.1).value, expected, atol=1e-6)
    assert np.allclose(spectra.quasiparticle_weight(state, k)[1].value, 1)


def test_continued_spectra_give_back_the_imaginary_axis():
    model, mesh, temperature = square(0.2), Mesh((24, 24)), 0.05
    state = solve_flex(model, kanamori(model, 4), mesh, temperature, FlexSettings(tolerance=1e-8))
    energies, step = np.linspace(-30, 30, 6000, retstep=True)
    point, corner = 11 * 24 + 2, 12 * 24 + 12
    a = spectra.spectral_function(state, mesh.points[[point]], energies, 1e-6).value[0]
    assert a.sum() * step == pytest.approx(1, abs=0.01)
    assert np.sum(a / (1j * np.pi * temperature - energies)) * step == pytest.approx(
        state.green()[point, 0, 0, 0], rel=0.01
    )
    chi = spectra.spin_spectrum(state, mesh.points[[corner]], energies, 1e-6).value[0]
    assert np.sum(chi / energies) * step / np.pi == pytest.approx(
        state.spin_susceptibility()[corner, 0, 0].real, rel=0.02
    )
    surface = spectra.interacting_fermi_surface(state)
    assert np.abs(spectra.quasiparticle_weight(state, surface.k)[0]).max() < 0.02
    assert 0 < surface.z.value.min() <= surface.z.value.max() < 1


def test_the_spectra_reach_the_report(job):
    assert "Quasiparticle weight" in yuragi.run(job | {"spectra": {"points": 21}}).report()


def test_madelung_potentials_of_a_cuprate():
    a, c = 3.78, 13.2
    places = [("Cu", 0, 0, 0), ("O", a / 2, 0, 0), ("O", 0, a / 2, 0), ("O", 0, 0, 2.42), ("O", 0, 0, -2.42)]
    places += [("La", a / 2, a / 2, 1.85), ("La", a / 2, a / 2, -1.85)]
    structure = {
        "cell": (1 - 2 * np.eye(3)) * [a, a, c] / 2,
        "sites": [{"element": name, "xyz": xyz} for name, *xyz in places],
    }
    job = {"task": "madelung", "structure": structure, "charges": {"Cu": 2, "O": -2, "La": 3}}
    result = yuragi.run(job)
    assert (result.summary["potentials_V"]["Cu"], result.summary["delta_V_A_V"]) == pytest.approx(
        (-28.606, -0.664), abs=1e-3
    )
    assert "Site potentials" in result.report()
    with pytest.raises(yuragi.InputError, match=r"charged: it holds \+1 e"):
        yuragi.run(job, changes={"charges.O3": -1})
