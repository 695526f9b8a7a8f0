"""Structures get the symmetry that they nearly have, and say so."""

from dataclasses import replace

import numpy as np
import pytest
import spglib
from ase.spacegroup import crystal
from hypothesis import given, settings
from hypothesis import strategies as st

from yuragi import api
from yuragi.errors import collect_notes, collect_warnings
from yuragi.models import Coupling, Structure, Supercell, from_couplings, idealised
from yuragi.models.structure import from_spglib

GROUPS = {
    "P2_1/c": (14, [5, 6, 7, 90, 104, 90]),
    "Pnma": (62, [5.5, 7.7, 6.1, 90, 90, 90]),
    "I4/mmm": (139, [7.8, 7.8, 13.2, 90, 90, 90]),
    "R-3c": (167, [8, 8, 13.6, 90, 90, 120]),
    "P6_3/mmc": (194, [9.2, 9.2, 12.3, 90, 90, 120]),
    "P2_13": (198, [4.6, 4.6, 4.6, 90, 90, 90]),
}


def example(symbol):
    number, lengths = GROUPS[symbol]
    return Structure.from_ase(crystal(["Fe", "O"], [[0, 0, 0], [0.11, 0.32, 0.16]], spacegroup=number, cellpar=lengths))


def exact_symbol(structure):
    return from_spglib(spglib.get_symmetry_dataset, structure.spglib_cell, symprec=1e-8).international


def honeycomb(third):
    cell = [[6.87, 0, 0], [-3.435, 5.949594524, 0], [0, 0, 7.4]]
    return Structure(cell, [[third, round(1 - third, 9), 0], [round(1 - third, 9), third, 0]], ("Cr1", "Cr2"))


def said(structure, *arguments, **options):
    with collect_warnings() as warnings, collect_notes() as notes:
        return idealised(structure, *arguments, **options), " ".join(warnings), notes.get("structure")


@settings(max_examples=15)
@given(st.sampled_from(sorted(GROUPS)), st.integers(0, 1000))
def test_noise_is_removed_whatever_the_origin(symbol, seed):
    random, ideal = np.random.default_rng(seed), example(symbol)
    noise = random.uniform(-2e-3, 2e-3, ideal.positions.shape) @ np.linalg.inv(ideal.cell)
    positions = ideal.positions + random.random(3)
    noisy = replace(ideal, cell=ideal.cell + random.uniform(-2e-3, 2e-3, (3, 3)), positions=positions + noise)
    restored, warning, note = said(noisy)
    assert exact_symbol(restored) == symbol
    assert np.abs((restored.positions - positions) @ ideal.cell).max() < 5e-3
    assert f"idealised to {symbol}" in warning and "by up to 0.00" in note


@pytest.mark.parametrize("symbol", GROUPS)
def test_an_exact_structure_comes_back_bit_for_bit(symbol):
    structure = example(symbol)
    same, warning, note = said(structure)
    assert np.array_equal(same.cell, structure.cell) and np.array_equal(same.positions, structure.positions)
    assert (warning, note) == ("", f"Space group {symbol}, exact as given.")


@pytest.mark.parametrize("third", [0.33, 0.333, 0.3333, 0.33333])
def test_a_third_with_few_digits(third):
    assert said(honeycomb(third))[0].positions == pytest.approx(np.array([[1, 2, 0], [2, 1, 0]]) / 3, abs=1e-12)


def test_axes_near_the_cartesian_ones_end_on_them():
    cell = 2.715 * (1 - np.eye(3)) + np.random.default_rng(0).uniform(-2e-3, 2e-3, (3, 3))
    ideal = said(Structure(cell, [[0, 0, 0], [0.2502, 0.2499, 0.25]], ("Si1", "Si2")))[0]
    assert ideal.cell == pytest.approx(ideal.cell[0, 1] * (1 - np.eye(3)), abs=1e-12)
    assert ideal.positions == pytest.approx(np.array([[0] * 3, [0.25] * 3]), abs=1e-12)


def test_a_supercell_whose_shape_hides_the_threefold_axis():
    ideal = said(Supercell([[2, 0, 0], [1, 3, 0], [0, 0, 1]]).repeat(honeycomb(0.333)))[0]
    model = from_couplings(ideal, [Coupling(("Cr", "Cr"), 1e-3, shell=1)], convention="bond")
    assert np.ptp(model.site_bonds.lengths(ideal)) < 1e-10 and len(model.exchange) == 3 * 12


def test_a_real_distortion_stays_and_the_tolerance_is_the_users():
    polar = Structure(4 * np.eye(3), [[0, 0, 0], [0.5, 0.5, 0.5125]], ("Ba", "Ti"))
    kept, warning, _ = said(polar)
    assert exact_symbol(kept) == "P4mm" and "would make it Pm-3m" in warning
    assert exact_symbol(said(polar, 0.027)[0]) == "Pm-3m" and "idealise = 0.027" in warning
    assert said(polar, 0.027)[1] == said(polar, 0.001)[1] == said(polar, is_stated=True)[1] == ""
    assert np.array_equal(said(honeycomb(0.333), False)[0].positions, honeycomb(0.333).positions)


def test_a_model_lattice_of_unit_length_keeps_a_strain_of_a_hundredth():
    assert exact_symbol(said(Structure(np.diag([1, 1.01, 10]), [[0, 0, 0]], ("A",)))[0]) == "Pmmm"


def test_python_callers_are_warned_of_split_shells():
    for structure, count in (honeycomb(0.333), 1), (idealised(honeycomb(0.333), False), 0), (honeycomb(1 / 3), 0):
        with collect_warnings() as warnings:
            from_couplings(structure, [Coupling(("Cr", "Cr"), 1e-3, shell=1)], convention="bond")
        assert sum("idealised" in warning for warning in warnings) == count


def test_check_prints_each_shells_neighbours_and_fractions_are_exact():
    sites = [{"element": "Cr", "position": position} for position in (["1/3", "2/3", 0], ["−1/3", "⅓", 0])]
    couplings = [
        {"pair": ["Cr", "Cr"], "J": "1 meV", "shell": 1},
        {"pair": ["Cr", "Cr"], "J": "1 meV", "distance": 7.4},
    ]
    job = {"task": "magnetic-order", "methods": ["mean-field"], "spins": {"convention": "bond", "couplings": couplings}}
    prepared = api.prepare(job | {"structure": {"cell": honeycomb(0).cell, "sites": sites}})[0]
    first, second = prepared.describe()["shells"].split("\n")
    assert first.startswith("Cr–Cr, shell 1: 3 neighbours at 3.9664 Å; of Cr1: Cr2 [")
    assert second == "Cr–Cr, distance 7.4 Å: 2 neighbours at 7.4000 Å; of Cr1: Cr1 [0, 0, -1], Cr1 [0, 0, 1]"
    assert "P6/mmm" in prepared.blank.inferred["structure"] and not prepared.warnings
