"""A table of energies against volumes, as CSV or as plain columns."""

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
    volumes: Array  # Å³
    energies: Array  # eV
    per: str  # "cell", "atom" or "formula unit"
    has_assumed_unit: bool


def _column(header: Header, kind: Kind) -> int | None:
    """By its name; failing that, by its unit."""
    by_unit = [column for column, heading in enumerate(header.headings) if unit_named(heading.unit, kind.units)]
    columns = header.columns(kind) or by_unit
    if len(columns) > 1 and (
        not header.columns(kind) or len({bool(header.headings[i].beyond(kind)) for i in columns[:2]}) == 1
    ):
        first, second = (header.headings[column].text for column in columns[:2])
        warn(f"{header.where()}: `{first}` was taken as the {kind.noun}, but so could `{second}` be. Keep one of them.")
    return columns[0] if columns else None


def _columns(header: Header, width: int) -> tuple[int, int]:
    """Of the volume and of the energy."""
    volume, energy = _column(header, VOLUMES), _column(header, ENERGIES)
    if volume is None and (lengths := header.columns(LENGTHS)):
        raise InputError(
            f"{header.where()}: `{header.headings[lengths[0]].text}` is a length. Give the cell's volume instead."
        )
    if energy is None and (pressures := header.columns(PRESSURES)):
        raise InputError(f"{header.where()}: `{header.headings[pressures[0]].text}` is a pressure. Give energies.")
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


def _note_columns(header: Header, volume: int, energy: int) -> None:
    note("columns", f"{header.path.name}: the volume is column {volume + 1}, and the energy column {energy + 1}")


def _is_only_a_remark(header: Header, values: Array) -> bool:
    """Whether a line like `Energies in Ry, volumes in bohr^3` gives the units of two columns, but not their order."""
    first, second = values.T
    is_sentence = " in " in header.headings[0].text
    has_minimum = 0 < second.argmin() < len(second) - 1
    return bool(is_sentence and first.min() > 0 and (second.min() <= 0 or (has_minimum and first.argmin() == 0)))


def _named_rows(path: Path) -> list[Row]:
    """Those of a CSV table that names both columns, and so may have others that hold text; else none."""
    try:
        rows = read_table(path)
    except InputError:
        return []  # the reader of plain columns says what is wrong
    return rows if rows[0].header.columns(VOLUMES) and rows[0].header.columns(ENERGIES) else []


def _common_share(header: Header, volume: int, energy: int) -> str:
    """What the two columns are per, which must be the same."""
    shares = []
    for column, kind in (volume, VOLUMES), (energy, ENERGIES):
        statement = header.statement(column, kind)
        shares.append(statement.per if statement else header.headings[column].per if header.headings else "")
    if len({share or "cell" for share in shares}) > 1:
        of_volume, of_energy = (share or "cell" for share in shares)
        raise InputError(
            f"{header.where()}: the volume is per {of_volume}, but the energy is per {of_energy}. Give both for the "
            "same atoms, and say so in both headings."
        )
    return shares[0] or "cell"


def read_energy_volume(path: Path, volume_unit: str | None = None, energy_unit: str | None = None) -> EnergyVolume:
    """The volumes in Å³ and the energies in eV, each (n,).

    volume_unit, energy_unit: for a file that does not tell them. Without either, Å³ and eV are assumed.
    """
    if rows := _named_rows(path):
        header = rows[0].header
        volume, energy = _columns(header, len(header.headings))
        if len(header.headings) > 2 or volume:
            _note_columns(header, volume, energy)
        volume_name, energy_name = header.headings[volume].name, header.headings[energy].name
        volumes = np.array([row.as_written(volume_name) for row in rows])
        is_converted = rows[0].has_own_unit(energy_name) and energy_unit is None
        energies = np.array([row.energy(energy_name) if is_converted else row.as_written(energy_name) for row in rows])
    else:
        values, header = read_headed_columns(path)
        volume, energy = _columns(header, values.shape[1])
        volumes, energies, is_converted = values[:, volume], values[:, energy], False
        if values.shape[1] == 2 and volume == 1 and _is_only_a_remark(header, values):
            note("columns", f"{path.name}: line {header.line} is a remark; by the numbers, the volume comes first")
            volumes, energies = energies, volumes
        elif values.shape[1] > 2 or volume:
            _note_columns(header, volume, energy)
    if (largest := np.abs([volumes, energies]).max()) > LARGEST**2:
        raise InputError(f"{path}: {largest:g} is no volume or energy of a cell. Correct it.")
    if volumes.min() <= 0:
        raise InputError(f"{path}: a volume is {volumes.min():g}. Put the volumes first, or name the columns.")

    volumes = volumes * VOLUME[header.unit(volume, VOLUMES, given=volume_unit, default="Å^3", key="volume_unit")]
    if not is_converted:
        energies = energies * ENERGY[header.unit(energy, ENERGIES, given=energy_unit, default="eV", key="energy_unit")]
    knows_volume = volume_unit or header.statement(volume, VOLUMES)
    knows_energy = energy_unit or is_converted or header.statement(energy, ENERGIES)
    return EnergyVolume(volumes, energies, _common_share(header, volume, energy), not (knows_volume and knows_energy))
