"""J by energy mapping and by the force theorem."""

from dataclasses import replace

import numpy as np
import pytest
from magnets import CUBIC, FCC, eight_cations
from materials import SHARED, needs_shared
from scipy.spatial.transform import Rotation

import yuragi
from yuragi import InputError, examples
from yuragi.magnetism import Configuration, fit_exchange, force_theorem, propose_configurations
from yuragi.models import Coupling, Mesh, Orbital, Structure, Supercell, TightBinding, from_couplings
from yuragi.numerics.fermi import fermi, fermi_poles

RUTILE = Structure(
    np.diag([4.87, 4.87, 3.31]),
    [[0, 0, 0], [0.5, 0.5, 0.5], [0.3, 0.3, 0], [0.7, 0.7, 0], [0.8, 0.2, 0.5], [0.2, 0.8, 0.5]],
    ["Mn1", "Mn2", "F1", "F2", "F3", "F4"],
)
ROCK_SALT = Structure(FCC.cell, [[0, 0, 0], [0.5, 0.5, 0.5]], ["Ni", "O"])


def energy_by_distance(structure, spins, couplings):
    """Brute force, from J for each pair of species and length."""
    e = Configuration("", structure, spins).directions
    images = (np.indices((7, 7, 7)).reshape(3, -1).T - 3) @ structure.cell
    distances = np.linalg.norm(structure.xyz[None, :, None] + images - structure.xyz[:, None, None], axis=3)
    species, total = np.array(structure.species), 0.0
    for (a, b, length), J in couplings.items():
        pairs = np.outer(species == a, species == b) | np.outer(species == b, species == a)
        total -= J * np.sum((np.abs(distances - length) < 0.01).sum(axis=2) * pairs * (e @ e.T)) / 2
    return total


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("Ni", {"Ni-Ni": [0.4864, -8.2333]}),
        ("Li", {"Ni-Ni": [0.3542, -0.7153]}),
        ("Be", {"Ni-Ni": [0.5417, -9.6250]}),
        ("V", {"Ni-Ni": [0.4583, -7.5833], "Ni-V": [0.6250, 2.9167]}),
        ("Cu", {"Cu-Ni": [0.4062, -6.9792], "Ni-Ni": [0.6354, -8.4167]}),
    ],
)
def test_doped_nio(row, expected, tmp_path, monkeypatch):
    import tomllib

    monkeypatch.chdir(tmp_path)
    job = tomllib.loads(examples.copy("nio-dopants", tmp_path)[0].read_text())
    (sweep,), _ = job.pop("sweep"), job.pop("order")
    number = sweep["energies.row"].index(row)
    found = yuragi.run(job, changes={key: values[number] for key, values in sweep.items()}).summary["J_meV"]
    assert found == {pair: pytest.approx(values, abs=1e-4) for pair, values in expected.items()}


def test_relaxed_doped_supercells_that_are_turned_and_shuffled_give_the_couplings_back():
    rng, a = np.random.default_rng(0), 4.17
    known = {
        ("Co", "Ni", a / 2**0.5): 2e-3,
        ("Co", "Ni", a): -3e-3,
        ("Ni", "Ni", a / 2**0.5): 1e-3,
        ("Ni", "Ni", a): -7e-3,
    }
    configurations = []
    for matrix in [2 - 4 * np.eye(3)] * 6 + [3 * np.eye(3)] * 3:
        ideal = Supercell(matrix).repeat(ROCK_SALT)
        labels = ["Co", *ideal.labels[1:6], "Mg", *ideal.labels[7:]]
        ideal = Structure(ideal.cell, ideal.positions, labels)
        spins = rng.normal(size=(len(labels), 3)) * np.isin(ideal.species, ["Ni", "Co"])[:, None]
        energy = energy_by_distance(ideal, spins, known) - 5.0 * len(labels)
        order, bent = rng.permutation(len(labels)), rng.normal(0, 0.02, spins.shape) * (len(labels) < 60)
        moved = (ideal.positions + rng.random(3) + bent @ np.linalg.inv(ideal.cell))[order] % 1
        real = Structure(Rotation.random(rng=rng).apply(ideal.cell.copy()), moved, [labels[i] for i in order])
        configurations.append(Configuration("c", real, spins[order], energy))
    configurations.append(Configuration("pure", ROCK_SALT, np.array([1, 0]), -10 - 6e-3 + 21e-3))
    found = fit_exchange(configurations, 2)
    assert found.names == ["J1(Co-Ni)", "J2(Co-Ni)", "J1(Ni-Ni)", "J2(Ni-Ni)"]
    assert found.fit.values == pytest.approx(list(known.values()), abs=1e-9)
    first, second = configurations[:2]
    model = found.model()
    assert np.abs(model.site_bonds.lengths(model.structure) - 3.56).max() < 0.8
    assert model.energy(first.directions[model.sites]) == pytest.approx(first.energy + 5.0 * len(first.spins))
    assert second.energy != first.energy


