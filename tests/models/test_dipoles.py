from dataclasses import replace

import numpy as np
import pytest
from polar import Q, polar_crystal, springs_of

from yuragi import InputError
from yuragi.models import Mesh, Structure
from yuragi.models.dipoles import Dipoles, directions_along
from yuragi.models.sampled_phonons import SampledPhonons
from yuragi.models.zone import KPath
from yuragi.units import COULOMB, HBAR_OMEGA

GAMMA = np.zeros(3)


def rock_salt():
    structure = Structure(2.8 * (1 - np.eye(3)), [[0, 0, 0], [0.5, 0.5, 0.5]], ["Na", "Cl"])
    dipoles = Dipoles(
        structure.cell, structure.positions, np.multiply.outer([1.1, -1.1], np.eye(3)), 2.4 * np.eye(3), 1
    )
    return replace(springs_of(structure), dipoles=dipoles)


def sampled(phonons, shape):
    mesh = Mesh(shape)
    return SampledPhonons(phonons.structure, phonons.masses, mesh, phonons.at(mesh.points), phonons.dipoles)


def test_the_splitting_is_the_ionic_plasma_frequency_and_gamma_itself_has_none():
    salt = rock_salt()
    transverse, split = salt.energies(GAMMA)[0], salt.energies(GAMMA, [1, 2, 0])[0]
    plasma = 4 * np.pi * COULOMB * 1.1**2 / (2.4 * np.linalg.det(salt.structure.cell)) * (1 / salt.masses).sum()
    assert transverse == pytest.approx([0, 0, 0, *[transverse[3]] * 3], abs=1e-7)
    assert split[:5] == pytest.approx(transverse[:5], abs=1e-7)
    assert split[5] ** 2 - transverse[5] ** 2 == pytest.approx(HBAR_OMEGA**2 * plasma)


def test_a_direction_gives_the_limit_towards_every_gamma_and_changes_nothing_else():
    phonons, direction = polar_crystal(), np.array([0.3, -1, 0.5])
    for gamma in GAMMA, np.array([1, 0, -2]):
        assert phonons.at(gamma, direction) == pytest.approx(phonons.at(gamma + 1e-7 * direction), abs=1e-4)
    assert phonons.at(Q, direction) == pytest.approx(phonons.at(Q))


def test_each_leg_of_a_path_is_continuous_at_gamma():
    phonons, gamma = polar_crystal(), ("Γ", [0, 0, 0])
    path = KPath.through(
        [(("A", [0.002, 0, 0]), gamma), (gamma, ("B", [0, 0, 0.002]))], phonons.structure.reciprocal, 6
    )
    highest = phonons.energies(path.points, directions_along(path.points, path.distances))[:, -1]
    assert highest == pytest.approx(np.repeat(highest[[0, -1]], 3), rel=1e-4)
    assert highest[0] != pytest.approx(highest[-1], rel=1e-3)


def test_the_forces_are_periodic_hermitian_and_even_in_time():
    dipoles = polar_crystal().dipoles
    matrices = dipoles.at(Q)
    assert dipoles.at(Q + np.array([3, -1, 2])) == pytest.approx(matrices)
    assert matrices.conj().swapaxes(1, 2) == pytest.approx(matrices)
    assert dipoles.at(-Q) == pytest.approx(matrices.conj())


def test_far_apart_the_constants_are_those_of_two_dipoles_in_a_dielectric():
    dipoles, mesh, cell = polar_crystal().dipoles, Mesh((20, 20, 20)), np.array([2, -1, 1])
    block = np.mean(
        dipoles.at(mesh.points)[:, :3, 3:] * np.exp(-2j * np.pi * mesh.points @ cell)[:, None, None], axis=0
    )
    vector, inverse = (cell + dipoles.positions[1]) @ dipoles.cell, np.linalg.inv(dipoles.dielectric)
    scaled, length = inverse @ vector, np.sqrt(vector @ inverse @ vector)
    kernel = (inverse / length**3 - 3 * np.outer(scaled, scaled) / length**5) * np.linalg.det(inverse) ** 0.5
    expected = COULOMB * dipoles.charges[0].T @ kernel @ dipoles.charges[1]
    assert np.abs(block - expected).max() < 0.02 * np.abs(expected).max()  # the rest is from the periodic images


def test_another_description_of_the_crystal_has_the_same_phonons():
    phonons = polar_crystal()
    mine = phonons.structure
    other = Structure(mine.cell, np.add(mine.positions[::-1], [[0.2, 1.1, 0], [0.2, 0.1, -2]]), mine.labels[::-1])
    assert phonons.on(other).energies(Q) == pytest.approx(phonons.energies(Q))
    assert phonons.on(other).energies(GAMMA, Q[0])[0, 3:] == pytest.approx(phonons.energies(GAMMA, Q[0])[0, 3:])


def test_the_sum_rule_neutralises_the_charges_and_keeps_the_differences_on_the_mesh():
    neutral = polar_crystal()
    charged = replace(neutral, dipoles=replace(neutral.dipoles, charges=neutral.dipoles.charges + 0.3 * np.eye(3)))
    before = sampled(charged, (2, 3, 2)).interpolated()
    after, points = before.with_sum_rule(), before.mesh.points
    assert np.sort(np.abs(before.energies(GAMMA, Q[0])[0]))[2] > 1e-3
    assert np.sort(np.abs(after.energies(GAMMA, Q[0])[0]))[:3] == pytest.approx([0] * 3, abs=1e-7)
    assert np.diff(after.at(points), axis=0) == pytest.approx(np.diff(before.at(points), axis=0), abs=1e-7)


def test_sums_keep_the_dipole_forces_or_are_refused():
    polar = polar_crystal()
    plain = replace(polar, dipoles=None)
    for total in polar.plus(plain), plain.plus(polar):
        assert total.at(Q) == pytest.approx(polar.at(Q) + plain.at(Q))
    with pytest.raises(InputError, match="Born charges"):
        plain.plus(polar, -1)


def hexagonal(third):
    cell = [[3, 0, 0], [-1.5, 1.5 * 3**0.5, 0], [0, 0, 4]]
    return Structure(cell, [[0, 0, 0], [third, 1 - third, 0.5]], ["W", "C"])


@pytest.mark.parametrize("third", [0.333, 0.3333])
def test_rounded_positions_beside_symmetric_constants_are_idealised(third):
    exact = sampled(springs_of(hexagonal(1 / 3)), (1, 1, 2))
    rounded = replace(exact, structure=hexagonal(third))
    expected = exact.interpolated().energies(Q)
    assert rounded.idealised(None).interpolated().energies(Q) == pytest.approx(expected)
    assert np.abs(rounded.idealised(False).interpolated().energies(Q) - expected).max() > 1e-4


def test_a_slight_distortion_with_its_own_constants_is_kept():
    ideal, structure = springs_of(hexagonal(1 / 3)), hexagonal(0.332)
    stiffer = ideal.constants * (1 + 0.02 * np.abs(ideal.cells[:, :1, None]))
    distorted = sampled(replace(ideal, structure=structure, constants=stiffer), (3, 3, 2))
    assert distorted.idealised(None).structure is structure
