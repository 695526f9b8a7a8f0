"""The short cuts for large cells, each against the plain way."""

from dataclasses import replace

import numpy as np
import pytest
from magnets import CUBIC, random_magnet, shells

from yuragi import YuragiWarning
from yuragi.magnetism import mean_field, name_order, sparse_terms
from yuragi.magnetism.parent import parent_crystal
from yuragi.magnetism.proposals import ProposalSearch
from yuragi.models import Coupling, Structure, Supercell, from_couplings
from yuragi.models.tight_binding import fourier_sum


def test_iteration_gives_the_highest_eigenvalue_and_its_gradient():
    cells, terms = random_magnet(2).repeated(Supercell([2, 2, 1])).fourier_terms(tensor=True)
    q = np.array([0.11, -0.23, 0.37])
    value, gradient = sparse_terms.SparseTerms.of(cells, terms).highest(q)
    tops = np.linalg.eigvalsh(fourier_sum(q + 1e-5 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]), cells, terms))
    assert value == pytest.approx(tops[0, -1], rel=1e-12)
    assert gradient == pytest.approx((tops[1:4, -1] - tops[4:, -1]) / 2e-5, rel=1e-5)


def test_mean_field_is_the_same_by_iteration(monkeypatch):
    chain = from_couplings(CUBIC, [Coupling(("Fe", "Fe"), J=-3e-3, R=(1, 0, 0))], convention="bond")
    monkeypatch.setattr(sparse_terms, "_SMALLEST", 10)
    order = mean_field(chain.repeated(Supercell([13, 1, 1])), keep_cell=True)
    assert order.landscape.sparse
    assert (order.temperature, np.abs(order.q)) == (pytest.approx(2e-3), pytest.approx([0.5, 0, 0]))


def test_an_order_of_one_strong_bond_is_called_a_cluster():
    model = shells(CUBIC, 1).repeated(Supercell([3, 3, 3]))
    strong = np.isin(model.bonds.ends, [13, 14]).all(axis=1)
    with pytest.warns(YuragiWarning) as caught:
        name_order(mean_field(replace(model, exchange=model.exchange * (1 + 30 * strong))))
    assert "about 2 of the cell's 27 spins" in str(caught[0].message)


def test_the_parent_of_a_large_doped_cell():
    salt = Structure(2 * (1 - np.eye(3)), [[0, 0, 0], [0.5, 0.5, 0.5]], ["O", "Ni"])
    large = Supercell([9, 8, 7]).repeat(salt)
    doped = replace(large, elements=(*large.elements[:-1], "Cu"))
    assert parent_crystal(doped, ["Ni", "Cu"]).species == ("O", "Ni")


def test_one_step_that_fits_a_heavily_doped_cell_brings_its_multiples():
    # Only the steps of ±1 cell take most Fe to Fe.
    chain = Supercell([7, 1, 1]).repeat(CUBIC)
    assert parent_crystal(replace(chain, elements=("Fe",) * 4 + ("Mg",) * 3), ["Fe"]).species == ("Fe",)


def test_supercells_of_full_rank_are_those_of_a_plain_count():
    search = ProposalSearch.of(Structure(np.diag([3, 3, 4]), [[0, 0, 0], [0.5, 0.5, 0.3]], ["Fe1", "Fe2"]), ["Fe"], 4)
    expected = []
    for supercell in Supercell.all_of_size(4):
        first, second = search.bonds.ends.T
        counts = np.zeros((len(search.classes), 2, 2, 4))
        np.add.at(counts, (search.owners, first, second, supercell.locate(search.bonds.cells)[0]), 1)
        counts[:, [0, 1], [0, 1], supercell.locate(np.zeros(3, int))[0]] = 0
        if np.linalg.matrix_rank(counts.reshape(len(counts), -1)) == len(counts):
            expected.append(supercell.matrix.tolist())
    assert 0 < len(expected) < 35
    assert [matrix.tolist() for matrix in search._with_full_rank(4)] == expected
