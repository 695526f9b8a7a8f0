"""The whole Slater-Koster fit from Python, its bands from a file or an engine, and its model in a chain."""

import tomllib
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from crystals import built

import yuragi
from yuragi import InputError
from yuragi.cdw import fit_slater_koster
from yuragi.errors import YuragiWarning, collect_warnings
from yuragi.first_principles import Espresso
from yuragi.formats.band_table import BandTable, read_band_table
from yuragi.models import Bond, Mesh, Structure, from_hoppings
from yuragi.workflows import bands_to_fit

CRYSTAL = Structure(np.diag([3.0, 20, 21]), [[0, 0, 0]], ["Nb"])
RIGID = from_hoppings(CRYSTAL, ["Nb:s"], [], electrons=0.8)
START = [Bond(("Nb", "Nb"), 3.0, [-0.7], [0.05])]
K = np.linspace(0, 0.5, 11)[:, None] * [1, 0, 0]


def band(stretch=1.0, k=K):
    """Of a chain with ε = 0.2, t = −1 and s = 0.1, whose integrals decay by 1.5/Å."""
    neighbours = 2 * np.cos(2 * np.pi * k[:, :1]) * np.exp(-1.5 * 3 * (stretch - 1))
    return (0.2 - neighbours) / (1 + 0.1 * neighbours)


def test_the_fit_finds_the_integrals_and_the_decay_of_a_chain():
    with collect_warnings() as warnings:
        fit = fit_slater_koster(RIGID, START, K, band(), strained=band(1.02), stretch=1.02, restraint=0)
    (bond,) = fit.bonds
    assert [*bond.hopping, *bond.overlap, bond.decay] == pytest.approx([-1, 0.1, 1.5], abs=1e-6)
    assert max(fit.rms, fit.rms_in_window, fit.largest_miss, fit.change_miss_rms) < 1e-7
    assert fit.change_rms == pytest.approx(np.sqrt(np.mean((band(1.02) - band()) ** 2)))
    assert fit.model.bands(K + 0.013)[0] == pytest.approx(band(k=K + 0.013), abs=1e-6)
    assert (fit.model.hamiltonian.electrons, warnings) == (0.8, [])


def test_bands_far_from_zero_and_a_scaled_cell_without_its_factor():
    with pytest.warns(YuragiWarning, match="none is near zero"):
        fit = fit_slater_koster(RIGID, START, K, band() + 10, restraint=0)
    assert (fit.rms_in_window, fit.change_rms) == (None, None)
    with pytest.raises(InputError, match="go together"):
        fit_slater_koster(RIGID, START, K, band(), strained=band(1.02))
    with pytest.raises(InputError, match="window > 0"):
        fit_slater_koster(RIGID, START, K, band(), window=0)


def test_a_table_of_bands_is_read_as_it_was_written(tmp_path):
    path = tmp_path / "bands.dat"
    start = built(CRYSTAL, ["Nb:s"], {}, START, 0.8)
    path.write_text(BandTable(K, 1e3 * band(), 1e3 * band(1.02)).text())
    table = read_band_table(path, start, unit="meV", has_strained=True)
    assert np.hstack(table) == pytest.approx(np.hstack([K, band(), band(1.02)]), abs=1e-8)
    with pytest.warns(YuragiWarning, match="states no unit"):
        read_band_table(path, start, has_strained=True)
    with pytest.raises(InputError, match="5 columns, and 4 are needed"):
        read_band_table(path, start, unit="meV")


def test_an_engines_bands_are_counted_from_the_electrons_that_the_model_leaves_out():
    def engine(next_band):
        def bands(ground, k, count):
            chain = band(ground.structure.cell[0, 0] / 3, k)
            levels = np.hstack([0 * chain - 30, chain, 0 * chain + next_band + np.arange(count - 2)])
            return SimpleNamespace(bands=levels[None] + ground.fermi_level)

        def ground_state(structure):
            return SimpleNamespace(structure=structure, fermi_level=7.0)

        return Mock(Espresso, spins=None, electrons=lambda _: 3.0, ground_state=ground_state, bands=bands)

    with collect_warnings() as warnings:
        table = bands_to_fit(engine(9), CRYSTAL, 1, 1, mesh=Mesh((8,)), stretch=1.02)
    assert (len(table.k), warnings) == (5, [])
    assert np.hstack(table[1:]) == pytest.approx(np.hstack([band(k=table.k), band(1.02, table.k)]))
    with pytest.warns(YuragiWarning, match="next DFT band overlaps"):
        assert bands_to_fit(engine(2), CRYSTAL, 1, 1, mesh=Mesh((8,))).strained is None
    with pytest.raises(InputError, match="leaves an even number"):
        bands_to_fit(engine(9), CRYSTAL, 1, 2)


def test_a_fitted_model_gives_the_numbers_of_its_bonds_typed_in(tmp_path):
    (tmp_path / "bands.dat").write_text(BandTable(K, band(), band(1.02)).text())
    structure = {"cell": CRYSTAL.cell, "sites": [{"label": "Nb", "position": [0, 0, 0]}]}
    bond = {"pair": ["Nb", "Nb"], "distance": 3, "hopping": [-0.7], "overlap": [0.05]}
    fit = {
        "task": "fit-bands",
        "bands": str(tmp_path / "bands.dat"),
        "scale": 1.02,
        "structure": structure,
        "model": {"orbitals": ["Nb:s"], "electrons": 0.8, "bonds": [bond]},
    }
    bands = {"task": "bands", "kpoints": [[0.13, 0, 0]], "mesh": [40]}
    cdw = {
        "task": "cdw",
        "temperature": "0.2 eV",
        "mesh": [40],
        "q": [[0.4, 0, 0]],
        "phonons": {"bare": True, "springs": [{"pair": ["Nb", "Nb"], "shell": 1, "longitudinal": 9, "transverse": 1}]},
    }
    later = {"bands": (bands, ["energies_eV", "mu_eV"]), "cdw": (cdw, ["phonons_meV", "mu_eV"])}
    steps = [job | {"name": name, "model": {"result": "fit"}} for name, (job, _) in later.items()]
    chain = yuragi.run({"step": [fit | {"name": "fit"}, *steps]})
    chain.steps["fit"].save(tmp_path / "fit", report=False)
    typed = tomllib.loads(chain.steps["fit"].files["model.toml"]) | {"structure": structure}

    for name, (job, keys) in later.items():
        by_hand = yuragi.run(job | typed).summary
        from_folder = yuragi.run(job | {"model": {"result": str(tmp_path / "fit")}}).summary
        for key in keys:
            chained = np.array(chain.steps[name].summary[key])
            assert chained == pytest.approx(np.array(from_folder[key]), rel=1e-12)
            assert chained == pytest.approx(np.array(by_hand[key]), rel=1e-5, abs=1e-5)  # model.toml has six decimals
