"""Each rule here is one of VAMPIRE's code. The expected values are worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from magnets import random_magnet, with_spins

from yuragi import InputError
from yuragi.errors import collect_warnings
from yuragi.formats import read_spins, write_vampire
from yuragi.models import SingleIon

COBALT = "material[1]:atomic-spin-moment = 2 !muB\nmaterial[1]:exchange-matrix[1] = 10 !meV\n"
SECOND = "material[1]:exchange-matrix[2] = -3 !meV\nmaterial[2]:exchange-matrix[1] = -3 !meV\n"
CHAIN = "3 3 3\n1 0 0\n0 1 0\n0 0 1\n1\n0 0 0 0 0\n2 {0}\n0 0 0 1 0 0 {1}\n1 0 0 -1 0 0 {1}\n"


@pytest.fixture
def read(tmp_path):
    def read(keywords="", materials="", unit_cell=None):
        """The model and its warnings, for a simple cubic ferromagnet with these changes."""
        if unit_cell:
            (tmp_path / "cell.ucf").write_text(unit_cell)
            keywords += '\nmaterial:unit-cell-file = "cell.ucf"'
        (tmp_path / "input").write_text(
            f"{keywords}\nmaterial:file = Co.mat\nsim:temperature = 3\noutput:temperature\n"
        )
        (tmp_path / "Co.mat").write_text(COBALT + materials)
        with collect_warnings() as warnings:
            return read_spins(tmp_path / "Co.mat"), " ".join(warnings)

    return read


@pytest.mark.parametrize(
    ("lattice", "neighbours"), [("sc", 6), ("bcc", 8), ("fcc", 12), ("hcp", 12), ("bcc-110", 8), ("fcc-111", 12)]
)
def test_built_in_lattices_have_their_neighbours_at_one_distance(read, lattice, neighbours):
    model, warnings = read(f"create:crystal-structure = {lattice}")
    assert (warnings, model.exchange) == ("", pytest.approx([0.01] * neighbours * model.size))
    assert np.ptp(model.site_bonds.lengths(model.structure)) < 1e-9


def test_shells_need_their_function_and_range(read):
    second = "material[1]:exchange-matrix-2nd-nn[1] = 1 !meV"
    model, warnings = read("exchange:interaction-range = 1.8\nexchange:function = shell", second)
    assert (warnings, sorted(model.exchange)) == ("", pytest.approx([0.001] * 12 + [0.01] * 6))
    model, warnings = read("exchange:interaction-range = 1.5", second)
    assert model.exchange == pytest.approx([0.01] * 18)
    assert "does not reach" in warnings


def test_an_exponential_keeps_the_sum_of_the_nearest_neighbours(read):
    model, _ = read("exchange:interaction-range = 1.5\nexchange:function = exponential\nexchange:decay-length = 0.5")
    assert model.exchange.sum() == pytest.approx(0.06)
    assert model.exchange.min() / model.exchange.max() == pytest.approx(np.exp(-(2**0.5 - 1) / 0.5))


def test_ab_initio_doubles(read):
    assert read("exchange:ab-initio = true")[0].exchange == pytest.approx([0.02] * 6)


@pytest.mark.parametrize("moment", ["2.78220e-23", "2.78220e-20 !erg/G", "1.736515e-4 !eV/T", "3 !muB"])
def test_moments_in_every_unit(read, moment):
    assert read("", f"material[1]:atomic-spin-moment = {moment}")[0].spins[0].moment == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ("atomic-spin-moment = 2", "muB"),
        ("atomic-spin-moment = 2 !nm", "unit"),
        ("dzyaloshinskii-moriya-interaction-constant[1] = 1e-22", "dzyaloshinskii"),
        ("kitaev-constant[1] = 1e-22", "kitaev"),
        ("neel-anisotropy-constant[1] = 1e-22", "neel"),
        ("second-order-triaxial-anisotropy-vector = 0,0,1e-22", "triaxial"),
        ("core-shell-size = 0.5", "core-shell"),
    ],
)
def test_refusals_name_the_line(read, line, word):
    with pytest.raises(InputError, match=f"Co.mat:3: .*{word}"):
        read("", f"material[1]:{line}")


def test_terms_of_zero_pass_and_unknown_keys_are_named(read):
    assert read("", "material[1]:dmi-constant[1] = 0.0\nmaterial[1]:core-shell-size = 1")[1] == ""
    _, warnings = read("exchange:novelty = 1", "material[1]:oddity = 1")
    assert "`exchange:novelty`" in warnings
    assert "`oddity`" in warnings


def test_layers_of_a_film_take_their_materials_by_height(read):
    heights = "material[1]:maximum-height = 0.5\nmaterial[2]:minimum-height = 0.5\n"
    film = "create:crystal-structure = bcc\ndimensions:unit-cell-size = 3\ndimensions:system-size-z = 0.4 !nm"
    model, warnings = read(film, SECOND + heights)
    assert (model.dimension, warnings) == (2, "")
    assert [spin.species for spin in model.spins] == ["material1", "material1", "material2"]  # at 0, 1.5 and 3 Å
    assert sorted(model.exchange) == pytest.approx([-0.003] * 8 + [0.01] * 8)


def test_an_alloy_shares_its_sites(read):
    alloy = "material[1]:host-alloy\nmaterial[1]:alloy-fraction[2] = 0.25\nmaterial[2]:density = 0.8\n"
    model, _ = read("", SECOND + alloy)
    assert model.fractions == pytest.approx([0.75, 0.2])
    assert model.energy(np.eye(3)[[2, 2]]) == pytest.approx(-3 * (0.75**2 * 0.01 - 2 * 0.75 * 0.2 * 0.003))


def test_normalised_tensors_lose_all_but_their_diagonal(read):
    model, warnings = read(unit_cell=CHAIN.format("normalised-tensorial", "1 .5 0 .5 2 0 0 0 3"))
    assert model.matrices[0] == pytest.approx(np.diag([0.01, 0.02, 0.03]))
    assert "diagonal" in warnings


def test_a_written_input_carries_the_field_and_the_folder_reads_back(tmp_path):
    anisotropy = SingleIon().plus_uniaxial(1e-3, [1, 2, 3]).plus_cubic(2e-4, -3e-4)
    model = replace(with_spins(random_magnet(1), anisotropy=anisotropy), field=(1.0, -2.0, 3.0))
    write_vampire(model, tmp_path)
    with collect_warnings() as warnings:
        again = read_spins(tmp_path)
    spins = np.array([[0.6, 0, 0.8], [1 / 3, 2 / 3, 2 / 3]])
    assert (warnings, again.energy(spins)) == ([], pytest.approx(model.energy(spins), rel=1e-9))
