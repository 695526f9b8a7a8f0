"""α²F in each program's layout, written here from one known curve."""

import numpy as np
import pytest

import yuragi
from yuragi import InputError
from yuragi.errors import collect_warnings
from yuragi.formats import read_alpha2f
from yuragi.formats.alpha2f import read_smearings
from yuragi.units import ENERGY

OMEGA = np.arange(1, 61) * 5e-4  # eV
CURVE = (OMEGA / 0.015) * np.exp(-(((OMEGA - 0.015) / 0.004) ** 2))
LAMBDA = 2 * 0.004 * np.sqrt(np.pi) / 0.015  # the integral, since α²F/ω is a Gaussian
RUNNING = np.cumsum(2 * CURVE / OMEGA * 5e-4)


def rows(unit, *columns, first=1000, further=1000):
    """Fortran puts `first` numbers on a row's first line, and `further` on each one after that."""
    text = ""
    for row in np.column_stack([OMEGA / ENERGY[unit], *columns]):
        lines = [row[:first], *(row[start : start + further] for start in range(first, len(row), further))]
        text += "".join("".join(f"{x:16.7E}" for x in line) + "\n" for line in lines)
    return text


def matdyn(modes, scale=1.0, **wrapping):
    head = "\n # Eliashberg function a2F (per both spin)\n #  frequencies in Rydberg\n\n"
    body = rows("Ry", scale * CURVE, *[scale * CURVE / modes] * modes, **wrapping)
    return f"{head}{body} lambda = {scale * LAMBDA} Delta = 3.7E-005\n"


def lambda_x(scales):
    widths = [f"{0.005 * (i + 1):10.3f}" for i in range(len(scales))]
    head = "\n".join("".join(widths[start : start + 10]) for start in range(0, len(widths), 10))
    return f"# E(THz){head}\n" + rows("THz", *np.outer(scales, CURVE), first=11, further=10)


def epw(count, *, running):
    head = f" w[meV] a2f and integrated 2*a2f/w for {count:4} smearing values\n" * running
    width = 21 if running else 16
    body = rows("meV", *[CURVE] * count, *[RUNNING] * count * running, first=width, further=width)

    def listed(value):
        return "".join("  # " + f"{value:12.7f}" * min(15, count - start) + "\n" for start in range(0, count, 15))

    foot = f" Integrated el-ph coupling\n{listed(LAMBDA)} Phonon smearing (meV)\n{listed(0.5)}"
    return f"{head}{body}{foot}Electron smearing (eV) 0.1\nFermi window (eV) 0.4\nSummed el-ph coupling {LAMBDA}\n"


ABINIT = "#\n# ABINIT package: a2F(w) file\n# a2F(w) function integrated over the FS. omega in a.u.\n"
FILES = {
    "matdyn.x": (matdyn(6), 1),
    "matdyn.x 5": (matdyn(9, first=2, further=6), 1),
    "matdyn.x 4": (matdyn(12, first=7, further=7), 1),
    "matdyn.x with no total": ("# Eliashberg function a2F (per both spin)\n" + rows("Ry", *[CURVE / 3] * 3), 1),
    "lambda.x": (lambda_x([1] * 10), 10),
    "lambda.x with 11": (lambda_x([1] * 11), 11),
    "lambda.x with 30": (lambda_x([1] * 30), 30),
    "alpha2f.x": (" # Frequency[Ry], a2F, DOS[Ry], Partial DOS(Atom 1), ..\n" + rows("Ry", CURVE, *[9 * CURVE] * 2), 1),
    "EPW": (epw(10, running=True), 10),
    "EPW wrapped": (epw(15, running=True), 15),
    "EPW in full lines": (epw(31, running=False), 31),
    "EPW by mode": (rows("meV", CURVE, CURVE / 2, CURVE / 2) + f"lambda_int = {LAMBDA} lambda_sum = {LAMBDA}\n", 1),
    "ALPHA2F.OUT": (rows("Ha", CURVE), 1),
    "ABINIT": (ABINIT + "# Frequency, a2F(w), lambda(w)\n" + rows("Ha", CURVE, RUNNING), 1),
    "ABINIT by mode": (
        ABINIT + "".join(f"# Phonon mode {i}\n" + rows("Ha", CURVE / (1 + i), RUNNING) for i in (0, 1)),
        1,
    ),
    "a stray unit": ("# smearing 0.5 meV\n# omega (cm-1)  a2F  at 300 K\n" + rows("cm-1", CURVE), 1),
    "upper case": ("FREQUENCY (THZ)  A2F  LAMBDA\n" + rows("THz", CURVE, RUNNING), 1),
    "a count": ("# meV\n60\n" + rows("meV", CURVE, RUNNING), 1),
    "descending": ("# w in K\n" + "\n".join(rows("K", CURVE).split("\n")[::-1]), 1),
}


