"""The symmetry operations of a CIF file: those that it lists, or else those of the space group that it names.

    _space_group_name_H-M_alt  'P -1'       a name, a Hall symbol or a number, which `cif_space_groups` looks up
    loop_
    _space_group_symop_operation_xyz        the list, which comes before any name
    x,y,z
    -x,-y,-z

A magnetic CIF adds the sign of time to each operation, as in `-x,-y,z+1/2,-1`, and lists its centrings apart.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.cif_space_groups import LISTS, group_item, named_settings, operations_in_ase_order
from yuragi.formats.cif_syntax import Block, Item

if TYPE_CHECKING:
    import gemmi

_MAGNETIC_LISTS = ("_space_group_symop_magn_operation_xyz", "_space_group_symop_magn_operation_mxmymz_xyz")
_CENTRINGS = ("_space_group_symop_magn_centering_xyz",)

_MOST_OPERATIONS = 20_000  # a space group has at most 192 in its usual cell, so this leaves room for supercells
_LARGEST_ENTRY = 100  # of a rotation W; products that grow past it will never close into a group
_FACTORS = 24  # a few dozen operations, applied to all, tell whether a long list is closed
_DENOMINATOR = 2520  # it has every divisor up to 10, so that translations times it are whole
_NEAR_TWELFTH = 0.01  # in twelfths; 0.333 is then a third, and 0.33 is not
_STRAIN = 0.03  # how far an operation may change the lengths in the cell before it does not belong to it

# One term of a coordinate: -y, +3/4, 0.5 or 2*x.
_TERM = re.compile(r"(?P<sign>[-+]?)(?P<above>\d{1,6}\.?\d*|\.\d+)?(?:/0*(?P<below>[1-9]\d{0,5}))?\*?(?P<axis>[xyz]?)")


class Operations(NamedTuple):
    """x → W x + w on fractional coordinates."""

    rotations: Array  # (n, 3, 3), W
    translations: Array  # (n, 3), w
    time_signs: Array  # (n,), −1 where the moments are reversed as well
    setting: str = ""  # of the space group, if they were looked up

    def fit(self, cell: Array) -> bool:
        """Whether all of them nearly keep the lengths and angles of a cell, (3, 3)."""
        cartesian = cell.T @ self.rotations @ np.linalg.inv(cell.T)
        change_of_squares = np.abs(cartesian @ cartesian.swapaxes(1, 2) - np.eye(3)).max()  # twice that of lengths
        return bool(change_of_squares < 2 * _STRAIN)


def possible_operations(block: Block, cell: Array, *, is_magnetic: bool) -> list[Operations]:
    """The file's operations; several sets, the likeliest first, if it names a group without its setting.

    cell: the lattice vectors as rows, (3, 3), Å.

    With no symmetry given, the group is P1.
    """
    if rows := block.column(*_MAGNETIC_LISTS, *LISTS):
        listed = _listed(rows, block.column(*_CENTRINGS))
        if not listed.fit(cell):
            raise InputError(f"{rows[0].where}: these symmetry operations do not fit the cell. Check its six numbers.")
        return [listed]
    if is_magnetic:
        path = block.columns["_cell_length_a"][0].where.rpartition(":")[0]
        raise InputError(f"{path}: the file lists no magnetic symmetry operations. Export it with them.")
    item = group_item(block)
    if item is None:
        return [Operations(np.eye(3)[None], np.zeros((1, 3)), np.ones(1), "P 1")]
    settings = _fitting(named_settings(block, item), cell)
    if not settings:
        raise InputError(
            f"{item.where}: the space group `{item.text}` does not fit the cell. Check the cell's six numbers, or list "
            f"the operations under {LISTS[0]}."
        )
    return settings


def states_no_symmetry(block: Block) -> bool:
    """Whether the file neither lists operations nor names a group."""
    return not block.column(*_MAGNETIC_LISTS, *LISTS) and group_item(block) is None


def larger_named_group(block: Block, cell: Array, listed: Operations) -> list[Operations]:
    """The settings of the group that a file names, if they fit its cell and have more operations than it lists."""
    item = group_item(block)
    if item is None or listed.setting:
        return []
    try:
        groups = named_settings(block, item)
    except InputError:
        return []  # beside a list, the name may be in any notation
    return _fitting([group for group in groups if len(group.operations()) > len(listed.rotations)], cell)


def _fitting(groups: list["gemmi.SpaceGroup"], cell: Array) -> list[Operations]:
    """The operations of each of these settings that fits the cell."""
    settings = []
    for group in groups:
        rotations, translations = operations_in_ase_order(group)
        operations = Operations(rotations, translations, np.ones(len(rotations)), group.xhm())
        if operations.fit(cell):
            settings.append(operations)
    return settings


def _listed(rows: list[Item], centring_rows: list[Item]) -> Operations:
    """Every centring after every operation, completed to a group."""
    where = rows[0].where
    if len(rows) * max(len(centring_rows), 1) > _MOST_OPERATIONS:
        raise InputError(f"{where}: there are over {_MOST_OPERATIONS} symmetry operations. Check the file.")
    matrices = np.array([_matrix(row) for row in rows])  # (n, 5, 5)
    if centring_rows:
        centrings = np.array([_matrix(row) for row in centring_rows])
        matrices = (centrings[:, None] @ matrices).reshape(-1, 5, 5)
    has_identity = (matrices[:, :3, :3] == np.eye(3)).all(axis=(1, 2)).any()
    if not has_identity:  # some files take it for granted
        matrices = np.concatenate([np.eye(5)[None], matrices])
    group = _completed(matrices, where)
    if len(group) > len(matrices):
        warn(
            f"{Path(where).name}: the {len(matrices)} symmetry operations are no group, so their products were added, "
            f"which makes {len(group)}. Check that none is missing or mistyped."
        )
    return Operations(rotations=group[:, :3, :3], translations=group[:, :3, 3], time_signs=group[:, 4, 4])


def _matrix(item: Item) -> Array:
    """`-y+3/4,x-y,z,-1` as a (5, 5) matrix, so that operations compose as their matrices multiply.

    W and w act on (x, y, z, 1), and the last entry is the sign of time.
    """
    fault = InputError(f"{item.where}: `{item.text[:60]}` is not a symmetry operation like -y,x-y,z+1/2. Correct it.")
    parts = item.text.lower().replace(" ", "").split(",")
    coordinates, time_sign = parts[:3], parts[3:]
    if len(coordinates) < 3 or time_sign not in ([], ["1"], ["+1"], ["-1"]):
        raise fault
    matrix = np.diag([0, 0, 0, 1, -1.0 if time_sign == ["-1"] else 1.0])
    for row, coordinate in zip(matrix, coordinates, strict=False):
        for text in re.findall(r"[-+]?[^-+]+", coordinate):
            term = _TERM.fullmatch(text)
            if not term:
                raise fault
            size = float(term["sign"] + (term["above"] or "1")) / int(term["below"] or 1)
            if term["axis"]:
                row["xyz".index(term["axis"])] += size
            else:
                row[3] += _exact_twelfths(size)
    keeps_volume = abs(abs(np.linalg.det(matrix)) - 1) <= 1e-6
    if not keeps_volume:
        raise fault
    return matrix


def _exact_twelfths(translation: float) -> float:
    """1/3 for 0.3333, and likewise for any multiple of 1/12. Other translations stay as they are."""
    twelfths = round(12 * translation)
    return twelfths / 12 if abs(12 * translation - twelfths) < _NEAR_TWELFTH else translation


def _completed(matrices: Array, where: str) -> Array:
    """The operations, (n, 5, 5), followed by those of their products that are not among them."""
    known = set(_keys(matrices))
    factors = matrices[:: len(matrices) // _FACTORS + 1]
    newest = matrices
    while True:
        products = (factors[:, None] @ newest).reshape(-1, 5, 5)
        place_of_new = {key: place for place, key in enumerate(_keys(products)) if key not in known}
        if not place_of_new:
            return matrices
        known.update(place_of_new)
        newest = products[list(place_of_new.values())]
        matrices = np.concatenate([matrices, newest])
        if len(known) > _MOST_OPERATIONS or np.abs(newest[:, :3, :3]).max() > _LARGEST_ENTRY:
            raise InputError(f"{where}: these symmetry operations are no group, so one is mistyped. Correct it.")


def _keys(matrices: Array) -> list[bytes]:
    """A key for each operation, (n, 5, 5), shared by those that differ by a lattice vector or the sign of time."""
    integers = np.rint(_DENOMINATOR * matrices[:, :3, :4]).astype(np.int64)
    integers[:, :, 3] %= _DENOMINATOR
    return [operation.tobytes() for operation in integers]