def test_bonds_of_one_length_that_symmetry_does_not_join_get_their_own_j():
    proposal = propose_configurations(RUTILE, ["Mn"], 7)
    assert {"J7a(Mn-Mn)", "J7b(Mn-Mn)"} < set(proposal.names)  # along [110] through fluorine, and along [1−10]
    assert len(proposal.configurations) == len(proposal.names) + 1


@pytest.mark.parametrize(
    ("structure", "count", "cells"), [(ROCK_SALT, 2, 4), (CUBIC, 1, 2), (CUBIC, 3, None), (FCC, 4, None)]
)
def test_a_proposal_is_just_enough(structure, count, cells):
    name = structure.species[0]
    proposal = propose_configurations(structure, [name], count)
    values = 1e-3 * np.arange(1, count + 1) ** -2.0
    rows = [Coupling((name, name), J, shell) for shell, J in enumerate(values, 1)]
    model = from_couplings(structure, rows, convention="bond").repeated(proposal.supercell)
    computed = [own._replace(energy=model.energy(own.directions[model.sites]) - 7) for own in proposal.configurations]
    assert fit_exchange(computed, count).fit.values == pytest.approx(values)
    assert cells in (None, proposal.supercell.size)
    with pytest.raises(InputError, match="unknowns"):
        fit_exchange(computed[:-1], count)


def test_a_short_rank_names_what_is_determined():
    rng = np.random.default_rng(0)
    configurations = [Configuration("c", eight_cations("Ni"), rng.normal(size=(8, 3))) for _ in range(9)]
    with pytest.raises(InputError, match=r"2 of the 3 .* J1\(Ni-Ni\) \+ 2 J3\(Ni-Ni\); J2\(Ni-Ni\)\."):
        fit_exchange(configurations, 3)


def test_the_errors_of_a_fit_are_the_scatter_that_noise_causes():
    rng, structure = np.random.default_rng(1), eight_cations("Mn")
    found = fit_exchange(
        [Configuration("c", structure, rng.normal(size=(8, 3))) for _ in range(9)], 2, energy_error=1e-3
    )
    design = np.column_stack([found.design, np.ones(9)])
    scatter = np.linalg.lstsq(design, rng.normal(0, 1e-3, (9, 4000)))[0][:4].std(axis=1)
    assert found.fit.errors == pytest.approx(scatter, rel=0.05)


def test_a_random_alloy_and_the_ordered_cell_have_the_same_composition():
    rng, structure = np.random.default_rng(1), eight_cations("Mn")
    found = fit_exchange([Configuration("c", structure, rng.normal(size=(8, 3)), rng.normal()) for _ in range(6)], 2)
    assert sorted(found.model(random=True).fractions) == [1 / 8, 7 / 8]
    up = np.array([[0, 0, 1]])
    assert found.model().energy(up.repeat(8, axis=0)) == pytest.approx(-found.fit.values @ [12, 6, 36, 18])


@pytest.mark.parametrize("reach", [5, 400, 1e5])
def test_the_poles_of_the_fermi_function(reach):
    x, (poles, weights) = np.linspace(-reach, reach, 101), fermi_poles(reach)
    assert 0.5 - 2 * x * (weights / (x[:, None] ** 2 + poles**2)).sum(axis=1) == pytest.approx(fermi(x, 1.0), abs=1e-7)


