"""TB2J's exchange.out and exchange.xml. Both sum over i ≠ j with no ½, so every coupling doubles.

Its single-ion energy is −K (e·n)², which counts once.
"""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.files import read_text
from yuragi.formats.spin_bonds import BondList, bounded, listed, split_isotropic
from yuragi.formats.tb2j_runs import meaningful_tensors
from yuragi.formats.text import Lines, number
from yuragi.models.spins import LEVI_CIVITA, SingleIon, Spin, SpinModel
from yuragi.models.structure import Structure, numbered
from yuragi.units import BOHR

_SOURCE = "TB2J: H = −Σ_{i≠j} J e_i·e_j, unit spins; doubled on reading"
_BOND = re.compile(r"(\S+) (\S+) \( ?(-?\d+), ?(-?\d+), ?(-?\d+) ?\) ?([^ (]+) ?\((.*)\) ?\S+")
_REMARK = re.compile(r"^\[\w+!\] ?")  # like [Testing!]

# Lines among the bonds that add nothing to the model: rules and headings, J again, its derivatives, its parts by
# orbital with their rows, and other estimates of the same terms. Jprime and B are J_iso, split in another way.
_HARMLESS_LINE = re.compile(
    r"[-=]+$|i j R J_iso\(meV\)|J_iso:|Jprime:|dJ/dx:|d2J/dx2:|DMI2|DMI_NJt:|Jani_NJt:"
    r"|Orbital contributions:|isotropic J:|DMI [xyz]:|Jani [xyz]{2}:|[-+\[\] .\de]+$"
)
_XML_UNITS = {"unit_cell": "bohrradius", "position": "bohrradius"}
_XML_UNITS |= {f"spin_{kind}_list": "eV" for kind in ("exchange", "DMI", "bilinear", "uniaxial_SIA")}
_ROUNDING = 0.02  # Å; old versions print the cell and the bonds with three decimals


def _numbers(text: str, count: int, where: str) -> Array:
    words = re.sub(r"[\[\](),]|(?<=\d)(?=-)", " ", text).split()
    if len(words) != count:
        raise InputError(f"{where}: expected {count} numbers, but found `{text.strip()[:60]}`. Copy the file again.")
    return np.array([bounded(word, where) for word in words])


def _model(
    bonds: BondList, structure: Structure, moments: Array, anisotropies: dict[int, SingleIon], header: str | None
) -> SpinModel:
    """From every atom's moment, (n_sites, 3), and TB2J's description of the run; None if there is no J_ani to judge."""
    couplings = bonds.couplings()
    tensors = couplings.tensors
    if header is not None:
        ends = moments[couplings.bonds.ends]
        tensors = meaningful_tensors(bonds.path.name, header, couplings.exchange, tensors, ends)
    spins = [
        Spin(site, species, moment=float(np.linalg.norm(moments[site])), anisotropy=anisotropies.get(site, SingleIon()))
        for site, species in enumerate(structure.species)
    ]
    return couplings._replace(tensors=tensors).model(structure, spins, _SOURCE, bonds.path)


def _uniaxial(K: float, axis: Array, where: str) -> SingleIon:
    with located(where):
        return SingleIon().plus_uniaxial(K, axis) if K else SingleIon()


def read_tb2j_text(path: Path) -> SpinModel:
    lines = Lines(path)

    def text_before(start: str) -> list[tuple[str, str]]:
        """Moves past the line with this start, and gives those before it, each with its place."""
        passed = []
        while not (text := " ".join(lines.words(f"the section `{start}`"))).replace("_", " ").startswith(start):
            passed.append((text, lines.where(-1)))
        return passed

    header = "\n".join(text for text, _ in text_before("Cell ("))
    cell = lines.table(3, 3, "the cell")
    text_before("Atom number")
    labels, positions, moments = [], [], []
    while (words := lines.words("the end of the atoms"))[0] != "Total":
        row = _numbers(" ".join(words[1:]), 7 if len(words) > 6 else 5, lines.where(-1))
        labels.append(words[0])
        positions.append(row[:3])
        moments.append(row[4:] if len(row) == 7 else [0, 0, row[4]])
    with located(path):
        structure = Structure(cell, np.reshape(positions, (-1, 3)) @ np.linalg.pinv(cell), tuple(labels))
    anisotropies = _text_anisotropies(text_before("Exchange:"), labels)
    return _model(_text_bonds(lines, structure), structure, np.reshape(moments, (-1, 3)), anisotropies, header)


def _text_anisotropies(rows: list[tuple[str, str]], labels: list[str]) -> dict[int, SingleIon]:
    """By site, from the lines between the atoms and the bonds."""
    anisotropies = {}
    in_section = False
    for text, where in rows:
        label, _, values = text.partition(" ")
        if re.match("single.ion anisotropy", text, re.IGNORECASE):
            if "(meV)" not in text:
                raise InputError(f"{where}: expected `Single Ion Anisotropy (meV)`. Give the file that TB2J wrote.")
            in_section = True
        elif text.startswith("="):
            in_section = False
        elif in_section and label in labels:
            K, *axis = _numbers(values, 4, where)
            anisotropies[labels.index(label)] = _uniaxial(1e-3 * K, np.array(axis), where)
    return anisotropies


