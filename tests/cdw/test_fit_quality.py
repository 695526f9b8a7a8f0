"""The errors of a fit to bands, against fits that truly leave points out."""

import numpy as np
import pytest
from crystals import built

import yuragi
from yuragi import InputError
from yuragi.cdw import fit_bands, fit_bands_with_errors
from yuragi.errors import collect_warnings
from yuragi.models import Bond, Structure, from_hoppings

CRYSTAL = Structure(np.diag([3.0, 3.3, 3.6]), [[0, 0, 0]], ["A"])
BONDS = [Bond("AA", distance, [t], decay=1.0) for distance, t in ((3.0, -1.0), (3.3, -0.6), (3.6, -0.3))]
RIGID = from_hoppings(CRYSTAL, ["A:s"], [], electrons=1)


def bands(k):
    """Of the three bonds, and of a fourth that the fits lack."""
    farther = Bond("AA", np.hypot(3, 3.3), [0.01])
    return built(CRYSTAL, ["A:s"], {"A:s": 0.1}, [*BONDS, farther], 1).bands(k)[0]


def fitted(k):
    with collect_warnings() as warnings:
        fit, quality = fit_bands_with_errors(RIGID, BONDS, k, bands(k))
    return fit, quality, " ".join(warnings)


def test_the_held_out_misses_are_those_of_fits_without_each_point():
    k = np.random.default_rng(0).random((6, 3))
    _, quality, warnings = fitted(k)
    for i in range(len(k)):
        others = np.delete(k, i, axis=0)
        miss = fit_bands(RIGID, BONDS, others, bands(others)).model.bands(k[[i]])[0] - bands(k[[i]])
        assert quality.held_out[i] == pytest.approx(miss[0], abs=1e-6)
    assert "one that is left out" in warnings
    # −k is the same point, and must not vouch for k.
    assert fitted(np.vstack([k, -k]))[1].band_error == pytest.approx(quality.band_error)


def test_enough_points_give_the_true_error_and_no_warning():
    k, elsewhere = np.random.default_rng(0).random((2, 150, 3))
    fit, quality, warnings = fitted(k)
    true_error = np.sqrt(np.mean((fit.model.bands(elsewhere)[0] - bands(elsewhere)) ** 2))
    assert (quality.band_error, warnings) == (pytest.approx(true_error, rel=0.15), "")


def test_points_in_one_plane_do_not_fix_the_hopping_across_it():
    _, quality, warnings = fitted(np.random.default_rng(0).random((30, 3)) * [1, 1, 0])
    assert "do not fix on-site terms of A; bonds[2].hopping[0]," in warnings
    assert (quality.zone_error, quality.standard_errors["bonds[0].hopping[0]"] < 0.01) == (None, True)


def test_a_files_header_gives_its_unit(tmp_path):
    k = np.random.default_rng(0).random((40, 3))
    job = {
        "task": "fit-bands",
        "bands": str(tmp_path / "bands.dat"),
        "structure": {"cell": CRYSTAL.cell, "sites": [{"label": "A", "position": [0, 0, 0]}]},
        "model": {
            "orbitals": ["A:s"],
            "electrons": 1,
            "bonds": [{"pair": ["A", "A"], "distance": bond.distance, "hopping": [-0.5], "decay": 1} for bond in BONDS],
        },
    }
    np.savetxt(job["bands"], np.hstack([k, 1e3 * bands(k)]), header="k1 k2 k3 E (meV)")
    summary = yuragi.run(job).summary
    assert summary["bonds"][0]["hopping"] == pytest.approx([-1], abs=0.01)
    assert summary["rms_eV"] < summary["band_error_eV"] < 0.03
    with pytest.raises(InputError, match="contradicts"):
        yuragi.run(job | {"unit": "Ry"})
    np.savetxt(job["bands"], np.hstack([k, bands(k)]), header="kx (1/Å) ky (1/Å) kz (1/Å) E (eV)", encoding="utf-8")
    with pytest.raises(InputError, match="Cartesian k"):
        yuragi.run(job)
