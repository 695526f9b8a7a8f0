"""The XML files of ph.x and q2r.x, which runs with non-collinear spins always write.

They hold what the text files do, in the same units. Arrays are in Fortran's order, and indices are part of the tags:

    <Root>
      <GEOMETRY_INFO> <NUMBER_OF_ATOMS>1</…> <ATOM.1 INDEX="1" TAU="0 0 0"/> … </…>
      <DIELECTRIC_PROPERTIES> <EPSILON>…</…> <ZSTAR> <Z_AT_.1>…</…> </…> </…>
      <DYNAMICAL_MAT_.1> <Q_POINT>…</…> <PHI.1.1>…</…> </…>                              of ph.x
      <INTERATOMIC_FORCE_CONSTANTS> <s_s1_m1_m2_m3.1.1.1.1.1> <IFC>…</…> </…> </…>       of q2r.x
    </Root>
"""

import math
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.files import read_text
from yuragi.formats.espresso_text import DEFAULT_ALPHA, UNNAMED, ConstantsFile, Header, Polarisation, StarFile
from yuragi.formats.text import number

# The sections that are read, and the modes, which follow from them.
_KNOWN_SECTIONS = r"GEOMETRY_INFO|DIELECTRIC_PROPERTIES|INTERATOMIC_FORCE_CONSTANTS|DYNAMICAL_MAT_\.\d+|FREQUENCIES_.*"
_UNSET_ALPHA = 1e-8  # up to this, matdyn.x takes the default for Ewald's parameter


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
        """The finite numbers, (count,), in a child's text or in one of its attributes."""
        element = self.child(tag)
        text = element.get(attribute) if attribute else element.text
        words = (text or "").replace(",", " ").split()
        if len(words) != count:
            raise InputError(f"{self.path}: expected {count} numbers in <{tag}>, not {len(words)}. Check the file.")
        try:
            numbers = np.array(words, float)
            if np.isfinite(numbers).all():
                return numbers
        except ValueError:
            pass
        # Word by word is slower, but reads Fortran's exponents and names what is wrong.
        return np.array([number(word, f"{self.path}: <{tag}>") for word in words])

    def counts(self, tag: str, count: int = 1, attribute: str | None = None) -> list[int]:
        """The same for positive whole numbers."""
        numbers = self.numbers(tag, count, attribute)
        if (numbers < 1).any() or (numbers % 1).any():
            raise InputError(f"{self.path}: <{tag}> must hold positive whole numbers. Check the file.")
        return [int(whole) for whole in numbers]

    def tensor(self, tag: str) -> Array:
        """(3, 3), with the indices that it has in Fortran."""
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
    names = []
    masses = []
    positions = []
    for atom in range(1, geometry.counts("NUMBER_OF_ATOMS")[0] + 1):
        (species,) = geometry.counts(f"ATOM.{atom}", attribute="INDEX")
        names.append((geometry.child(f"TYPE_NAME.{species}").text or "").strip() or UNNAMED)
        masses.append(geometry.numbers(f"MASS.{species}", 1)[0])
        positions.append(geometry.numbers(f"ATOM.{atom}", 3, "TAU"))
    return Header(
        ibrav=0,  # the vectors are always listed
        alat=geometry.numbers("CELL_DIMENSIONS", 6)[0],
        cell=geometry.tensor("AT").T,
        names=tuple(names),
        masses=np.array(masses),
        positions=np.array(positions),
    )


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
    n_atoms = len(header.masses)
    blocks = root.section("INTERATOMIC_FORCE_CONSTANTS")
    mesh_shape = blocks.counts("MESH_NQ1_NQ2_NQ3", 3)
    if len(blocks.children) < n_atoms**2 * math.prod(mesh_shape):
        raise InputError(f"{path}: some force constants are missing. Run q2r.x again.")
    alpha = _alpha(blocks)

    has_long_range = "IFC_LR" in blocks.section("s_s1_m1_m2_m3.1.1.1.1.1").children
    constants = np.zeros((*mesh_shape, n_atoms, 3, n_atoms, 3))
    long_range = np.zeros(constants.shape) if has_long_range else None
    for i, j, m1, m2, m3 in np.ndindex(n_atoms, n_atoms, *mesh_shape):
        block = blocks.section(f"s_s1_m1_m2_m3.{i + 1}.{j + 1}.{m1 + 1}.{m2 + 1}.{m3 + 1}")
        constants[m1, m2, m3, i, :, j] = block.tensor("IFC")
        if long_range is not None:
            long_range[m1, m2, m3, i, :, j] = block.tensor("IFC_LR")
    return ConstantsFile(header, _polarisation(root, n_atoms), alpha, constants, long_range)


def _alpha(blocks: _Section) -> float:
    """Ewald's parameter, in (2π/alat)²."""
    if "alpha_ewald" not in blocks.children:
        return DEFAULT_ALPHA
    alpha = blocks.numbers("alpha_ewald", 1)[0]
    return alpha if alpha > _UNSET_ALPHA else DEFAULT_ALPHA


def parse_xml_star(path: Path) -> StarFile:
    """The content of an XML dynamical-matrix file of ph.x."""
    root = _root(path)
    header = _header(root)
    n_atoms = len(header.masses)
    (n_q,) = root.section("GEOMETRY_INFO").counts("NUMBER_OF_Q")
    q = []
    matrices = []
    for index in range(1, n_q + 1):
        section = root.section(f"DYNAMICAL_MAT_.{index}")
        q.append(section.numbers("Q_POINT", 3))
        blocks = [section.numbers(f"PHI.{i + 1}.{j + 1}", 18).view(complex) for i, j in np.ndindex(n_atoms, n_atoms)]
        # From Fortran's (i, j, axis of j, axis of i) to (i, its axis, j, its axis).
        matrices.append(np.reshape(blocks, (n_atoms, n_atoms, 3, 3)).transpose(0, 3, 1, 2))
    return StarFile(header, _polarisation(root, n_atoms), np.array(q), np.array(matrices))
