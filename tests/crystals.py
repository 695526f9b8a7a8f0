"""Models with electron-lattice coupling that several tests share."""

import tomllib
from itertools import product

import numpy as np

from yuragi import examples
from yuragi.models import Bond, ElectronLattice, Hopping, SlaterKoster, Spring, Structure, from_hoppings, from_springs
from yuragi.models.bonds import bonds_within, shell_numbers


def example(name, **changes):
    with (examples._HERE / f"{name}.toml").open("rb") as file:
        return {key: value for key, value in (tomllib.load(file) | changes).items() if value is not None}


def built(structure, orbitals, levels, bonds, electrons):
    rigid = from_hoppings(
        structure, orbitals, [Hopping((0,), (name, name), t) for name, t in levels.items()], electrons=electrons
    )
    return ElectronLattice.from_bonds(rigid, SlaterKoster.of(structure, rigid.orbitals, bonds))


def chain(overlap=0.2, shift=0.0):
    """Two s orbitals, with t = −exp(−1.5 (d − 1)) and s = overlap exp(−2 (d − 1))."""
    structure = Structure(np.diag([2, 20, 21]), [[0, 0, 0], [0.45, 0, 0]], ["A", "B"])
    pairs = ("AB", 0.9), ("AB", 1.1), ("AA", 2), ("BB", 2)
    bonds = [Bond(pair, d, [-np.exp(-1.5 * (d - 1))], [overlap * np.exp(-2 * (d - 1))], 1.5, 2.0) for pair, d in pairs]
    return built(structure, ["A:s", "B:s"], {"A:s": -0.5 + shift, "B:s": 0.4 + shift}, bonds, 1.3)


def random_crystal(seed, overlap=0.04, shift=0.0):
    """s and d on one atom and p on another, with no symmetry. `shift` adds that much S to H."""
    rng = np.random.default_rng(seed)
    structure = Structure(3 * np.eye(3) + rng.normal(0, 0.15, (3, 3)), [[0, 0, 0], [0.4, 0.55, 1.45]], ["Ti", "Se"])
    bonds = []
    for (i, j), shells in ((0, 1), ["sp", "dp"]), ((0, 0), ["ss", "sd", "dd"]), ((1, 1), ["pp"]):
        lengths = bonds_within(structure, [i], [j], 4.2).lengths(structure)
        for d, letters in product(lengths[np.unique(shell_numbers(lengths), return_index=True)[1][:3]], shells):
            t, s = rng.normal(0, [[0.6], [overlap]], (2, min(map("spd".index, letters)) + 1))
            bonds.append(
                Bond((structure.labels[i], structure.labels[j]), d, t + shift * s, s, rng.uniform(1, 2), None, letters)
            )
    names = from_hoppings(structure, ["Ti:s", "Ti:d", "Se:p"], []).labels
    return built(structure, names, dict(zip(names, rng.normal(size=9) + shift, strict=True)), bonds, 7.3)


def soft_springs(model, strength=1.0):
    first, second = model.structure.labels
    springs = [Spring((first, second), strength, 0.3 * strength, shell) for shell in (1, 2)]
    return from_springs(model.structure, springs, np.array([30.0, 50.0]))
