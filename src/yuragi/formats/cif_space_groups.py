"""The space group that a CIF file names, looked up in gemmi's copy of the International Tables.

    _space_group_name_Hall                      '-F 4vw 2vw 3'      tried first, since it fixes the setting
    _space_group_name_H-M_alt                   'F d -3 m'          then the short or full Hermann-Mauguin name
    _space_group_IT_number                      227                 and last the number
    _space_group_IT_coordinate_system_code      2                   which setting a name or a number means

A setting is a choice of origin and axes. One name may leave two open, whose operations put the atoms in other places.
"""

import re
from typing import TYPE_CHECKING

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.formats.cif_syntax import Block, Item

if TYPE_CHECKING:
    import gemmi

# The tags of each item, under its new and its older names.
LISTS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_NAMES = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full")
_NUMBERS = ("_space_group_it_number", "_symmetry_int_tables_number")
_SETTINGS = ("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")

# The ICSD ends a name with S or Z for the first or second origin, and with H or R for the axes.
_ICSD_ENDINGS = {"S": ":1", "Z": ":2", "H": ":H", "R": ":R"}
_DENOMINATOR = 24  # every translation in the tables is a multiple of its inverse


def group_item(block: Block) -> Item | None:
    """The file's Hall symbol, or else its group's name, or else its number; None if it has none of them."""
    return block.item(*_HALL, *_NAMES, *_NUMBERS)


def named_settings(block: Block, item: Item) -> list["gemmi.SpaceGroup"]:
    """The settings that the Hall symbol, the name or the number may mean. If none is known, `item` is refused."""
    settings = _by_hall_symbol(block) or _by_name(block) or _by_number(block)
    if not settings:
        raise InputError(
            f"{item.where}: `{item.text[:40]}` is not a known space group. Write it like 'P 21/c', or list the "
            f"operations under {LISTS[0]}."
        )
    return settings


def _by_hall_symbol(block: Block) -> list["gemmi.SpaceGroup"]:
    import gemmi

    hall = block.item(*_HALL)
    if not hall:
        return []
    try:
        group = gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(hall.text))
    except (RuntimeError, ValueError):
        return []  # the name may still tell
    return [group] if group else []


def _by_name(block: Block) -> list["gemmi.SpaceGroup"]:
    import gemmi

    number = block.item(*_NUMBERS)
    name = block.item(*_NAMES)
    if not name:
        return []
    spelling = _as_gemmi_spells(name.text)
    group = gemmi.find_spacegroup_by_name(spelling) or gemmi.find_spacegroup_by_name(_short_name(spelling))
    if not group:
        return []
    if number and number.number != group.number:
        raise InputError(
            f"{name.where}: `{name.text}` is space group {group.number}, but the file also says {number.text}. "
            "Correct one of them."
        )
    names_its_setting = ":" in spelling
    return _chosen(block, [group] if names_its_setting else _settings_like(group))


def _by_number(block: Block) -> list["gemmi.SpaceGroup"]:
    import gemmi

    number = block.item(*_NUMBERS)
    if not number:
        return []
    wanted = number.number
    for group in gemmi.spacegroup_table_itb():
        if group.number == wanted:  # the first has the standard axes
            return _chosen(block, _settings_like(group))
    return []


def _settings_like(group: "gemmi.SpaceGroup") -> list["gemmi.SpaceGroup"]:
    """All that have this group's name: two origins, hexagonal and rhombohedral axes, or just the one."""
    import gemmi

    return [setting for setting in gemmi.spacegroup_table_itb() if setting.hm == group.hm] or [group]


def _chosen(block: Block, settings: list["gemmi.SpaceGroup"]) -> list["gemmi.SpaceGroup"]:
    """The setting whose code the file gives, or else all of them."""
    code = block.item(*_SETTINGS)
    if not code:
        return settings
    return [setting for setting in settings if setting.ext == code.text.upper()] or settings


def _as_gemmi_spells(name: str) -> str:
    """`P 21/c` for `P 2_1/c` or `P 2(1)/c`, and `F d -3 m:2` for `F d -3 m Z`."""
    name = re.sub(r"[_()]|\s*\{(rhombohedral|hexagonal) axes\}", "", name)  # the cell tells the axes
    name = re.sub(r"(?<=\S) +([SZHR])$", lambda ending: _ICSD_ENDINGS[ending[1]], name)
    return name.encode("ascii", "replace").decode()


def _short_name(name: str) -> str:
    """`P n m a` for the full symbol `P 21/n 21/m 21/a`, and `F m -3 m` for `F 4/m -3 2/m`."""
    words = name.split()
    if len(words) < 3:
        return name
    lattice, *axes = words
    is_cubic = axes[1].lstrip("-").startswith("3")
    keeps_main_axis = axes[0][0] in "46" and not is_cubic  # as in P 63/m m c
    planes = [axis.rpartition("/")[2] for axis in axes]
    return " ".join([lattice, axes[0] if keeps_main_axis else planes[0], *planes[1:]])


def operations_in_ase_order(group: "gemmi.SpaceGroup") -> tuple[Array, Array]:
    """The rotations W, (n, 3, 3), and translations w, (n, 3), of a setting, on fractional coordinates.

    They are in ASE's order where it has the setting, so that the atoms come in the order that ASE gives them.
    """
    from ase.spacegroup import Spacegroup
    from ase.spacegroup.spacegroup import SpacegroupError

    matrices = np.array([operation.float_seitz() for operation in group.operations()])[:, :3]  # (n, 3, 4), W and w
    for setting in (1, 2):
        try:
            of_ase = np.array([np.column_stack(pair) for pair in Spacegroup(group.number, setting).get_symop()])
        except SpacegroupError:
            continue
        if _as_set(of_ase) == _as_set(matrices):
            matrices = of_ase
    return matrices[:, :, :3], matrices[:, :, 3]


def _as_set(matrices: Array) -> set[bytes]:
    """The operations, (n, 3, 4), in a form that ignores their order and lattice vectors."""
    integers = np.rint(_DENOMINATOR * matrices).astype(int)
    integers[:, :, 3] %= _DENOMINATOR
    return {operation.tobytes() for operation in integers}
