"""CIF files and commensurate magnetic CIF files: their sites, expanded by symmetry and held against their formula.

The parts of a file, and the modules that read them:

    data_salt                                   `cif_syntax` splits the file into tags and values
    _cell_length_a  5.64                        with b, c and the three angles
    _chemical_formula_sum  'Cl Na'              checked here, as is Z
    _cell_formula_units_Z  4
    _space_group_name_H-M_alt  'F m -3 m'       `cif_symmetry` gives the operations
    loop_                                       `cif_sites` reads these rows, and `cif_orbits` fills the cell from them
    _atom_site_label  _atom_site_fract_x  _atom_site_fract_y  _atom_site_fract_z
    Na1  0    0    0
    Cl1  0.5  0.5  0.5
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, collect_warnings, located, note, warn
from yuragi.formats.chemistry import formula_text, mismatch, parse_formula, total
from yuragi.formats.cif_orbits import Orbit, Site, orbits_of
from yuragi.formats.cif_sites import read_sites
from yuragi.formats.cif_symmetry import Operations, larger_named_group, possible_operations, states_no_symmetry
from yuragi.formats.cif_syntax import Block, Item, read_blocks
from yuragi.models.bonds import overlapping
from yuragi.models.site_names import with_file_labels
from yuragi.models.structure import Structure, numbered

_CELL = [f"_cell_length_{axis}" for axis in "abc"] + [f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")]
_LONGEST_CELL = 1e6  # Å; the most that a `Structure` takes
_FLAT_CELL = 1e-8  # (volume / abc)², which is zero but for rounding if the three vectors lie in a plane

_ROUNDED_FORMULA = 0.01  # the mismatch that the digits of a formula explain
_OFF_STOICHIOMETRY = 0.1  # and one like Fe0.95 O, where ideal sites are what users want
_SAME_Z = 0.05  # relative; Z from the sites is not quite whole where the formula is rounded
_TOO_FEW_SITES = 1.4  # the file's Z over that of its sites; past any rounding, and below a half-filled cell's 2
_ATOM_RADIUS = 0.4  # Å; a setting is suspect if it brings atoms within twice this, about the bond of H₂


class Cif(NamedTuple):
    """The crystal of a CIF file, not yet idealised."""

    structure: Structure
    moments: Array | None  # (site, 3), Cartesian, μ_B
    states_symmetry: bool  # it names a space group other than P1; a magnetic group is not the crystal's


class _Listing(NamedTuple):
    """What the file says, before any symmetry is applied."""

    path: Path
    block: Block
    cell: Array  # (3, 3), Å
    sites: list[Site]
    formula: dict[str, float] | None  # the amounts by element


def read_cif(path: Path) -> Cif:
    """The last structure in the file."""
    block = _last_structure(path)
    cell = _cell(block, path)
    is_magnetic = "_atom_site_moment_label" in block.columns | block.faults
    formula_item = block.item("_chemical_formula_sum")
    formula = parse_formula(formula_item.text) if formula_item else None
    listing = _Listing(path, block, cell, read_sites(block, cell, formula or {}, path), formula)

    operations = _likeliest(possible_operations(block, cell, is_magnetic=is_magnetic), listing)
    orbits = orbits_of(listing.sites, operations, cell)

    if formula_item:
        _check_formula(formula, formula_item, orbits, is_magnetic=is_magnetic)
    if not is_magnetic:
        _warn_of_missing_operations(listing, operations, orbits)
        _warn_of_missing_sites(listing, orbits)
    _warn_of_missing_hydrogens(block, orbits)

    if is_magnetic:
        orbits = _without_disorder(orbits, path)
    else:
        _require_ordered(orbits)
    with located(path):
        structure = _structure(orbits, cell)
    if is_magnetic:
        return Cif(structure, np.vstack([orbit.moments for orbit in orbits]), states_symmetry=False)
    return Cif(structure, None, states_symmetry=len(operations.rotations) > 1)


def _last_structure(path: Path) -> Block:
    blocks = [block for block in read_blocks(path) if block.column("_atom_site_fract_x", "_atom_site_cartn_x")]
    # The Pauling File gives one crystal in several cells, of which only this one is sure to have a usual setting.
    standardised = [block for block in blocks if block.name.endswith("standardized_unitcell")]
    blocks = standardised or blocks
    if not blocks:
        raise InputError(f"{path}: this CIF file lists no sites (_atom_site_fract_x). Export it with its atoms.")
    last = blocks[-1]
    if len(blocks) > 1:
        warn(f"{path.name} holds {len(blocks)} structures, and the last, `{last.name}`, was taken.")
    if any("_ssg_" in tag or "_fourier" in tag for tag in last.columns):  # a superspace group, or a modulation
        raise InputError(f"{path}: incommensurate structures are not supported. Give a commensurate approximant.")
    return last


def _cell(block: Block, path: Path) -> Array:
    """The lattice vectors as rows, (3, 3), Å, with a along x, and b in the plane of x and y."""
    from ase.geometry import cellpar_to_cell

    items = [block.item(tag) for tag in _CELL]
    if None in items:
        missing = _CELL[items.index(None)]
        raise InputError(f"{path}: {missing} is missing, so there is no three-dimensional cell. Add it.")
    parameters = np.array([item.number for item in items if item])  # a, b, c in Å, and α, β, γ in degrees
    cosines = np.cos(np.radians(parameters[3:]))
    squared_volume = 1 - cosines @ cosines + 2 * cosines.prod()  # in units of (abc)²
    if parameters.min() <= 0 or parameters.max() > _LONGEST_CELL or squared_volume < _FLAT_CELL:
        raise InputError(f"{path}: no cell has the lengths and angles {parameters.tolist()}. Correct them.")
    return cellpar_to_cell(parameters)


class _Trial(NamedTuple):
    """How a setting fares against the rest of the file."""

    operations: Operations
    objections: float  # how many of the checks it fails; infinite if the sites contradict it
    atoms: int


def _likeliest(settings: list[Operations], listing: _Listing) -> Operations:
    """Of a group with two origins, the one whose atoms fit what else the file says, or else are fewer."""
    name = listing.path.name
    if len(settings) == 1:
        if settings[0].setting:
            note("operations", f"{name} lists none, so those of {settings[0].setting} were taken.")
        return settings[0]
    trials = [_trial(operations, listing) for operations in settings]
    best, second, *_ = sorted(trials, key=lambda trial: (trial.objections, trial.atoms))
    note("operations", f"{name} lists none, so those of {best.operations.setting} were taken.")
    if best.objections == second.objections:
        warn(
            f"{name} does not say which origin its space group has, and `{best.operations.setting}` was taken rather "
            f"than `{second.operations.setting}`. Write one of them as its name in the file."
        )
    return best.operations


def _trial(operations: Operations, listing: _Listing) -> _Trial:
    """Hold a setting against the distances between atoms, and the file's formula, Z and multiplicities."""
    stated_z = listing.block.item("_cell_formula_units_z")
    multiplicities = listing.block.column("_atom_site_symmetry_multiplicity")
    orbits = _orbits_in_silence(listing, operations)
    if orbits is None:
        return _Trial(operations, objections=np.inf, atoms=0)
    atoms = _count_atoms(orbits)
    formula = listing.formula

    failures = [overlapping(_structure(orbits, listing.cell), np.full(atoms, _ATOM_RADIUS)) is not None]
    if formula:
        failures.append(mismatch(formula, _composition(orbits)) > _ROUNDED_FORMULA)
    if formula and stated_z:
        failures.append(abs(stated_z.number / _formula_units(formula, orbits) - 1) > _SAME_Z)
    if len(multiplicities) == len(orbits):
        failures.append([item.text for item in multiplicities] != [str(len(orbit.positions)) for orbit in orbits])
    return _Trial(operations, sum(failures), atoms)


