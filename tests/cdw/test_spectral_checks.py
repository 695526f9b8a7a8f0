"""What `mode_couplings` tells a Python caller about its meshes and its phonons."""

from dataclasses import replace

import pytest
from crystals import chain, soft_springs

from yuragi import InputError
from yuragi.cdw import Dynamics, Response, mode_couplings
from yuragi.errors import YuragiWarning, collect_warnings
from yuragi.models import Mesh
from yuragi.response import line_widths

MODEL = chain(overlap=0)


def dynamics(points):
    return Dynamics(Response(MODEL, Mesh((points,))), soft_springs(MODEL, 30))


def test_a_coarse_mesh_is_warned_of_and_a_fine_one_is_not():
    with pytest.warns(YuragiWarning, match="changes λ by"):
        coarse = mode_couplings(dynamics(8), Mesh((8,)), 0.05).strengths.sum()
    with collect_warnings() as warnings:
        fine = mode_couplings(dynamics(240), Mesh((240,)), 0.05).strengths.sum()
    assert not warnings
    assert abs(coarse / fine - 1) > 0.02


def test_an_optical_mode_that_is_unstable_at_the_zone_centre_alone(monkeypatch):
    def softened(self, q, temperature, **keywords):
        short, chi = parts(self, q, temperature, **keywords)
        return short, chi if q.any() else -2 * short

    parts = Dynamics.parts
    monkeypatch.setattr(Dynamics, "parts", softened)
    with pytest.warns(YuragiWarning, match="unstable at Γ"):
        mode_couplings(dynamics(12), Mesh((12,)), 0.1, mesh_check=False)


def test_a_mode_near_its_instability_is_named():
    stable = dynamics(12)
    low, high = 1.0, 1e3  # the scale of χ at which the first mode softens lies between these
    for _ in range(30):
        middle = (low * high) ** 0.5
        is_stable = replace(stable, scale=middle).energies(Mesh((12,)), 0.1)[1:].min() > 0
        low, high = (middle, high) if is_stable else (low, middle)
    with pytest.warns(YuragiWarning, match="nearly unstable"):
        mode_couplings(replace(stable, scale=0.9999 * low), Mesh((12,)), 0.1, mesh_check=False)


def test_a_mesh_that_cannot_fit_is_refused_from_its_size():
    with pytest.raises(InputError, match="coarser `mesh` or `q_mesh`"):
        line_widths.coupling_cost(MODEL, Mesh((100,)), Mesh((10**4, 10**4, 100)), 0.1).require()
