"""Named changes to a crystal: strains, the height of a site, and dopants."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers

from yuragi._types import Array
from yuragi.errors import InputError, suggest
from yuragi.models.structure import NEIGHBOURS, POSITION_TOLERANCE, Structure, numbered
from yuragi.models.supercell import site_images


def _site(structure: Structure, name: str) -> int:
    """The one with this label, or else the first of this element."""
    if not (sites := structure.sites_named(name)):
        raise InputError(f"there is no site `{name}`. {suggest(name, structure.labels)}")
    return sites[0]


def strained(structure: Structure, strains: Array) -> Structure:
    """Longer by these fractions along x, y and z. The atoms keep their fractional positions."""
    return replace(structure, cell=structure.cell * (1 + strains))


def with_height(structure: Structure, site: str, above: str, height: float) -> Structure:
    """A site and its images move along z until it lies `height` Å above or below the nearest `above`."""
    moving, base = _site(structure, site), _site(structure, above)
    moves = np.full((len(structure.labels), 3), np.nan)
    for image, turn in zip(site_images(structure)[:, moving], structure.space_group.cartesian, strict=True):
        if np.abs(moves[image] - turn[:, 2]).max() > 1e-6:
            raise InputError(f"symmetry pins `{site}` along z. Choose a site like an apical one, or give its position.")
        moves[image] = turn[:, 2]
    moves = np.nan_to_num(moves)
    apart = structure.positions[moving] - structure.positions[base]
    images = (apart - np.rint(apart) + NEIGHBOURS) @ structure.cell
    now, rate = images[np.linalg.norm(images, axis=1).argmin(), 2], (moves[moving] - moves[base])[2]
    if min(abs(now), abs(rate)) < POSITION_TOLERANCE:
        raise InputError(f"`{site}` is level with `{above}`, or moves with it. Measure from another site.")
    step = (np.sign(now) * height - now) / rate
    return replace(structure, positions=structure.positions + step * moves @ np.linalg.inv(structure.cell))


def substituted(structure: Structure, dopants: Mapping[str, str]) -> Structure:
    """Each key names one site, which takes the given element and its name."""
    labels, elements = list(structure.labels), list(structure.elements)
    for name, element in dopants.items():
        if not atomic_numbers.get(element):
            raise InputError(f"`{element}` is not an element. {suggest(element, list(atomic_numbers)[1:])}")
        site = _site(structure, name)
        labels[site] = elements[site] = element
    renamed = numbered(labels)
    aliases = {
        name: tuple(renamed[site] for site in structure.sites_named(name) if labels[site] == structure.labels[site])
        for name in structure.aliases
        if name not in set(renamed) - set(structure.labels)  # a dopant has taken it
    }
    return replace(structure, labels=renamed, elements=tuple(elements), aliases=aliases)
