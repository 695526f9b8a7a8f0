"""What a Python caller passes is taken, refused or warned of as the same key of a job is."""

import numpy as np
import pytest
from ase.build import bulk
from crystals import chain, soft_springs
from magnets import CUBIC, shells
from materials import LAYER, square

from yuragi import InputError, workflows
from yuragi.cdw import CdwSettings, Crystal, OrderSettings, Response, study_cdw
from yuragi.errors import collect_warnings
from yuragi.magnetism import (
    Configuration,
    find_order,
    fit_anisotropy,
    fit_exchange,
    force_theorem,
    spin_waves,
    thermal_averages,
)
from yuragi.models import (
    Coupling,
    Hopping,
    Mesh,
    Spin,
    SpinModel,
    Structure,
    Supercell,
    from_couplings,
    from_hoppings,
    kanamori,
    survey_bands,
)
from yuragi.models.folding import shortest_images
from yuragi.superconductivity import PhononSpectrum, TcSearch, solve_rpa, solve_superconductivity
from yuragi.units import KELVIN

METAL = square()
HUBBARD = kanamori(METAL, U=1)
MAGNET = shells(CUBIC, 1)
CHAIN = chain(overlap=0)


def hopping(R, t):
    return from_hoppings(LAYER, ["A:s"], [Hopping(R, ["A:s", "A:s"], t)])


def coupled(structure=CUBIC, **keys):
    return from_couplings(structure, [Coupling(("Fe", "Fe"), **keys)], convention="bond")


def two_energies(second):
    return [Configuration("FM", CUBIC, [1, 1], 0.0, [2, 1, 1]), Configuration("AF", CUBIC, [1, -1], second, [2, 1, 1])]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hopping([0.5, 0], -1), "whole numbers"),
        (lambda: hopping([1, 0], np.nan), "finite"),
        (lambda: coupled(J="10 meV", shell=1), "number in eV"),
        (lambda: coupled(J=0.01, R=[1, 0, 0], D=[1e-3, 0]), "three Cartesian"),
        (lambda: coupled(bulk("Fe"), J=0.01, shell=1), "from_ase"),
        (lambda: Supercell([2.5, 1, 1]), "whole numbers"),
        (lambda: Structure(np.eye(3), [[0, 0], [0.5, 0], [0, 0.5]], ["A", "B"]), "three fractional"),
        (lambda: Structure(np.eye(3), [[0, 0, 0], [0.5, 0, 0]], "Fe"), "a list"),
        (lambda: kanamori(METAL, U=[2, 3]), "one number"),
        (lambda: survey_bands(METAL, corners=["G", "X"]), "two corners"),
        (lambda: solve_superconductivity(METAL, 2.0, [8, 8], 0.1), "kanamori"),
        (lambda: solve_superconductivity(METAL, HUBBARD, [8, 8], "300 K"), "in eV"),
        (lambda: PhononSpectrum([0.02, 0.03], [1]), "each energy"),
        (lambda: fit_exchange(two_energies(np.nan), 1), "not finite"),
        (lambda: fit_anisotropy([[0, 0, 1], [1, 0, 0]], [0, 1, 2], ["K"]), "each direction"),
        (lambda: force_theorem(METAL, METAL, [8, 8], 0), "above zero"),
        (lambda: thermal_averages(MAGNET, [4, 4], [0.01]), "shape"),
        (lambda: find_order(two_energies(0.1)), "spin_model"),
        (lambda: Response(CHAIN, [8], "fermi"), "fermi-dirac"),
        (lambda: Crystal.of(CHAIN, masses={CHAIN.structure.labels[0]: -1}), "above zero"),
        (lambda: workflows.rkky_order(METAL, [8, 8], 0.3, [1, 1, 1], kondo=0.1, valence=0, S=-1), "S: "),
    ],
)
def test_a_slip_is_refused_with_its_cure(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda temperature: solve_rpa(METAL, HUBBARD, [4, 4], temperature),
        lambda temperature: Response(CHAIN, [8]).mu(temperature),
        lambda temperature: TcSearch(lowest=temperature),
        lambda temperature: find_order(MAGNET, ["mean-field"], temperatures=[temperature]),
    ],
)
def test_a_temperature_in_kelvin_is_warned_of(call):
    with collect_warnings() as in_kelvin:
        call(4.2)
    with collect_warnings() as in_ev:
        call(4200 * KELVIN)
    assert "4.2 * yuragi.units.KELVIN" in " ".join(in_kelvin)
    assert "KELVIN" not in " ".join(in_ev)


def test_lists_stand_for_meshes_and_supercells():
    crystal = Crystal.of(CHAIN, soft_springs(CHAIN, 30), bare=True)
    plain, typed = (study_cdw(crystal, CdwSettings(mesh, 0.2, q=[[0.5]])) for mesh in ([12], Mesh((12,))))
    assert np.array_equal(plain.listed.phonons, typed.listed.phonons)
    assert OrderSettings([2, 1, 1]).supercell.size == 2
    assert PhononSpectrum([0.02, 0.04], [0.5, 0.25]).coupling == 0.75


def test_one_name_stands_for_a_list_of_one():
    assert pytest.approx(0.025) == fit_exchange(two_energies(0.1), 1, magnetic="Fe").couplings[0].J


def test_a_moment_gives_the_spin_as_in_a_job():
    as_in_a_file = SpinModel.of(CUBIC, [Spin(0, "Fe", moment=3.0)], MAGNET.bonds, MAGNET.exchange)
    # At the zone's corner a simple cubic ferromagnet has 12 J / S.
    assert spin_waves(as_in_a_file).energies([0.5, 0.5, 0.5]) == pytest.approx(12 * MAGNET.exchange[0] / 1.5)


def test_an_atom_that_is_listed_twice_is_warned_of():
    twice = Structure(3 * np.eye(3), [[0, 0, 0], [0.99, 0, 0]], ["Fe1", "Fe2"])
    with collect_warnings() as warnings:
        coupled(twice, J=0.01, shell=1)
    assert "list it once" in " ".join(warnings)


def test_guests_in_one_layer_get_the_caution_of_mean_field():
    with collect_warnings() as warnings:
        workflows.rkky_order(METAL, [8, 8], 0.3, [1, 1, 1], kondo=0.1, valence=0)
    assert "coupled in two dimensions" in " ".join(warnings)


def test_the_shortest_image_is_found_in_a_very_skew_cell():
    change = np.array([[1, 0, 0], [7, 1, 0], [-5, 9, 1]])  # of a cubic lattice, whose zone is a cube
    cartesian = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 3))
    anywhere = (cartesian @ np.linalg.inv(change)) % 1
    assert shortest_images(anywhere, change.astype(float), np.ones(3)) @ change == pytest.approx(cartesian)