def _orbits_in_silence(listing: _Listing, operations: Operations) -> list[Orbit] | None:
    """The orbits under operations that are only tried, with no warning or note; None if the sites contradict them."""
    try:
        with collect_warnings(), collect_notes():
            return orbits_of(listing.sites, operations, listing.cell)
    except InputError:
        return None


def _count_atoms(orbits: list[Orbit]) -> int:
    return sum(len(orbit.positions) for orbit in orbits)


def _composition(orbits: list[Orbit]) -> dict[str, float]:
    """The atoms in the cell by element, each counted by its occupancy."""
    amounts = []
    for orbit in orbits:
        amounts += [(element, share * len(orbit.positions)) for element, share in orbit.shares.items()]
    return total(amounts)


def _formula_units(formula: dict[str, float], orbits: list[Orbit]) -> float:
    """Z, as the sites give it."""
    return sum(_composition(orbits).values()) / sum(formula.values())


def _check_formula(formula: dict[str, float] | None, item: Item, orbits: list[Orbit], *, is_magnetic: bool) -> None:
    """Hold the sites against the formula that was read from `item`, if it could be read.

    A magnetic CIF may well leave out atoms that have no moment, so it is only warned of.
    """
    if not formula:
        note("formula", f"`{item.text[:60]}` is not read as a formula, so the sites were not held against it.")
        return
    counts = _composition(orbits)
    difference = mismatch(formula, counts)
    if difference <= _ROUNDED_FORMULA:
        return
    finding = f"the formula is {formula_text(formula)}, but the sites of the cell add up to {formula_text(counts)}"
    if difference > _OFF_STOICHIOMETRY and not is_magnetic:
        raise InputError(f"{item.where}: {finding}. Correct the sites; or, to take them as they are, delete this line.")
    warn(f"{Path(item.where).name}: {finding}. The sites were taken as they are.")


