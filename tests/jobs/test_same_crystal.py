"""How a crystal is written changes no result: rounded, with its sites in another order, or in another cell.

Rounding moves free coordinates for real, so what depends on lengths may change by as much. The jobs here name their
bonds by shell, and the rest must not change at all.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import yuragi
from yuragi.models import Structure, Supercell


def hexagonal(a, c):
    return [[a, 0, 0], [-a / 2, a * 0.75**0.5, 0], [0, 0, c]]


def binary(cell, cations, anions):
    labels = [f"Mn{i}" for i in range(len(cations))] + [f"O{i}" for i in range(len(anions))]
    return Structure(cell, [*cations, *anions], tuple(labels))


CRYSTALS = {
    "rock salt": binary(2.2227 * (1 - np.eye(3)), [[0, 0, 0]], [[0.5, 0.5, 0.5]]),
    "nickel arsenide": binary(
        hexagonal(4.143, 6.711), [[0, 0, 0], [0, 0, 0.5]], [[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]]
    ),
    "wurtzite": binary(
        hexagonal(3.372, 5.185),
        [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0.5]],
        [[1 / 3, 2 / 3, 0.38], [2 / 3, 1 / 3, 0.88]],
    ),
    "rhombohedral": binary(
        [[1.5, 0.75**0.5, 5.3], [-1.5, 0.75**0.5, 5.3], [0, -(3**0.5), 5.3]], [[0, 0, 0]], [[0.26, 0.26, 0.26]]
    ),
}
CELLS = [
    np.eye(3),
    [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
    [[1, 0, 0], [1, 1, 0], [0, -1, 1]],
    [[1, 1, 0], [-1, 1, 0], [0, 0, 1]],
    [[2, 1, 0], [-1, 1, 0], [0, 0, 1]],
]
Q = np.array([0.31, 0.17, 0.23])  # Cartesian, 1/Å


def exchange(*constants):
    rows = [{"pair": ["Mn", "Mn"], "shell": i, "J": f"{J} meV"} for i, J in enumerate(constants, 1)]
    return {"convention": "bond", "S": 2.5, "couplings": rows}


def madelung(run, q, cells):
    summary = run(task="madelung", charges={"Mn": 2, "O": -2})
    return {"energy": pytest.approx(summary["energy_eV"] / cells, rel=5e-3)}


def order(run, q, cells):
    summary = run(task="magnetic-order", methods=["mean-field"], spins=exchange(-3, 1, 0.5))
    return {"order": summary["order"], "Tc": pytest.approx(summary["tc_mean_field_K"], rel=1e-4)}


def lowest_magnon(run, q, cells):
    summary = run(task="spin-waves", q=[q], spins=exchange(3, 1, 0.5))
    return {"energy": pytest.approx(min(summary["energies_meV"][0]), rel=5e-3)}


def lowest_band(run, q, cells):
    rows = ("O", -1.0, 2.2), ("Mn", -0.3, 3.2)
    bonds = [{"pair": ["Mn", other], "shell": 1, "hopping": [t], "distance": length} for other, t, length in rows]
    model = {"orbitals": ["Mn:s", "O:s"], "electrons": cells, "bonds": bonds}
    summary = run(task="bands", mesh=[3, 3, 3], kpoints=[q], model=model)
    return {"energy": pytest.approx(summary["energies_eV"][0][0], rel=1e-3)}


def lowest_phonon(run, q, cells):
    springs = [{"pair": ["Mn", other], "shell": 1, "longitudinal": 2.0, "transverse": 0.4} for other in ("O", "Mn")]
    summary = run(task="cdw", q=[q], phonons={"springs": springs})
    return {"energy": pytest.approx(summary["phonons_meV"][0][0], rel=5e-3)}


def results(task, structure, cells):
    """What the task gives, and its warnings."""
    rows = zip(structure.species, structure.positions, strict=True)
    table = {"cell": structure.cell, "sites": [{"element": element, "position": x} for element, x in rows]}
    warnings = []

    def run(**job):
        result = yuragi.run(job | {"structure": table})
        warnings.extend(result.warnings)
        return result.summary

    return task(run, structure.cell @ Q / (2 * np.pi), cells), warnings


@pytest.mark.parametrize("task", [madelung, order, lowest_magnon, lowest_band, lowest_phonon])
@settings(max_examples=8)
@given(name=st.sampled_from(sorted(CRYSTALS)), cell=st.sampled_from(CELLS), decimals=st.integers(3, 4), data=st.data())
def test_the_result_is_the_crystals(task, name, cell, decimals, data):
    supercell = Supercell(cell)
    other = supercell.repeat(CRYSTALS[name])
    sites = data.draw(st.permutations(range(len(other.labels))))
    origin = data.draw(st.sampled_from([0, 1 / 7]))
    labels = tuple(other.labels[site] for site in sites)
    typed = Structure(other.cell.round(decimals), (other.positions[sites] + origin).round(decimals), labels)

    wanted, _ = results(task, CRYSTALS[name], 1)
    found, _ = results(task, typed, supercell.size)
    assert {key: getattr(value, "expected", value) for key, value in found.items()} == wanted
