"""From the sites of a CIF file to the atoms of its cell.

A file lists one atom of each set that symmetry relates, and the operations make the rest: that set is the site's orbit.
A site that some operations leave in place is on a special position, and has fewer images than there are operations.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.formats.cif_symmetry import Operations
from yuragi.models.structure import require_few_sites
from yuragi.models.supercell import match_sites

FULL_OCCUPANCY = 0.999  # three thirds may add up to this
_OVERFULL = 1.05  # an occupancy that is more than a rounded 1
_SAME_PLACE = 0.15  # Å; no two atoms are this close, but the images of a site typed as 0.33 are
_ROUNDING = 0.02  # Å; a site that is further than this from its special position may have been meant to be
_NO_MOVE = 1e-5  # Å; too small for a note
_SAME_MOMENT = 0.02  # of its largest component; a moment is given to few digits, and so is only nearly symmetric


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
        """The one with the largest share."""
        return max(self.shares, key=self.shares.__getitem__)

    @property
    def is_ordered(self) -> bool:
        return len(self.shares) == 1 and self.shares[self.element] >= FULL_OCCUPANCY

    @property
    def is_mostly_occupied(self) -> bool:
        return sum(self.shares.values()) > 0.5


def orbits_of(sites: list[Site], operations: Operations, cell: Array) -> list[Orbit]:
    """The orbits in the order of the file, each in the order of the operations. Rows on one position make one orbit.

    cell: the lattice vectors as rows, (3, 3), Å.
    """
    orbits: list[Orbit] = []
    atoms = np.zeros((0, 3))  # the fractional positions of all so far
    orbit_of_atom: list[Orbit] = []
    for site in sites:
        if site.occupancy <= 0:
            note("sites", f"{site.label} has an occupancy of {site.occupancy:g}, and was left out.")
            continue
        if orbits:
            nearest, _, distances = match_sites(cell, site.position[None], atoms)
            if distances[0] < _SAME_PLACE:
                _join(site, orbit_of_atom[nearest[0]], operations, cell)
                continue
        positions, moments = _images(site, operations, cell)
        orbit = Orbit(site, positions, moments, shares={site.element: site.occupancy})
        orbits.append(orbit)
        atoms = np.vstack([atoms, positions])
        orbit_of_atom += [orbit] * len(positions)
        with located(site.where):
            require_few_sites(len(atoms))

    for orbit in orbits:
        occupancy = sum(orbit.shares.values())
        if orbit.is_ordered and occupancy > _OVERFULL:
            warn(f"{Path(orbit.site.where).name}: {orbit.site.label} has an occupancy of {occupancy:g}, taken as 1.")
    return orbits


def _join(site: Site, orbit: Orbit, operations: Operations, cell: Array) -> None:
    """Add a row to the orbit on whose position it lies. It repeats the earlier row, or shares the site with it."""
    if site.moment.any() and not orbit.moments.any():
        positions, moments = _images(site, operations, cell)
        image_at_atom, _, _ = match_sites(cell, orbit.positions, positions)
        orbit.moments = moments[image_at_atom]
    if orbit.is_ordered and site.element == orbit.element:
        note("sites", f"{site.label} lies on an image of {orbit.site.label}, and was counted once.")
    else:
        orbit.shares[site.element] = orbit.shares.get(site.element, 0) + site.occupancy


def _images(site: Site, operations: Operations, cell: Array) -> tuple[Array, Array]:
    """The fractional positions and the Cartesian moments (μ_B) of a site's distinct images, each (image, 3)."""
    rotations = operations.rotations
    position = _on_special_position(site, operations, cell)
    images = (rotations @ position + operations.translations).round(14) % 1  # rounded, so that −1e-17 wraps to 0
    # A moment is an axial vector: m → ± det(W) W m, in the basis of the cell.
    signs = operations.time_signs * np.linalg.det(rotations)
    moments = signs[:, None] * (rotations @ (site.moment @ np.linalg.inv(cell))) @ cell

    first_at_place = _first_at_each_place(images, cell)
    disagreement = np.abs(moments - moments[first_at_place]).max()
    if disagreement > _SAME_MOMENT * np.abs(moments).max() + 1e-9:
        raise InputError(f"{site.where}: the moment of {site.label} breaks the file's own symmetry. Correct it.")
    distinct = np.unique(first_at_place)
    return images[distinct], moments[distinct]


def _on_special_position(site: Site, operations: Operations, cell: Array) -> Array:
    """The site's fractional position, (3,), moved to the mean of those of its images that nearly coincide with it."""
    steps = operations.rotations @ site.position + operations.translations - site.position  # (operation, 3)
    steps -= np.rint(steps)
    stays_in_place = np.linalg.norm(steps @ cell, axis=1) < _SAME_PLACE
    step = steps[stays_in_place].mean(axis=0)
    distance = np.linalg.norm(step @ cell)
    if distance > _ROUNDING and site.occupancy >= FULL_OCCUPANCY:
        warn(f"{Path(site.where).name}: {site.label} was moved by {distance:.2g} Å, onto the special position near it.")
    elif distance > _NO_MOVE:
        note("sites", f"{site.label} was moved by {distance:.2g} Å, onto its special position.")
    is_exact_already = np.abs(step).max() <= 1e-12
    return site.position if is_exact_already else site.position + step


def _first_at_each_place(images: Array, cell: Array) -> Array:
    """For each of the fractional positions, (image, 3), the index of the first that coincides with it, (image,)."""
    first_at_place = np.full(len(images), -1)
    for image in range(len(images)):
        if first_at_place[image] < 0:
            apart = images - images[image]
            is_here = np.linalg.norm((apart - np.rint(apart)) @ cell, axis=1) < _SAME_PLACE
            first_at_place[is_here & (first_at_place < 0)] = image
    return first_at_place
