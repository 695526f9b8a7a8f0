"""A file's label reaches all of its atoms, and a single atom's entry overrules it, in whichever order they come."""

from dataclasses import replace

import numpy as np
import pytest

from yuragi import InputError
from yuragi.cdw.fitting import fit_bands
from yuragi.errors import YuragiWarning, collect_warnings
from yuragi.models import Bond, SlaterKoster, Structure
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.phonons import Spring, from_springs, masses_of
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.quantum_nuclei import nuclei_of
from yuragi.response.spring_fit import fit_springs

PLANE = replace(
    Structure(np.diag([4.0, 4, 9]), [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]], ["Li", "H1", "H2"]),
    aliases={"Hp": ("H1", "H2")},
)
ORBITALS = tuple(Orbital(site, "s") for site in range(3))
RIGID = TightBinding(PLANE, ORBITALS, np.zeros((1, 3), int), np.diag([1.0, 0, 0])[None], 2)
Q = np.random.default_rng(0).random((8, 3))

either_order = pytest.mark.parametrize("order", [1, -1])


@either_order
def test_masses(order):
    given = dict([("H2", 3.0), ("Hp", 2.0), ("H", 1.5), ("Li", 6.0)][::order])
    assert masses_of(PLANE, given).tolist() == [6, 2, 3]


@either_order
def test_nuclei_and_their_isotopes(order):
    pytest.importorskip("pyscf")
    isotopes = dict([("H2", "T"), ("Hp", "D")][::order])
    tables = {name: {"isotope": isotope} for name, isotope in isotopes.items()}
    for nuclei in nuclei_of(PLANE, tables), nuclei_of(PLANE, isotopes=isotopes):
        assert [nucleus.mass for nucleus in nuclei[1:]] == pytest.approx([3670.5, 5496.9], abs=0.1)


def test_a_spring_reaches_all_atoms_of_a_label_and_is_fitted_there():
    springs = [Spring(("Li", "Hp"), 2.0, 0.3, shell=1)]
    expected = from_springs(PLANE, [springs[0]._replace(pair=("Li", name)) for name in ("H1", "H2")])
    with collect_warnings() as warnings:
        assert from_springs(PLANE, springs).at(Q) == pytest.approx(expected.at(Q))
        fit = fit_springs(PLANE, expected.masses, springs, Q[:2], expected.energies(Q[:2]))
    assert not warnings
    assert fit.springs[0].longitudinal == pytest.approx(2)


def test_springs_on_one_bond_add_and_are_warned_of():
    rows = [Spring(("Li", "H"), 2.0, shell=1), Spring(("H2", "Li"), 1.0, shell=1)]
    with pytest.warns(YuragiWarning, match="were added"):
        both = from_springs(PLANE, rows)
    assert both.at(Q) == pytest.approx(sum(from_springs(PLANE, [row]).at(Q) for row in rows))


@either_order
def test_bonds_and_their_fit(order):
    def bands(rows):
        return ElectronLattice.from_bonds(RIGID, SlaterKoster.of(PLANE, ORBITALS, rows)).bands(Q)[0]

    both, single = Bond(("Li", "Hp"), 2.0, [-1.0]), Bond(("H2", "Li"), 2.0, [-1.5])
    expected = bands([both._replace(pair=("Li", "H1")), single])
    assert bands([both, single][::order]) == pytest.approx(expected)
    fit = fit_bands(RIGID, [both._replace(hopping=[-0.9]), single][::order], Q, expected)
    assert [bond.hopping[0] for bond in fit.bonds] == pytest.approx([-1, -1.5][::order], abs=1e-4)
    with pytest.raises(InputError, match="same bonds"):
        bands([both, both._replace(pair=("H", "Li"))])
