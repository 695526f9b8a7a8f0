from dataclasses import replace

import numpy as np
import pytest
from materials import CRYSTALS, LAYER, random_model, symmetric_model
from scipy.linalg import block_diag
from scipy.stats import ortho_group, unitary_group

from yuragi import YuragiWarning
from yuragi.models import Hopping, Orbital, Structure, TightBinding, find_symmetry, from_hoppings
from yuragi.models.spinors import describes_spinors


def disguised(model):
    """The same model, in a random real basis on each site and with the names gone."""
    sizes = np.unique(model.sites, return_counts=True)[1]
    turn = block_diag(*(ortho_group.rvs(n, random_state=i) if n > 1 else [[(-1) ** i]] for i, n in enumerate(sizes)))
    orbitals = [Orbital(site, f"w{a}") for a, site in enumerate(model.sites)]
    return replace(model, orbitals=orbitals, hoppings=turn @ model.hoppings @ turn.T)


@pytest.mark.parametrize("name", CRYSTALS)
@pytest.mark.parametrize("view", [lambda model: model, disguised], ids=["named", "disguised"])
def test_the_action_on_the_orbitals_is_found_and_holds_in_k(name, view):
    model, k = view(symmetric_model(name)), np.array([0.11, 0.27, 0.43])
    symmetry = find_symmetry(model)
    assert symmetry.group.name == CRYSTALS[name][2]
    for operation in symmetry.operations:
        image = k @ np.linalg.inv(operation.rotation)
        u = np.exp(-2j * np.pi * operation.shifts @ image)[:, None] * operation.matrix
        assert np.allclose(model.hamiltonian(image), u @ model.hamiltonian(k) @ u.conj().T, atol=1e-9)


@pytest.mark.parametrize("name", ["trigonal prism", "glide layer"])
def test_noise_is_averaged_away_and_reported(name):
    clean = disguised(symmetric_model(name))
    extra = random_model([0] * clean.size, seed=5)
    cells, hoppings = np.vstack([clean.cells, extra.cells]), np.concatenate([clean.hoppings, 5e-4 * extra.hoppings])
    noisy = replace(clean, cells=cells, hoppings=hoppings)
    symmetry = find_symmetry(noisy, 2e-3)
    assert (symmetry.group.name, symmetry.time_reversal) == (CRYSTALS[name][2], True)
    assert 1e-5 < symmetry.noise < 2e-3
    assert max(operation.violation(symmetry.average(noisy)) for operation in symmetry.operations) < 1e-12


def test_a_real_anisotropy_lowers_the_symmetry_and_says_so():
    rows = [Hopping([1, 0], ["A:s", "A:s"], -1), Hopping([0, 1], ["A:s", "A:s"], -1.001)]
    with pytest.warns(YuragiWarning, match="D4h, but the Hamiltonian only D2h.*by 1 meV"):
        assert find_symmetry(from_hoppings(LAYER, ["A:s"], rows)).group.name == "D2h"


def test_uncoupled_unnamed_orbitals_keep_the_whole_group():
    cubic, names = Structure(np.eye(3), [[0, 0, 0]], ["V"]), ["V:a", "V:b", "V:c"]
    rows = [Hopping(np.eye(3, dtype=int)[i], [names[a]] * 2, -0.3 if i != a else -0.03) for i, a in np.ndindex(3, 3)]
    assert find_symmetry(from_hoppings(cubic, names, rows)).group.name == "Oh"


def with_spin(model, strength):
    """Add spin, with a random coupling that keeps time reversal."""
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    hoppings = np.kron(model.hoppings, np.eye(2))
    for i, sigma in enumerate(pauli):
        hoppings += strength * np.kron(1j * random_model([0] * model.size, seed=i + 1).hoppings.imag, sigma)
    return TightBinding(model.structure, [Orbital(0, f"w{a}") for a in range(2 * model.size)], model.cells, hoppings)


@pytest.mark.parametrize("orbitals", [1, 3])
def test_spinors_are_recognised_in_any_basis(orbitals):
    model = with_spin(random_model([0] * orbitals, real=True), 0.3)
    turn = unitary_group.rvs(model.size, random_state=0)
    assert describes_spinors(model, 1e-5)
    assert describes_spinors(replace(model, hoppings=turn @ model.hoppings @ turn.conj().T), 1e-5)


def test_orbitals_are_not_taken_for_spinors():
    copies = with_spin(random_model([0], real=True), 0)
    others = [symmetric_model(name, real=real) for name in CRYSTALS for real in (True, False) if name != "pinwheel"]
    assert not any(describes_spinors(model, 1e-5) for model in [copies, random_model(), *others])
