"""The exchange.xml that TB2J writes for Multibinit.

    <System_definition>
      <unit_cell units="bohrradius">5.67 0 0  0 5.67 0  0 0 5.67</unit_cell>
      <atom mass="55.845" index_spin="1">
        <position units="bohrradius">0 0 0</position>
        <spinat>0 0 2.2</spinat>                            the moment, in μ_B
      </atom>
      <spin_exchange_list units="eV">
        <nterms>6</nterms>
        <spin_exchange_term>
          <ijR>1 1 1 0 0</ijR>                              two spins by their index_spin, and the second's cell
          <data>0.01 0.01 0.01</data>                       Jxx, Jyy and Jzz
        </spin_exchange_term>
        ...

The lists of `DMI` and `bilinear` terms are alike, with D and J_ani for their data. As in exchange.out, every coupling
doubles and the single-ion terms, `uniaxial_SIA`, count once.
"""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.files import read_text
from yuragi.formats.spin_bonds import BondList, listed, split_isotropic
from yuragi.formats.tb2j import numbers_in, tb2j_model, uniaxial_term
from yuragi.formats.text import number
from yuragi.models.spins import LEVI_CIVITA, SingleIon, SpinModel
from yuragi.models.structure import Structure, numbered
from yuragi.units import BOHR

_UNITS = {
    "unit_cell": "bohrradius",
    "position": "bohrradius",
    "spin_exchange_list": "eV",
    "spin_DMI_list": "eV",
    "spin_bilinear_list": "eV",
    "spin_uniaxial_SIA_list": "eV",
}
_KNOWN_TAGS = {*_UNITS, "atom", "description"}
_VALUES_PER_TERM = {"exchange": 3, "DMI": 3, "bilinear": 9}


def read_tb2j_xml(path: Path) -> SpinModel:
    """The spin model of an exchange.xml, in our convention."""
    root = _parse(path)
    _check_tags(root, path)
    structure, moments = _read_atoms(root, path)
    sites_by_spin = {}
    for site, atom in enumerate(root.findall("atom")):
        sites_by_spin[number(atom.get("index_spin", "0"), f"{path}: index_spin")] = site
    anisotropies = _read_anisotropies(root, sites_by_spin, path)
    bonds = _read_bonds(root, sites_by_spin, path)

    has_j_ani = root.find("spin_bilinear_list") is not None  # three unequal J are the user's own, and stand as they are
    header = root.findtext("description", "") if has_j_ani else None
    return tb2j_model(bonds, structure, moments, anisotropies, header)


def _parse(path: Path) -> Element:
    text = read_text(path).lstrip()
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise InputError(f"{path}: TB2J's XML has no document type or entities. Give the file that TB2J wrote.")
    without_declaration = re.sub(r"^<\?xml.*?\?>", "", text)
    try:
        return ElementTree.fromstring(without_declaration)
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: the XML is damaged or truncated ({error}). Copy the file again.") from None


def _check_tags(root: Element, path: Path) -> None:
    """Warn of tags that are not known, and refuse another unit or a wrong count of terms."""
    unknown = sorted({child.tag for child in root} - _KNOWN_TAGS)
    if unknown:
        warn(f"{path.name} holds {listed(unknown)}, which TB2J does not write. It was left out of the model.")
    for tag, unit in _UNITS.items():
        for element in root.iter(tag):
            if element.get("units", unit).lower() != unit.lower():
                raise InputError(f"{path}: <{tag}> is in `{element.get('units')}`. Give it in `{unit}`, as TB2J does.")
            stated = element.findtext("nterms")
            count = len(element) - 1  # all its children but <nterms>
            if stated is not None and number(stated.strip(), f"{path}: <nterms>") != count:
                raise InputError(f"{path}: <{tag}> has {count} terms, not {stated.strip()}. Copy the file again.")


def _read_atoms(root: Element, path: Path) -> tuple[Structure, Array]:
    """The structure, and the moment of each atom, (n_sites, 3), in μ_B."""
    cell = BOHR * _numbers_of(root, "unit_cell", 9, path).reshape(3, 3)
    atoms = root.findall("atom")
    elements = [_element_of(number(atom.get("mass", ""), f"{path}: mass")) for atom in atoms]
    xyz = BOHR * np.reshape([_numbers_of(atom, "position", 3, path) for atom in atoms], (-1, 3))
    moments = np.reshape([_numbers_of(atom, "spinat", 3, path) for atom in atoms], (-1, 3))
    with located(path):
        positions = xyz @ np.linalg.pinv(cell)  # a flat cell is left for Structure to refuse
        return Structure(cell, positions, numbered(elements)), moments


def _element_of(mass: float) -> str:
    """The symbol of the element that is nearest in mass, since the file names none."""
    atomic_number = 1 + np.abs(atomic_masses[1:] - mass).argmin()  # ASE's entry 0 is a dummy
    return chemical_symbols[atomic_number]


def _read_anisotropies(root: Element, sites_by_spin: dict[float, int], path: Path) -> dict[int, SingleIon]:
    """By site. Several terms on one site add up."""
    anisotropies: dict[int, SingleIon] = {}
    for count, term in enumerate(root.iter("spin_uniaxial_SIA_term"), 1):
        where = f"{path}: anisotropy term {count}"
        spin = _numbers_of(term, "i", 1, where)[0]
        site = _site_of(spin, sites_by_spin, where)
        K = _numbers_of(term, "amplitude", 1, where)[0]
        axis = _numbers_of(term, "direction", 3, where)
        so_far = anisotropies.get(site, SingleIon())
        anisotropies[site] = so_far.plus_quadratic(uniaxial_term(K, axis, where).matrix)
    return anisotropies


def _read_bonds(root: Element, sites_by_spin: dict[float, int], path: Path) -> BondList:
    """Each bond once, with the sum of its terms in the three lists."""
    bonds = BondList(path)
    bond_numbers: dict[tuple[float, ...], int] = {}  # by ijR
    for kind, width in _VALUES_PER_TERM.items():
        for count, term in enumerate(root.iter(f"spin_{kind}_term"), 1):
            where = f"{path}: {kind} term {count}"
            ijR = tuple(_numbers_of(term, "ijR", 5, where))
            coupling = 2 * _numbers_of(term, "data", width, where)
            if ijR not in bond_numbers:
                bond_numbers[ijR] = len(bonds.rows)
                i, j, *cell = ijR
                bonds.add(_site_of(i, sites_by_spin, where), _site_of(j, sites_by_spin, where), cell, 0.0, where)
            bond = bond_numbers[ijR]
            if kind == "exchange":
                exchange, tensors = split_isotropic(np.diag(coupling)[None])
                bonds.exchange[bond] += exchange[0]
                bonds.tensors[bond] += tensors[0]
            elif kind == "DMI":
                bonds.tensors[bond] += LEVI_CIVITA @ coupling
            else:
                bonds.tensors[bond] += coupling.reshape(3, 3)
    return bonds


def _numbers_of(parent: Element, tag: str, count: int, where: str | Path) -> Array:
    """The numbers in the child with this tag, (count,)."""
    return numbers_in(parent.findtext(tag) or "", count, f"{where}: <{tag}>")


def _site_of(spin: float, sites_by_spin: dict[float, int], where: str) -> int:
    if spin <= 0 or spin not in sites_by_spin:  # spins count from 1
        raise InputError(f"{where} names a spin that no atom has. Copy the file again.")
    return sites_by_spin[spin]
