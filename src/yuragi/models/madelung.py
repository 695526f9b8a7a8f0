"""Electrostatic site potentials of a crystal of point charges."""

from collections.abc import Mapping

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.site_names import by_breadth
from yuragi.models.structure import NEIGHBOURS, Structure, reduced_basis
from yuragi.numerics.limits import Cost
from yuragi.units import COULOMB


def site_charges(structure: Structure, charges: Mapping[str, float]) -> Array:
    """The charge of each site, from a table by label or element. A cell that is not neutral is refused."""
    values = np.full(len(structure.labels), np.nan)
    for sites, charge in by_breadth(structure, charges):
        values[sites] = charge
    if np.isnan(values).any():
        label = structure.labels[np.isnan(values).argmax()]
        raise InputError(f"the site `{label}` has no charge. Give one for its label or its element.")
    if abs(total := values.sum()) > 1e-6:
        raise InputError(f"the cell is charged: it holds {total:+.6g} e. Potentials need a neutral cell; adjust them.")
    return values


def madelung_cost(structure: Structure) -> Cost:
    """Ewald's two sums: over the images of every pair of sites, and over reciprocal vectors for every site."""
    count = len(structure.labels)
    cell = reduced_basis(structure.cell) @ structure.cell
    volume, lengths = abs(np.linalg.det(cell)), np.linalg.norm(cell, axis=1)
    eta = np.sqrt(np.pi) * (count / volume**2) ** (1 / 6)
    images = np.prod(2 * np.ceil((6 / eta + lengths.sum() / 2) / lengths) + 1)  # of the boxes that are searched
    waves = np.prod(2 * np.ceil(6 * eta * lengths / np.pi) + 1)
    return Cost(
        f"structure: Ewald's sum over {count} sites in this cell",
        "Use a smaller cell, or less vacuum.",
        memory=20 * count * max(images, waves) + 100 * max(images, waves),
        seconds=count * (8e-9 * count * (images + 200) + 2e-8 * waves),
    )


def madelung_potentials(structure: Structure, charges: Mapping[str, float]) -> Array:
    """The potential at each site from all other ions, in volts. An electron's energy there is its negative."""
    from yuragi.numerics.ewald import ewald_potentials

    madelung_cost(structure).require()
    for site, label in enumerate(structure.labels):
        if np.sort(_distances(structure, site), axis=None)[1] < 1e-3:
            raise InputError(f"another site lies on `{label}`. Merge the two.")
    cell = reduced_basis(structure.cell) @ structure.cell
    return COULOMB * ewald_potentials(cell, structure.xyz @ np.linalg.inv(cell), site_charges(structure, charges))


def _bonds(structure: Structure, site: int) -> Array:
    """From a site to the nearby images of every site, (n_sites, 27, 3), Å."""
    cell = reduced_basis(structure.cell) @ structure.cell
    apart = (structure.xyz - structure.xyz[site]) @ np.linalg.inv(cell)
    return ((apart - np.rint(apart))[:, None] + NEIGHBOURS) @ cell


def _distances(structure: Structure, site: int) -> Array:
    return np.linalg.norm(_bonds(structure, site), axis=2)


def apical_and_planar(structure: Structure) -> tuple[list[int], list[int]] | None:
    """The oxygen sites above and around the first copper that has both; None if this is no such cuprate."""
    oxygens = np.array([site for site, element in enumerate(structure.elements) if element == "O"], int)
    for copper in [site for site, element in enumerate(structure.elements) if element == "Cu" and len(oxygens)]:
        bonds = _bonds(structure, copper)[oxygens].reshape(-1, 3)
        order = np.argsort(lengths := np.linalg.norm(bonds, axis=1))
        _, extent, axes = np.linalg.svd(bonds[order[:4]])
        on_axis = (np.abs(bonds @ axes[2]) > 0.95 * lengths) & (lengths < 3.2)
        if extent[2] < 0.3 * extent[1] and on_axis.any():
            return oxygens[np.flatnonzero(on_axis) // len(NEIGHBOURS)].tolist(), oxygens[
                order[:4] // len(NEIGHBOURS)
            ].tolist()
    return None