def _text_bonds(lines: Lines, structure: Structure) -> BondList:
    bonds, labels = BondList(lines.path), structure.labels
    printed_vectors, unknown_lines = [], []
    while lines.remaining:
        text, where = _REMARK.sub("", " ".join(lines.words(""))), lines.where(-1)
        if match := _BOND.fullmatch(text):
            if unknown := [label for label in match.group(1, 2) if label not in labels]:
                raise InputError(f"{where}: `{unknown[0]}` is not among the atoms. Copy the file again.")
            cell = [number(word, where) for word in match.group(3, 4, 5)]
            bonds.add(labels.index(match[1]), labels.index(match[2]), cell, 2e-3 * bounded(match[6], where), where)
            printed_vectors.append(_numbers(match[7], 3, where))
        elif re.match(r"\S+ \S+ \( ?-?\d+,", text) and text.split()[0] in labels:
            raise InputError(f"{where}: this bond is incomplete. Copy the file again.")
        elif bonds.tensors and text.startswith("DMI:"):
            bonds.tensors[-1] += 2e-3 * LEVI_CIVITA @ _numbers(text.removeprefix("DMI:"), 3, where)
        elif bonds.tensors and text == "J_ani:":
            matrix = " ".join(word for _ in range(3) for word in lines.words("the end of J_ani"))
            bonds.tensors[-1] += 2e-3 * _numbers(matrix, 9, where).reshape(3, 3)
        elif not _HARMLESS_LINE.match(text):
            unknown_lines.append(f"`{text[:40]}` at {where}")
    if unknown_lines:
        warn(f"{len(unknown_lines)} lines among the bonds are not known and were left out, first {unknown_lines[0]}.")
    found = bonds.couplings().bonds
    misfits = np.abs(found.vectors(structure) - np.reshape(printed_vectors, (-1, 3))).max(axis=1)
    if (wrong := np.flatnonzero(misfits > _ROUNDING)).size:
        warn(
            f"The vectors of {len(wrong)} bonds do not follow from their cells and the atoms, the first at "
            f"{bonds.places[wrong[0]]}. The cells were used. Was the file edited?"
        )
    return bonds


def _xml_root(path: Path) -> ElementTree.Element:
    """The document, once its tags, units and counts are checked."""
    text = read_text(path).lstrip()
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise InputError(f"{path}: TB2J's XML has no document type or entities. Give the file that TB2J wrote.")
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: the XML is damaged or truncated ({error}). Copy the file again.") from None
    if unknown := sorted({child.tag for child in root} - {*_XML_UNITS, "atom", "description"}):
        warn(f"{path.name} holds {listed(unknown)}, which TB2J does not write. It was left out of the model.")
    for tag, unit in _XML_UNITS.items():
        for element in root.iter(tag):
            if element.get("units", unit).lower() != unit.lower():
                raise InputError(f"{path}: <{tag}> is in `{element.get('units')}`. Give it in `{unit}`, as TB2J does.")
            stated, count = element.findtext("nterms"), len(element) - 1
            if stated is not None and number(stated.strip(), f"{path}: <nterms>") != count:
                raise InputError(f"{path}: <{tag}> has {count} terms, not {stated.strip()}. Copy the file again.")
    return root


def read_tb2j_xml(path: Path) -> SpinModel:
    root = _xml_root(path)

    def values(parent: ElementTree.Element, tag: str, count: int, where: object = path) -> Array:
        return _numbers(parent.findtext(tag) or "", count, f"{where}: <{tag}>")

    cell, atoms = BOHR * values(root, "unit_cell", 9).reshape(3, 3), root.findall("atom")
    masses = [number(atom.get("mass", ""), f"{path}: mass") for atom in atoms]
    elements = [chemical_symbols[1 + np.abs(atomic_masses[1:] - mass).argmin()] for mass in masses]
    positions = BOHR * np.reshape([values(atom, "position", 3) for atom in atoms], (-1, 3))
    moments = np.reshape([values(atom, "spinat", 3) for atom in atoms], (-1, 3))
    with located(path):
        structure = Structure(cell, positions @ np.linalg.pinv(cell), numbered(elements))
    sites = {number(atom.get("index_spin", "0"), f"{path}: index_spin"): i for i, atom in enumerate(atoms)}

    def site_of(spin: float, where: str) -> int:
        if spin <= 0 or spin not in sites:
            raise InputError(f"{where} names a spin that no atom has. Copy the file again.")
        return sites[spin]

    anisotropies: dict[int, SingleIon] = {}
    for order, term in enumerate(root.iter("spin_uniaxial_SIA_term"), 1):
        where = f"{path}: anisotropy term {order}"
        site = site_of(values(term, "i", 1, where)[0], where)
        added = _uniaxial(values(term, "amplitude", 1, where)[0], values(term, "direction", 3, where), where)
        anisotropies[site] = anisotropies.get(site, SingleIon()).plus_quadratic(added.matrix)

    bonds = BondList(path)
    places: dict[tuple[float, ...], int] = {}
    for kind, count in ("exchange", 3), ("DMI", 3), ("bilinear", 9):
        for order, term in enumerate(root.iter(f"spin_{kind}_term"), 1):
            where = f"{path}: {kind} term {order}"
            key, data = tuple(values(term, "ijR", 5, where)), 2 * values(term, "data", count, where)
            if key not in places:
                places[key] = len(bonds.exchange)
                bonds.add(site_of(key[0], where), site_of(key[1], where), key[2:], 0.0, where)
            if kind == "exchange":
                exchange, tensors = split_isotropic(np.diag(data)[None])
                bonds.exchange[places[key]] += exchange[0]
                bonds.tensors[places[key]] += tensors[0]
            else:
                bonds.tensors[places[key]] += LEVI_CIVITA @ data if kind == "DMI" else data.reshape(3, 3)
    has_j_ani = root.find("spin_bilinear_list") is not None  # three unequal J are the user's own, and stand as they are
    return _model(bonds, structure, moments, anisotropies, root.findtext("description", "") if has_j_ani else None)
