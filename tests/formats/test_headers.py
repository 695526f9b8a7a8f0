"""Units in jobs and in the headers of tables, as people write them."""

import numpy as np
import pytest
from scipy import constants

import yuragi
from yuragi import InputError
from yuragi.errors import collect_notes, collect_warnings
from yuragi.first_principles import EquationOfState
from yuragi.formats.columns import read_headed_columns
from yuragi.formats.energy_volume import read_energy_volume
from yuragi.formats.headings import ENERGIES
from yuragi.formats.tables import read_table
from yuragi.formats.text import number
from yuragi.units import ENERGY, FIELD, GPA, LENGTH, PRESSURE, VOLUME, quantity

KELVIN = constants.k / constants.e
RYDBERG = constants.value("Rydberg constant times hc in eV")
BOHR = 1e10 * constants.value("Bohr radius")
WAVENUMBER = 100 * constants.h * constants.c / constants.e
KJ_PER_MOLE = 1e3 / constants.e / constants.N_A


@pytest.mark.parametrize(
    ("units", "size", "spellings"),
    [
        (ENERGY, KELVIN, ["K", "\u212a", "kelvin", "Kelvins", "Ｋ", "°K"]),
        (ENERGY, KELVIN / 1e3, ["mK", "millikelvin"]),
        (ENERGY, 1e-3, ["meV", "mev", "MEV", "ｍｅＶ"]),
        (ENERGY, 1e-6, ["\u00b5eV", "\u03bceV", "ueV"]),
        (ENERGY, RYDBERG, ["Ry", "RY", "Ryd", "Rydberg", "rydbergs"]),
        (ENERGY, 2 * RYDBERG, ["Ha", "Hartree", "HARTREES", "Eh"]),
        (ENERGY, WAVENUMBER, ["cm-1", "cm^-1", "cm⁻¹", "cm^{-1}", "cm**-1", "1/cm", "cm−1"]),
        (ENERGY, KJ_PER_MOLE, ["kJ/mol", "kJ mol-1", "kJ·mol⁻¹", "KJ/MOLE"]),
        (ENERGY, constants.calorie * KJ_PER_MOLE, ["kcal/mol"]),
        (LENGTH, 1, ["\u00c5", "\u212b", "A\u030a", "Ångström", "Angstroms", "Ang."]),
        (LENGTH, BOHR, ["Bohr", "a.u.", "a0"]),
        (VOLUME, BOHR**3, ["bohr^3", "au^3", "(a.u.)^3", "Bohr³"]),
        (PRESSURE, 0.1, ["kbar", "kBar", "kilobars"]),
        (FIELD, 1, ["T", "tesla"]),
    ],
)
def test_spellings_of_a_unit(units, size, spellings):
    for spelling in spellings:
        assert quantity(f"2.5 {spelling}", units) == pytest.approx(2.5 * size, rel=1e-7), spelling


def test_spellings_of_a_number():
    assert [quantity(text, ENERGY) for text in ("－１．５　eV", "−1.5eV", "-15d-1")] == [-1.5] * 3
    assert number("0.123456-100", "here") == 0.123456e-100
    with pytest.raises(InputError, match="not a number"):
        number("10³", "here")


@pytest.mark.parametrize(
    ("text", "units", "message"),
    [
        ("3 MeV", ENERGY, "mega.*`meV`"),
        ("3 MK", ENERGY, "mega"),
        ("3 mPa", PRESSURE, "mega"),
        ("3 a.u.", ENERGY, "Hartree in some programs"),
        ("20 °C", ENERGY, "273.15"),
        ("10³ K", ENERGY, "not a number"),
        ("3,5 meV", ENERGY, "decimal point"),
        ("3 nm", ENERGY, "not known"),
        (10**400, ENERGY, "finite"),
    ],
    ids=lambda value: str(value)[:8],
)
def test_a_doubtful_quantity_is_refused(text, units, message):
    with pytest.raises(InputError, match=message):
        quantity(text, units)


SILICON = EquationOfState("birch-murnaghan", -10.8, 40.9, 88.5 * GPA, 4.2)
VOLUMES = np.linspace(37, 45, 7)


