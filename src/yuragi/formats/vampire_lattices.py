"""The lattices that VAMPIRE builds in, for an `input` that names no .ucf file.

    create:crystal-structure = bcc
    dimensions:unit-cell-size = 2.87 !A

Every cell is orthogonal, so a hexagonal lattice has a rectangular one. Its sides and its reach are in units of
`unit-cell-size`, as VAMPIRE's code has them. `vampire_neighbours` finds the bonds.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.formats.spin_bonds import listed
from yuragi.formats.vampire_cells import UnitCell
from yuragi.formats.vampire_input import Settings
from yuragi.formats.vampire_neighbours import Lattice, neighbours_of

_DEFAULT_CELL_SIZE = 3.54  # Å; VAMPIRE's own
_POSITION_DECIMALS = 9  # so that a site which rounding puts just below 1 is wrapped to 0


class _Compound(NamedTuple):
    """A tetragonal lattice, by its distinct sites. Those of the last category have no bonds."""

    c_over_a: float
    reach: float
    space_group: int
    sites: list[tuple[float, float, float, int]]  # x, y, z and the category


def _shifted(points: Array, *shifts: tuple[float, float, float]) -> Array:
    """One copy of the fractional points, (n, 3), for each shift, wrapped into the cell."""
    return np.vstack([(points + shift) % 1 for shift in shifts])


# The sides of cells.
_CUBE = (1.0, 1.0, 1.0)
_HEXAGONAL = (1.0, 3**-0.5, 8**0.5 / 3)

# Fractional positions, (n_sites, 3).
_ORIGIN = (0.0, 0.0, 0.0)
_FCC = np.array([_ORIGIN, (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)])
_TRIANGULAR = np.array([_ORIGIN, (0.5, 0.5, 0)])
_TRIANGULAR_2X2 = _shifted(_TRIANGULAR / 2, _ORIGIN, (0.5, 0, 0), (0, 0.5, 0), (0.5, 0.5, 0))
_HONEYCOMB = np.array([(0, 3, 0), (1, 0, 0), (3, 0, 0), (4, 3, 0)]) / 6
_HONEYCOMB_B = np.array([(1, 0, 0), (2, 3, 0), (4, 3, 0), (5, 0, 0)]) / 6  # the next two layers of an ABC stack
_HONEYCOMB_C = np.array([(0, 3, 0), (2, 3, 0), (3, 0, 0), (5, 0, 0)]) / 6
_TETRAHEDRON = np.array([(1, 1, 1), (1, 3, 3), (3, 1, 3), (3, 3, 1)]) / 8

_SPINEL_TETRAHEDRAL = _shifted(_FCC, _ORIGIN, (0.75, 0.75, 0.75))  # 8 sites
_SPINEL_OCTAHEDRAL = _shifted(_FCC, *(0.5 - _TETRAHEDRON))  # 16
_SPINEL_OXYGEN = _shifted(_FCC, *_TETRAHEDRON, *(0.5 + _TETRAHEDRON))  # 32
_SPINEL = np.vstack([_SPINEL_TETRAHEDRAL, _SPINEL_OCTAHEDRAL, _SPINEL_OXYGEN])
_SPINEL_CATION_CATEGORIES = [0] * 8 + [1] * 16
_LAYERED_OXYGEN_CATEGORIES = [2 if z % 0.5 < 0.25 else 3 for z in _SPINEL_OXYGEN[:, 2]]  # by turns along z

_LATTICES = {
    "sc": Lattice(_CUBE, np.zeros((1, 3)), reach=1.0),
    "bcc": Lattice(_CUBE, np.array([_ORIGIN, (0.5, 0.5, 0.5)]), reach=0.75**0.5),
    "fcc": Lattice(_CUBE, _FCC, reach=0.5**0.5),
    "hcp": Lattice(_HEXAGONAL, _shifted(_TRIANGULAR, _ORIGIN, (1 / 3, 0, 0.5)), reach=0.5**0.5),
    "bcc-110": Lattice((1.0, 2**0.5, 2**0.5), _FCC, reach=0.75**0.5),
    "fcc-111": Lattice(
        sides=(1.0, 3**-0.5, 0.5**0.5),
        positions=_shifted(_TRIANGULAR_2X2, _ORIGIN, (1 / 3, 0, 1 / 3), (2 / 3, 0, 2 / 3)),
        reach=12**-0.5,
    ),
    "rocksalt": Lattice(_CUBE, _shifted(_FCC, _ORIGIN, (0.5, 0, 0)), reach=0.5, categories=[0] * 4 + [1] * 4),
    "heusler": Lattice(
        sides=_CUBE,
        positions=_shifted(_FCC, _ORIGIN, (0.5, 0, 0), (0.25, 0.25, 0.25), (0.75, 0.25, 0.25)),
        reach=0.708,
        categories=[0] * 4 + [1] * 4 + [2] * 4 + [3] * 4,
    ),
    "honeycomb": Lattice((1.0, 3**-0.5, 1.0), _HONEYCOMB, reach=0.38),
    "alpha-honeycomb": Lattice(
        sides=(1.0, 3**-0.5, 1.0),
        positions=np.vstack([_HONEYCOMB, np.add(_HONEYCOMB_B, (0, 0, 0.5))]),
        reach=0.38,
        sublattices=[0, 1, 0, 1, 2, 3, 2, 3],
    ),
    "beta-honeycomb": Lattice(
        sides=(1.0, 3**-0.5, 1.5),
        positions=np.vstack([_HONEYCOMB, np.add(_HONEYCOMB_B, (0, 0, 1 / 3)), np.add(_HONEYCOMB_C, (0, 0, 2 / 3))]),
        reach=0.34,
        sublattices=[0, 1] * 6,
    ),
    # Despite its name, VAMPIRE builds a honeycomb here.
    "kagome": Lattice(_HEXAGONAL, np.array([(0, 0, 0), (2, 0, 0), (3, 3, 0), (5, 3, 0)]) / 6, reach=0.334),
    "mn2au": Lattice(
        sides=(1.0, 1.0, 3.0),
        positions=np.array([(0, 0, 0), (3, 3, 1), (0, 0, 2), (3, 3, 3), (0, 0, 4), (3, 3, 5)]) / 6,
        reach=0.75**0.5,
        sublattices=[0, 1, 2] * 2,
        unbonded=(2, 5),  # gold
    ),
    "spinel": Lattice(_CUBE, _SPINEL, reach=0.434, categories=_SPINEL_CATION_CATEGORIES + [2] * 32),
    "spinel-layered": Lattice(
        _CUBE, _SPINEL, reach=0.434, categories=_SPINEL_CATION_CATEGORIES + _LAYERED_OXYGEN_CATEGORIES
    ),
}
_COMPOUNDS = {
    "NdFeB": _Compound(  # Nd2Fe14B
        c_over_a=12.2 / 8.8,
        reach=0.4,
        space_group=136,
        sites=[
            (0.268, 0.268, 0, 0),
            (0.14, 0.86, 0, 0),
            (0.223, 0.567, 0.127, 1),
            (0.037, 0.36, 0.176, 1),
            (0.098, 0.098, 0.204, 1),
            (0.317, 0.317, 0.246, 1),
            (0.5, 0.5, 0.114, 1),
            (0, 0.5, 0, 1),
            (0.371, 0.629, 0, 2),
        ],
    ),
    "SmFeN": _Compound(  # SmFe12N
        c_over_a=4.802 / 8.566,
        reach=0.5,
        space_group=139,
        sites=[(0, 0, 0, 0), (0.3534, 0, 0, 1), (0.2753, 0.5, 0, 1), (0.25, 0.25, 0.25, 1), (0, 0, 0.5, 2)],
    ),
}


def built_in_cell(settings: Settings, path: Path) -> UnitCell:
    """The lattice that an `input` names, with every bond within its `interaction-range`.

    settings, path: of the `input`.
    """
    key = "create:crystal-structure"
    name = settings.word(key, default="sc")
    where = settings.where(key) if key in settings else str(path)
    lattice = _lattice_named(name, where)
    categories = _categories(lattice, name, settings)
    neighbours = neighbours_of(lattice, categories, settings, path)
    sizes = settings.lengths_by_axis("dimensions:unit-cell-size", _DEFAULT_CELL_SIZE)
    return UnitCell(
        cell=np.diag(sizes * lattice.sides),
        positions=lattice.positions,
        categories=categories,
        bonds=neighbours.bonds,
        matrices=neighbours.factors[:, None, None] * np.eye(3),
        shells=neighbours.shells,
        places=np.full(len(neighbours.factors), where),
    )


def _lattice_named(name: str, where: str) -> Lattice:
    if name == "kagome":
        warn(f"{where}: what VAMPIRE builds as `kagome` is a honeycomb, with three neighbours, and so it was read.")
    if name in _LATTICES:
        return _LATTICES[name]
    if name in _COMPOUNDS:
        return _lattice_of(_COMPOUNDS[name])
    known = listed([*_LATTICES, *_COMPOUNDS])
    raise InputError(f"{where}: VAMPIRE 7 has no lattice `{name}`. Give a .ucf file, or one of {known}.")


def _lattice_of(compound: _Compound) -> Lattice:
    """With all the sites that the space group makes of the distinct ones."""
    from ase.spacegroup import Spacegroup

    distinct_positions = [(x, y, z) for x, y, z, _ in compound.sites]
    distinct_categories = [category for *_, category in compound.sites]
    positions, parents = Spacegroup(compound.space_group).equivalent_sites(distinct_positions)
    categories = [distinct_categories[parent] for parent in parents]
    last_category = max(categories)
    return Lattice(
        sides=(1.0, 1.0, compound.c_over_a),
        positions=positions.round(_POSITION_DECIMALS) % 1,
        reach=compound.reach,
        categories=categories,
        unbonded=tuple(site for site, category in enumerate(categories) if category == last_category),
    )


def _categories(lattice: Lattice, name: str, settings: Settings) -> Array:
    """Of each site, (n_sites,), from 0: the lattice's own, or else its sublattices if they are asked for."""
    n_sites = len(lattice.positions)
    key = "create:crystal-sublattice-materials"
    if lattice.categories:
        return np.array(lattice.categories)
    if not settings.is_on(key):
        return np.zeros(n_sites, int)
    if name == "fcc-111":
        raise settings.entries[key].lacking("the sublattices of `fcc-111`")
    return np.array(lattice.sublattices or range(n_sites))
