"""Each rule here is one of UppASD's code. The expected values are worked out by hand."""

import time

import numpy as np
import pytest

import yuragi
from yuragi import InputError
from yuragi.errors import collect_warnings
from yuragi.formats import read_spins, write_uppasd
from yuragi.magnetism import mean_field
from yuragi.units import BOHR_MAGNETON, ENERGY, KELVIN

MRY = ENERGY["mRy"]
CUBE = "cell 1 0 0\n 0 1 0\n 0 0 1\nncell 6 6 6\nBC P P P\nSym 1\nposfile ./posfile\nexchange ./jfile\n"
FILES = {"posfile": "1 1 0 0 0\n", "momfile": "1 1 2 0 0 1\n", "jfile": "1 1 1 0 0 1\n"}
BCC = {"posfile": "1 1 0 0 0\n2 2 .5 .5 .5\n", "jfile": "1 2 .5 .5 .5 1\n2 1 .5 .5 .5 1\n"}
DIRECTIONS = np.array([[0, 0, 1], [0.6, 0, 0.8], [1 / 3, 2 / 3, 2 / 3]])


@pytest.fixture
def read(tmp_path):
    def read(keywords="", **files):
        """The model and its warnings, for a simple cubic ferromagnet with these changes."""
        for name, text in (FILES | files | {"inpsd.dat": CUBE + keywords}).items():
            (tmp_path / name).write_text(text)
        with collect_warnings() as warnings:
            return read_spins(tmp_path), " ".join(warnings)

    return read


def along(model, cell):
    return model.matrices[(model.bonds.cells == cell).all(axis=1)][0] / (2 * MRY)


def test_an_ordinary_input_draws_no_warning(read):
    model, warnings = read("ip_mcanneal 1\n1000 300\ndo_sc Q\nsc_step 8\ndo_dip 0\nea_model .false.\ndo_ld Y\n# bq x\n")
    assert (warnings, model.exchange) == ("", pytest.approx([2 * MRY] * 6))


@pytest.mark.parametrize(
    "line",
    [
        *("ea_model T", "rdm_model .true.", "random_anisotropy T", "fourx f", "do_lsf Y", "ind_mom_flag Y", "mml f"),
        *("do_cluster Y", "demag Y", "locfield f", "do_bpulse 6", "mode L", "do_dip 1", "bq f", "do_fixed_mom Y"),
    ],
)
def test_a_term_that_the_model_lacks_is_refused_by_name(read, line):
    with pytest.raises(InputError, match=f"inpsd.dat:9: `{line.split()[0]}`"):
        read(line)


def test_an_unknown_keyword_is_named(read):
    assert "`jij_scal`" in read("jij_scal 2")[1]


def test_what_uppasd_itself_would_miss_is_read_as_meant_and_named(read):
    model, warnings = read("jij_scale\t2")
    assert model.exchange == pytest.approx([4 * MRY] * 6)
    assert "tab" in warnings
    model, warnings = read(jfile="1 1 0.999 0 0 1\n")
    assert len(model.exchange) == 6
    assert "more digits" in warnings


def test_each_scale_acts_on_its_own_term_and_sym_copies_only_exchange(read):
    model, _ = read(
        "jij_scale 2\ndm d\ndm_scale 0.1\nsa s\nsa_scale 0.01\npd p\n",
        d="1 1 0 0 1 0 0 1\n1 1 0 0 -1 0 0 -1\n",
        s="1 1 0 0 1 1 0 0\n1 1 0 0 -1 1 0 0\n",
        p="1 1 0 0 1 0 0 .3 0 0 0 0 0 .5\n1 1 0 0 -1 0 0 0 0 0 0 .3 0 .5\n",
    )
    assert along(model, [0, 0, 1]) == pytest.approx(np.array([[2, 0.1, 0.3], [-0.1, 2, 0.01], [0, 0.01, 2.5]]))
    assert along(model, [1, 0, 0]) == pytest.approx(2 * np.eye(3))


def test_a_tensor_needs_calc_jtensor_off_and_on_its_own_site_is_an_anisotropy(read):
    jfile = "1 1 1 0 0 1 0 0 0 2 0 0 0 6\n1 1 0 0 0 0 0 0 0 0 0 0 0 .1\n"
    model, _ = read("do_jtensor 1\ncalc_jtensor F\n", jfile=jfile)
    assert along(model, [0, 1, 0]) == pytest.approx(np.diag([1, 2, 6]))
    on_x, on_y, on_z = model.spins[0].anisotropy.energy(np.eye(3))
    assert (on_y - on_x, on_z - on_x) == pytest.approx((0, -0.1 * MRY))
    model, warnings = read("do_jtensor 1\n", jfile=jfile)
    assert along(model, [0, 1, 0]) == pytest.approx(np.eye(3))
    assert "calc_jtensor" in warnings


def test_equivalent_lines_keep_the_first_or_add_up(read):
    jfile = "1 1 1 0 0 1\n1 1 0 1 0 2\n"
    model, warnings = read(jfile=jfile)
    assert model.exchange == pytest.approx([2 * MRY] * 6)
    assert "the first counts" in warnings
    assert read("map_multiple T", jfile=jfile)[0].exchange == pytest.approx([6 * MRY] * 6)


