"""Bands in plain columns: a line for each k, with its three reduced coordinates and then the energies."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array, PathName
from yuragi.errors import InputError, warn
from yuragi.formats.columns import read_headed_columns
from yuragi.formats.headers import Header
from yuragi.formats.headings import ENERGIES
from yuragi.models.electron_lattice import ElectronLattice

_FIRST_BAND = 3  # its column
_CARTESIAN_UNIT = re.compile(r"(?i)å|ang|bohr|nm|alat|pi|π|cart|1/|-1")
_OTHER_UNIT = 5.0  # a ratio of band widths; the nearest unit to eV is 13.6 times larger
_FLAT = 1e-6  # eV; bands that are narrower tell nothing of their unit
_COMPARED_POINTS = 1000


class BandTable(NamedTuple):
    """Bands to fit, in eV from the Fermi level."""

    k: Array  # reduced, (n_k, 3)
    energies: Array  # (n_k, n), ascending
    strained: Array | None = None  # the same of a cell that is scaled

    def text(self) -> str:
        """As `read_band_table` reads it."""
        rows = np.hstack([part for part in self if part is not None])
        return "".join(" ".join(f"{number:.6f}" for number in row) + "\n" for row in rows)


def read_band_table(
    path: PathName, start: ElectronLattice, *, unit: str | None = None, has_strained: bool = False
) -> BandTable:
    """The wave vectors and the bands of a file, in eV.

    path: plain columns: three reduced coordinates, then one energy for each orbital of the model.
    start: the model that is to be fitted. If nothing states a unit, bands of a very different width are warned of.
    unit: of the energies, if the file's header does not state it; by default eV.
    has_strained: whether each line goes on with the bands of a scaled cell.
    """
    path = Path(path)
    table, header = read_headed_columns(path)
    _require_reduced(header)
    k = table[:, :_FIRST_BAND]
    energies = table[:, _FIRST_BAND:] * _units_in_ev(header, table.shape[1], unit)
    if energies.size and not (unit or header.statement(_FIRST_BAND, ENERGIES)):
        _check_width(path, k, energies, start)

    count = start.hamiltonian.size
    needed = _FIRST_BAND + count * (2 if has_strained else 1)
    if table.shape[1] != needed:
        raise InputError(
            f"{path}: it has {table.shape[1]} columns, and {needed} are needed: k, then {count} bands. "
            "As many again, for a cell scaled by `scale`, go with that key."
        )
    return BandTable(k, np.sort(energies[:, :count]), np.sort(energies[:, count:]) if has_strained else None)


def _require_reduced(header: Header) -> None:
    for heading in header.headings[:_FIRST_BAND]:
        if _CARTESIAN_UNIT.search(heading.unit):
            raise InputError(
                f"{header.where()}: `{heading.text}` is a Cartesian k. Give it in units of the reciprocal vectors."
            )


def _units_in_ev(header: Header, width: int, given: str | None) -> Array:
    """Of each column of energies. One whose heading has no unit is in that of the one before it."""
    unit = "eV"
    sizes = []
    for column in range(_FIRST_BAND, width):
        if column == _FIRST_BAND or header.statement(column, ENERGIES):
            unit = header.unit(column, ENERGIES, given=given, default=unit)
        sizes.append(ENERGIES.units[unit])
    return np.array(sizes)


def _check_width(path: Path, k: Array, energies: Array, start: ElectronLattice) -> None:
    width = np.ptp(energies)
    expected = np.ptp(start.bands(k[:_COMPARED_POINTS])[0])
    if min(width, expected) > _FLAT and not 1 / _OTHER_UNIT < width / expected < _OTHER_UNIT:
        warn(
            f"{path.name} states no unit. Read in eV, its bands are {width:.3g} eV wide, against {expected:.3g} eV "
            'for the values that the fit starts from. Set `unit`, like "Ry" or "eV".'
        )
