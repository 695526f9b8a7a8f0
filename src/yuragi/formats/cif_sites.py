"""The rows of a CIF file's table of sites, each with its element and its magnetic moment.

    loop_
    _atom_site_label
    _atom_site_type_symbol          without it, the label must tell the element
    _atom_site_fract_x              and y and z; or _atom_site_Cartn_x, in Å
    _atom_site_occupancy            1 if it is not given
    Mn1  Mn2+  0.0  1.0

A magnetic CIF gives its moments in a second loop, by label.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.chemistry import element_of, possible_elements
from yuragi.formats.cif_orbits import Site
from yuragi.formats.cif_syntax import Block, Item


class _Row(NamedTuple):
    """One site as the file writes it."""

    label: Item
    symbol: Item | None  # None if there is no such column, or it is the one that stands in for the labels
    coordinates: list[Item]  # x, y and z
    occupancy: Item | None


def read_sites(block: Block, cell: Array, formula: dict[str, float], path: Path) -> list[Site]:
    """The sites that the file lists, before any symmetry is applied.

    cell: the lattice vectors as rows, (3, 3), Å.
    formula: the amounts by element, which settle a label in doubt; empty if the file has none.
    """
    is_fractional = bool(block.column("_atom_site_fract_x"))
    rows = _rows(block, "_atom_site_fract_" if is_fractional else "_atom_site_cartn_", path)
    labels = {row.label.text for row in rows}
    moments = _moments(block, cell, labels)
    has_lower_case = any(map(_starts_like_a_symbol, labels))
    sites = []
    for row in rows:
        if not any(item.is_given for item in row.coordinates):
            continue  # a dummy site; the formula will tell if an atom is missing
        position = np.array([item.number for item in row.coordinates])
        if not is_fractional:
            position = position @ np.linalg.inv(cell)
        element = _element(row, formula, has_lower_case)
        label = re.sub("[:*]", "_", row.label.text) if row.label.is_given else element
        occupancy = row.occupancy.number if row.occupancy and row.occupancy.is_given else 1.0
        moment = moments.get(row.label.text, np.zeros(3))
        sites.append(Site(label, element, position, occupancy, moment, row.label.where))
    return sites


def _rows(block: Block, coordinate_stem: str, path: Path) -> list[_Row]:
    coordinates = [block.column(coordinate_stem + axis) for axis in "xyz"]
    labels = block.column("_atom_site_label", "_atom_site_type_symbol")
    symbols = block.column("_atom_site_type_symbol")
    occupancies = block.column("_atom_site_occupancy")
    optional = [column for column in (symbols, occupancies) if column]
    if not labels or any(len(column) != len(labels) for column in coordinates + optional):
        raise InputError(f"{path}: every site needs a label and three coordinates, in one loop. Export the file again.")
    has_symbols = bool(symbols) and symbols is not labels
    return [
        _Row(
            label=label,
            symbol=symbols[i] if has_symbols else None,
            coordinates=[column[i] for column in coordinates],
            occupancy=occupancies[i] if occupancies else None,
        )
        for i, label in enumerate(labels)
    ]


def _starts_like_a_symbol(label: str) -> bool:
    """Whether it begins with an element of two letters in their proper case, as `Ca1` does and `CA1` does not."""
    start = label[:2]
    return element_of(label) == start and start != start.upper()


def _element(row: _Row, formula: dict[str, float], has_lower_case: bool) -> str:
    if row.symbol and row.symbol.is_given:
        return _element_of_symbol(row.symbol, formula)
    return _element_of_label(row.label, formula, has_lower_case)


def _element_of_symbol(symbol: Item, formula: dict[str, float]) -> str:
    """A symbol that is spelt as in the periodic table is believed, even against the formula."""
    is_in_capitals = symbol.text[:2].isupper()
    element = element_of(symbol.text, among=formula if is_in_capitals else ())
    if not element:
        raise InputError(f"{symbol.where}: `{symbol.text[:20]}` is not an element. Correct the site's type symbol.")
    if re.fullmatch(r"(OH|NH|CH)\d?[-+]?|Wat", symbol.text):
        warn(f"{Path(symbol.where).name}: `{symbol.text}` was read as {element} alone, since its H has no position.")
    if element == "H" and symbol.text[0] in "DT":
        note("isotopes", f"The sites of {symbol.text[0]} were read as H, with the mass of H unless the job sets one.")
    return element


def _element_of_label(label: Item, formula: dict[str, float], has_lower_case: bool) -> str:
    """With no symbol, `CA1` may be calcium or a carbon. The formula tells, or else how other labels are spelt.

    has_lower_case: some label is spelt like `Ca1`, so that in this file a second capital is no part of the element.
    """
    readings = possible_elements(label.text)
    readings = [element for element in readings if element in formula] or readings
    formula_tells = len(readings) == 1 and readings[0] in formula
    if formula_tells and label.text[0] not in "DTW":  # D, T and Wat go on, for their note or warning
        return readings[0]
    is_in_doubt = len(readings) > 1 and label.text[1].isupper()
    if not is_in_doubt:
        return _element_of_symbol(label, formula)
    element = readings[-1] if has_lower_case else readings[0]
    warn(
        f"{Path(label.where).name}: the site `{label.text}` could be {' or '.join(readings)}, and was read as "
        f"{element}. Add the column _atom_site_type_symbol to be sure."
    )
    return element


def _moments(block: Block, cell: Array, site_labels: set[str]) -> dict[str, Array]:
    """The Cartesian moments, each (3,) in μ_B, by label; empty if the file has none."""
    labels = block.column("_atom_site_moment_label")
    if not labels:
        return {}
    components, axes = _moment_components(block, cell, labels)
    moments = {}
    for label, along_axes in zip(labels, components, strict=True):
        if label.text not in site_labels and along_axes.any():
            raise InputError(f"{label.where}: `{label.text}` has a moment, but is no site. Correct the label.")
        moments[label.text] = along_axes @ axes
    return moments


def _moment_components(block: Block, cell: Array, labels: list[Item]) -> tuple[Array, Array]:
    """The moments as the file gives them, (label, 3), μ_B; and the unit vectors that they refer to, as rows, (3, 3)."""
    axes_by_kind = {"crystalaxis": cell / np.linalg.norm(cell, axis=1)[:, None], "cartn": np.eye(3)}
    for kind, axes in axes_by_kind.items():
        columns = [block.column(f"_atom_site_moment_{kind}_{axis}") for axis in "xyz"]
        if all(len(column) == len(labels) for column in columns):
            return np.array([[item.number for item in column] for column in columns]).T, axes
    raise InputError(f"{labels[0].where}: the moments need _atom_site_moment.crystalaxis_x, y and z. Add them.")
