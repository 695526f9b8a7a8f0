"""The readers, on what Quantum ESPRESSO 6.7 and Elk 8.4 wrote for type-II NiO with U = 9 eV. The files are trimmed."""

from pathlib import Path

import numpy as np
import pytest

from yuragi.first_principles import elk_files, pw_files
from yuragi.first_principles.hubbard import read_parameters
from yuragi.models import Structure, Supercell
from yuragi.units import RYDBERG

OUTPUT = Path(__file__).with_name("output")
ROCK_SALT = Structure(2.1165 - 2.1165 * np.eye(3), [[0, 0, 0], [0.5] * 3], ("Ni", "O"))
NIO = Supercell(1 - np.eye(3)).repeat(ROCK_SALT)  # Ni, O, Ni, O, which is not Elk's order


def test_pw_x_gives_in_its_xml_what_it_printed():
    run = pw_files.read_run(OUTPUT / "pw", NIO)
    assert pw_files.fault(run.folder) is None and run.structure.xyz == pytest.approx(NIO.xyz, abs=1e-6)
    assert (run.energy, run.fermi_level) == pytest.approx((-265.61261239 * RYDBERG, 10.7838), abs=1e-4)
    assert run.moments == pytest.approx([1.742, 0, -1.742, 0], abs=1e-3)
    assert 4 * run.k == pytest.approx(np.rint(4 * run.k), abs=1e-6)
    assert run.bands[0] == pytest.approx(run.bands[1], abs=0.01) and run.gap == pytest.approx(2.88, abs=0.03)


def test_elks_gap_is_the_one_that_it_estimates_itself():
    run = elk_files.read_run(OUTPUT / "elk", NIO)
    assert run.moments == pytest.approx([1.794, 0, -1.794, 0], abs=1e-3)
    assert run.gap == pytest.approx(0.11020264 * 2 * RYDBERG, abs=1e-4) and 0 < run.noise < 3e-3


def test_hp_x():
    assert read_parameters(OUTPUT / "hp.dat", 2) == [7.2748, 7.2748]
