"""From the hoppings alone, a model must show the symmetry that its crystal gives it."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from materials import CRYSTALS, FCC, HEXAGONAL
from scipy.linalg import block_diag
from scipy.stats import ortho_group

from yuragi import YuragiWarning
from yuragi.formats import read_wannier90, write_wannier90
from yuragi.models import Hopping, Orbital, Structure, TightBinding, find_symmetry, from_hoppings
from yuragi.models.images import WannierMesh, shared_among_images
from yuragi.models.inferred_geometry import with_inferred_sites
from yuragi.models.symmetry import Symmetry, geometric_operations, is_orthogonal
from yuragi.models.written_out import named_orbitals

BODY_CENTRED = np.array([[-2, 2, 6.5], [2, -2, 6.5], [2, 2, -6.5]])
RHOMBOHEDRAL = np.array([[1.7, 0, 3], [-0.85, 0.85 * 3**0.5, 3], [-0.85, -0.85 * 3**0.5, 3]])
TETRAHEDRON = [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]]
RING = [[x * a, y * b, z * 0.2] for a, b in [(0.3, 0.12), (0.12, 0.3)] for x, y, z in product((1, -1), repeat=3)]
LATTICES = {name: crystal[:3] for name, crystal in CRYSTALS.items()} | {
    "body-centred": (Structure(BODY_CENTRED, [[0, 0, 0]], ["Ru"]), ["Ru:dxz", "Ru:dyz", "Ru:dxy"], "D4h"),
    "rhombohedral": (Structure(RHOMBOHEDRAL, [[0, 0, 0]], ["Co"]), ["Co:s"], "D3d"),
    "kagome": (Structure(HEXAGONAL, [[0.5, 0, 0], [0, 0.5, 0], [0.5, 0.5, 0]], ["V1", "V2", "V3"]), ["V:s"], "D6h"),
    "pyrochlore": (Structure(2 * FCC, TETRAHEDRON, ["Ir1", "Ir2", "Ir3", "Ir4"]), ["Ir:s"], "Oh"),
    "p honeycomb": (CRYSTALS["honeycomb"][0], ["C1:px", "C1:py", "C2:px", "C2:py"], "D6h"),
    "close-packed": (
        Structure(HEXAGONAL * [1, 1, 0.5], [[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]], ["Mg1", "Mg2"]),
        ["Mg:s"],
        "D6h",
    ),
    "many sites": (
        Structure(np.diag([5, 5, 4.0]), [*RING, [0, 0, 0]], [*(f"B{i}" for i in range(1, 17)), "Ca"]),
        ["B:s", "Ca:s"],
        "D4h",
    ),
    "bilayer": (Structure(np.diag([3, 3, 20.0]), [[0, 0, -0.07], [0, 0, 0.07]], ["Ni1", "Ni2"]), ["Ni:s"], "D4h"),
}


def crystal_model(name, seed=0):
    """Random hoppings that fall off with distance, averaged over the space group."""
    structure, names, _ = LATTICES[name]
    orbitals = named_orbitals(structure, names)
    cells = np.indices((7, 7, 7)).reshape(3, -1).T - 3
    places = structure.positions[[site for site, _ in orbitals]]
    lengths = np.linalg.norm((cells[:, None, None] + places - places[:, None]) @ structure.cell, axis=3)
    shortest = lengths[lengths > 0].min()
    terms = np.random.default_rng(seed).normal(0.5, 1, lengths.shape) * np.exp(1 - np.maximum(lengths / shortest, 1))
    terms *= lengths < 2.1 * shortest
    raw = TightBinding(structure, orbitals, cells, terms + terms[::-1].swapaxes(1, 2))
    operations = [each for each in geometric_operations(structure, orbitals) if is_orthogonal(each.matrix)]
    return Symmetry.of(operations, np.eye(3), True, 0).average(raw)


def bare(model, folder, **options):
    write_wannier90(replace(model, structure=replace(model.structure, is_placeholder=True)), folder / "m")
    return read_wannier90(folder / "m", **options)


def disguised(model, seed):
    """The same model in a skew cell, with each site counted in another cell and its orbitals in a random basis."""
    random = np.random.default_rng(seed)
    skew = (np.eye(3) + np.triu(random.integers(-1, 2, (3, 3)), 1)).astype(int)[random.permutation(3)]
    sizes = np.bincount(model.sites)[np.unique(model.sites)]
    turn = block_diag(*(ortho_group.rvs(n, random_state=random) if n > 1 else [[1]] for n in sizes))
    model = model.relabelled(random.integers(-1, 2, (model.sites.max() + 1, 3))[model.sites])
    return replace(model, cells=model.cells @ skew, hoppings=turn @ model.hoppings @ turn.T)


@pytest.mark.parametrize("name", LATTICES)
@pytest.mark.parametrize("is_named", [True, False], ids=["named", "unnamed"])
def test_the_crystals_group_is_found_in_any_cell_and_basis(tmp_path, name, is_named):
    model, k = disguised(crystal_model(name), seed=1), np.array([0.11, 0.27, 0.43])
    names = [f"S{site}x:w{a}" for a, site in enumerate(model.sites)] if is_named else None
    read = bare(model, tmp_path, orbitals=names, check_spinors=False)
    symmetry = find_symmetry(read)
    assert symmetry.group.name == LATTICES[name][2]
    assert np.allclose(read.energies(k), model.energies(k))
    for operation in symmetry.operations:
        image = k @ np.linalg.inv(operation.rotation)
        u = np.exp(-2j * np.pi * operation.shifts @ image)[:, None] * operation.matrix
        assert np.allclose(read.hamiltonian(image), u @ read.hamiltonian(k) @ u.conj().T, atol=1e-9)


def test_noise_between_layers_does_not_choose_their_stacking(tmp_path):
    model = disguised(crystal_model("honeycomb", seed=1), seed=1)
    noise = 2e-4 * np.random.default_rng(1).normal(size=model.hoppings.shape)
    noisy = replace(model, hoppings=model.hoppings + noise + noise[::-1].swapaxes(1, 2))
    assert find_symmetry(bare(noisy, tmp_path), 5e-3).group.name == "D6h"


def test_the_sites_of_a_honeycomb_are_at_thirds(tmp_path):
    read = bare(crystal_model("honeycomb"), tmp_path, orbitals=["C:pz", "C:pz"])
    assert read.labels == ("C1:pz", "C2:pz")
    assert np.allclose(np.diff(read.structure.positions, axis=0), [1 / 3, -1 / 3, 0])


def test_a_small_anisotropy_is_named_although_no_lattice_was_given(tmp_path):
    model = crystal_model("d-p layer")
    strained = replace(model, hoppings=model.hoppings * (1 + 0.01 * np.abs(model.cells[:, :1, None])))
    with pytest.warns(YuragiWarning, match="lattice of D4h, but the hoppings have only"):
        find_symmetry(bare(strained, tmp_path))


def test_an_orbital_counted_in_another_cell_rejoins_its_site(tmp_path):
    """Otherwise U′ would act between neighbouring atoms."""
    model = crystal_model("trigonal prism")
    with pytest.warns(YuragiWarning, match="another cell"):
        read = bare(
            model.relabelled(np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0]])), tmp_path, orbitals=list(model.labels)
        )
    assert np.allclose(read.on_site, model.on_site)


@pytest.mark.parametrize("side", [2, 3])
def test_ties_are_restored_between_sites_that_only_the_hoppings_give(side):
    """On a coarse mesh a honeycomb's longer bonds have equally long images, and a broken tie pulls its sites aside."""
    cell = [[2.46, 0, 0], [-1.23, 1.23 * 3**0.5, 0], [0, 0, 10]]
    honeycomb = Structure(cell, [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]], ["C1", "C2"])
    bonds = ([0, 0], -1), ([1, 1], -0.1), ([1, -1], -0.05)
    rows = [Hopping(R, ["C1:pz", "C2:pz"], t) for R, t in bonds]
    mesh = WannierMesh((side, side, 1))
    exact = shared_among_images(from_hoppings(honeycomb, ["C:pz"], rows, expand=True), mesh, honeycomb.positions)
    noise = np.array([[0, 0, 0], [1e-3, 3e-4, 0]])
    broken = shared_among_images(exact, mesh, honeycomb.positions + noise, 1e-5)
    unplaced = replace(broken, orbitals=(Orbital(None, "w1"), Orbital(None, "w2")))
    restored = with_inferred_sites(unplaced, mesh, "test")[1]
    k = [[0.2, 0.1, 0], [0.37, 0.45, 0]]
    assert not np.allclose(broken.energies(k), exact.energies(k), atol=0.01)
    assert np.allclose(restored.energies(k), exact.energies(k))
