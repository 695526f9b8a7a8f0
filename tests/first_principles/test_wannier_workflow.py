"""From atoms to a Wannier model, with an engine whose band is known and a Wannier90 that misses it by a set amount."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import yuragi
from yuragi.errors import collect_warnings
from yuragi.first_principles import Espresso, Relaxation, Relaxed
from yuragi.first_principles.wannier import Wannierised
from yuragi.formats import write_wannier90
from yuragi.models import Hopping, Structure, from_hoppings
from yuragi.workflows import electrons_from_atoms, wannier

CRYSTAL = Structure(np.diag([3.0, 3, 9]), [[0, 0, 0]], ["Si"])
FERMI_LEVEL = 5.0
PAIR = ["Si:s", "Si:s"]


def band(spin, offset=0.0):
    rows = [Hopping([0], PAIR, FERMI_LEVEL + 0.5 * spin + offset), Hopping([1, 0], PAIR, -0.25)]
    return from_hoppings(CRYSTAL, ["Si:s"], rows, expand=True)


def dft_bands(k):
    """(spin, k, band), with one band more far above."""
    return np.array([band(spin).energies(k) + np.array([0, 20]) for spin in (0, 1)])


@pytest.fixture
def solved(stand_in, tmp_path, monkeypatch):
    """The wave vectors of each run for bands. The model of spin down lies 80 meV too high, and that of up 10 meV."""
    runs = []

    def bands(self, ground, k, count, accuracy):
        runs.append(k)
        return SimpleNamespace(bands=dft_bands(k))

    def wannierise(engine, structure, orbitals, *, spin, **options):
        seedname = tmp_path / f"spin{spin}" / "model"
        seedname.parent.mkdir(exist_ok=True)
        write_wannier90(band(spin, (0.01, 0.08)[spin]), seedname)
        on_mesh = np.array([[0, 0, 0], [0.25, 0.5, 0]])
        ground = SimpleNamespace(k=on_mesh, bands=dft_bands(on_mesh) + 0.3, fermi_level=FERMI_LEVEL)
        return Wannierised(seedname, (-2, 3), (-1.5, 2), ground, 2, "yuragi", (4, 4, 1))

    monkeypatch.setattr(Espresso, "bands", bands)
    monkeypatch.setattr(Wannierised, "spreads", [1.5])
    monkeypatch.setattr(wannier, "wannierise", wannierise)
    return runs


@pytest.mark.parametrize("path_points", [0, 36])
def test_each_spin_is_held_against_its_own_bands_and_only_off_the_mesh(solved, path_points):
    engine = Espresso.of(CRYSTAL).with_spins(np.array([1]))
    with collect_warnings() as warnings:
        made = electrons_from_atoms(engine, CRYSTAL, ["Si:s"], path_points=path_points)
    assert [fit.band_error for fit in made.fits] == pytest.approx([0.01, 0.08])
    assert [message[:29] for message in warnings] == ["The Wannier model lies 80 meV", "The engine's cutoff and meshe"]
    (k,) = solved
    assert not k[:, 2].any()
    if path_points:
        assert made.comparison.dft_energies == pytest.approx(dft_bands(made.comparison.dft_path.points) - FERMI_LEVEL)
    else:
        assert made.comparison is None


def test_what_cannot_work_is_refused_before_the_engine_runs(solved):
    with pytest.raises(yuragi.InputError, match="has no d shell"):
        electrons_from_atoms(Espresso.of(CRYSTAL), CRYSTAL, ["Si:d"])
    with pytest.raises(yuragi.InputError, match="its lowest and its highest"):
        electrons_from_atoms(Espresso.of(CRYSTAL), CRYSTAL, ["Si:s"], outer=(2, -2))
    assert not solved


def test_one_spin_of_a_magnet_gives_its_structure_and_no_electrons(solved):
    model = {"orbitals": ["Si:s"], "spin": "down", "electrons": 0.3, "first_principles": {"spins": [1]}}
    job = {"task": "bands", "structure": CRYSTAL, "model": model, "mesh": [8, 8]}
    result = yuragi.run(job)
    assert result.summary["occupations"] == pytest.approx([0.3])
    assert result.summary["first_principles"]["down"]["band_error_eV"] == pytest.approx(0.08)
    assert {"wannier_up_hr.dat", "wannier_down_hr.dat"} < result.files.keys()
    assert result.product_trees.keys() == {"structure"}
    with pytest.raises(yuragi.InputError, match=r"takes electrons, which the step `down`.* does not give"):
        yuragi.run({"step": [{"name": "down"} | job, {"name": "next", "task": "bands", "model": {"result": "down"}}]})


def test_orbitals_go_by_a_label_of_the_file_after_a_relaxation(stand_in, tmp_path, monkeypatch):
    pair = Structure(np.diag([6.0, 3, 9]), [[0, 0, 0], [0.5, 0, 0]], ["Si1", "Si2"])
    model = from_hoppings(pair, ["Si:s"], [Hopping([0], ["Si1:s", "Si2:s"], -0.25)])
    write_wannier90(model, tmp_path / "model")
    k = np.random.default_rng(0).random((20, 3))
    ground = SimpleNamespace(k=k, bands=model.energies(k)[None], fermi_level=0.0)

    def wannierise(engine, structure, orbitals, **options):
        assert structure.sites_named("Si_chain") == pair.sites_named("Si")
        return Wannierised(tmp_path / "model", (-2, 3), None, ground, 2, "yuragi", (4, 4, 1))

    monkeypatch.setattr(Relaxation, "run", lambda *_, **__: Relaxed([SimpleNamespace(structure=pair)]))
    monkeypatch.setattr(Wannierised, "spreads", [1.5, 1.5])
    monkeypatch.setattr(wannier, "wannierise", wannierise)
    named = replace(pair, aliases={"Si_chain": ("Si1", "Si2")})
    made = electrons_from_atoms(Espresso.of(named), named, ["Si_chain:s"], path_points=0, relaxation=Relaxation())
    assert made.models[0].orbitals == model.orbitals
