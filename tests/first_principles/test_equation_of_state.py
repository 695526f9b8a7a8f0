"""What the fit says of energies that do not fix it."""

import numpy as np
import pytest

import yuragi
from yuragi.errors import collect_warnings
from yuragi.first_principles import EquationOfState, fit_equation_of_state
from yuragi.units import BOHR, GPA, RYDBERG

SILICON = EquationOfState("birch-murnaghan", -10.8, 40.9, 88.5 * GPA, 4.2)
VOLUMES = np.linspace(37, 45, 7)
ENERGIES = SILICON.energies(VOLUMES)
WIDE = np.linspace(20, 75, 5)
ONE_SIDED = np.linspace(34, 41.2, 6)


@pytest.mark.parametrize("form", ["birch-murnaghan", "murnaghan"])
def test_ordinary_noise_draws_no_warning(form):
    with collect_warnings() as warnings:
        for noise in np.random.default_rng(0).normal(0, 2e-4, (10, 7)):
            fit_equation_of_state(VOLUMES, ENERGIES + noise, form)
    assert not warnings


@pytest.mark.parametrize(
    ("volumes", "energies", "message"),
    [
        (VOLUMES, ENERGIES + 0.02 * (np.arange(7) == 4), "misses the energy at 42.333"),
        (VOLUMES, 1e3 * ENERGIES, "unlike any solid's"),
        ((4 * VOLUMES) ** (1 / 3), ENERGIES, "lattice constants"),
        (WIDE, SILICON.energies(WIDE), "depends on the form"),
        (ONE_SIDED, SILICON.energies(ONE_SIDED), "at the end of the volumes.*Add larger"),
        (VOLUMES[::2], ENERGIES[::2], "Four points"),
    ],
)
def test_doubtful_energies_are_warned_of(volumes, energies, message):
    with pytest.warns(yuragi.errors.YuragiWarning, match=message):
        fit_equation_of_state(volumes, energies)


def test_lists_take_units():
    volumes = [f"{volume / BOHR**3} bohr^3" for volume in VOLUMES]
    energies = [f"{energy / RYDBERG} Rydberg" for energy in ENERGIES]
    result = yuragi.run({"task": "equation-of-state", "volumes": volumes, "energies": energies})
    assert (result.summary["volume_A3"], result.summary["bulk_modulus_GPa"]) == pytest.approx((40.9, 88.5))
