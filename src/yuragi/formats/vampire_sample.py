"""The sample that VAMPIRE cuts from a crystal, and the material that fills each of its sites.

    in the input        dimensions:system-size-z = 2 !nm        a film: z is open, as every side is by default
                        create:periodic-boundaries = xy
    in the .mat file    material[2]:unit-cell-category = 1      the sites that this material fills
                        material[2]:minimum-height = 0.5        but only in the upper half of the sample

Each site of the unit cell has a *category*. The material that fills a site is its *host*.
"""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.spin_samples import MOST_CELLS, Sample, cut_sample, finite_directions, report_boundaries
from yuragi.formats.vampire_cells import UnitCell
from yuragi.formats.vampire_files import RunFiles
from yuragi.formats.vampire_input import Settings
from yuragi.formats.vampire_keywords import is_shape

NO_MATERIAL = -1  # the host of an empty site

_DEFAULT_SIZE = 77  # Å; VAMPIRE's own, along each side
_BULK_FROM = 16  # cells; VAMPIRE's samples are open unless they say otherwise, and one this thick stands for the bulk
_MOST_STACKED = 1000  # sites in a cell that spans layers of several materials
_NUDGE = 1e-9  # of a cell; despite rounding, it puts an atom on the sample's far face outside


class _Box(NamedTuple):
    """The simulated sample. Each array is (3,)."""

    counts: Array  # of the cells that it reaches into
    extents: Array  # its size in cells, which on an open side need not be whole
    is_open: Array


def sample_cell(
    unit_cell: UnitCell, materials: list[Settings], settings: Settings, files: RunFiles
) -> tuple[UnitCell, Array]:
    """The cell that spans the sample's thin directions and its layers, and the host of each site, (n_sites,)."""
    height_ranges = [_height_range(material) for material in materials]
    has_layers = any(heights != (0, 1) for heights in height_ranges)
    n_sites = len(unit_cell.positions)
    if files.input is None:
        if has_layers:
            raise InputError(f"{files.materials}: layers need the size of the sample. Give VAMPIRE's `input`.")
        return unit_cell, _hosts(unit_cell, materials, settings, heights=np.zeros(n_sites))

    box = _box_of(unit_cell, settings, files)
    # Layers are stacked along z, so the cell must span that side even if it is thick or periodic.
    is_spanned = finite_directions(box.counts, box.is_open, n_sites) | [False, False, has_layers]
    is_finite = is_spanned & box.is_open
    repeats = np.where(is_spanned, box.counts, 1)
    if has_layers and n_sites * np.prod(repeats, dtype=float) > _MOST_STACKED:
        raise InputError(f"{files.input}: its layers need a cell of over {_MOST_STACKED} sites. Give a thinner sample.")
    report_boundaries(str(files.input), box.counts, box.is_open, is_finite, _BULK_FROM)

    sample = cut_sample(unit_cell.plain_structure(), unit_cell.bonds, repeats, is_finite)
    stack = _as_unit_cell(sample, unit_cell)
    in_cells = sample.structure.xyz @ np.linalg.inv(unit_cell.cell) + _NUDGE  # (n_sites, 3)
    heights = in_cells[:, 2] / box.extents[2] if has_layers else np.zeros(len(in_cells))
    hosts = _hosts(stack, materials, settings, heights)
    is_inside = (in_cells < box.extents)[:, is_finite].all(axis=1)  # the last cell may be cut through
    return stack, np.where(is_inside, hosts, NO_MATERIAL)


def _height_range(material: Settings) -> tuple[float, float]:
    """From where to where a material fills the sample, as shares of its height."""
    return material.number("minimum-height", 0), material.number("maximum-height", 1)


def _box_of(unit_cell: UnitCell, settings: Settings, files: RunFiles) -> _Box:
    cell_sides = np.linalg.norm(unit_cell.cell, axis=1)  # (3,), Å
    sizes = settings.lengths_by_axis("dimensions:system-size", _DEFAULT_SIZE)
    if sizes.min() <= 0 or (sizes > MOST_CELLS * cell_sides).any():
        raise InputError(f"{files.input}: the size of the system must be three positive lengths. Correct it.")
    counts = np.ceil(sizes / cell_sides).astype(int)
    is_periodic = _periodic_sides(settings)
    extents = np.where(is_periodic, counts, sizes / cell_sides)  # a periodic side is rounded up
    return _Box(counts, extents, is_open=~is_periodic)


def _periodic_sides(settings: Settings) -> Array:
    """(3,), from keys like `periodic-boundaries-x` and from `periodic-boundaries = xy`, which alone means all."""
    key = "create:periodic-boundaries"
    axes = ""
    if key in settings:
        axes = settings.word(key) or "xyz"
    return np.array([axis in axes or f"{key}-{axis}" in settings for axis in "xyz"])


def _as_unit_cell(sample: Sample, parent: UnitCell) -> UnitCell:
    """The sample, in which each site and bond has what its parent has in the crystal's cell."""
    return parent._replace(
        cell=sample.structure.cell,
        positions=sample.structure.positions,
        categories=parent.categories[sample.parent_sites],
        bonds=sample.bonds,
        matrices=parent.matrices[sample.parent_bonds],
        shells=None if parent.shells is None else parent.shells[sample.parent_bonds],
        places=parent.places[sample.parent_bonds],
    )


def _hosts(unit_cell: UnitCell, materials: list[Settings], settings: Settings, heights: Array) -> Array:
    """The material on each site, (n_sites,), from its category and its height as a share of the sample's."""
    categories = unit_cell.categories
    claimed = [material.number("unit-cell-category", 1) - 1 for material in materials]  # the category of each, from 0
    if _selects_by_height(materials, settings):
        hosts = np.full(len(categories), NO_MATERIAL)
        for index, material in enumerate(materials):  # the last that fits takes the site
            lowest, highest = _height_range(material)
            hosts[(categories == claimed[index]) & (lowest <= heights) & (heights < highest)] = index
    else:  # the category is the material
        hosts = np.where(categories < len(materials), categories, NO_MATERIAL)
        _warn_of_unclaimed(hosts, claimed, unit_cell, settings)

    empty = set(categories) - set(categories[hosts != NO_MATERIAL])
    if empty:
        warn(f"No material fills the sites of `unit-cell-category` {min(empty) + 1}. As in VAMPIRE 7, they are empty.")
    return hosts


def _selects_by_height(materials: list[Settings], settings: Settings) -> bool:
    """Whether materials take their sites by height and category. A shape or any height turns that on too."""
    if settings.is_on("create:select-material-by-height") or any(map(is_shape, settings.entries)):
        return True
    return any(material.last("minimum-height", "maximum-height") for material in materials)


def _warn_of_unclaimed(hosts: Array, claimed: list[float], unit_cell: UnitCell, settings: Settings) -> None:
    """Warn of a category that no material names, since versions 6 and 7 treat it differently."""
    is_for_version_7 = settings.entries and not (unit_cell.is_old_form or unit_cell.is_from_tb2j)
    unclaimed = set(hosts) - {NO_MATERIAL, 0, *claimed}
    if is_for_version_7 and unclaimed:
        warn(
            f"No material has `unit-cell-category = {min(unclaimed) + 1}`. Its atoms were kept, as in VAMPIRE 6; "
            "VAMPIRE 7 leaves them out."
        )