@pytest.mark.parametrize("name", FILES)
def test_every_layout_gives_the_same_curve(tmp_path, name):
    text, count = FILES[name]
    (tmp_path / name).write_text(text)
    with collect_warnings() as warnings:
        curve, smearings = read_smearings(tmp_path / name)
    assert curve.energies == pytest.approx(OMEGA, rel=1e-6)
    assert curve.values == pytest.approx(CURVE, abs=1e-6)
    assert [smearing.coupling for smearing in smearings] == pytest.approx([LAMBDA] * count, rel=1e-5)
    assert not warnings


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (epw(10, running=True), {"column": 11}, "running λ, not α²F. Choose a column from 1 to 10"),
        ("# meV\n" + rows("meV", RUNNING, CURVE), {}, "running λ, not α²F. Give column = 2"),
        (epw(1, running=True).replace("   1 smearing", "  10 smearing"), {"column": 2}, "running λ"),
        ("a2F,omega (meV)\n0,1\n1,2\n0,3\n", {}, "must be the first column"),
        (FILES["alpha2f.x"][0], {"column": 2}, "density of states"),
        (lambda_x([1, 1]), {"unit": "meV"}, "contradicts"),
        (epw(2, running=False), {"unit": "THz"}, "contradicts the layout of EPW"),
        ("# smearing 0.5 meV\n" + rows("THz", CURVE), {}, "nothing tells the unit"),
        ("# Fermi energy (eV)\n" + rows("THz", CURVE), {}, "nothing tells the unit"),
        ("# omega (rad/ps) a2F\n" + rows("THz", CURVE), {}, "an angular frequency"),
        ("# meV\n" + 2 * rows("meV", CURVE), {}, "a:62: the frequencies must ascend"),
        ("# meV\n" + rows("meV", CURVE) + "second spin\n" + rows("meV", CURVE), {}, "a:62: `second`"),
        (lambda_x([1] * 12).rsplit("\n", 2)[0], {}, "a:121: expected 13 numbers"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_refusals(tmp_path, text, keys, message):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=message):
        read_alpha2f(tmp_path / "a", **keys)


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (matdyn(3), 2, "the part of one mode"),
        (matdyn(3).replace(f"lambda = {LAMBDA}", "lambda = 1.2"), 1, "matdyn.x printed 1.2"),
        (epw(2, running=True).replace(f"coupling {LAMBDA}", "coupling 0.97"), 1, "sum over the modes is 0.97"),
        (lambda_x([1.5, 1.1, 1]), 1, "λ from 0.945 to 1.42.*Choose"),
        (lambda_x([1.5, 1.01, 1, 1]), 3, "on both sides of it agree"),
    ],
    ids=range(5),
)
def test_warnings_reach_a_python_caller(tmp_path, text, column, message):
    (tmp_path / "a").write_text(text)
    with pytest.warns(yuragi.errors.YuragiWarning, match=message):
        read_alpha2f(tmp_path / "a", column)


def test_abinits_two_spins_are_averaged(tmp_path):
    blocks = (f"# The DOS at Fermi level for spin {spin} is 1\n" + rows("Ha", CURVE * (spin - 0.5)) for spin in (1, 2))
    (tmp_path / "a").write_text("# ABINIT package : a2f file\n" + "\n".join(blocks))
    with pytest.warns(yuragi.errors.YuragiWarning, match="spin-polarised"):
        assert read_alpha2f(tmp_path / "a")[1] == pytest.approx(CURVE, abs=1e-6)


def run(path, column=1):
    job = {"task": "phonon-superconductivity", "mu_star": 0.1, "cutoff": "0.3 eV"}
    return yuragi.run(job | {"alpha2F": {"file": path, "column": column}})


def test_each_smearing_has_its_own_tc(tmp_path):
    (tmp_path / "a").write_text(lambda_x([1.5, 1.1, 1]))
    first, last = run(tmp_path / "a"), run(tmp_path / "a", 3)
    table = first.summary["smearings"]
    assert [table[0]["tc_K"], table[2]["tc_K"]] == [first.summary["tc_K"], last.summary["tc_K"]]
    assert table[1]["smearing_meV"] == pytest.approx(136.06, abs=0.01)
    assert "that of a, column 1" in first.warnings[0]
    assert "Smearings" in first.report()
    (tmp_path / "a").write_text(lambda_x([1.01, 1]))
    assert not run(tmp_path / "a").warnings


def test_matdyns_smearings_are_in_files_of_their_own(tmp_path):
    for count, scale in (1, 1.5), (2, 1.1), (10, 1.0):
        (tmp_path / f"a2F.dos{count}").write_text(matdyn(3, scale))
    (tmp_path / "a2F.dos3").write_text("")
    result = run(tmp_path / "a2F.dos2")
    assert [row["lambda"] / LAMBDA for row in result.summary["smearings"]] == pytest.approx([1.5, 1.1, 1], rel=1e-5)
    assert "a2F.dos3 is left out" in result.inferred["α²F"]
    assert result.summary["lambda"] == pytest.approx(1.1 * LAMBDA, rel=1e-5)


def test_a_header_like_that_of_lambda_x_whose_smearings_are_no_numbers(tmp_path):
    path = tmp_path / "alpha2F.dat"
    path.write_text("# E(THz) 0.01-0.02\n" + rows("THz", CURVE))
    chosen, _ = read_smearings(path)
    assert chosen.energies == pytest.approx(OMEGA)
    assert chosen.smearing is None
