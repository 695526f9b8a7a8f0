"""TB2J's exchange.out, and what its exchange.xml shares with it.

    Cell (Angstrom):
     3.000  0.000  0.000
     ...
    Atom number   x      y      z    w_charge  w_magmom         a non-collinear run has M(x), M(y) and M(z)
    Fe1         0.000  0.000  0.000   8.0000    2.2000
    Total                             8.0000    2.2000
    Single Ion Anisotropy (meV):                                if there is any: K and its axis n
    Fe1   0.1000  (0.000, 0.000, 1.000)
    ===========
    Exchange:
    i    j        R        J_iso(meV)        vector        distance(A)
    Fe1  Fe1  (1, 0, 0)     10.0000   (3.000, 0.000, 0.000)   3.000
    DMI: (0.0000 0.1000 0.0000)                                 these two only from a non-collinear run
    J_ani:
    [[0.01 0.   0.  ]
     ...

TB2J sums over i ≠ j with no ½, so every coupling doubles. Its single-ion energy is −K (e·n)², which counts once.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.formats.spin_bonds import BondList, bounded
from yuragi.formats.tb2j_runs import meaningful_tensors
from yuragi.formats.text import Lines, number
from yuragi.models.spins import LEVI_CIVITA, SingleIon, Spin, SpinModel
from yuragi.models.structure import Structure

_SOURCE = "TB2J: H = −Σ_{i≠j} J e_i·e_j, unit spins; doubled on reading"
_MEV = 1e-3  # eV
_DOUBLED_MEV = 2 * _MEV  # from a coupling of exchange.out to ours
_ROUNDING = 0.02  # Å; old versions print the cell and the bonds with three decimals

# These patterns meet lines whose words are joined by single spaces.
_BOND = re.compile(
    r"(?P<i>\S+) (?P<j>\S+) "
    r"\( ?(?P<R1>-?\d+), ?(?P<R2>-?\d+), ?(?P<R3>-?\d+) ?\) ?"
    r"(?P<J_iso>[^ (]+) ?"
    r"\((?P<vector>.*)\) ?"
    r"\S+"  # the distance
)
_START_OF_BOND = re.compile(r"(?P<i>\S+) \S+ \( ?-?\d+,")
_REMARK = re.compile(r"^\[\w+!\] ?")  # like [Testing!]
_SEPARATOR = re.compile(r"[\[\](),]|(?<=\d)(?=-)")  # wide numbers run together at a minus sign

# Lines among the bonds that add nothing to the model: rules and headings, J again, its derivatives, its parts by
# orbital with their rows, and other estimates of the same terms. Jprime and B are J_iso, split in another way.
_HARMLESS_LINE = re.compile(
    r"[-=]+$|i j R J_iso\(meV\)|J_iso:|Jprime:|dJ/dx:|d2J/dx2:|DMI2|DMI_NJt:|Jani_NJt:"
    r"|Orbital contributions:|isotropic J:|DMI [xyz]:|Jani [xyz]{2}:|[-+\[\] .\de]+$"
)


class _Line(NamedTuple):
    text: str  # its words, joined by single spaces
    where: str


def read_tb2j_text(path: Path) -> SpinModel:
    """The spin model of an exchange.out, in our convention."""
    lines = Lines(path)
    header = "\n".join(line.text for line in _pass_heading(lines, "Cell ("))
    cell = lines.table(3, 3, "the cell")
    _pass_heading(lines, "Atom number")
    structure, moments = _read_atoms(lines, cell)
    anisotropies = _anisotropies_in(_pass_heading(lines, "Exchange:"), structure.labels)
    bonds = _read_bonds(lines, structure)
    return tb2j_model(bonds, structure, moments, anisotropies, header)


def _pass_heading(lines: Lines, heading: str) -> list[_Line]:
    """The lines before the next that starts with this heading. The cursor ends up after the heading."""
    passed: list[_Line] = []
    while True:
        text = " ".join(lines.words(f"the section `{heading}`"))
        if text.replace("_", " ").startswith(heading):
            return passed
        passed.append(_Line(text, lines.where(-1)))


def _read_atoms(lines: Lines, cell: Array) -> tuple[Structure, Array]:
    """The structure, and the moment of each atom, (n_sites, 3), in μ_B. `cell` is (3, 3), in Å."""
    labels = []
    xyz = []
    moments = []
    while True:
        label, *words = lines.words("the end of the atoms")
        if label == "Total":
            break
        # x, y, z and the charge, then the moment: one number from a collinear run, and else three.
        is_collinear = len(words) <= 5
        row = numbers_in(" ".join(words), 5 if is_collinear else 7, lines.where(-1))
        labels.append(label)
        xyz.append(row[:3])
        moments.append([0, 0, row[4]] if is_collinear else row[4:])
    with located(lines.path):
        positions = np.reshape(xyz, (-1, 3)) @ np.linalg.pinv(cell)  # a flat cell is left for Structure to refuse
        structure = Structure(cell, positions, tuple(labels))
    return structure, np.reshape(moments, (-1, 3))


def _anisotropies_in(lines: list[_Line], labels: tuple[str, ...]) -> dict[int, SingleIon]:
    """By site, from the lines between the atoms and the bonds."""
    anisotropies = {}
    in_section = False
    for text, where in lines:
        label, _, rest = text.partition(" ")
        if re.match("single.ion anisotropy", text, re.IGNORECASE):
            if "(meV)" not in text:
                raise InputError(f"{where}: expected `Single Ion Anisotropy (meV)`. Give the file that TB2J wrote.")
            in_section = True
        elif text.startswith("="):
            in_section = False
        elif in_section and label in labels:
            K, *axis = numbers_in(rest, 4, where)
            anisotropies[labels.index(label)] = uniaxial_term(_MEV * K, np.array(axis), where)
    return anisotropies


def _read_bonds(lines: Lines, structure: Structure) -> BondList:
    """The rest of the file. A bond's line opens its block, and the DMI and J_ani below it add to its tensor."""
    bonds = BondList(lines.path)
    printed_vectors = []
    unknown_lines = []
    while lines.remaining:
        text = _REMARK.sub("", " ".join(lines.words("")))
        where = lines.where(-1)
        if match := _BOND.fullmatch(text):
            _add_bond(bonds, match, structure.labels, where)
            printed_vectors.append(numbers_in(match["vector"], 3, where))
        elif _starts_like_a_bond(text, structure.labels):
            raise InputError(f"{where}: this bond is incomplete. Copy the file again.")
        elif bonds.tensors and text.startswith("DMI:"):
            dm_vector = numbers_in(text.removeprefix("DMI:"), 3, where)
            bonds.tensors[-1] += _DOUBLED_MEV * LEVI_CIVITA @ dm_vector
        elif bonds.tensors and text == "J_ani:":
            bonds.tensors[-1] += _DOUBLED_MEV * _read_j_ani(lines, where)
        elif not _HARMLESS_LINE.match(text):
            unknown_lines.append(f"`{text[:40]}` at {where}")
    if unknown_lines:
        warn(f"{len(unknown_lines)} lines among the bonds are not known and were left out, first {unknown_lines[0]}.")
    _check_vectors(bonds, structure, np.reshape(printed_vectors, (-1, 3)))
    return bonds


