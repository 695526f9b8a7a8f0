"""UppASD's sites and what occupies them: its posfile and its momfile.

    posfile                 site, type, position
    1  1  0.0 0.0 0.0

    posfile of an alloy     site, type, chemical type, concentration, position
    1  1  1  0.7  0.0 0.0 0.0
    1  1  2  0.3  0.0 0.0 0.0

    momfile                 site, chemical type, moment in μ_B, its first direction, and with `set_landeg` its g
    1  1  2.2  0.0 0.0 1.0

Sites of one *type* are equivalent, and share their lines in the coupling files. A *chemical type* is one of the kinds
of atom that may occupy a site of a random alloy.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.uppasd_input import Keywords
from yuragi.models.structure import NEIGHBOURS, Structure

# UppASD's own tolerances.
WRAPPING_MARGIN = 1e-5  # of a cell; a site this close below a face counts as lying on it
_SAME_PLACE = 0.1  # in the units of `cell`; a vector that ends this close to a site reaches it

_LONGEST_ALAT = 1e-6  # metres; UppASD's default is 1, which stands for no length at all
_MOST_TYPES = 1e6  # far more than any cell has, so a larger type is a mistake
_FULL_SITE = 1 + 1e-6  # the most that the concentrations on a site may add up to, with room for rounding


class Occupant(NamedTuple):
    """A kind of atom on a site, by our indices from 0."""

    site: int
    chemical: int


class Moment(NamedTuple):
    """One line of the momfile."""

    size: float  # μ_B, with the file's sign
    direction: list[float]  # at the start of the run; empty if the file has none
    g: float | None

    @property
    def spin_length(self) -> float | None:
        """S = μ / g, if the file gives g."""
        return abs(self.size / self.g) if self.g else None


@dataclass(frozen=True, eq=False)
class Basis:
    """The sites of the posfile, in the order of their numbers. Lengths are in the units of `cell`."""

    cell: Array  # (3, 3)
    numbers: list[float]  # the file's number of each site
    types: Array  # (n_sites,)
    given_positions: Array  # (n_sites, 3), fractional, perhaps outside the cell
    chemicals: list[float]  # the file's chemical types; [1] unless it is an alloy
    is_alloy: bool

    @cached_property
    def positions(self) -> Array:
        """(n_sites, 3), fractional, moved into the cell as UppASD does before it reads any bond."""
        return self.given_positions - np.floor(self.given_positions + WRAPPING_MARGIN)

    def find(self, number: float, chemical: float, where: str) -> Occupant:
        """The occupant with the file's site number and chemical type. Only an alloy heeds the second."""
        site = self._sites_by_number.get(number)
        if not self.is_alloy:
            if site is None:
                raise InputError(f"{where}: the posfile has no site {number:g}.")
            return Occupant(site, 0)
        if site is None or chemical not in self.chemicals:
            raise InputError(f"{where}: the posfile has no site {number:g} of chemical type {chemical:g}.")
        return Occupant(site, self.chemicals.index(chemical))

    def nearest(self, points: Array) -> tuple[Array, Array, Array]:
        """The site nearest to each point, (n,), its cell, (n, 3), and whether it is near enough for UppASD, (n,).

        points: fractional, (n, 3).
        """
        cells = np.floor(points)
        distances, images = self._images.query((points - cells) @ self.cell, distance_upper_bound=_SAME_PLACE)
        is_near = np.isfinite(distances)
        neighbour_cells, sites = np.divmod(np.where(is_near, images, 0), len(self.types))
        return sites, cells.astype(int) + NEIGHBOURS[neighbour_cells], is_near

    @cached_property
    def _sites_by_number(self) -> dict[float, int]:
        return {number: site for site, number in enumerate(self.numbers)}

    @cached_property
    def _images(self) -> KDTree:
        """The sites of the cell and of those around it, Cartesian, cell by cell."""
        return KDTree((NEIGHBOURS[:, None] + self.positions).reshape(-1, 3) @ self.cell)


class _PosfileLine(NamedTuple):
    site_type: int
    concentration: float
    position: Array  # (3,), fractional


