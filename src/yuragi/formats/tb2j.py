"""TB2J's exchange.out and exchange.xml. Both sum over i ≠ j with no ½, so every coupling doubles."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.files import read_text
from yuragi.formats.spin_bonds import BondList
from yuragi.formats.text import Lines, number
from yuragi.models.spins import LEVI_CIVITA, Spin, SpinModel
from yuragi.models.structure import Structure, numbered
from yuragi.units import BOHR

_SOURCE = "TB2J: H = −Σ_{i≠j} J e_i·e_j, unit spins; doubled on reading"
_BOND = re.compile(r"(\S+) (\S+) \( ?(-?\d+), ?(-?\d+), ?(-?\d+) ?\) ?([^ (]+) ?\(.*\) ?\S+")


def _numbers(text: str, count: int, where: str) -> Array:
    words = re.sub(r"[\[\](),]|(?<=\d)(?=-)", " ", text).split()
    if len(words) != count:
        raise InputError(f"{where}: expected {count} numbers, but found `{text.strip()[:60]}`. Copy the file again.")
    return np.array([number(word, where) for word in words])


def read_tb2j_text(path: Path) -> SpinModel:
    lines = Lines(path)

    def skip_to(start: str) -> None:
        while not " ".join(lines.words(f"the section `{start}`")).replace("_", " ").startswith(start):
            pass

    skip_to("Cell (")
    cell = lines.table(3, 3, "the cell")
    skip_to("Atom number")
    labels, rows = [], []
    while (words := lines.words("the end of the atoms"))[0] != "Total":
        labels.append(words[0])
        rows.append(_numbers(" ".join(words[1:]), 7 if len(words) > 6 else 5, lines.where(-1)))
    with located(path):
        structure = Structure(cell, np.array([row[:3] for row in rows]) @ np.linalg.pinv(cell), tuple(labels))
    spins = [Spin(i, structure.species[i], moment=float(np.linalg.norm(row[4:]))) for i, row in enumerate(rows)]
    if any(re.search("single.ion anisotropy", line, re.IGNORECASE) for line in lines.all):
        warn(f"The single-ion anisotropy in {path.name} is not read. Give it as spins.anisotropy.")
    skip_to("Exchange:")
    bonds = BondList(path)
    while lines.remaining:
        text, where = " ".join(lines.words("")), lines.where(-1)
        if match := _BOND.fullmatch(text):
            if unknown := [label for label in match.group(1, 2) if label not in labels]:
                raise InputError(f"{where}: `{unknown[0]}` is not among the atoms. Copy the file again.")
            ends, cells = [labels.index(label) for label in match.group(1, 2)], map(int, match.group(3, 4, 5))
            bonds.add(ends[0], ends[1], tuple(cells), 2e-3 * number(match[6], where), None, where)
        elif re.match(r"\S+ \S+ \( ?-?\d+,", text) and text.split()[0] in labels:
            raise InputError(f"{where}: this bond is incomplete. Copy the file again.")
        elif bonds.tensors and (match := re.fullmatch(r"(?:\[\w+!\] ?)?DMI: ?(.*)", text)):
            bonds.tensors[-1] += 2e-3 * LEVI_CIVITA @ _numbers(match[1], 3, where)
        elif bonds.tensors and re.fullmatch(r"(?:\[\w+!\] ?)?J_ani:", text):
            matrix = " ".join(word for _ in range(3) for word in lines.words("the end of J_ani"))
            bonds.tensors[-1] += 2e-3 * _numbers(matrix, 9, where).reshape(3, 3)
    return bonds.model(structure, spins, _SOURCE)


def read_tb2j_xml(path: Path) -> SpinModel:
    text = read_text(path).lstrip()
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise InputError(f"{path}: TB2J's XML has no document type or entities. Give the file that TB2J wrote.")
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: the XML is damaged or truncated ({error}). Copy the file again.") from None

    def values(parent: ElementTree.Element, tag: str, count: int, where: str = "") -> Array:
        return _numbers(parent.findtext(tag) or "", count, f"{path}: {where}<{tag}>")

    cell, atoms = BOHR * values(root, "unit_cell", 9).reshape(3, 3), root.findall("atom")
    masses = [number(atom.get("mass", ""), f"{path}: mass") for atom in atoms]
    names = [chemical_symbols[1 + np.abs(atomic_masses[1:] - mass).argmin()] for mass in masses]
    positions = BOHR * np.array([values(atom, "position", 3) for atom in atoms]).reshape(-1, 3)
    with located(path):
        structure = Structure(cell, positions @ np.linalg.pinv(cell), numbered(names))
    spins = [Spin(i, names[i], moment=float(np.linalg.norm(values(atom, "spinat", 3)))) for i, atom in enumerate(atoms)]
    sites = {number(atom.get("index_spin", "0"), f"{path}: index_spin"): i for i, atom in enumerate(atoms)}
    if root.find("spin_uni_list") is not None:
        warn(f"The single-ion anisotropy in {path.name} is not read. Give it as spins.anisotropy.")
    bonds, places = BondList(path), {}
    for kind, count in ("exchange", 3), ("DMI", 3), ("bilinear", 9):
        for order, term in enumerate(root.iter(f"spin_{kind}_term"), 1):
            where = f"{kind} term {order}"
            key, data = tuple(values(term, "ijR", 5, f"{where}: ")), 2 * values(term, "data", count, f"{where}: ")
            if not (key[0] in sites and key[1] in sites and min(key[:2]) > 0):
                raise InputError(f"{path}: {where} names a spin that no atom has. Copy the file again.")
            if key not in places:
                places[key] = len(bonds.exchange)
                bonds.add(sites[key[0]], sites[key[1]], key[2:], 0.0, None, f"{path}: {where}")
            if kind == "exchange":
                bonds.exchange[places[key]] = data[0] if np.ptp(data) == 0 else data.mean()
                bonds.tensors[places[key]] += np.diag(data - bonds.exchange[places[key]])
            else:
                bonds.tensors[places[key]] += LEVI_CIVITA @ data if kind == "DMI" else data.reshape(3, 3)
    return bonds.model(structure, spins, _SOURCE)
