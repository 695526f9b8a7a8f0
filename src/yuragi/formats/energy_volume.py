"""A table of energies against volumes, as CSV or as plain columns.

volume (bohr^3), energy (Ry)        the header may be missing if these are the only columns
255.0, -15.845
265.0, -15.848
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.formats.columns import read_headed_columns
from yuragi.formats.headers import Header
from yuragi.formats.headings import ENERGIES, LENGTHS, PRESSURES, VOLUMES, Kind
from yuragi.formats.tables import Row, read_table
from yuragi.units import ENERGY, LARGEST, VOLUME, unit_named


class EnergyVolume(NamedTuple):
    """The points of an equation of state."""

    volumes: Array  # (point,), Å³
    energies: Array  # (point,), eV
    per: str  # "cell", "atom" or "formula unit"
    has_assumed_unit: bool


class _Listed(NamedTuple):
    """The two columns in the file's units."""

    header: Header
    volume_column: int  # from 0, among the headings
    energy_column: int
    volumes: Array  # (point,)
    energies: Array  # (point,)
    are_energies_in_ev: bool = False  # each had a unit of its own, and has been converted


def _column(header: Header, kind: Kind) -> int | None:
    """The one that holds this kind, counted from 0: by its name; failing that, by its unit."""
    by_name = header.columns(kind)
    by_unit = [column for column, heading in enumerate(header.headings) if unit_named(heading.unit, kind.units)]
    columns = by_name or by_unit
    if len(columns) > 1:
        first, second = (header.headings[column] for column in columns[:2])
        first_is_plainer = by_name and not first.beyond(kind) and second.beyond(kind)  # as `E` is beside `E_F`
        if not first_is_plainer:
            warn(
                f"{header.where()}: `{first.text}` was taken as the {kind.noun}, but so could `{second.text}` be. "
                "Keep one of them."
            )
    return columns[0] if columns else None


def _refuse_stand_in(header: Header, kind: Kind, cure: str) -> None:
    """Refuse a column of this kind, which stands where the volume or the energy should."""
    if columns := header.columns(kind):
        raise InputError(f"{header.where()}: `{header.headings[columns[0]].text}` is a {kind.noun}. {cure}")


def _columns(header: Header, width: int) -> tuple[int, int]:
    """The columns of the volume and of the energy, counted from 0, in a table with `width` of them."""
    volume = _column(header, VOLUMES)
    energy = _column(header, ENERGIES)
    if volume is None:
        _refuse_stand_in(header, LENGTHS, "Give the cell's volume instead.")
    if energy is None:
        _refuse_stand_in(header, PRESSURES, "Give energies.")
    if width == 2:
        if volume is None:  # `Energy curve` is a title, and does not put the energies first
            volume = 1 if energy == 0 and header.headings[0].unit else 0
        energy = 1 - volume
    if volume is None or energy is None or volume == energy:
        raise InputError(
            f"{header.where()}: it needs two columns, the volume and the energy, or a header that names them among "
            "others, like `volume (Å^3), energy (eV)`."
        )
    return volume, energy


def _note_unusual_columns(header: Header, width: int, volume: int, energy: int) -> None:
    if width > 2 or volume != 0:
        note("columns", f"{header.path.name}: the volume is column {volume + 1}, and the energy column {energy + 1}")


def _is_only_a_remark(header: Header, table: Array) -> bool:
    """Whether a line like `Energies in Ry, volumes in bohr^3` gives the units of two columns, but not their order.

    table: (row, 2).
    """
    first, second = table.T
    is_sentence = " in " in header.headings[0].text
    has_minimum = 0 < second.argmin() < len(second) - 1
    second_is_energy = second.min() <= 0 or (has_minimum and first.argmin() == 0)
    return bool(is_sentence and first.min() > 0 and second_is_energy)