def _add_bond(bonds: BondList, match: re.Match[str], labels: tuple[str, ...], where: str) -> None:
    for label in match.group("i", "j"):
        if label not in labels:
            raise InputError(f"{where}: `{label}` is not among the atoms. Copy the file again.")
    cell = [number(word, where) for word in match.group("R1", "R2", "R3")]
    J = _DOUBLED_MEV * bounded(match["J_iso"], where)
    bonds.add(labels.index(match["i"]), labels.index(match["j"]), cell, J, where)


def _starts_like_a_bond(text: str, labels: tuple[str, ...]) -> bool:
    match = _START_OF_BOND.match(text)
    return match is not None and match["i"] in labels


def _read_j_ani(lines: Lines, where: str) -> Array:
    """The matrix on the next three lines, (3, 3), in meV."""
    rows = [" ".join(lines.words("the end of J_ani")) for _ in range(3)]
    return numbers_in(" ".join(rows), 9, where).reshape(3, 3)


def _check_vectors(bonds: BondList, structure: Structure, printed_vectors: Array) -> None:
    """Warn if the file's vectors, (n_bonds, 3) in Å, are not those that its cells and atoms imply."""
    implied_vectors = bonds.couplings().bonds.vectors(structure)
    misfits = np.abs(implied_vectors - printed_vectors).max(axis=1)
    wrong = np.flatnonzero(misfits > _ROUNDING)
    if wrong.size:
        warn(
            f"The vectors of {len(wrong)} bonds do not follow from their cells and the atoms, the first at "
            f"{bonds.places[wrong[0]]}. The cells were used. Was the file edited?"
        )


# Shared with the reader of exchange.xml


def numbers_in(text: str, count: int, where: str) -> Array:
    """The numbers of a text, (count,), whatever brackets and commas stand between them."""
    words = _SEPARATOR.sub(" ", text).split()
    if len(words) != count:
        raise InputError(f"{where}: expected {count} numbers, but found `{text.strip()[:60]}`. Copy the file again.")
    return np.array([bounded(word, where) for word in words])


def uniaxial_term(K: float, axis: Array, where: str) -> SingleIon:
    """−K (e·n)², for K in eV and n along the axis, (3,). If K is zero, the axis may be too."""
    if not K:
        return SingleIon()
    with located(where):
        return SingleIon().plus_uniaxial(K, axis)


def tb2j_model(
    bonds: BondList, structure: Structure, moments: Array, anisotropies: dict[int, SingleIon], header: str | None
) -> SpinModel:
    """The model of what was read from either file, without the parts of its tensors that mean nothing.

    bonds: between the sites of the structure, already doubled.
    moments: of every atom, (n_sites, 3), in μ_B.
    anisotropies: by site, for those that have one.
    header: TB2J's description of the run; None if there is no J_ani to judge.
    """
    couplings = bonds.couplings()
    if header is not None:
        end_moments = moments[couplings.bonds.ends]  # (n_bonds, 2, 3)
        tensors = meaningful_tensors(bonds.path.name, header, couplings.exchange, couplings.tensors, end_moments)
        couplings = couplings._replace(tensors=tensors)
    spins = []
    for site, species in enumerate(structure.species):
        moment = float(np.linalg.norm(moments[site]))
        spins.append(Spin(site, species, moment=moment, anisotropy=anisotropies.get(site, SingleIon())))
    return couplings.model(structure, spins, _SOURCE, bonds.path)
