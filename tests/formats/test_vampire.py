"""Each rule here is one of VAMPIRE's code. The expected values are worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from magnets import random_magnet, with_spins

from yuragi import InputError
from yuragi.errors import collect_warnings
from yuragi.formats import read_spins, write_vampire
from yuragi.formats.vampire_input import read_input
from yuragi.formats.vampire_lattices import built_in_cell
from yuragi.models import SingleIon, Structure
from yuragi.models.structure import numbered

COBALT = "material[1]:atomic-spin-moment = 2 !muB\nmaterial[1]:exchange-matrix[1] = 10 !meV\n"
SECOND = "material[1]:exchange-matrix[2] = -3 !meV\nmaterial[2]:exchange-matrix[1] = -3 !meV\n"
TRIAXIAL = "material[1]:second-order-triaxial-anisotropy-vector = 1.602177e-22, 0, -3.204353e-22"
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


@pytest.mark.parametrize(
    ("lattice", "group", "counts"),
    [
        ("alpha-honeycomb", "P6_3/mmc", [2, 2, 2, 2]),
        ("beta-honeycomb", "R-3m", [6, 6]),
        ("mn2au", "Im-3m", [2, 2, 2]),  # of the sites, whatever is on them
        ("spinel", "Fd-3m", [8, 16, 32]),
        ("spinel-layered", "Fd-3m", [8, 16, 16, 16]),
        ("NdFeB", "P4_2/mnm", [8, 56, 4]),
        ("SmFeN", "I4/mmm", [2, 24, 2]),
    ],
)
def test_compounds_have_their_formula_and_symmetry(tmp_path, lattice, group, counts):
    path = tmp_path / "input"
    path.write_text(f"create:crystal-structure = {lattice}\ncreate:crystal-sublattice-materials")
    built = built_in_cell(read_input(path), path)
    assert np.bincount(built.categories).tolist() == counts
    assert Structure(built.cell, built.positions, numbered(["Fe"] * sum(counts))).space_group.symbol == group


def test_the_gold_of_mn2au_has_no_bonds(read):
    model, _ = read("create:crystal-structure = mn2au")
    assert np.bincount(model.bonds.ends[:, 0]).tolist() == [4] * 4


def test_ranges_and_exponentials_for_pairs_of_categories(read):
    keywords = "create:crystal-structure = rocksalt\nexchange:nn-cutoff-range[1][1] = 1.5\n"
    assert sorted(read(keywords, SECOND)[0].exchange) == pytest.approx([-0.003] * 48 + [0.01] * 48)
    keywords += "exchange:function = material-exponential\n"
    keywords += "exchange:unit-cell-category-exchange-parameters[1][2] = 1, 0.3, 0"
    assert read(keywords, SECOND)[0].exchange == pytest.approx([-0.003] * 48)
    with pytest.raises(InputError, match=r"range\[2\]\[1\]"):
        read(keywords + "\nexchange:interaction-cutoff-range[1][2] = 2", SECOND)


def test_rkky_has_a_fermi_wave_vector_of_one(read):
    model, warnings = read("exchange:interaction-range = 2\nexchange:function = RKKY\nexchange:RKKYkf = 3")
    far, near = ((np.sin(2 * r) - 2 * r * np.cos(2 * r)) / r**4 for r in (2, 1))
    assert (model.exchange.sum(), model.exchange.min() / model.exchange.max()) == pytest.approx((0.06, far / near))
    assert "RKKYkf" in warnings


def test_the_kitaev_term_lies_along_the_bonds_within_its_range(read):
    kitaev, small = "material[1]:kitaev-constant = 2 !meV", "dimensions:unit-cell-size = 2.5\n"
    model, warnings = read(small, kitaev)
    along = model.bonds.cells[:, :, None] * model.bonds.cells[:, None]
    assert (warnings, model.matrices) == ("", pytest.approx(0.01 * np.eye(3) - 0.002 * along))
    assert "does nothing" in read("", kitaev)[1]
    assert "will differ" in read(small + "exchange:interaction-range = 1.5", kitaev)[1]
    with pytest.raises(InputError, match="kitaev"):
        read("", kitaev, CHAIN.format("isotropic", "1e-21"))


def test_the_triaxial_term_makes_its_largest_constant_easy(read):
    anisotropy = read("", TRIAXIAL)[0].spins[0].anisotropy
    assert anisotropy.energy(np.eye(3)) == pytest.approx([-0.001, 0, 0.002], rel=1e-6)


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
        ("kitaev-constant[2] = 1e-22\nmaterial[2]:density = 1", "same `kitaev"),
        ("neel-anisotropy-constant[1] = 1e-22", "neel"),
        ("fourth-order-triaxial-anisotropy-vector = 0,0,1e-22", "triaxial"),
        ("second-order-triaxial-basis-vector-1 = 1,1,0\n" + TRIAXIAL, "turned triaxial"),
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