def _named_rows(path: Path) -> list[Row]:
    """Those of a CSV table that names both columns, and so may have others that hold text; else none."""
    try:
        rows = read_table(path)
    except InputError:
        return []  # the reader of plain columns says what is wrong
    return rows if rows[0].header.columns(VOLUMES) and rows[0].header.columns(ENERGIES) else []


def _from_named_rows(rows: list[Row], energy_unit: str | None) -> _Listed:
    header = rows[0].header
    width = len(header.headings)
    volume_column, energy_column = _columns(header, width)
    _note_unusual_columns(header, width, volume_column, energy_column)

    volume_name = header.headings[volume_column].name
    energy_name = header.headings[energy_column].name
    volumes = np.array([row.as_written(volume_name) for row in rows])
    cells_have_units = rows[0].has_own_unit(energy_name) and energy_unit is None
    energies = np.array([row.energy(energy_name) if cells_have_units else row.as_written(energy_name) for row in rows])
    return _Listed(header, volume_column, energy_column, volumes, energies, are_energies_in_ev=cells_have_units)


def _from_plain_columns(path: Path) -> _Listed:
    table, header = read_headed_columns(path)
    width = table.shape[1]
    volume_column, energy_column = _columns(header, width)
    if width == 2 and volume_column == 1 and _is_only_a_remark(header, table):
        note("columns", f"{path.name}: line {header.line} is a remark; by the numbers, the volume comes first")
        return _Listed(header, volume_column, energy_column, volumes=table[:, 0], energies=table[:, 1])
    _note_unusual_columns(header, width, volume_column, energy_column)
    return _Listed(header, volume_column, energy_column, table[:, volume_column], table[:, energy_column])


def _check_numbers(path: Path, listed: _Listed) -> None:
    largest = np.abs([listed.volumes, listed.energies]).max()
    if largest > LARGEST**2:
        raise InputError(f"{path}: {largest:g} is no volume or energy of a cell. Correct it.")
    if listed.volumes.min() <= 0:
        raise InputError(f"{path}: a volume is {listed.volumes.min():g}. Put the volumes first, or name the columns.")


def _per(header: Header, column: int, kind: Kind) -> str:
    """What a column is per: the cell, unless the file says otherwise."""
    source = header.statement(column, kind) or header.heading(column)
    return source.per or "cell"


def _common_per(listed: _Listed) -> str:
    """What the two columns are per, which must be the same."""
    volume_per = _per(listed.header, listed.volume_column, VOLUMES)
    energy_per = _per(listed.header, listed.energy_column, ENERGIES)
    if volume_per != energy_per:
        raise InputError(
            f"{listed.header.where()}: the volume is per {volume_per}, but the energy is per {energy_per}. Give both "
            "for the same atoms, and say so in both headings."
        )
    return volume_per


def read_energy_volume(path: Path, volume_unit: str | None = None, energy_unit: str | None = None) -> EnergyVolume:
    """The volumes in Å³ and the energies in eV, each (n,).

    path: a table with these two columns, or with a header that names them among others.
    volume_unit, energy_unit: for a file that does not tell them. Without either, Å³ and eV are assumed.
    """
    rows = _named_rows(path)
    listed = _from_named_rows(rows, energy_unit) if rows else _from_plain_columns(path)
    _check_numbers(path, listed)
    header = listed.header

    unit = header.unit(listed.volume_column, VOLUMES, given=volume_unit, default="Å^3", key="volume_unit")
    volumes = listed.volumes * VOLUME[unit]
    knows_volume_unit = volume_unit or header.statement(listed.volume_column, VOLUMES)

    energies = listed.energies
    if not listed.are_energies_in_ev:
        unit = header.unit(listed.energy_column, ENERGIES, given=energy_unit, default="eV", key="energy_unit")
        energies = energies * ENERGY[unit]
    knows_energy_unit = energy_unit or listed.are_energies_in_ev or header.statement(listed.energy_column, ENERGIES)

    has_assumed_unit = not (knows_volume_unit and knows_energy_unit)
    return EnergyVolume(volumes, energies, _common_per(listed), has_assumed_unit)
