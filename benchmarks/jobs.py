"""The jobs that are measured, as dicts. Only the 17-orbital model needs files that the package does not ship."""

from pathlib import Path
from typing import Any

import numpy as np

import yuragi.examples

CUPRATES = Path(yuragi.examples.__file__).parent / "cuprates"
LARGE_MODELS = Path(__file__).parents[2] / "shared" / "data" / "cuprates"

# R → t(x²−y², x²−y²), t(x²−y², z²), t(z², z²) in eV
_HG = {(0, 0): (0, 0, -2.19), (1, 0): (-0.456, 0.105, -0.058), (1, 1): (0.0993, 0, -0.008)}
_HG |= {(2, 0): (-0.0897, 0.0149, -0.007), (2, 1): (-0.006, 0, -0.002), (2, 2): (0.005, 0, -0.001)}
_HG |= {(3, 0): (-0.023, 0, -0.002), (3, 1): (-0.005, 0, 0)}
_LA = {(0, 0): (0, 0, -0.91), (1, 0): (-0.471, 0.178, -0.058), (1, 1): (0.0932, 0, -0.008)}
_LA |= {(2, 0): (-0.0734, 0.0258, -0.007), (2, 1): (-0.006, 0.005, -0.002), (2, 2): (0.005, 0, -0.001)}
_LA |= {(3, 0): (-0.023, 0.009, -0.002), (3, 1): (-0.005, 0.003, 0)}


def _layer(orbitals: list[str], rows: list[tuple], electrons: float, *, expand: bool) -> dict[str, Any]:
    names = [f"Cu:{name}" for name in orbitals]
    hoppings = [{"R": list(cell), "between": [names[a], names[b]], "t": t} for cell, a, b, t in rows if t]
    return {
        "task": "superconductivity",
        "temperature": "0.01 eV",
        "mesh": [32, 32],
        "structure": {"cell": np.diag([3.88, 3.88, 9.51]), "sites": [{"label": "Cu", "position": [0, 0, 0]}]},
        "model": {"orbitals": names, "electrons": electrons, "expand": expand, "hoppings": hoppings},
        "interaction": {"U": 3.0, "J": 0.3},
    }


def two_orbital(compound: str = "Hg") -> dict[str, Any]:
    table = {"Hg": _HG, "La": _LA}[compound]
    pairs = (0, 0), (0, 1), (1, 1)
    rows = [(cell, *pair, t) for cell, values in table.items() for pair, t in zip(pairs, values, strict=True)]
    return _layer(["dx2-y2", "dz2"], rows, 2.85, expand=True)


def no_symmetry(orbitals: int = 2) -> dict[str, Any]:
    """Random complex hoppings: no point group, and no time reversal."""
    random = np.random.default_rng(3)
    rows: list[tuple] = [((0, 0), a, a, 0.3 * a) for a in range(orbitals)]
    for cell in (1, 0), (0, 1), (1, 1):
        for a, b in np.ndindex(orbitals, orbitals):
            rows.append((cell, a, b, complex(*random.normal(0, 0.08, 2)) - 0.45 * (a == b and cell != (1, 1))))
    job = _layer([f"w{a}" for a in range(orbitals)], rows, 0.9 * orbitals, expand=False)
    return job | {"interaction": {"U": 3.0 / orbitals, "J": 0.4 / orbitals}}


def five_orbital() -> dict[str, Any]:
    """A d shell on the square lattice, with all five orbitals near the Fermi level."""
    rows = [((0, 0), a, a, level) for a, level in ((0, -0.3), (1, 0.1), (3, -0.1), (4, 0.25))]
    rows += [((1, 0), a, a, t) for a, t in enumerate((-0.1, -0.35, -0.08, -0.45, -0.25))]
    rows += [((1, 1), a, a, t) for a, t in ((0, 0.03), (1, 0.08), (3, 0.09), (4, -0.07))]
    rows += [((1, 0), 0, 3, 0.15), ((1, 1), 1, 2, 0.06), ((1, 1), 0, 4, 0.08)]
    return _layer(["dz2", "dxz", "dyz", "dx2-y2", "dxy"], rows, 6.1, expand=True) | {
        "interaction": {"U": 1.2, "J": 0.15}
    }


def hg_wannier() -> dict[str, Any]:
    model = {"wannier90": CUPRATES / "hg2", "electrons": 2.85}
    job = two_orbital() | {"model": model, "mesh": [32, 32, 4], "flex": {"second_order": "takimoto"}}
    del job["structure"]
    return job


def seventeen_orbital() -> dict[str, Any]:
    return hg_wannier() | {
        "model": {"wannier90": LARGE_MODELS / "hg17", "electrons": 32.85},
        "mesh": [16, 16, 1],
        "interaction": {"Cu": {"U": 5.0, "J": 0.5}},
        "flex": {"hartree_fock": "change"},
    }
