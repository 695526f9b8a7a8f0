"""The symmetry operations of a CIF file: those that it lists, or else those of the space group that it names."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.cif_syntax import Block, Item

if TYPE_CHECKING:
    import gemmi

_LISTS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_MAGNETIC_LISTS = ("_space_group_symop_magn_operation_xyz", "_space_group_symop_magn_operation_mxmymz_xyz")
_CENTRINGS = ("_space_group_symop_magn_centering_xyz",)
_HALL = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_NAMES = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full")
_NUMBERS = ("_space_group_it_number", "_symmetry_int_tables_number")

_MOST_OPERATIONS = 20_000
_STRAIN = 0.03  # how far an operation may change the lengths in the cell before it does not belong to it


class Operations(NamedTuple):
    """x → W x + w on fractional coordinates."""

    rotations: Array  # (n, 3, 3), W
    translations: Array  # (n, 3), w
    time_signs: Array  # (n,), −1 where the moments are reversed as well
    setting: str = ""  # of the space group, if they were looked up

    def fit(self, cell: Array) -> bool:
        turns = cell.T @ self.rotations @ np.linalg.inv(cell.T)
        return bool(np.abs(turns @ turns.swapaxes(1, 2) - np.eye(3)).max() < 2 * _STRAIN)


def possible_operations(block: Block, cell: Array, *, is_magnetic: bool) -> list[Operations]:
    """Several if the file names a group without its setting; the likeliest first. With no symmetry given, P1."""
    if rows := block.column(*_MAGNETIC_LISTS) or block.column(*_LISTS):
        listed = _listed(rows, block.column(*_CENTRINGS))
        if not listed.fit(cell):
            raise InputError(f"{rows[0].where}: these symmetry operations do not fit the cell. Check its six numbers.")
        return [listed]
    if is_magnetic:
        raise InputError(f"{_where(block)}: the file lists no magnetic symmetry operations. Export it with them.")
    item = block.item(*_HALL, *_NAMES, *_NUMBERS)
    if item is None:
        return [Operations(np.eye(3)[None], np.zeros((1, 3)), np.ones(1), "P 1")]
    settings = [operations for group in _named(block, item) if (operations := _of_group(group)).fit(cell)]
    if not settings:
        raise InputError(
            f"{item.where}: the space group `{item.text}` does not fit the cell. Check the cell's six numbers, or list "
            f"the operations under {_LISTS[0]}."
        )
    return settings


def states_no_symmetry(block: Block) -> bool:
    return not block.column(*_MAGNETIC_LISTS, *_LISTS) and block.item(*_HALL, *_NAMES, *_NUMBERS) is None


def larger_named_group(block: Block, cell: Array, listed: Operations) -> list[Operations]:
    """The settings of the group that a file names, if they fit its cell and have more operations than it lists."""
    item = block.item(*_HALL, *_NAMES, *_NUMBERS)
    if item is None or listed.setting:
        return []
    try:
        groups = [group for group in _named(block, item) if len(group.operations()) > len(listed.rotations)]
    except InputError:
        return []  # beside a list, the name may be in any notation
    return [operations for group in groups if (operations := _of_group(group)).fit(cell)]


def _where(block: Block) -> str:
    return block.columns["_cell_length_a"][0].where.rpartition(":")[0]


def _listed(rows: list[Item], centring_rows: list[Item]) -> Operations:
    """Every centring after every operation."""
    if len(rows) * max(len(centring_rows), 1) > _MOST_OPERATIONS:
        raise InputError(f"{rows[0].where}: there are over {_MOST_OPERATIONS} symmetry operations. Check the file.")
    operations = np.array([_operation(row) for row in rows])  # (n, 5, 5)
    if centring_rows:
        centrings = np.array([_operation(row) for row in centring_rows])
        operations = (centrings[:, None] @ operations).reshape(-1, 5, 5)
    if not (operations[:, :3, :3] == np.eye(3)).all(axis=(1, 2)).any():  # some files take it for granted
        operations = np.concatenate([np.eye(5)[None], operations])
    listed = len(operations)
    operations = _completed(operations, rows[0].where)
    if len(operations) > listed:
        warn(
            f"{Path(rows[0].where).name}: the {listed} symmetry operations are no group, so their products were added, "
            f"which makes {len(operations)}. Check that none is missing or mistyped."
        )
    return Operations(operations[:, :3, :3], operations[:, :3, 3], operations[:, 4, 4])


def _operation(item: Item) -> Array:
    """`-y+3/4,x-y,z,-1` as a (5, 5) matrix: W and w act on (x, y, z, 1), and the last entry is the sign of time."""
    fault = InputError(f"{item.where}: `{item.text[:60]}` is not a symmetry operation like -y,x-y,z+1/2. Correct it.")
    parts = item.text.lower().replace(" ", "").split(",")
    if len(parts) < 3 or parts[3:] not in ([], ["1"], ["+1"], ["-1"]):
        raise fault
    matrix = np.diag([0, 0, 0, 1, -1.0 if parts[3:] == ["-1"] else 1.0])
    for row, part in zip(matrix, parts[:3], strict=False):
        for term in re.findall(r"[-+]?[^-+]+", part):
            match = re.fullmatch(r"([-+]?)(\d{1,6}\.?\d*|\.\d+)?(?:/0*([1-9]\d{0,5}))?\*?([xyz]?)", term)
            if not match:
                raise fault
            size = float(match[1] + (match[2] or "1")) / int(match[3] or 1)
            if match[4]:
                row["xyz".index(match[4])] += size
            else:
                row[3] += round(12 * size) / 12 if abs(12 * size - round(12 * size)) < 0.01 else size  # 0.3333
    if abs(abs(np.linalg.det(matrix)) - 1) > 1e-6:
        raise fault
    return matrix


def _completed(operations: Array, where: str) -> Array:
    """Followed by those of their products that are not among them, up to lattice vectors."""

    def keys(matrices: Array) -> list[bytes]:
        table = np.rint(2520 * matrices[:, :3, :4]).astype(np.int64)  # 2520 has every divisor up to 10
        table[:, :, 3] %= 2520
        return [row.tobytes() for row in table]

    known = set(keys(operations))
    factors = operations[:: len(operations) // 24 + 1]  # a few dozen tell whether a long list is closed
    newest = operations
    while len(newest):
        products = (factors[:, None] @ newest).reshape(-1, 5, 5)
        fresh = {key: place for place, key in enumerate(keys(products)) if key not in known}
        known.update(fresh)
        newest = products[list(fresh.values())]
        operations = np.concatenate([operations, newest])
        if len(newest) and (len(known) > _MOST_OPERATIONS or np.abs(newest[:, :3, :3]).max() > 100):
            raise InputError(f"{where}: these symmetry operations are no group, so one is mistyped. Correct it.")
    return operations


def _named(block: Block, item: Item) -> list["gemmi.SpaceGroup"]:
    """The settings that the Hall symbol, the name or the number may mean."""
    import gemmi

    table = list(gemmi.spacegroup_table_itb())
    if hall := block.item(*_HALL):
        try:
            if group := gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(hall.text)):
                return [group]
        except (RuntimeError, ValueError):
            pass  # the name may still tell
    number = block.item(*_NUMBERS)
    if name := block.item(*_NAMES):
        text = re.sub(r"[_()]|\s*\{(rhombohedral|hexagonal) axes\}", "", name.text)  # the cell tells the axes
        # The ICSD ends a name with S or Z for the first or second origin, and with H or R for the axes.
        text = re.sub(r"(?<=\S) +([SZHR])$", lambda mark: ":" + {"S": "1", "Z": "2"}.get(mark[1], mark[1]), text)
        text = text.encode("ascii", "replace").decode()
        if group := gemmi.find_spacegroup_by_name(text) or gemmi.find_spacegroup_by_name(_short_name(text)):
            if number and number.number != group.number:
                raise InputError(
                    f"{name.where}: `{name.text}` is space group {group.number}, but the file also says "
                    f"{number.text}. Correct one of them."
                )
            settings = [group] if ":" in text else [other for other in table if other.hm == group.hm]
            choice = block.item("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
            return [own for own in settings if choice and own.ext == choice.text.upper()] or settings or [group]
    if number and (settings := [group for group in table if group.number == number.number]):
        choice = block.item("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
        standard = [group for group in settings if group.hm == settings[0].hm]
        return [own for own in standard if choice and own.ext == choice.text.upper()] or standard
    raise InputError(
        f"{item.where}: `{item.text[:40]}` is not a known space group. Write it like 'P 21/c', or list the "
        f"operations under {_LISTS[0]}."
    )


def _short_name(name: str) -> str:
    """`P n m a` for the full symbol `P 21/n 21/m 21/a`, and `F m -3 m` for `F 4/m -3 2/m`."""
    lattice, *axes = name.split() or [""]
    if len(axes) < 2:
        return name
    is_cubic = axes[1].lstrip("-").startswith("3")
    keeps_main_axis = axes[0][0] in "46" and not is_cubic  # as in P 63/m m c
    planes = [axis.rpartition("/")[2] for axis in axes]
    return " ".join([lattice, axes[0] if keeps_main_axis else planes[0], *planes[1:]])


def _of_group(group: "gemmi.SpaceGroup") -> Operations:
    """In ASE's order where it has the setting, so that the atoms come in the order that ASE gives them."""
    from ase.spacegroup import Spacegroup
    from ase.spacegroup.spacegroup import SpacegroupError

    rows = np.array([operation.float_seitz() for operation in group.operations()])[:, :3]  # (n, 3, 4), W and w

    def keys(table: Array) -> set[bytes]:
        return {(np.rint(24 * row).astype(int) % [999, 999, 999, 24]).tobytes() for row in table}

    for setting in (1, 2):
        try:
            ordered = np.array([np.column_stack(pair) for pair in Spacegroup(group.number, setting).get_symop()])
        except SpacegroupError:
            continue
        if keys(ordered) == keys(rows):
            rows = ordered
    return Operations(rows[:, :, :3], rows[:, :, 3], np.ones(len(rows)), group.xhm())
