"""From the sites of a CIF file to the atoms of its cell."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.cif_symmetry import Operations
from yuragi.models.structure import require_few_sites
from yuragi.models.supercell import match_sites

_FULL = 0.999  # three thirds may add up to this
_SAME_PLACE = 0.15  # Å; no two atoms are this close, but the images of a site typed as 0.33 are
_ROUNDING = 0.02  # Å; a site that is further than this from its special position may have been meant to be


class Site(NamedTuple):
    """A row of the file."""

    label: str
    element: str
    position: Array  # (3,), fractional
    occupancy: float
    moment: Array  # (3,), Cartesian, μ_B
    where: str  # the file and line


@dataclass
class Orbit:
    """A site's images in the cell, and all elements that the file puts on them."""

    site: Site
    positions: Array  # (image, 3), fractional
    moments: Array  # (image, 3), Cartesian, μ_B
    shares: dict[str, float]  # the occupancy by element

    @property
    def element(self) -> str:
        return max(self.shares, key=self.shares.__getitem__)

    @property
    def is_ordered(self) -> bool:
        return len(self.shares) == 1 and self.shares[self.element] >= _FULL

    @property
    def is_mostly_occupied(self) -> bool:
        return sum(self.shares.values()) > 0.5


def orbits_of(sites: list[Site], operations: Operations, cell: Array) -> list[Orbit]:
    """In the order of the file, and each in the order of the operations. Rows on one position make one orbit."""
    orbits: list[Orbit] = []
    points = np.zeros((0, 3))  # all atoms so far
    owners: list[Orbit] = []  # the orbit of each
    for site in sites:
        if site.occupancy <= 0:
            note("sites", f"{site.label} has an occupancy of {site.occupancy:g}, and was left out.")
            continue
        if owners:
            nearest, _, distances = match_sites(cell, site.position[None], points)
            if distances[0] < _SAME_PLACE:
                _join(site, owners[nearest[0]], operations, cell)
                continue
        orbit = Orbit(site, *_images(site, operations, cell), {site.element: site.occupancy})
        orbits.append(orbit)
        points = np.vstack([points, orbit.positions])
        owners += [orbit] * len(orbit.positions)
        with located(site.where):
            require_few_sites(len(owners))
    for orbit in orbits:
        if orbit.is_ordered and (total := sum(orbit.shares.values())) > 1.05:
            warn(f"{Path(orbit.site.where).name}: {orbit.site.label} has an occupancy of {total:g}, taken as 1.")
    return orbits


def _join(site: Site, orbit: Orbit, operations: Operations, cell: Array) -> None:
    """A row on an earlier one's position repeats it, or shares it."""
    if site.moment.any() and not orbit.moments.any():
        positions, moments = _images(site, operations, cell)
        orbit.moments = moments[match_sites(cell, orbit.positions, positions)[0]]
    if orbit.is_ordered and site.element == orbit.element:
        note("sites", f"{site.label} lies on an image of {orbit.site.label}, and was counted once.")
    else:
        orbit.shares[site.element] = orbit.shares.get(site.element, 0) + site.occupancy


def _images(site: Site, operations: Operations, cell: Array) -> tuple[Array, Array]:
    """Positions and moments, (image, 3). A site that several operations nearly fix is first moved to their mean."""
    rotations, translations, time_signs, _ = operations
    steps = rotations @ site.position + translations - site.position
    steps -= np.rint(steps)
    step = steps[np.linalg.norm(steps @ cell, axis=1) < _SAME_PLACE].mean(axis=0)
    position = site.position + step if np.abs(step).max() > 1e-12 else site.position
    if (distance := np.linalg.norm(step @ cell)) > _ROUNDING and site.occupancy >= _FULL:
        warn(f"{Path(site.where).name}: {site.label} was moved by {distance:.2g} Å, onto the special position near it.")
    elif distance > 1e-5:
        note("sites", f"{site.label} was moved by {distance:.2g} Å, onto its special position.")

    images = (rotations @ position + translations).round(14) % 1
    # A moment is an axial vector: m → ± det(W) W m, in the basis of the cell.
    signs = time_signs * np.linalg.det(rotations)
    moments = signs[:, None] * (rotations @ (site.moment @ np.linalg.inv(cell))) @ cell
    first_at_place = np.full(len(images), -1)
    for image in range(len(images)):
        if first_at_place[image] < 0:
            apart = images - images[image]
            is_here = np.linalg.norm((apart - np.rint(apart)) @ cell, axis=1) < _SAME_PLACE
            first_at_place[is_here & (first_at_place < 0)] = image
    if np.abs(moments - moments[first_at_place]).max() > 0.02 * np.abs(moments).max() + 1e-9:
        raise InputError(f"{site.where}: the moment of {site.label} breaks the file's own symmetry. Correct it.")
    distinct = np.unique(first_at_place)
    return images[distinct], moments[distinct]