def read_basis(keywords: Keywords) -> tuple[Basis, dict[Occupant, float]]:
    """The sites, and the concentration of whatever occupies each, in the order of the sites."""
    cell = keywords.numbers("cell", 9, default="1 0 0 0 1 0 0 0 1").reshape(3, 3) * keywords.number("scalefac", 1)
    with located(keywords.where("cell")):
        Structure(cell, np.zeros((1, 3)), ("origin",))  # refuses a cell that has no inverse
    is_alloy = keywords.is_on("do_ralloy")
    lines = _read_posfile(keywords, cell, is_alloy)

    last_lines = {number: line for (number, _), line in lines.items()}  # an alloy has several for one site
    numbers = sorted(last_lines)
    basis = Basis(
        cell,
        numbers,
        types=np.array([last_lines[number].site_type for number in numbers]),
        given_positions=np.reshape([last_lines[number].position for number in numbers], (-1, 3)),
        chemicals=sorted({chemical for _, chemical in lines}),
        is_alloy=is_alloy,
    )
    fractions = {}
    for number, chemical in sorted(lines):
        if concentration := lines[number, chemical].concentration:
            fractions[basis.find(number, chemical, where="")] = concentration
    _check_fractions(keywords, fractions)
    return basis, fractions


def _read_posfile(keywords: Keywords, cell: Array, is_alloy: bool) -> dict[tuple[float, float], _PosfileLine]:
    """By the file's site number and chemical type. The lines may also stand in inpsd.dat, below `positions`."""
    is_inline = "positions" in keywords
    if is_alloy and is_inline:
        raise InputError(
            f"{keywords.where('positions')}: an alloy needs a `posfile`, with its concentrations. Give one."
        )
    is_fractional = keywords.has_fractional_positions and not is_inline
    to_fractional = np.eye(3) if is_fractional else np.linalg.inv(cell)
    if is_inline:
        rows = keywords.rows_below("positions", 5)
    else:
        rows = keywords.rows("posfile", 7 if is_alloy else 5, default="posfile")

    lines = {}
    for row in rows:
        if is_alloy:
            number, site_type, chemical, concentration, *position = row.numbers
        else:
            number, site_type, *position = row.numbers
            chemical = 1.0
            concentration = 1.0
        if (number, chemical) in lines or not 1 <= site_type < _MOST_TYPES:
            raise InputError(f"{row.where}: each site needs one line, with a type from 1 up. Check `do_ralloy`.")
        lines[number, chemical] = _PosfileLine(int(site_type), concentration, position @ to_fractional)
    return lines


def _check_fractions(keywords: Keywords, fractions: dict[Occupant, float]) -> None:
    totals = np.bincount([occupant.site for occupant in fractions], list(fractions.values()))  # (n_sites,)
    if not fractions or totals.max() > _FULL_SITE or min(fractions.values()) < 0:
        raise InputError(
            f"{keywords.path}: the posfile needs sites, with concentrations above 0 and at most 1 together."
        )


def structure_of(keywords: Keywords, basis: Basis) -> Structure:
    """The basis as a structure in Å, with labels like "type1site2"."""
    labels = [f"type{site_type}site{number:g}" for site_type, number in zip(basis.types, basis.numbers, strict=True)]
    with located(keywords.path):
        return Structure(basis.cell * _length_unit(keywords), basis.positions, tuple(labels))


def _length_unit(keywords: Keywords) -> float:
    """The unit of `cell`, in Å."""
    alat = keywords.number("alat", 1)
    if alat < _LONGEST_ALAT:
        return alat * 1e10
    note(
        "UppASD", "No `alat` in metres is given, so the unit of `cell` was taken as 1 Å. No temperature depends on it."
    )
    return 1.0


def read_moments(keywords: Keywords, basis: Basis, occupants: list[Occupant]) -> dict[Occupant, Moment]:
    """The moment of every occupant, or none at all if there is no momfile."""
    if not keywords.has_file("momfile", default="momfile"):
        return {}
    has_g = keywords.is_on("set_landeg")
    moments = {}
    # The direction may be left out, unless g follows it.
    for row in keywords.rows("momfile", 7 if has_g else 3, default="momfile", most=6):
        number, chemical, size = row.numbers[:3]
        g = row.numbers[6] if has_g else None
        moments[basis.find(number, chemical, row.where)] = Moment(size, direction=row.numbers[3:6], g=g)

    missing = [occupant for occupant in occupants if occupant not in moments]
    if missing:
        number = basis.numbers[missing[0].site]
        warn(f"The momfile lacks site {number:g}. As in UppASD, it has no moment and no coupling.")
    return moments | dict.fromkeys(missing, Moment(0.0, direction=[], g=None))
