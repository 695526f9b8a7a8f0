"""`solve_superconductivity` gives what the job gives, and the job hands its models on."""

from dataclasses import replace

import numpy as np
import pytest
from materials import square

import yuragi
from yuragi.errors import collect_warnings
from yuragi.formats.wannier90 import write_wannier90
from yuragi.models import Mesh, find_symmetry, kanamori
from yuragi.superconductivity import (
    FlexSettings,
    OtherModel,
    SpectraSettings,
    TcSearch,
    solve_gap,
    solve_rpa,
    solve_superconductivity,
)
from yuragi.units import KELVIN

MESH = Mesh((8, 8))
RPA = {"task": "superconductivity", "method": "rpa", "mesh": [8, 8], "temperature": "0.3 eV", "gap": {"count": 1}}


def noisy_square():
    """Its two nearest hoppings differ by 2 meV."""
    return square(0.2).with_terms(np.array([[1, 0, 0]]), np.full((1, 1, 1), 4e-3))


def test_python_gets_the_numbers_labels_and_warnings_of_the_job():
    model = noisy_square()
    other = square(0.3)
    keys = {"temperature": "0.1 eV", "mesh": [8, 8], "magnetic_threshold": 0.5, "symmetry": {"tolerance": "5 meV"}}
    keys |= {"find_tc": True, "tc": {"lowest": "0.05 eV"}, "derivatives": True, "spectra": {"points": 5}}
    models = {"model": model, "interaction": {"U": 4.0}, "compare": {"model": other}}
    job = yuragi.run({"task": "superconductivity"} | keys | models)
    with collect_warnings() as warnings:
        result = solve_superconductivity(
            model,
            kanamori(model, 4),
            MESH,
            0.1,
            symmetry=find_symmetry(model, 5e-3),
            tc=TcSearch(lowest=0.05),
            magnetic_threshold=0.5,
            derivatives=True,
            spectra=SpectraSettings(points=5),
            compare=OtherModel(other, kanamori(other, 4)),
        )
    summary = job.summary
    assert result.order == summary["order"] == "magnetic"
    assert (result.tc, result.tc_total_error, result.eigenvalue_error) == (None, None, None)
    assert result.transition.bound / KELVIN == summary["tc_upper_bound_K"]
    assert result.derivatives[0].slope == summary["derivatives"][0]["slope_per_eV"]
    assert result.comparison.remainder == summary["comparison"]["parts"]["remainder"]
    assert np.array_equal(result.spectra.spectral_function.value, job["spectral_function"])
    assert warnings == job.warnings
    for words in "Hoppings were changed", "too coarse", "In one model of the comparison":
        assert words in " ".join(warnings)


@pytest.mark.parametrize(
    ("U", "electrons", "threshold", "order"),
    [
        (1.5, 0.85, 0.99, "normal"),
        (1.5, 0.85, 0.3, "magnetic"),
        (-1.5, 1.0, 0.3, "charge"),
        (-3, 0.6, 0.99, "singlet A1g"),
    ],
)
def test_the_order_is_named(U, electrons, threshold, order):
    model = square(electrons=electrons)
    result = solve_superconductivity(model, kanamori(model, U), MESH, 0.2, method="rpa", magnetic_threshold=threshold)
    assert result.order == order


def test_the_peak_of_the_stoner_factor_is_given_nearest_to_gamma():
    model = square(electrons=1.0)
    result = solve_superconductivity(model, kanamori(model, 1), MESH, 0.2, method="rpa")
    assert str(result.stoner_q.tolist()) == "[0.5, 0.5, 0.0]"


def test_a_comparison_equals_two_solutions_and_says_when_it_follows_another_gap():
    def leading(model):
        return solve_gap(solve_rpa(model, kanamori(model, 1.5), MESH, 0.15)).leading

    def compared(model, other, U):
        compare = OtherModel(other, kanamori(other, U))
        return solve_superconductivity(
            model, kanamori(model, 1.5), MESH, 0.15, method="rpa", compare=compare
        ).comparison

    model, warped = square(0.1), square(0.2)
    comparison = compared(model, warped, 1.5)
    assert comparison.gap == leading(warped).symmetry == "singlet B1g"
    assert comparison.eigenvalue == pytest.approx(leading(warped).eigenvalue, rel=1e-6)
    change = leading(warped).eigenvalue - leading(model).eigenvalue
    assert comparison.parts == pytest.approx({"r": change, "W": 0}, abs=1e-6)
    with pytest.warns(yuragi.YuragiWarning, match="B1g is not among the leading gaps"):
        compared(model, warped, 0)