@pytest.mark.parametrize(("maptype", "length"), [(2, 0.25), (3, 0.75)])
def test_maptype_2_counts_cells_from_sites_inside_the_cell(read, maptype, length):
    files = {"posfile": "1 1 0 0 0\n2 2 -.75 0 0\n", "jfile": "1 2 0 0 0 1\n2 1 0 0 0 1\n"}
    model, _ = read(f"Sym 0\nmaptype {maptype}", momfile="1 1 1\n2 1 1\n", **files)
    assert model.site_bonds.lengths(model.structure) == pytest.approx([length] * 2)


def test_a_negative_moment_reverses_its_couplings(read):
    model, warnings = read(momfile="1 1 2 0 0 1\n2 1 -1 0 0 1\n", **BCC)
    assert model.exchange == pytest.approx([-2 * MRY] * 16)
    assert [spin.moment for spin in model.spins] == [2, 1]
    assert "negative moment" in warnings


def test_reduced_units_make_kelvins_of_its_temperatures(read):
    model, _ = read("aunits Y\nhfield 0 0 3")
    assert mean_field(model).temperature / KELVIN == pytest.approx(2 * 6 / 3)
    assert model.field[2] * BOHR_MAGNETON == pytest.approx(3 * KELVIN)


@pytest.mark.parametrize("mode", "MS")
@pytest.mark.parametrize("kind", [1, 2, 7])
def test_anisotropy_follows_the_solver_that_mode_chooses(read, mode, kind):
    model, warnings = read(f"mode {mode}\nanisotropy k", k=f"1 {kind} 0.3 0.2 0 0 2 0.1\n")
    x2, y2, z2 = DIRECTIONS.T**2
    cubic = 0.3 * (x2 * y2 + y2 * z2 + z2 * x2) + 0.2 * x2 * y2 * z2
    uniaxial = 0.3 * z2 + 0.2 * (z2**2 if mode == "M" else 2 * z2 / 2**2 - z2**2)
    expected = {1: uniaxial, 2: -cubic, 7: uniaxial + (1 if mode == "M" else -1) * 0.1 * 2**2 * cubic}[kind]
    assert model.spins[0].anisotropy.energy(DIRECTIONS) == pytest.approx(MRY * expected)
    assert ("Metropolis" in warnings) == (kind != 2)


def test_a_later_switch_turns_the_anisotropy_off(read):
    assert not read("anisotropy k\ndo_anisotropy 0", k="1 1 0.3 0 0 0 1 0\n")[0].has_single_ion


@pytest.mark.parametrize("layers", [1, 2, 5])
def test_a_film_has_the_mean_field_of_an_open_chain_of_layers(read, layers):
    model, warnings = read(f"ncell 12 12 {layers}\nBC P P 0")
    assert (model.dimension, warnings) == (2, "")
    assert mean_field(model).temperature == pytest.approx(2 * MRY * (4 + 2 * np.cos(np.pi / (layers + 1))) / 3)


def test_a_large_open_sample_is_bulk_with_a_warning(read):
    model, warnings = read("ncell 30 30 30\nBC 0 0 0")
    assert (model.size, model.dimension) == (1, 3)
    assert "open boundaries" in warnings


def test_ising_mode_survives_dilution_and_loses_its_anisotropy(read, tmp_path):
    read("mode I\nanisotropy k", k="1 1 -0.3 0 0 0 1 0\n")
    spins = {"file": str(tmp_path), "substitute": {"type1": {"Zn": 0.5}}}
    summary = yuragi.run({"task": "magnetic-order", "methods": ["mean-field"], "spins": spins}).summary
    assert summary["tc_mean_field_K"] == pytest.approx(0.5 * 6 * 2 * MRY / KELVIN)


def test_written_tensors_have_nine_columns_and_cubic_constants_their_sign(read, tmp_path):
    six = "1 1 0 0 1 0 0 .5 .1 0 0\n1 1 0 0 -1 0 0 .5 .1 0 0\n"
    model, warnings = read("pd p\nanisotropy k", p=six, k="1 2 0.3 0 0 0 1 0\n")
    assert "nine" in warnings
    write_uppasd(model, tmp_path / "again")
    assert np.loadtxt(tmp_path / "again/pdfile")[:, 5:].max(axis=0) == pytest.approx([0, 0.1, 0, 0.1, 0, 0, 0, 0, 0.5])
    assert np.loadtxt(tmp_path / "again/kfile")[1:3] == pytest.approx([2, 0.3])


def test_a_cell_of_1600_sites_is_read_and_reduced_in_seconds(read):
    sites = list(enumerate(np.ndindex(16, 10, 10), 1))
    start = time.process_time()
    model, _ = read(
        "cell 16 0 0 0 10 0 0 0 10",
        posfile="".join(f"{i} 1 {x} {y} {z}\n" for i, (x, y, z) in sites),
        momfile="".join(f"{i} 1 2\n" for i, _ in sites),
    )
    assert (len(model.exchange), model.primitive()[0].size) == (9600, 1)
    assert time.process_time() - start < 15
