"""The dipole forces in whatever uses force constants."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import random_crystal, soft_springs
from polar import Q, polar_crystal, write_q2r

import yuragi
from yuragi import InputError
from yuragi.cdw import Dynamics, Response, unscreened
from yuragi.cdw.distortion import Distortion
from yuragi.models import Mesh, Supercell


@pytest.fixture(scope="module")
def model():
    return random_crystal(0, overlap=0)


def polar_springs(model):
    plain = soft_springs(model)
    dipoles = replace(polar_crystal().dipoles, cell=model.structure.cell, positions=model.structure.positions)
    return plain, replace(plain, dipoles=dipoles)


def test_a_distortion_pays_for_its_dipoles(model):
    (plain, polar), response = polar_springs(model), Response(model, Mesh((2, 2, 2)))
    q, pattern = np.array([0.5, 0, 0]), 0.01 * np.random.default_rng(0).normal(size=(2, 3))
    distortions = [Distortion(Dynamics(response, short), Supercell([2, 1, 1]), 0.2) for short in (plain, polar)]
    without, with_dipoles = (distortion.free_energy(distortion.wave(q, pattern))[0] for distortion in distortions)
    assert with_dipoles - without == pytest.approx(pattern.ravel() @ polar.dipoles.at(q)[0].real @ pattern.ravel() / 2)


def test_taking_the_screening_out_and_putting_it_back_keeps_the_dipoles(model):
    polar, mesh = polar_springs(model)[1], Mesh((2, 2, 2))
    dynamics = Dynamics(Response(model, mesh), unscreened(polar, model, mesh, 0.2))
    assert dynamics.energies(mesh.points[1:], 0.2) == pytest.approx(polar.energies(mesh.points[1:]))


def test_a_job_says_what_it_does_at_gamma_and_can_leave_the_charges_out(tmp_path):
    phonons, q = polar_crystal(), [*Q.tolist(), [0, 0, 0]]
    table = {"force_constants": str(write_q2r(phonons, tmp_path / "x.fc", (3, 3, 3)))}
    summary = yuragi.run({"task": "cdw", "q": q, "phonons": table}).summary
    assert np.array(summary["phonons_meV"]) == pytest.approx(1e3 * phonons.energies(q), abs=1e-2)
    on_mesh = [[1 / 3, 0, 2 / 3]]
    plain = yuragi.run({"task": "cdw", "q": on_mesh + q, "phonons": table | {"dipoles": False}}).summary["phonons_meV"]
    assert plain[0] == pytest.approx(1e3 * phonons.energies(on_mesh)[0])
    assert np.abs(np.subtract(plain[2], summary["phonons_meV"][1])).max() > 1


def test_epws_coupling_of_a_polar_crystal_is_refused_by_name(tmp_path):
    table = {"force_constants": str(write_q2r(polar_crystal(), tmp_path / "x.fc", (2, 2, 2))), "bare": False}
    table["coupling"] = {"epmatwp": "x.epmatwp", "wigner": "wigner.fmt"}
    job = {"task": "cdw", "q": [[0.5, 0, 0]], "temperature": "300 K", "mesh": [2, 2, 2], "phonons": table}
    with pytest.raises(InputError, match="Fröhlich"):
        yuragi.run(job | {"model": {"wannier90": "x", "electrons": 1}})


@pytest.mark.parametrize("zone", [{}, {"q": "all", "mesh": [4, 4, 4]}])
def test_a_path_meets_gamma_along_each_of_its_legs(zone, tmp_path):
    phonons, corners = polar_crystal(), {"X": [0.5, 0, 0], "Γ": [0, 0, 0], "Z": [0, 0, 0.5]}
    job = {"task": "cdw", "path": [{"label": label, "k": k} for label, k in corners.items()]}
    job["phonons"] = {"force_constants": str(write_q2r(phonons, tmp_path / "x.fc", (3, 3, 3)))}
    result = yuragi.run(job | zone)
    at_gamma = result["path_phonons"][~result["path_q"].any(axis=1), -1]
    limits = phonons.energies(np.zeros((2, 3)), np.array([corners["X"], corners["Z"]]))[:, -1]
    assert at_gamma[[0, -1]] == pytest.approx(1e3 * limits)
