"""Electrostatic site potentials of a crystal of point charges, V_i = Σ_j≠i Z_j e / (4πε₀ r_ij), by Ewald's sums."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, suggest
from yuragi.models.site_names import by_breadth
from yuragi.models.structure import NEIGHBOURS, POSITION_TOLERANCE, Structure, reduced_basis, require_structure
from yuragi.numerics.limits import Cost
from yuragi.units import COULOMB

_NEUTRAL = 1e-6  # e; a smaller charge of the cell is the rounding of its typed charges

# What makes a copper that of a cuprate: its four nearest oxygens lie in a plane, and another lies on that plane's axis.
_FLAT = 0.3  # the extent of the four across the plane, over their lesser extent within it
_ON_AXIS = 0.95  # the cosine between a bond and the axis
_FARTHEST_APICAL = 3.2  # Å


class Oxygens(NamedTuple):
    """The sites whose potentials ΔV_A compares."""

    apical: list[int]
    planar: list[int]


@dataclass(frozen=True, eq=False)
class SitePotentials:
    """What `site_potentials` finds, in the order of the structure's sites."""

    charges: Array  # (site,), e
    potentials: Array  # (site,), V, from all other ions; an electron's energy there is its negative
    oxygens: Oxygens | None  # None if none were named, and the crystal is no cuprate

    @property
    def energy(self) -> float:
        """The electrostatic energy of a cell, ½ Σ Z_i V_i, in eV."""
        return float(self.charges @ self.potentials / 2)

    @property
    def delta_V_A(self) -> float | None:
        """The mean potential at the apical oxygens less that at the planar ones, in V."""
        if self.oxygens is None:
            return None
        return float(self.potentials[self.oxygens.apical].mean() - self.potentials[self.oxygens.planar].mean())


def site_potentials(
    structure: Structure, charges: Mapping[str, float], *, apical: str | None = None, planar: str | None = None
) -> SitePotentials:
    """The potential at each site of a crystal of point charges, their energy, and a cuprate's ΔV_A.

    structure: the crystal.
    charges: in e, by label or element. The cell must be neutral.
    apical, planar: the labels of the two kinds of oxygen; by default they are found around the first copper.
    """
    require_structure(structure)
    with located("charges"):
        of_each_site = site_charges(structure, charges)
    oxygens = choose_oxygens(structure, apical, planar)
    return SitePotentials(of_each_site, madelung_potentials(structure, charges), oxygens)


def site_charges(structure: Structure, charges: Mapping[str, float]) -> Array:
    """The charge of each site, from a table by label or element. A cell that is not neutral is refused."""
    values = np.full(len(structure.labels), np.nan)
    for sites, charge in by_breadth(structure, charges):
        values[sites] = charge
    if np.isnan(values).any():
        label = structure.labels[np.isnan(values).argmax()]
        raise InputError(f"the site `{label}` has no charge. Give one for its label or its element.")
    total = values.sum()
    if abs(total) > _NEUTRAL:
        raise InputError(f"the cell is charged: it holds {total:+.6g} e. Potentials need a neutral cell; adjust them.")
    return values


def madelung_cost(structure: Structure) -> Cost:
    """Ewald's two sums: over the images of every pair of sites, and over reciprocal vectors for every site."""
    count = len(structure.labels)
    cell = _compact_cell(structure)
    volume = abs(np.linalg.det(cell))
    lengths = np.linalg.norm(cell, axis=1)
    # The splitting η and the boxes that are searched are those of `numerics.ewald`.
    eta = np.sqrt(np.pi) * (count / volume**2) ** (1 / 6)
    images = np.prod(2 * np.ceil((6 / eta + lengths.sum() / 2) / lengths) + 1)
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
    cell = _compact_cell(structure)
    for site, label in enumerate(structure.labels):
        distances = np.linalg.norm(_bonds(structure, cell, site), axis=2)
        if np.count_nonzero(distances < POSITION_TOLERANCE) > 1:  # one is the site itself
            raise InputError(f"another site lies on `{label}`. Merge the two.")
    return COULOMB * ewald_potentials(cell, structure.xyz @ np.linalg.inv(cell), site_charges(structure, charges))


def _compact_cell(structure: Structure) -> Array:
    """The shortest lattice vectors, (3, 3), Å. With them, the nearest images lie in the 27 cells around a site."""
    return reduced_basis(structure.cell) @ structure.cell


def _bonds(structure: Structure, cell: Array, site: int) -> Array:
    """From a site to the nearby images of every site, (site, 27, 3), Å. The cell is the compact one."""
    apart = (structure.xyz - structure.xyz[site]) @ np.linalg.inv(cell)
    return ((apart - np.rint(apart))[:, None] + NEIGHBOURS) @ cell


def choose_oxygens(structure: Structure, apical: str | None, planar: str | None) -> Oxygens | None:
    """The sites with these labels; or, with no labels, those that `apical_and_planar` finds, which are noted."""
    if apical is not None and planar is not None:
        return Oxygens(_labelled(structure, apical, "apical"), _labelled(structure, planar, "planar"))
    if apical is not None or planar is not None:
        raise InputError("give both `apical` and `planar`, or neither.")
    oxygens = apical_and_planar(structure)
    if oxygens:
        apical = ", ".join(labels_of(structure, oxygens.apical))
        planar = ", ".join(labels_of(structure, oxygens.planar))
        note("oxygens", f"By their places around the copper, {apical} are apical and {planar} planar.")
    return oxygens


def labels_of(structure: Structure, sites: list[int]) -> list[str]:
    """Sorted, and each once."""
    return sorted({structure.labels[site] for site in sites})


def _labelled(structure: Structure, label: str, role: str) -> list[int]:
    if label not in (*structure.labels, *structure.aliases):
        raise InputError(f"{role}: no site is labelled `{label}`. {suggest(label, structure.labels)}")
    return structure.sites_named(label)


def apical_and_planar(structure: Structure) -> Oxygens | None:
    """The oxygen sites above and around the first copper that has both; None if this is no such cuprate."""
    coppers = [site for site, element in enumerate(structure.elements) if element == "Cu"]
    oxygens = [site for site, element in enumerate(structure.elements) if element == "O"]
    if not oxygens:
        return None
    cell = _compact_cell(structure)
    ends = np.repeat(oxygens, len(NEIGHBOURS))  # (bond,), the site at the end of each
    for copper in coppers:
        bonds = _bonds(structure, cell, copper)[oxygens].reshape(-1, 3)
        lengths = np.linalg.norm(bonds, axis=1)
        nearest = np.argsort(lengths)[:4]
        _, extents, axes = np.linalg.svd(bonds[nearest])  # the last axis is the normal of their plane
        is_apical = (np.abs(bonds @ axes[2]) > _ON_AXIS * lengths) & (lengths < _FARTHEST_APICAL)
        if extents[2] < _FLAT * extents[1] and is_apical.any():
            return Oxygens(apical=ends[is_apical].tolist(), planar=ends[nearest].tolist())
    return None
