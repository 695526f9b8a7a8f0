"""Couplings from Python, and their way to a later step."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from chains import J1, J2, alone
from magnets import CUBIC, SQUARE, warnings_of

import yuragi
from yuragi import InputError
from yuragi.first_principles import Espresso
from yuragi.first_principles.engine import Densities, Run
from yuragi.formats import write_wannier90
from yuragi.magnetism import Configuration, dipolar_anisotropy, fit_exchange, force_theorem, mean_field
from yuragi.models import Hopping, Mesh, Structure, Supercell, from_hoppings
from yuragi.models.structure import MARKER
from yuragi.steps import open_scheduler
from yuragi.units import DIPOLAR, KELVIN
from yuragi.workflows import anisotropy_from_atoms, exchange_from_atoms, rkky_order

NIO = Structure(2.1 * (1 - np.eye(3)), [[0, 0, 0], [0.5, 0.5, 0.5]], ["Ni", "O"])
ALONG_111 = [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
ALONG_001 = [[0, 0, 1], [1, -1, 0], [1, 1, -1]]
ENERGIES = [
    Configuration("FM", NIO, [1, 1], 0.150, ALONG_111),
    Configuration("AF2", NIO, [1, -1], 0.0, ALONG_111),
    Configuration("AF1", NIO, [1, -1], 0.166, Supercell(ALONG_001)),
]
CUBE = {"cell": CUBIC.cell.tolist(), "sites": [{"element": "Fe", "position": [0, 0, 0]}]}


def order_of(result):
    return {"task": "magnetic-order", "methods": ["mean-field"], "spins": {"result": result}}


def test_from_energies_to_tc():
    fit = fit_exchange(ENERGIES, 2, magnetic=["Ni"], energy_error=1e-4)
    assert [(J.name, 1e3 * J.J, J.distance) for J in fit.couplings] == [
        ("J1(Ni-Ni)", pytest.approx(J1), pytest.approx(4.2 / 2**0.5)),
        ("J2(Ni-Ni)", pytest.approx(J2), pytest.approx(4.2)),
    ]
    spins, warnings = warnings_of(fit.spin_model)
    assert 1e3 * mean_field(spins).temperature == pytest.approx(-6 * J2 / 3)  # J1 cancels in order of type II
    assert not warnings


def test_computed_moments_lose_the_induced_ones():
    computed = [
        state._replace(spins=[size, 0.2, size * state.spins[1], -0.2], has_computed_moments=True)
        for state, size in zip(ENERGIES, (1.8, 1.6, 1.2), strict=True)
    ]
    fit, warnings = warnings_of(fit_exchange, computed, 2, energy_error=1e-4)
    assert 1e3 * fit.fit.values == pytest.approx([J1, J2])
    assert "Ni range from 1.2 to 1.8" in warnings
    assert "O, up to 0.2 μB, were taken as induced" in warnings


@pytest.mark.parametrize(
    ("states", "magnetic", "words"),
    [
        (ENERGIES, None, "FM: 2 spins do not fit 4 sites"),
        (ENERGIES, ["Ni", "Mn"], "there is no species `Mn`"),
        ([ENERGIES[0]._replace(spins=[[1, 0], [0, 1]])], ["Ni"], "FM: the spins must be"),
        ([], ["Ni"], "no configurations"),
    ],
)
def test_faulty_configurations_are_refused_by_name(states, magnetic, words):
    with pytest.raises(InputError, match=words):
        fit_exchange(states, 2, magnetic=magnetic)


def test_the_errors_of_a_fit_follow_its_spins(tmp_path):
    _, from_python = warnings_of(fit_exchange(ENERGIES, 2, magnetic=["Ni"], energy_error=0.01).spin_model)
    assert "error of Tc" in from_python
    assert not yuragi.run(alone("j") | {"energy_error": "10 meV"}, tmp_path, report=False).warnings
    assert yuragi.run(order_of(str(tmp_path))).warnings == [from_python]
    assert not yuragi.run(order_of(yuragi.run(alone("j") | {"energy_error": "0.1 meV"}))).warnings


def test_a_fit_with_no_model_still_gives_its_couplings():
    job = alone("j")
    job["configurations"] = [row | {"energy": 0} for row in job["configurations"]]
    result = yuragi.run(job)
    assert result.summary["J_meV"] == {"Ni-Ni": [0, 0]}
    assert "no two spins are coupled" in result.inferred["spins"]
    with pytest.raises(InputError, match="takes a spin model"):
        yuragi.run(order_of(result))


@pytest.fixture
def cubic_engine(stand_in, monkeypatch):
    """Gives the energies of a cubic magnet with J = 5 meV between neighbours, and lists its runs."""
    runs = []

    def ground_state(self, structure):
        runs.append(self.spins)
        distances = structure.to_ase().repeat(3).get_all_distances(mic=True)
        spins = np.tile(self.spins, 27)
        energy = -5e-3 * spins @ np.isclose(distances, 3) @ spins / 2 / 27
        return Run(Path(), structure, energy, 0, 2, np.zeros((1, 3)), np.array([[[-1.0, 1.0]]]), noise=1e-6)

    def densities(self, ground):
        return Densities(np.zeros(1), np.ones((2, 1)), {(site, "d"): np.ones((2, 1)) for site in (0, 1)}, 1.5)

    monkeypatch.setattr(Espresso, "ground_state", ground_state)
    monkeypatch.setattr(Espresso, "densities", densities)
    return runs


def test_from_atoms_each_pattern_is_run_once(cubic_engine, tmp_path):
    for densities in False, True:
        with open_scheduler(tmp_path / "out") as scheduler:
            result = exchange_from_atoms(Espresso.of, CUBIC, 1, densities=densities, scheduler=scheduler)
    assert result.fit.fit.values == pytest.approx([5e-3])
    assert len(cubic_engine) == 2 + 1  # the densities ask for the lowest again
    assert result.energies.states[result.energies.lowest].configuration.name == "FM"
    assert list(result.energies.densities.shells) == ["Fe↑ d"]


def test_patterns_that_fix_too_little_are_refused_before_the_engine_runs(cubic_engine):
    patterns = [Configuration(str(sign), CUBIC, [1, sign], supercell=[2, 1, 1]) for sign in (1, -1)]
    with pytest.raises(InputError, match="1 of the 2 unknowns"):
        exchange_from_atoms(Espresso.of, patterns, 2)
    with pytest.raises(InputError, match="its energy would not fit"):
        exchange_from_atoms(Espresso.of, [patterns[0]._replace(energy=1.0), patterns[1]], 1)
    assert not cubic_engine


def test_the_paths_of_an_engine_do_not_follow_a_table_of_configurations(cubic_engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("patterns").mkdir()
    Path("patterns/all.csv").write_text("file,spins\npair.extxyz,1 1\npair.extxyz,1 -1\n")
    Supercell([2, 1, 1]).repeat(CUBIC).to_ase().write("patterns/pair.extxyz")
    job = {"task": "exchange", "shells": 1, "configurations": "patterns/all.csv"}
    assert "to run" in yuragi.check(job | {"first_principles": {"pseudopotentials": "."}})["engine steps"]


def test_anisotropy_from_atoms(cubic_engine, monkeypatch):
    def bands(self, ground, k, count, **keys):  # all four electrons rise by a quarter of K sin²θ
        levels = np.arange(count) + 0.25e-3 * np.sin(np.radians(keys["angle1(1)"])) ** 2
        return ground._replace(bands=np.tile(levels, (1, len(k), 1)))

    monkeypatch.setattr(Espresso, "bands", bands)
    engine = Espresso.of(CUBIC).with_spins(np.array([1]))
    from_atoms = partial(anisotropy_from_atoms, engine, CUBIC, [[0, 0, 2], [1, 0, 1], [1, 0, 0]])
    with pytest.raises(InputError, match="2 of the 3 unknowns"):
        from_atoms(["K", "K4", "K1"])
    with pytest.raises(InputError, match="even numbers"):
        from_atoms(["K"], mesh=[3, 2, 2])
    assert not cubic_engine
    result, warnings = warnings_of(from_atoms, ["K"], mesh=[2, 2, 2])
    assert result.fit.constants == {"K": pytest.approx(1e-3)}
    assert (result.fit.easy, result.fit.easy_direction.tolist(), warnings) == ("axis", [0, 0, 1], "")


def test_the_smearing_that_is_noted_is_the_one_that_is_used(cubic_engine):
    table = {"spins": [1], "directions": [[0, 0, 1], [1, 0, 0]]}
    noted = yuragi.check({"task": "anisotropy", "terms": ["K"], "structure": CUBE, "first_principles": table})["engine"]
    assert noted.count("smearing") == noted.count("smearing 0.1 eV") == 1


def test_the_shape_anisotropy_of_a_film():
    film = dipolar_anisotropy(CUBIC, [[2, 2, 1]] * 2, supercell=[2, 1, 1], demagnetising=(0, 0, 1))
    assert pytest.approx(2 * np.pi * DIPOLAR * 3**2 / 27) == film.K  # μ₀M²/2
    assert film.axes[2] == pytest.approx([0, 0, 1])
    with pytest.raises(InputError, match="add up to 1"):
        dipolar_anisotropy(CUBIC, {"Fe": 2}, demagnetising=(1, 1, 0))
    with pytest.raises(InputError, match="not collinear"):
        dipolar_anisotropy(CUBIC, np.eye(3)[:2], supercell=[2, 1, 1])


def test_an_anisotropy_job_hands_on_its_structure():
    job = {"task": "anisotropy", "structure": CUBE, "dipolar": {"moments": [2, -2], "supercell": [2, 1, 1]}}
    assert yuragi.run(job).products.structure.cell == pytest.approx(CUBIC.cell)


def metal(level, along_y=-1.0, electrons=0.8):
    rows = [((1, 0, 0), -1.0), ((0, 1, 0), along_y), ((0, 0, 0), level)]
    return from_hoppings(SQUARE, ["Fe:s"], [Hopping(R, ("Fe:s", "Fe:s"), t) for R, t in rows], electrons=electrons)


def test_the_force_theorem_warns_python_of_unlike_bonds_and_of_images():
    def warnings(along_y, **options):
        return warnings_of(force_theorem, metal(-1, along_y), metal(1, along_y), Mesh((16, 16)), 0.3, **options)[1]

    assert not warnings(-1, magnetic=["Fe"], with_shared_images=(metal(-1), metal(1)))
    assert "Bonds of one length differ" in warnings(-0.4)
    assert "share_images" in warnings(-1, with_shared_images=(metal(-1, -0.8), metal(1, -0.8)))
    with pytest.raises(InputError, match="no function lies on `Co`"):
        warnings(-1, magnetic=["Co"])


THEOREM = {"task": "force-theorem", "mesh": [12, 12], "temperature": "0.3 eV", "reach": 7}


def test_a_chain_through_the_force_theorem_gives_the_numbers_of_one_job(tmp_path):
    seednames = {"up": str(tmp_path / "a"), "down": str(tmp_path / "b")}
    for seedname, level in zip(seednames.values(), (-1, 1), strict=True):
        write_wannier90(metal(level), seedname)
    files = seednames | {"electrons": 0.8, "share_images": True}
    by_hand = yuragi.run(THEOREM | {"model": files, "order": {"methods": ["mean-field"]}}).summary
    steps = [
        {"name": spin, "task": "bands", "mesh": [4, 4], "model": {"wannier90": seedname, "electrons": 0.8}}
        for spin, seedname in seednames.items()
    ]
    steps.append(THEOREM | {"name": "j", "model": {"up": {"result": "up"}, "down": {"result": "down"}}})
    steps.append(order_of("j") | {"name": "order"})
    chained = yuragi.run({"step": steps}, tmp_path / "out", report=False).summary["steps"]
    assert chained["order"]["tc_mean_field_K"] == pytest.approx(by_hand["tc_mean_field_K"])

    stored = {"result": str(tmp_path / "out/steps/down")}
    from_folder = yuragi.run(THEOREM | {"model": {"up": seednames["up"], "down": stored, "electrons": 0.8}}).summary
    from_objects = yuragi.run(THEOREM | {"model": {"up": metal(-1), "down": metal(1)}}).summary
    for summary in chained["j"], from_folder, from_objects:
        assert summary["J_meV"] == {"Fe-Fe": pytest.approx(by_hand["J_meV"]["Fe-Fe"])}


def test_the_crystal_that_is_handed_on_has_no_bond_centres():
    marked = Structure(SQUARE.cell, [[0, 0, 0], [0.5, 0.5, 0]], ["Fe", "X1"], ("Fe", MARKER))
    model = {"up": replace(metal(-1), structure=marked), "down": replace(metal(1), structure=marked)}
    assert yuragi.run(THEOREM | {"model": model}).products.structure.labels == ("Fe",)


@pytest.mark.parametrize(
    ("model", "others", "words"),
    [
        ({"share_images": True}, {}, "takes no `share_images`"),
        ({}, {"structure": CUBE}, "have their own structure"),
        ({"down": metal(1, electrons=0.5)}, {}, "no filling in common"),
        ({"down": "seed"}, {}, "one of `electrons`, `fermi_energy`"),
        ({"down": {}}, {}, "model.down: give the seedname"),
        ({"down": {"results": "x"}}, {}, "Did you mean `result`"),
        ({"down": CUBIC}, {}, "model.down.result: this takes electrons"),
    ],
)
def test_what_does_not_go_with_results_for_the_two_spins(model, others, words):
    with pytest.raises(InputError, match=words):
        yuragi.run(THEOREM | {"model": {"up": metal(-1), "down": metal(1)} | model} | others)


def test_guests_from_python_are_those_of_the_job_and_are_handed_on(tmp_path):
    host = metal(0, electrons=0.5)
    result, warnings = warnings_of(rkky_order, host, Mesh((16, 16)), 0.3, [1, 1, 1], kondo=0.1, valence=0.5, reach=7)
    # At half filling the square lattice nests at (π, π).
    assert (result.electrons, result.order_in_plane) == (1, "checkerboard")
    job = {"task": "intercalation", "mesh": [16, 16], "temperature": "0.3 eV", "supercell": [1, 1, 1], "reach": 7}
    stored = yuragi.run(job | {"J_K": "0.1 eV", "valence": 0.5, "model": host}, tmp_path, report=False)
    assert warnings in " ".join(stored.warnings)
    assert stored.products.structure.species == ("Fe",)
    later = yuragi.run(order_of(str(tmp_path))).summary
    assert later["tc_mean_field_K"] == pytest.approx(result.order.temperature / KELVIN)


def test_bonds_that_end_too_soon_are_warned_of_from_python():
    options = {"kondo": 0.1, "valence": 0.5, "reach": 3.1}
    _, warnings = warnings_of(rkky_order, metal(0, electrons=0.5), Mesh((16, 16)), 0.3, [1, 1, 1], **options)
    assert "With longer bonds" in warnings
    with pytest.raises(InputError, match="Did you mean `root3`"):
        rkky_order(metal(0), Mesh((16, 16)), 0.3, "root 3", **options)
