"""Small models and jobs that many tests share."""

from pathlib import Path

import numpy as np
import pytest

from yuragi.models import Hopping, Orbital, Structure, TightBinding, from_hoppings
from yuragi.models.symmetry import Symmetry, geometric_operations, is_orthogonal
from yuragi.models.written_out import named_orbitals

SHARED = Path(__file__).parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the real inputs are not beside the checkout")

LAYER = Structure(np.diag([1.0, 1, 10]), [[0, 0, 0]], ["A"])
HEXAGONAL = np.array([[3, 0, 0], [-1.5, 1.5 * 3**0.5, 0], [0, 0, 9]])
FCC = 2.0 * (1 - np.eye(3))

# name → structure, orbitals, point group, a small mesh that keeps it
CRYSTALS = {
    "t2g layer": (LAYER, ["A:dxz", "A:dyz", "A:dxy"], "D4h", (4, 4)),
    "s-p layer": (LAYER, ["A:s", "A:px", "A:py"], "D4h", (4, 4)),
    "d-p layer": (
        Structure(np.diag([3.8, 3.8, 9]), [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]], ["Cu", "O1", "O2"]),
        ["Cu:dx2-y2", "O1:px", "O2:py"],
        "D4h",
        (6, 6),
    ),
    "trigonal prism": (
        Structure(HEXAGONAL, [[0, 0, 0], [1 / 3, 2 / 3, 0.17], [1 / 3, 2 / 3, -0.17]], ["Ta", "S1", "S2"]),
        ["Ta:dz2", "Ta:dx2-y2", "Ta:dxy"],
        "D3h",
        (6, 6),
    ),
    "honeycomb": (Structure(HEXAGONAL, [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]], ["C1", "C2"]), ["C:pz"], "D6h", (6, 6)),
    "glide layer": (
        Structure(
            np.diag([3.8, 3.8, 6]),
            [[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.2], [0, 0.5, -0.2]],
            ["Fe1", "Fe2", "Se1", "Se2"],
        ),
        ["Fe1:dxz", "Fe1:dyz", "Fe2:dxz", "Fe2:dyz"],
        "D4h",
        (4, 4),
    ),
    "pinwheel": (
        Structure(
            np.diag([4.0, 4, 9]),
            [[0, 0, 0], [0.3, 0.1, 0], [-0.1, 0.3, 0], [-0.3, -0.1, 0], [0.1, -0.3, 0]],
            ["Ru", "O1", "O2", "O3", "O4"],
        ),
        ["Ru:dxz", "Ru:dyz"],
        "C4h",
        (5, 5),
    ),
    "fcc eg": (Structure(FCC, [[0, 0, 0]], ["Ni"]), ["Ni:dz2", "Ni:dx2-y2"], "Oh", (4, 4, 4)),
    "diamond": (Structure(FCC, [[0, 0, 0], [0.25, 0.25, 0.25]], ["Si1", "Si2"]), ["Si:s"], "Oh", (3, 3, 3)),
}


def random_model(sites=(0, 0), dimension=2, seed=0, real=False, filling=0.85):
    """No symmetry hides a swapped index here."""
    random, n = np.random.default_rng(seed), len(sites)
    cells = np.pad(np.indices((3,) * dimension).reshape(dimension, -1).T - 1, ((0, 0), (0, 3 - dimension)))
    terms = random.normal(size=(len(cells), n, n)) + (0 if real else 1j * random.normal(size=(len(cells), n, n)))
    terms = (terms + terms[::-1].conj().swapaxes(1, 2)) / np.sqrt(4 * len(cells) * n)
    count = max(sites) + 1
    structure = Structure(
        3 * np.eye(3) + random.random((3, 3)), random.random((count, 3)), [f"A{s}" for s in range(count)]
    )
    return TightBinding(structure, [Orbital(site, f"w{a}") for a, site in enumerate(sites)], cells, terms, filling * n)


def symmetric_model(name, seed=0, real=True):
    """Random hoppings averaged over the crystal's space group."""
    structure, names, _, mesh = CRYSTALS[name]
    orbitals = named_orbitals(structure, names)
    raw = random_model([0] * len(orbitals), len(mesh), seed, real)
    operations = [each for each in geometric_operations(structure, orbitals) if is_orthogonal(each.matrix)]
    model = TightBinding(structure, orbitals, raw.cells, 3 * raw.hoppings, raw.electrons)
    return Symmetry.of(operations, np.eye(3), real, 0).average(model)


def square(t2=0.0, electrons=0.85):
    rows = [Hopping([1, 0], ["A:s", "A:s"], -1), Hopping([1, 1], ["A:s", "A:s"], t2)]
    return from_hoppings(LAYER, ["A:s"], rows, expand=True, electrons=electrons)


SQUARE_JOB = """
task = "superconductivity"
temperature = "0.2 eV"
mesh = [8, 8]

[structure]
cell = [[1, 0, 0], [0, 1, 0], [0, 0, 10]]
sites = [{ label = "A", position = [0, 0, 0] }]

[model]
orbitals = ["A:s"]
electrons = 0.85
expand = true
hoppings = [{ R = [1, 0, 0], between = ["A:s", "A:s"], t = -1.0 }]

[interaction]
U = 4.0
"""
