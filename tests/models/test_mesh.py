import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st
from materials import random_model

from yuragi.models import Mesh, Structure


@given(st.lists(st.integers(-4, 4), min_size=9, max_size=9))
def test_the_mesh_of_a_supercell_is_every_k_that_is_periodic_in_it(entries):
    supercell = np.reshape(entries, (3, 3))
    assume(volume := round(abs(np.linalg.det(supercell))))
    mesh, model = Mesh.of_supercell(supercell), random_model(dimension=3)
    assert np.allclose(np.exp(2j * np.pi * mesh.points @ supercell.T), 1)
    assert len(np.unique(np.rint(mesh.points * volume) % volume, axis=0)) == mesh.size == volume
    assert np.allclose(mesh.evaluate(model.cells, model.hoppings), model.hamiltonian(mesh.points))
    assert (mesh.nearest(model.structure, mesh.points + 1e-4 - 1) == np.arange(volume)).all()


def test_conventional_mesh_of_a_body_centred_cell():
    structure = Structure([[-2, 2, 6], [2, -2, 6], [2, 2, -6]], [[0, 0, 0]], ["Cu"])
    mesh = Mesh.conventional(structure, (6, 6, 2))
    assert mesh.size == 144
    assert np.allclose(np.exp(1j * mesh.points @ structure.reciprocal * [24, 24, 24]), 1)
    assert mesh.is_kept_by(structure.space_group.rotations).all()
    assert not Mesh((6, 6, 1)).is_kept_by(structure.space_group.rotations).all()


def test_fourier_terms_interpolate_short_range_hoppings_exactly():
    model, mesh, k = random_model(), Mesh((6, 5)), np.array([[0.123, 0.456, 0]])
    cells, terms = mesh.fourier_terms(model.structure, model.hamiltonian(mesh.points))
    assert np.allclose(np.tensordot(np.exp(2j * np.pi * k @ cells.T), terms, 1), model.hamiltonian(k))
