"""The whole study from Python, its rules for counting χ, and the models that a job hands on."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import chain, example, soft_springs

import yuragi
from yuragi import ConvergenceError, InputError
from yuragi.cdw import CdwSettings, Crystal, Dynamics, Frequencies, OrderSettings, Response, Screening, study_cdw
from yuragi.cdw import ordered as ordered_module
from yuragi.errors import collect_warnings
from yuragi.models import ElectronLattice, Mesh, Spring, Structure, Supercell
from yuragi.steps import open_scheduler

THIRD = [[1 / 3, 0, 0]]
MASSES = {"A": 30.0, "B": 50.0}


def peierls_model():
    return replace(chain(), hamiltonian=chain().hamiltonian.with_electrons(4 / 3))


def peierls(strength=3.3):
    model = peierls_model()
    return Crystal.of(model, soft_springs(model, strength), bare=True)


def layer(**changes):
    keys = {"mesh": [9, 9], "temperature": "0.1 eV", "q": [[1 / 3, 0], [0.2, 0.1]], "ordered": None, "find_tc": False}
    return example("two-h", **keys | {"mesh_check": False} | changes)


def taking(result, **changes):
    """The same job, with its models from a result."""
    return layer(**{"structure": None, "model": {"result": result}, "phonons": {"result": result}} | changes)


def test_one_call_finds_the_transition_and_the_order_and_a_sound_study_is_silent():
    crystal, mesh = peierls(), Mesh((150,))
    ordered = OrderSettings(Supercell([3, 1, 1]), random_starts=0)
    with collect_warnings() as warnings:
        study = study_cdw(crystal, CdwSettings(mesh, 0.02, q=THIRD, find_tc=True, ordered=ordered))
    assert warnings == []

    # The phonon vanishes where C + χ is singular, with both taken directly.
    def determinant(temperature):
        return np.linalg.det(
            crystal.phonons.at(THIRD)[0] + Response(crystal.model, mesh).chi(np.array(THIRD[0]), temperature)
        )

    tc = study.transition.temperature
    assert determinant(0.999 * tc).real < 0 < determinant(1.001 * tc).real
    assert study.transition.wave.longitudinal_share == pytest.approx(1)
    assert study.peaks.soft_mode.energy == pytest.approx(study.listed.phonons[0, 0])
    lowest = study.cooling.phonons[0, :, 0]
    assert np.array_equal(lowest < -1e-4, study.cooling.temperatures < 0.99 * tc)
    assert study.ordered.order.states[0].kind == "single-Q"
    assert study.ordered_spectra.gap > 0.05
    normal, distorted = study.ordered_spectra.dos_at_mu
    assert distorted < normal / 2


def test_a_coarse_mesh_is_warned_of_and_a_failure_keeps_the_tables():
    with collect_warnings() as warnings:
        study_cdw(peierls(), CdwSettings(Mesh((12,)), 0.02))
    assert len(warnings) == 1
    assert "too coarse" in warnings[0]
    with pytest.raises(ConvergenceError, match="no minimum nearby") as failure:
        study_cdw(peierls(0.5), CdwSettings(Mesh((12,)), 0.05, q=THIRD, ordered=OrderSettings(Supercell([3, 1, 1]))))
    assert failure.value.reached.listed.phonons[0, 0] < 0
    assert failure.value.reached.ordered is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mesh": None}, "mesh: this is required"),
        ({"temperatures": [0.1, -1]}, "temperatures: it must be above zero"),
        ({"q": [1 / 3, 0, 0]}, "a list of wave vectors"),
        ({"q": [[np.nan]]}, "a component is over"),
        ({"chi0_bands": [0]}, "counted from 1"),
        ({"mesh": Mesh((1,)), "find_tc": True}, "q ≠ 0"),
        ({"mesh": Mesh((10**6, 10**6))}, "of memory"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        study_cdw(peierls(), CdwSettings(**{"mesh": Mesh((6,)), "temperature": 0.5} | keys))


def test_chi_that_is_taken_out_and_put_back_gives_the_given_phonons():
    model, mesh = peierls_model(), Mesh((6,))
    given = soft_springs(model, 3.3)
    crystal = Crystal.of(model, given, bare=False, screening=Screening(0.3, mesh))
    dynamics = crystal.dynamics(mesh)
    assert dynamics.short.bare
    assert dynamics.energies(mesh, 0.3, mesh_check=False) == pytest.approx(given.energies(mesh.points), abs=1e-6)
    assert crystal.alloyed(electrons=0.3).short_range().phonons.constants == pytest.approx(dynamics.short.constants)


def test_bare_springs_are_fitted_with_chi_and_a_miss_is_warned_of():
    model, mesh = peierls_model(), Mesh((24,))
    q = np.array([[0.2, 0, 0], [0.5, 0, 0]])
    true = [Spring("AB", 9.0, 2.0, 1), Spring("AB", 6.0, 1.0, 2)]
    measured = Frequencies(q, Crystal.of(model, true, bare=True, masses=MASSES).dynamics(mesh).energies(q, 0.4), 0.4)

    def fitted(springs):
        start = [spring._replace(longitudinal=0.8 * spring.longitudinal) for spring in springs]
        return Crystal.of(model, start, bare=True, frequencies=measured, masses=MASSES).short_range(mesh).fit

    assert [spring.longitudinal for spring in fitted(true).springs] == pytest.approx([9, 6])
    with collect_warnings() as warnings:
        fitted(true[:1])
    assert "The springs miss a given frequency" in " ".join(warnings)


def test_force_constants_that_know_whether_they_are_bare_count_chi_once():
    model = peierls_model()
    unknown = soft_springs(model)
    bare, dressed = replace(unknown, bare=True), replace(unknown, bare=False)
    assert Crystal.of(model, bare).adds_chi
    assert not Crystal.of(model, dressed).adds_chi
    for phonons, keys, message in [
        (unknown, {}, "say with `bare`"),
        (bare, {"bare": False}, "χ would be lost"),
        (dressed, {"bare": True}, "counted twice"),
        (bare, {"screening": Screening(0.3, Mesh((6,)))}, "take χ out twice"),
    ]:
        with pytest.raises(InputError, match=message):
            Crystal.of(model, phonons, **keys)
    with collect_warnings() as warnings:
        Crystal.of(None, bare.with_sum_rule().on(model.structure))
        Dynamics(Response(model, Mesh((6,))), dressed).energies(THIRD, 0.5, mesh_check=False)
    assert ["no coupling to add χ" in warnings[0], "counted twice" in warnings[1]] == [True, True]


def test_bonds_that_do_not_decay_are_warned_of():
    model = peierls_model()
    families = [family._replace(radial=family.radial._replace(decays=np.zeros(2))) for family in model.bonds.families]
    steady = ElectronLattice.from_bonds(model.hamiltonian, replace(model.bonds, families=tuple(families)))
    with collect_warnings() as warnings:
        Crystal.of(steady, soft_springs(model), bare=True, check_decay=False)
        assert warnings == []
        Crystal.of(steady, soft_springs(model), bare=True)
    assert "No bond of the model has a decay" in warnings[0]


def test_force_constants_are_put_in_the_order_of_the_models_atoms():
    model = peierls_model()
    phonons = replace(soft_springs(model), bare=True)
    atoms = model.structure
    swapped = phonons.on(Structure(atoms.cell, atoms.positions[::-1], atoms.labels[::-1], atoms.elements[::-1]))
    assert Crystal.of(model, swapped).phonons.at(THIRD) == pytest.approx(phonons.at(THIRD))
    with pytest.raises(InputError, match="another order"):
        Crystal.of(replace(model, bonds=None), swapped)


def test_a_killed_study_goes_on_from_what_it_had_reached(tmp_path, monkeypatch):
    monkeypatch.setattr("yuragi.steps.checkpoint.SHORTEST_INTERVAL", 0)
    monkeypatch.setattr("yuragi.steps.checkpoint._WORK_PER_WRITE", 0)
    crystal = peierls()
    ordered = OrderSettings(Supercell([3, 1, 1]), random_starts=1)
    settings = CdwSettings(Mesh((30,)), 0.03, q=THIRD, find_tc=True, ordered=ordered, mesh_check=False)
    whole = study_cdw(crystal, settings)
    relax, started = ordered_module.Relaxer.__call__, []

    def dying_once(self, start, name=""):
        started.append(name)
        if started == ["single-Q", "random"]:
            raise KeyboardInterrupt
        return relax(self, start, name)

    monkeypatch.setattr(ordered_module.Relaxer, "__call__", dying_once)
    with pytest.raises(KeyboardInterrupt), open_scheduler(tmp_path) as scheduler:
        study_cdw(crystal, settings, scheduler=scheduler)
    monkeypatch.setattr("yuragi.cdw.soft_modes.softest", None)  # the search for Tc must not be made again
    with open_scheduler(tmp_path) as scheduler:
        resumed = study_cdw(crystal, settings, scheduler=scheduler)
    assert started == ["single-Q", "random", "random"]
    assert resumed.transition.temperature == whole.transition.temperature
    assert [state.energy for state in resumed.ordered.order.states] == [s.energy for s in whole.ordered.order.states]


def test_a_chain_gives_the_numbers_of_the_same_jobs_by_hand(tmp_path):
    later = {"temperature": "0.05 eV", "ordered": {"supercell": [3, 1, 1], "expansion": "exact", "random_starts": 0}}
    by_hand = yuragi.run(layer(**later))
    chained = yuragi.run(
        {"step": [layer() | {"name": "a"}, taking("a", **later) | {"name": "b"}]}, tmp_path, report=False
    )
    stored = str(tmp_path / "steps/a")
    by_coupling = taking(stored, **later, model=None, phonons={"result": stored, "coupling": {"result": stored}})
    for result in chained.steps["b"], yuragi.run(taking(stored, **later)), yuragi.run(by_coupling):
        assert result["listed_phonons"] == pytest.approx(by_hand["listed_phonons"], abs=1e-8)
        assert result.summary["ordered"]["energy_meV"] == pytest.approx(by_hand.summary["ordered"]["energy_meV"])
        assert set(result.product_trees) == {"structure", "electrons", "coupling", "phonons"}

    # The structure is the distorted supercell, and the other models are those of the cell.
    products = by_hand.products
    assert products.structure.xyz == pytest.approx(by_hand["atom_position"] + by_hand["atom_displacement"])
    assert len(products.phonons.masses) == len(products.electrons.structure.labels) == 3


def test_a_calibration_and_an_alloy_are_handed_on():
    first = yuragi.run(layer(calibrate="0.1 eV", alloy={"x": 0.1, "electrons": 1}))
    assert abs(first.summary["chi_scale"] - 1) > 0.05
    again = yuragi.run(taking(first))
    assert again["listed_phonons"] == pytest.approx(first["listed_phonons"], abs=1e-8)
    assert "earlier calibration" in again.summary["model"]["coupling"]
    with pytest.raises(InputError, match="no calibration"):
        yuragi.run(taking(first, ordered={"supercell": [3, 1, 1], "expansion": "exact"}))


def test_a_coupling_goes_on_other_electrons_in_the_same_orbitals():
    first = yuragi.run(layer())
    phonons = {"result": first, "coupling": {"result": first}}
    doped = first.products.electrons.with_electrons(1.2)
    expected = yuragi.run(taking(first, alloy={"x": 0.2, "electrons": 1}))["listed_phonons"]
    assert yuragi.run(taking(doped, phonons=phonons))["listed_phonons"] == pytest.approx(expected, abs=1e-8)
    wider = replace(doped, hoppings=1.1 * doped.hoppings)
    assert "differ by up to" in " ".join(yuragi.run(taking(wider, phonons=phonons)).warnings)


@pytest.mark.parametrize(
    ("phonons", "message"),
    [
        ({"result": "a", "dipoles": False}, "take no `dipoles`"),
        ({"coupling": {"result": "a", "wigner": "w"}}, "takes no `wigner`"),
        ({"force_constants": "x", "coupling": {"epmatwp": "e"}}, "needs `wigner`"),
        ({"coupling": {"result": "a"}}, "takes a coupling, which the step `a`"),
    ],
)
def test_keys_that_do_not_go_with_a_result_are_refused_before_anything_runs(phonons, message):
    springs_alone = layer(model=None, phonons={"springs": layer()["phonons"]["springs"]})
    with pytest.raises(InputError, match=f"step.b: .*{message}"):
        yuragi.run({"step": [springs_alone | {"name": "a"}, layer(phonons=phonons) | {"name": "b"}]})