def polarised(structure, sites, cells, hoppings, splitting):
    orbitals, centre = tuple(Orbital(site, f"w{a}") for a, site in enumerate(sites)), ~np.any(cells, axis=1)
    return [
        TightBinding(structure, orbitals, cells, hoppings + s * centre[:, None, None] * splitting / 2) for s in (-1, 1)
    ]


@pytest.mark.parametrize(("second", "exact"), [(1, -6 / 32), (-1, -36 / 40**1.5)])
def test_the_force_theorem_on_two_sites(second, exact):
    dimer = Structure(20 * np.eye(3), [[0, 0, 0], [0.1, 0, 0]], ["Fe1", "Fe2"])
    up, down = polarised(dimer, [0, 1], np.zeros((1, 3), int), np.array([[[0, 1], [1, 0]]]), np.diag([6, 6 * second]))
    assert force_theorem(up, down, Mesh((1,)), 0.02, mu=0.0).exchange == pytest.approx([exact] * 2, abs=1e-8)


def test_the_force_theorem_is_the_curvature_of_the_band_energy_whatever_the_phases():
    rng, T, n = np.random.default_rng(4), 0.1, 7
    chain = Structure(np.diag([4, 30, 30]), [[0, 0, 0], [0.4, 0, 0]], ["Fe", "Co"])
    t, level = rng.normal(0, 0.4, (2, 3, 3)) + 0.2j * rng.normal(size=(2, 3, 3))
    splitting = np.array([[3, 0.4, 0], [0.4, 2, 0], [0, 0, -2.5]])
    cells = np.array([[-1, 0, 0], [0, 0, 0], [1, 0, 0]])
    up, down = polarised(chain, [0, 0, 1], cells, np.array([t.conj().T, level + level.conj().T, t]), splitting)
    phases = np.exp(1j * rng.normal(size=3))
    found = force_theorem(
        up, replace(down, hoppings=phases.conj()[:, None] * down.hoppings * phases), Mesh((n,)), T, mu=0.1
    )
    ring = sum(
        np.kron(np.roll(np.eye(n), R[0], axis=1), (a + b) / 2)
        for R, a, b in zip(cells, up.hoppings, down.hoppings, strict=True)
    )

    def potential(first, second):  # Fe of cell 0 and Co of cell 1 are tilted
        angles = np.zeros(3 * n)
        angles[:2], angles[5] = first, second
        z, x = (np.kron(np.eye(n), splitting) * own(angles) / 2 for own in (np.cos, np.sin))
        return -T * np.logaddexp(0, (0.1 - np.linalg.eigvalsh(np.block([[ring - z, -x], [-x, ring + z]]))) / T).sum()

    h = 1e-2
    curvature = (potential(h, h) - potential(h, -h)) / (2 * h**2)
    (bond,) = np.flatnonzero((found.bonds.rows == [0, 1, 1, 0, 0]).all(axis=1))
    assert found.exchange[bond] == pytest.approx(curvature, rel=1e-3)  # the moments are opposite, so J = +∂²Ω


@needs_shared
def test_srmno3():
    stem = str(SHARED / "data/magnetism/wannier_SrMnO3/abinito_w90_")
    model = {"up": stem + "up", "down": stem + "down", "fermi_energy": 6.15}
    result = yuragi.run(
        {"task": "force-theorem", "mesh": [5, 5, 5], "model": model, "order": {"methods": ["mean-field"]}}
    )
    assert result.summary["J_meV"]["Mn-Mn"][:4] == pytest.approx([-13.989, -1.163, -0.071, 1.497], abs=0.01)
    assert result.summary["couplings"][0]["on_finer_mesh_meV"] == pytest.approx(-9.84, abs=0.01)
    assert "mesh is too coarse" in result.warnings[0]
    assert result.summary["ordering_q"] == [0.5, 0.5, 0.5]
    assert "Mn-Mn" in result.report()
    listed, shared = (
        yuragi.run({"task": "force-theorem", "mesh": [7, 7, 7], "reach": 4, "model": model | keys})
        for keys in ({}, {"share_images": True})
    )
    assert listed.summary["J_meV"]["Mn-Mn"] != pytest.approx(shared.summary["J_meV"]["Mn-Mn"], rel=0.02)
    assert "share_images" in " ".join(listed.warnings)
    assert "share_images" not in " ".join(shared.warnings)