@pytest.mark.parametrize(
    ("arguments", "refusal"),
    [
        ({"mesh": "fine"}, "Give one like Mesh"),
        ({"mesh": Mesh((10**4, 10**4))}, "memory"),
        ({"mesh": "auto", "temperature": 0}, "above zero"),
        ({"mesh": "auto", "model": replace(square(), electrons=None)}, "no filling"),
        ({"method": "RPA"}, "Did you mean `rpa`"),
        ({"tolerance": 0.01}, 'belongs with the mesh "auto"'),
        ({"tc": True}, r"Give TcSearch\(\)"),
        ({"gap_count": 0}, "at least 1"),
        ({"magnetic_threshold": 1}, "between 0 and 1"),
        ({"derivatives": True, "settings": FlexSettings(subtract_static=True)}, "conserving"),
    ],
)
def test_bad_arguments_are_refused(arguments, refusal):
    sound = {"model": square(), "interaction": kanamori(square(), 4), "mesh": MESH, "temperature": 0.2}
    with pytest.raises(yuragi.InputError, match=refusal):
        solve_superconductivity(**sound | arguments)


def test_a_later_step_gets_the_models_that_were_solved(tmp_path):
    write_wannier90(noisy_square(), tmp_path / "noisy")
    read = {"wannier90": str(tmp_path / "noisy"), "electrons": 0.85, "changes": {"r": 0.3}}
    tables = {"model": read, "interaction": {"U": 1.0}}
    # The first mesh keeps less symmetry than the model has, which is not handed on.
    first = RPA | tables | {"name": "first", "mesh": [8, 6]}
    second = RPA | {"name": "second", "model": {"result": "first"}, "interaction": {"result": "first"}}
    in_chain = yuragi.run({"step": [first, second]}, tmp_path / "out", report=False).summary["steps"]["second"]
    folder = {"result": str(tmp_path / "out/steps/first")}
    from_folder = yuragi.run(RPA | {"structure": folder, "model": folder, "interaction": folder}).summary
    by_hand = yuragi.run(RPA | tables).summary
    for summary in in_chain, from_folder:
        assert summary["model"]["point_group"] == "D4h"
        assert summary["model"]["r"] == pytest.approx(0.3)
        assert (summary["mu_eV"], summary["stoner"]) == pytest.approx((by_hand["mu_eV"], by_hand["stoner"]), rel=1e-9)
        assert summary["singlet"]["eigenvalue"] == pytest.approx(by_hand["singlet"]["eigenvalue"], rel=1e-9)


def test_a_model_without_a_lattice_gives_no_structure(tmp_path):
    write_wannier90(square(), tmp_path / "bare")
    (tmp_path / "bare.win").unlink()
    (tmp_path / "bare_centres.xyz").unlink()
    model = {"wannier90": str(tmp_path / "bare"), "orbitals": ["A:s"], "electrons": 0.85}
    result = yuragi.run(RPA | {"model": model, "interaction": {"U": 1.0}})
    assert set(result.product_trees) == {"electrons", "interaction"}


@pytest.mark.parametrize("filling", [0.7, None])
def test_the_compared_model_may_be_a_result_and_keeps_its_own_filling(job, filling):
    job |= RPA | {"interaction": {"U": 1.0}}
    other = job["model"] | {"electrons": filling, "changes": {"r": 0.3}}
    bands = {"name": "other", "task": "bands", "mesh": [2, 2], "structure": job["structure"], "model": other}
    comparing = job | {"name": "pairing", "compare": {"model": {"result": "other"}}}
    in_chain = yuragi.run({"step": [bands, comparing]}).summary["steps"]["pairing"]
    assert in_chain["comparison"] == yuragi.run(job | {"compare": {"model": other}}).summary["comparison"]
    assert (abs(in_chain["comparison"]["parts"]["remainder"]) > 1e-6) == (filling is not None)
