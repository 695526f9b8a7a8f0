"""CIF files and commensurate magnetic CIF files: their sites, expanded by symmetry and held against their formula."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, collect_warnings, located, note, warn
from yuragi.formats.chemistry import element_of, formula_text, mismatch, parse_formula, possible_elements, total
from yuragi.formats.cif_orbits import Orbit, Site, orbits_of
from yuragi.formats.cif_symmetry import Operations, larger_named_group, possible_operations, states_no_symmetry
from yuragi.formats.cif_syntax import Block, Item, read_blocks
from yuragi.models.bonds import overlapping
from yuragi.models.site_names import with_file_labels
from yuragi.models.structure import Structure, numbered

_CELL = [f"_cell_length_{axis}" for axis in "abc"] + [f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")]
_ROUNDED_FORMULA = 0.01  # the mismatch that the digits of a formula explain
_OFF_STOICHIOMETRY = 0.1  # and one like Fe0.95 O, where ideal sites are what users want


class Cif(NamedTuple):
    structure: Structure
    moments: Array | None  # (site, 3), Cartesian, μ_B
    states_symmetry: bool  # it names a space group other than P1; a magnetic group is not the crystal's


def read_cif(path: Path) -> Cif:
    """The last structure in the file."""
    block = _last_structure(path)
    cell = _cell(block, path)
    is_magnetic = "_atom_site_moment_label" in block.columns | block.faults
    stated = block.item("_chemical_formula_sum")
    formula = parse_formula(stated.text) if stated else None
    sites = _sites(block, cell, formula or {}, path)
    settings = possible_operations(block, cell, is_magnetic=is_magnetic)
    operations = _likeliest(settings, sites, cell, block, formula, path)
    orbits = orbits_of(sites, operations, cell)
    if stated and formula:
        _check_formula(formula, orbits, stated, is_magnetic=is_magnetic)
    elif stated:
        note("formula", f"`{stated.text[:60]}` is not read as a formula, so the sites were not held against it.")
    if not is_magnetic:
        _check_cell_is_full(block, sites, operations, cell, orbits, formula)
    _check_hydrogens(block, orbits)
    orbits = _without_disorder(orbits, path) if is_magnetic else _fully_occupied(orbits)
    with located(path):
        structure = _structure(orbits, cell)
    moments = np.vstack([orbit.moments for orbit in orbits]) if is_magnetic else None
    return Cif(structure, moments, states_symmetry=len(operations.rotations) > 1 and not is_magnetic)


def _last_structure(path: Path) -> Block:
    blocks = [block for block in read_blocks(path) if block.column("_atom_site_fract_x", "_atom_site_cartn_x")]
    # The Pauling File gives one crystal in several cells, of which only this one is sure to have a usual setting.
    blocks = [block for block in blocks if block.name.endswith("standardized_unitcell")] or blocks
    if not blocks:
        raise InputError(f"{path}: this CIF file lists no sites (_atom_site_fract_x). Export it with its atoms.")
    if len(blocks) > 1:
        warn(f"{path.name} holds {len(blocks)} structures, and the last, `{blocks[-1].name}`, was taken.")
    if any("_ssg_" in tag or "_fourier" in tag for tag in blocks[-1].columns):
        raise InputError(f"{path}: incommensurate structures are not supported. Give a commensurate approximant.")
    return blocks[-1]


def _cell(block: Block, path: Path) -> Array:
    """With a along x, and b in the plane of x and y."""
    from ase.geometry import cellpar_to_cell

    items = [block.item(tag) for tag in _CELL]
    if None in items:
        raise InputError(
            f"{path}: {_CELL[items.index(None)]} is missing, so there is no three-dimensional cell. Add it."
        )
    parameters = np.array([item.number for item in items if item])
    cosines = np.cos(np.radians(parameters[3:]))
    if parameters.min() <= 0 or parameters.max() > 1e6 or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-8:
        raise InputError(f"{path}: no cell has the lengths and angles {parameters.tolist()}. Correct them.")
    return cellpar_to_cell(parameters)


def _sites(block: Block, cell: Array, formula: dict[str, float], path: Path) -> list[Site]:
    is_fractional = bool(block.column("_atom_site_fract_x"))
    stem = "_atom_site_fract_" if is_fractional else "_atom_site_cartn_"
    coordinates = [block.column(stem + axis) for axis in "xyz"]
    labels = block.column("_atom_site_label", "_atom_site_type_symbol")
    symbols = block.column("_atom_site_type_symbol") or labels
    occupancies = block.column("_atom_site_occupancy")
    if not labels or {len(column) for column in (*coordinates, symbols, occupancies or labels)} != {len(labels)}:
        raise InputError(f"{path}: every site needs a label and three coordinates, in one loop. Export the file again.")
    moments = _moments(block, cell, {label.text for label in labels})
    has_lower_case = any(element_of(label.text) == label.text[:2] != label.text[:2].upper() for label in labels)
    sites = []
    for row, label in enumerate(labels):
        if not any(column[row].is_given for column in coordinates):
            continue  # a dummy site; the formula will tell if an atom is missing
        position = np.array([column[row].number for column in coordinates])
        if symbols is labels or not symbols[row].is_given:
            element = _element_of_label(label, formula, has_lower_case)
        else:
            element = _element_of_symbol(symbols[row], formula)
        sites.append(
            Site(
                label=label.text.replace(":", "_").replace("*", "_") if label.is_given else element,
                element=element,
                position=position if is_fractional else position @ np.linalg.inv(cell),
                occupancy=occupancies[row].number if occupancies and occupancies[row].is_given else 1.0,
                moment=moments.get(label.text, np.zeros(3)),
                where=label.where,
            )
        )
    return sites


def _element_of_symbol(symbol: Item, formula: dict[str, float]) -> str:
    """A symbol that is spelt as in the periodic table is believed, even against the formula."""
    if not (element := element_of(symbol.text, formula if symbol.text[:2].isupper() else ())):
        raise InputError(f"{symbol.where}: `{symbol.text[:20]}` is not an element. Correct the site's type symbol.")
    if group := re.fullmatch(r"(OH|NH|CH)\d?[-+]?|Wat", symbol.text):
        warn(f"{Path(symbol.where).name}: `{group[0]}` was read as {element} alone, since its H has no position.")
    if element == "H" and symbol.text[0] in "DT":
        note("isotopes", f"The sites of {symbol.text[0]} were read as H, with the mass of H unless the job sets one.")
    return element


def _element_of_label(label: Item, formula: dict[str, float], has_lower_case: bool) -> str:
    """With no symbol, `CA1` may be calcium or a carbon. The formula tells, or else how other labels are spelt."""
    readings = possible_elements(label.text)
    readings = [element for element in readings if element in formula] or readings
    if len(readings) == 1 and readings[0] in formula and label.text[0] not in "DTW":
        return readings[0]
    if len(readings) < 2 or not label.text[1].isupper():
        return _element_of_symbol(label, formula)
    element = readings[-1] if has_lower_case else readings[0]
    warn(
        f"{Path(label.where).name}: the site `{label.text}` could be {' or '.join(readings)}, and was read as "
        f"{element}. Add the column _atom_site_type_symbol to be sure."
    )
    return element


def _moments(block: Block, cell: Array, labels: set[str]) -> dict[str, Array]:
    """By label, Cartesian. The file gives them along the unit vectors of the axes, or along x, y and z."""
    names = block.column("_atom_site_moment_label")
    if not names:
        return {}
    frames = {"crystalaxis": cell / np.linalg.norm(cell, axis=1)[:, None], "cartn": np.eye(3)}
    for kind, frame in frames.items():
        columns = [block.column(f"_atom_site_moment_{kind}_{axis}") for axis in "xyz"]
        if all(len(column) == len(names) for column in columns):
            components = np.array([[item.number for item in column] for column in columns]).T
            for name, moment in zip(names, components, strict=True):
                if name.text not in labels and moment.any():
                    raise InputError(f"{name.where}: `{name.text}` has a moment, but is no site. Correct the label.")
            return {name.text: moment @ frame for name, moment in zip(names, components, strict=True)}
    raise InputError(f"{names[0].where}: the moments need _atom_site_moment.crystalaxis_x, y and z. Add them.")


def _likeliest(
    settings: list[Operations],
    sites: list[Site],
    cell: Array,
    block: Block,
    formula: dict[str, float] | None,
    path: Path,
) -> Operations:
    """Of a group with two origins, the one whose atoms fit what else the file says."""
    if len(settings) == 1:
        if settings[0].setting:
            note("operations", f"{path.name} lists none, so those of {settings[0].setting} were taken.")
        return settings[0]
    units = block.item("_cell_formula_units_z")
    multiplicities = block.column("_atom_site_symmetry_multiplicity")
    objections, sizes = [], []
    for operations in settings:
        try:
            with collect_warnings(), collect_notes():
                orbits = orbits_of(sites, operations, cell)
        except InputError:
            objections.append(np.inf)
            sizes.append(0)
            continue
        counts = [len(orbit.positions) for orbit in orbits]
        checks = [overlapping(_structure(orbits, cell), np.full(sum(counts), 0.4)) is not None]
        if formula:
            checks.append(mismatch(formula, _composition(orbits)) > _ROUNDED_FORMULA)
        if formula and units:
            checks.append(abs(units.number / _formula_units(formula, orbits) - 1) > 0.05)
        if len(multiplicities) == len(counts):
            checks.append([item.text for item in multiplicities] != list(map(str, counts)))
        objections.append(sum(checks))
        sizes.append(sum(counts))
    ranked = sorted(range(len(settings)), key=lambda i: (objections[i], sizes[i]))
    best, second = (settings[i] for i in ranked[:2])
    note("operations", f"{path.name} lists none, so those of {best.setting} were taken.")
    if objections[ranked[0]] == objections[ranked[1]]:
        warn(
            f"{path.name} does not say which origin its space group has, and `{best.setting}` was taken rather than "
            f"`{second.setting}`. Write one of them as its name in the file."
        )
    return best


def _composition(orbits: list[Orbit]) -> dict[str, float]:
    return total((element, share * len(own.positions)) for own in orbits for element, share in own.shares.items())


def _formula_units(formula: dict[str, float], orbits: list[Orbit]) -> float:
    """Z, as the sites give it."""
    return sum(_composition(orbits).values()) / sum(formula.values())


def _check_cell_is_full(
    block: Block,
    sites: list[Site],
    operations: Operations,
    cell: Array,
    orbits: list[Orbit],
    formula: dict[str, float] | None,
) -> None:
    """With too few operations, a file gives a part of its atoms, which may still have the right formula."""
    name = Path(sites[0].where).name.rpartition(":")[0]
    count = sum(len(orbit.positions) for orbit in orbits)
    named = larger_named_group(block, cell, operations)
    if named and all(_count_of_atoms(sites, setting, cell) > count for setting in named):
        warn(
            f"{name} lists {len(operations.rotations)} of the {len(named[0].rotations)} operations of "
            f"{named[0].setting}, and only those were applied, which gives {count} atoms. Delete the list if the name "
            "is right, or else the name."
        )
    units = block.item("_cell_formula_units_z")
    if formula and units:
        filled = _formula_units(formula, orbits)
        # pymatgen writes the formula of the whole cell beside the Z of the reduced one.
        if units.number > 1.4 * filled and any(amount % units.number for amount in formula.values()):
            warn(
                f"{name} gives Z = {units.text}, but its sites make Z = {filled:.3g}. Check the space group, or "
                "correct _cell_formula_units_Z."
            )
    elif states_no_symmetry(block):
        warn(
            f"{name} names no space group, so its {count} sites were taken as the whole cell. Add the group, or 'P 1', "
            "as _space_group_name_H-M_alt."
        )


def _count_of_atoms(sites: list[Site], operations: Operations, cell: Array) -> int:
    """Zero if the sites contradict these operations."""
    try:
        with collect_warnings(), collect_notes():
            return sum(len(orbit.positions) for orbit in orbits_of(sites, operations, cell))
    except InputError:
        return 0


def _check_formula(formula: dict[str, float], orbits: list[Orbit], stated: Item, *, is_magnetic: bool) -> None:
    """A magnetic CIF may well leave out atoms that have no moment, so it is only warned of."""
    counts = _composition(orbits)
    if (off := mismatch(formula, counts)) <= _ROUNDED_FORMULA:
        return
    finding = f"the formula is {formula_text(formula)}, but the sites of the cell add up to {formula_text(counts)}"
    if off > _OFF_STOICHIOMETRY and not is_magnetic:
        raise InputError(
            f"{stated.where}: {finding}. Correct the sites; or, to take them as they are, delete this line."
        )
    warn(f"{Path(stated.where).name}: {finding}. The sites were taken as they are.")


def _check_hydrogens(block: Block, orbits: list[Orbit]) -> None:
    for item in block.column("_atom_site_attached_hydrogens"):
        if item.is_given and item.number > 0 and "H" not in _composition(orbits):
            warn(
                f"{Path(item.where).name}: this site has hydrogens attached, but the file gives no positions for them."
            )


def _fully_occupied(orbits: list[Orbit]) -> list[Orbit]:
    for orbit in orbits:
        if not orbit.is_ordered:
            raise InputError(
                f"{orbit.site.where}: the site {orbit.site.label} is only partly occupied, or shared "
                f"({formula_text(orbit.shares)}). Give an ordered structure; `substitute` in a `supercell` makes one."
            )
    return orbits


def _without_disorder(orbits: list[Orbit], path: Path) -> list[Orbit]:
    """Sites with no moment do not enter a magnetic order, so each may stand as what is most often on it."""
    _fully_occupied([orbit for orbit in orbits if orbit.moments.any()])
    if disordered := [orbit for orbit in orbits if not orbit.is_ordered]:
        fates = [
            f"{orbit.site.label} ({formula_text(orbit.shares)}) "
            + (f"as {orbit.element}" if orbit.is_mostly_occupied else "as empty")
            for orbit in disordered
        ]
        warn(f"{path.name}: partly occupied sites with no moment were taken as ordered: {', '.join(fates)}.")
    return [orbit for orbit in orbits if orbit.is_mostly_occupied]


def _structure(orbits: list[Orbit], cell: Array) -> Structure:
    if not orbits:
        raise InputError("no site is occupied. Export the file again.")
    atoms = [orbit for orbit in orbits for _ in orbit.positions]
    elements = tuple(atom.element for atom in atoms)
    structure = Structure(cell, np.vstack([orbit.positions for orbit in orbits]), numbered(elements), elements)
    return with_file_labels(structure, [atom.site.label for atom in atoms])
