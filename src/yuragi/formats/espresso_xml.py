"""The XML files of ph.x and q2r.x, which runs with non-collinear spins always write. Arrays are in Fortran's order."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.files import read_text
from yuragi.formats.espresso_text import UNNAMED, ConstantsFile, Header, Polarisation, StarFile
from yuragi.formats.text import number

# The sections that are read, and the modes, which follow from them.
_KNOWN_SECTIONS = r"GEOMETRY_INFO|DIELECTRIC_PROPERTIES|INTERATOMIC_FORCE_CONSTANTS|DYNAMICAL_MAT_\.\d+|FREQUENCIES_.*"


class _Section:
    """An element, whose children are found by their tags."""

    def __init__(self, path: Path, element: ElementTree.Element) -> None:
        self.path = path
        self.tag = element.tag
        self.children = {child.tag: child for child in element}

    def child(self, tag: str) -> ElementTree.Element:
        if tag not in self.children:
            raise InputError(f"{self.path}: <{self.tag}> has no <{tag}>. Give a whole file of ph.x or q2r.x.")
        return self.children[tag]

    def section(self, tag: str) -> "_Section":
        return _Section(self.path, self.child(tag))

    def numbers(self, tag: str, count: int, attribute: str | None = None) -> Array:
        element = self.child(tag)
        words = (element.get(attribute, "") if attribute else element.text or "").replace(",", " ").split()
        if len(words) != count:
            raise InputError(f"{self.path}: expected {count} numbers in <{tag}>, not {len(words)}. Check the file.")
        try:
            values = np.array(words, float)
        except ValueError:
            values = np.array([np.nan])
        if np.isfinite(values).all():
            return values
        return np.array([number(word, f"{self.path}: <{tag}>") for word in words])

    def counts(self, tag: str, count: int = 1, attribute: str | None = None) -> list[int]:
        values = self.numbers(tag, count, attribute)
        if (values < 1).any() or (values % 1).any():
            raise InputError(f"{self.path}: <{tag}> must hold positive whole numbers. Check the file.")
        return [int(value) for value in values]

    def tensor(self, tag: str) -> Array:
        return self.numbers(tag, 9).reshape(3, 3).T


def _root(path: Path) -> _Section:
    text = read_text(path)
    if "<!DOCTYPE" in text:  # its entities can expand without bound
        raise InputError(f"{path}: Quantum ESPRESSO writes no DOCTYPE. Is it the right file?")
    try:
        root = _Section(path, ElementTree.fromstring(text.lstrip()))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}:{error.position[0]}: the XML is truncated or damaged. Copy it again.") from None
    root.child("GEOMETRY_INFO")
    if unknown := [tag for tag in root.children if not re.fullmatch(_KNOWN_SECTIONS, tag)]:
        warn(f"{path.name}: the section <{unknown[0]}> is not known, and was not read.")
    return root


def _header(root: _Section) -> Header:
    geometry = root.section("GEOMETRY_INFO")
    names, masses, positions = [], [], []
    for atom in range(1, geometry.counts("NUMBER_OF_ATOMS")[0] + 1):
        (species,) = geometry.counts(f"ATOM.{atom}", attribute="INDEX")
        names.append((geometry.child(f"TYPE_NAME.{species}").text or "").strip() or UNNAMED)
        masses.append(geometry.numbers(f"MASS.{species}", 1)[0])
        positions.append(geometry.numbers(f"ATOM.{atom}", 3, "TAU"))
    alat, cell = geometry.numbers("CELL_DIMENSIONS", 6)[0], geometry.tensor("AT").T
    return Header(0, alat, cell, tuple(names), np.array(masses), np.array(positions))  # the vectors need no ibrav


def _polarisation(root: _Section, n_atoms: int) -> Polarisation | None:
    if "DIELECTRIC_PROPERTIES" not in root.children:
        return None
    properties = root.section("DIELECTRIC_PROPERTIES")
    if "ZSTAR" not in properties.children:
        return None
    charges = properties.section("ZSTAR")
    tensors = [charges.tensor(f"Z_AT_.{atom + 1}") for atom in range(n_atoms)]
    return Polarisation(properties.tensor("EPSILON"), np.array(tensors))


def parse_xml_constants(path: Path) -> ConstantsFile:
    """The content of the XML file of q2r.x."""
    root = _root(path)
    header = _header(root)
    n = len(header.masses)
    listed = root.section("INTERATOMIC_FORCE_CONSTANTS")
    shape = listed.counts("MESH_NQ1_NQ2_NQ3", 3)
    if len(listed.children) < n**2 * shape[0] * shape[1] * shape[2]:
        raise InputError(f"{path}: some force constants are missing. Run q2r.x again.")
    alpha = listed.numbers("alpha_ewald", 1)[0] if "alpha_ewald" in listed.children else 1.0
    has_long_range = "IFC_LR" in listed.section("s_s1_m1_m2_m3.1.1.1.1.1").children
    constants, long_range = np.zeros((2, *shape, n, 3, n, 3))
    for i, j, m1, m2, m3 in np.ndindex(n, n, *shape):
        block = listed.section(f"s_s1_m1_m2_m3.{i + 1}.{j + 1}.{m1 + 1}.{m2 + 1}.{m3 + 1}")
        constants[m1, m2, m3, i, :, j] = block.tensor("IFC")
        if has_long_range:
            long_range[m1, m2, m3, i, :, j] = block.tensor("IFC_LR")
    alpha = alpha if alpha > 1e-8 else 1.0  # as matdyn.x reads it
    return ConstantsFile(header, _polarisation(root, n), alpha, constants, long_range if has_long_range else None)


def parse_xml_star(path: Path) -> StarFile:
    """The content of an XML dynamical-matrix file of ph.x."""
    root = _root(path)
    header = _header(root)
    n = len(header.masses)
    q, matrices = [], []
    for index in range(root.section("GEOMETRY_INFO").counts("NUMBER_OF_Q")[0]):
        section = root.section(f"DYNAMICAL_MAT_.{index + 1}")
        q.append(section.numbers("Q_POINT", 3))
        blocks = [section.numbers(f"PHI.{i + 1}.{j + 1}", 18).view(complex) for i, j in np.ndindex(n, n)]
        matrices.append(np.reshape(blocks, (n, n, 3, 3)).transpose(0, 3, 1, 2))
    return StarFile(header, _polarisation(root, n), np.array(q), np.array(matrices))
