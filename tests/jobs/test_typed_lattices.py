"""Slips in a lattice job that is typed by hand."""

import numpy as np
import pytest

import yuragi


def chain(**bond):
    return {
        "structure": {"cell": np.diag([2.5, 12, 12]).tolist(), "sites": [{"element": "C", "position": [0, 0, 0]}]},
        "model": {
            "orbitals": ["C:s"],
            "electrons": 1,
            "bonds": [{"pair": ["C", "C"], "distance": 2.5, "hopping": [-1.0], **bond}],
        },
    }


def test_a_wave_vector_may_be_a_fraction_and_a_missing_decay_is_warned_of():
    phonons = {"bare": True, "springs": [{"pair": ["C", "C"], "shell": 1, "longitudinal": 10}]}
    job = {"task": "cdw", "temperature": "0.2 eV", "mesh": [48], "q": [["1/3", 0, 0]], "phonons": phonons}
    assert "decay" in yuragi.run(job | chain()).warnings[0]
    result = yuragi.run(job | chain(decay=0))
    assert not result.warnings
    assert result["listed_q"][0, 0] == 1 / 3


def test_bands_whose_unit_nothing_states_are_held_against_the_start(tmp_path):
    k = np.linspace(0, 0.5, 9)
    np.savetxt(tmp_path / "bands.dat", np.column_stack([k, 0 * k, 0 * k, -2.4 / 13.605693 * np.cos(2 * np.pi * k)]))
    job = {"task": "fit-bands", "bands": str(tmp_path / "bands.dat")} | chain()
    assert "states no unit" in yuragi.run(job).warnings[0]
    result = yuragi.run(job | {"unit": "Ry"})
    assert not result.warnings
    assert result.summary["bonds"][0]["hopping"] == pytest.approx([-1.2], abs=1e-4)