def _warn_of_missing_operations(listing: _Listing, applied: Operations, orbits: list[Orbit]) -> None:
    """With too few operations, a file gives a part of its atoms, which may still have the right formula."""
    settings = larger_named_group(listing.block, listing.cell, applied)
    if not settings:
        return
    atoms = _count_atoms(orbits)
    for setting in settings:
        named_orbits = _orbits_in_silence(listing, setting)
        if named_orbits is None or _count_atoms(named_orbits) <= atoms:
            return
    named = settings[0]
    warn(
        f"{listing.path.name} lists {len(applied.rotations)} of the {len(named.rotations)} operations of "
        f"{named.setting}, and only those were applied, which gives {atoms} atoms. Delete the list if the name is "
        "right, or else the name."
    )


def _warn_of_missing_sites(listing: _Listing, orbits: list[Orbit]) -> None:
    """Z tells whether the cell is full. Without it, a file that states no symmetry leaves that in doubt."""
    name = listing.path.name
    formula = listing.formula
    stated_z = listing.block.item("_cell_formula_units_z")
    if formula and stated_z:
        z_of_sites = _formula_units(formula, orbits)
        if stated_z.number <= _TOO_FEW_SITES * z_of_sites:
            return
        # pymatgen writes the formula of the whole cell beside the Z of the reduced one.
        may_be_whole_cell = all(amount % stated_z.number == 0 for amount in formula.values())
        if not may_be_whole_cell:
            warn(
                f"{name} gives Z = {stated_z.text}, but its sites make Z = {z_of_sites:.3g}. Check the space group, "
                "or correct _cell_formula_units_Z."
            )
    elif states_no_symmetry(listing.block):
        warn(
            f"{name} names no space group, so its {_count_atoms(orbits)} sites were taken as the whole cell. Add the "
            "group, or 'P 1', as _space_group_name_H-M_alt."
        )


def _warn_of_missing_hydrogens(block: Block, orbits: list[Orbit]) -> None:
    for item in block.column("_atom_site_attached_hydrogens"):
        if item.is_given and item.number > 0 and "H" not in _composition(orbits):
            warn(
                f"{Path(item.where).name}: this site has hydrogens attached, but the file gives no positions for them."
            )


def _require_ordered(orbits: list[Orbit]) -> None:
    for orbit in orbits:
        if not orbit.is_ordered:
            raise InputError(
                f"{orbit.site.where}: the site {orbit.site.label} is only partly occupied, or shared "
                f"({formula_text(orbit.shares)}). Give an ordered structure; `substitute` in a `supercell` makes one."
            )


def _without_disorder(orbits: list[Orbit], path: Path) -> list[Orbit]:
    """Sites with no moment do not enter a magnetic order, so each may stand as what is most often on it."""
    _require_ordered([orbit for orbit in orbits if orbit.moments.any()])
    fates = []
    for orbit in orbits:
        if not orbit.is_ordered:
            taken_as = orbit.element if orbit.is_mostly_occupied else "empty"
            fates.append(f"{orbit.site.label} ({formula_text(orbit.shares)}) as {taken_as}")
    if fates:
        warn(f"{path.name}: partly occupied sites with no moment were taken as ordered: {', '.join(fates)}.")
    return [orbit for orbit in orbits if orbit.is_mostly_occupied]


def _structure(orbits: list[Orbit], cell: Array) -> Structure:
    """All atoms of the orbits, each of which also answers to the label of its site."""
    if not orbits:
        raise InputError("no site is occupied. Export the file again.")
    elements: list[str] = []
    site_labels: list[str] = []
    for orbit in orbits:
        elements += [orbit.element] * len(orbit.positions)
        site_labels += [orbit.site.label] * len(orbit.positions)
    positions = np.vstack([orbit.positions for orbit in orbits])
    return with_file_labels(Structure(cell, positions, numbered(elements), tuple(elements)), site_labels)