def written(folder, header, volume_unit=1.0, energy_unit=1.0, row="{V:.8f} {E:.10f}"):
    lines = [row.format(V=V / volume_unit, E=SILICON.energies(V) / energy_unit) for V in VOLUMES]
    path = folder / "eos.dat"
    path.write_text("\n".join([header, *lines]), "utf-8")
    return path


@pytest.mark.parametrize(
    ("header", "volume_unit", "energy_unit", "row"),
    [
        ("# V (A^3)  E (Rydberg)", 1, RYDBERG, "{V} {E}"),
        ("# V (au^3) E (Hartrees)", BOHR**3, 2 * RYDBERG, "{V} {E}"),
        ("Cell volume [Å³]\tTotal energy [kJ/mol]", 1, KJ_PER_MOLE, "{V}\t{E}"),
        ("VOLUME_BOHR3,ENERGY_RY", BOHR**3, RYDBERG, "{V},{E}"),
        ("# E/mRy V/nm^3", 1e3, RYDBERG / 1e3, "{E} {V}"),
        ("# 1:V(bohr^3) 2:E(V)(Ry)", BOHR**3, RYDBERG, "{V} {E}"),
        ("# volumes in bohr^3, energies in Ry", BOHR**3, RYDBERG, "{V} {E}"),
        ("# cutoff energy in Ry: 40\n# V (Å^3) E (eV) with a smearing of 10 mRy", 1, 1, "{V} {E}"),
        ("Volume,Energy\nbohr^3,Ry", BOHR**3, RYDBERG, "{V},{E}"),
        ("# Vol. E_calc Pressure\n# a.u.^3 Ry GPa\n####", BOHR**3, RYDBERG, "{V} {E} 0.5"),
        ("run,energy,volume (A3)", 1, RYDBERG, "first,{E} Ry,{V}"),
        ("体積 (Å³);エネルギー (meV)", 1, 1e-3, "{V};{E}"),
        ("# volume unit: bohr^3\n# energies are in units of Ry", BOHR**3, RYDBERG, "{V} {E}"),
        ("# V (A^3) E (eV)\n# energy cutoff (Ry)", 1, 1, "{V} {E}"),
        ("# Energy vs volume curve", 1, 1, "{V} {E}"),
        ("# bulk Si (PBE)", 1, 1, "{V} {E}"),
        ("# V (Å^3/atom) E (eV/atom)", 1, 1, "{V} {E}"),
    ],
)
def test_each_column_has_its_own_unit(tmp_path, header, volume_unit, energy_unit, row):
    with collect_warnings() as warnings:
        table = read_energy_volume(written(tmp_path, header, volume_unit, energy_unit, row))
    assert table.volumes == pytest.approx(VOLUMES, rel=1e-7)
    assert table.energies == pytest.approx(SILICON.energies(VOLUMES), rel=1e-7)
    assert not warnings


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("# V (A^3) E (erg)", "eos.dat:1: .*`erg` is not known"),
        ("# V (litre) E (eV)", "`litre` is not known"),
        ("volume energy_kcal", "`kcal` is not known"),
        ("# V E (a.u.)", "Hartree in some programs"),
        ("# V m3 E erg", "`m3` is not known"),
        ("# V E\n# (litre) (erg)", "`litre` is not known"),
        ("# V E (MeV)", "mega"),
        ("# a (Å) E (eV)", "is a length"),
        ("# V (Å^3) P (GPa)", "is a pressure"),
        ("# V (Å^3) E (eV/atom)", "per cell, but the energy is per atom"),
        ("# all in Rydberg atomic units", "speaks of Rydberg"),
        ("# cutoff energy (Ry)", "speaks of Ry"),
        ("# energies in Ry\n# energy in eV", "disagree"),
    ],
)
def test_a_header_that_is_not_understood_is_refused(tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        read_energy_volume(written(tmp_path, header))


def test_a_jobs_unit_fills_a_gap_but_never_overrules_a_header(tmp_path):
    job = {"task": "equation-of-state", "energy_unit": "Hartree"}
    result = yuragi.run(job | {"file": written(tmp_path, "# V (Å^3) E (a.u.)", 1, 2 * RYDBERG)})
    assert result.summary["bulk_modulus_GPa"] == pytest.approx(88.5, rel=1e-5)
    assert not result.warnings
    assert "energy in Ha, from the job's `energy_unit`" in result.inferred["units"]
    with pytest.raises(InputError, match=r"contradicts its heading `E \(Ry\)`"):
        yuragi.run(job | {"file": written(tmp_path, "# V E (Ry)")})


def test_an_assumed_unit_is_noted_and_doubted_if_there_is_a_reason(tmp_path):
    def run(*arguments):
        return yuragi.run({"task": "equation-of-state", "file": written(tmp_path, *arguments)})

    assert not (plain := run("")).warnings
    assert "energy in eV, assumed" in plain.inferred["units"]
    assert "speaks of Ry" in run("# cutoff 40 Ry").warnings[0]
    assert "`kJ` after `E`" in run("# V (A^3) E kJ").warnings[0]
    assert "only 6.5 GPa" in run("", 1, RYDBERG).warnings[0]


@pytest.mark.parametrize("header", ["k1 k2 k3 E1 (Ry) E2 (Ry)", "# k1 k2 k3 E1 E2 in Ry", "# kx ky kz bands (Ry)"])
def test_one_unit_may_stand_for_several_columns(tmp_path, header):
    (tmp_path / "a").write_text(f"{header}\n0 0 0 -1.5 2.5\n0.5 0 0 -1 2\n")
    found = read_headed_columns(tmp_path / "a")[1]
    assert [found.unit(column, ENERGIES, default="eV") for column in (3, 4)] == ["Ry", "Ry"]


@pytest.mark.parametrize("first", ["0.2S O.1", "1 0.0O1", "0.250.001", "NaN NaN", "0.25 0.1 x y z", "0.25", "36 n/a"])
def test_a_damaged_first_row_is_no_title(tmp_path, first):
    (tmp_path / "a").write_text(f"{first}\n1.5 2.5\n2.5 3.5\n3.5 4.5\n")
    with pytest.raises(InputError, match="a:1: "):
        read_headed_columns(tmp_path / "a")


@pytest.mark.parametrize("title", ["Fe2O3 run", "T = 0.5", "2026-01-05", "x 1", "E(THz) a2F"])
def test_a_title_is_no_damaged_row(tmp_path, title):
    (tmp_path / "a").write_text(f"{title}\n1.5 2.5\n2.5 3.5\n")
    assert read_headed_columns(tmp_path / "a")[0].shape == (2, 2)


def test_the_headings_of_a_csv_table(tmp_path):
    (tmp_path / "a.csv").write_text(
        "theta,Phi (rad),A (Rydberg),B_kJ/mol,AF (II),C (erg),D (meV/atom),x (nm)\n30,0.5,2,3,4 meV,5,6,7\n"
    )
    (row,) = read_table(tmp_path / "a.csv")
    with collect_notes() as notes:
        assert [row.number("theta"), row.number("phi")] == pytest.approx([30, np.degrees(0.5)])
        assert [row.energy(name) for name in ("a", "b", "af (ii)")] == pytest.approx(
            [2 * RYDBERG, 3 * KJ_PER_MOLE, 4e-3]
        )
    assert "a in Ry" in notes["units"]
    for read, name, message in (row.energy, "c", "`erg`"), (row.energy, "d", "per atom"), (row.number, "x", "no unit"):
        with pytest.raises(InputError, match=message):
            read(name)


def test_a_table_pasted_from_elsewhere(tmp_path):
    (tmp_path / "a.csv").write_text("```csv\nname,energy (meV)\n-,meV\nFM,1.5\nAF,2.5\n```\n")
    assert [row.energy("energy") for row in read_table(tmp_path / "a.csv")] == [1.5e-3, 2.5e-3]
    (tmp_path / "a.csv").write_text("name,energy (meV)\nFM,1.5\nAF,2.5\nTotal,4\n")
    with pytest.raises(InputError, match="csv:4: `Total`"):
        read_table(tmp_path / "a.csv")


def test_names_that_look_like_units(tmp_path):
    (tmp_path / "a.csv").write_text("name,file\nNM,nm.out\nPM,pm.out\n")
    assert [row.text("name") for row in read_table(tmp_path / "a.csv")] == ["NM", "PM"]
    (tmp_path / "a.csv").write_text("NM,E_PM,moment (Ni),moment (O)\n1 eV,2 eV,1.7,0.1\n")
    (row,) = read_table(tmp_path / "a.csv")
    assert [row.energy("nm"), row.energy("e_pm"), row.number("moment (o)")] == [1, 2, 0.1]
