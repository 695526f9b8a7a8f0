"""Spin configurations as a user gives them, and as a fit needs them: with one sign or vector for every site."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, suggest, warn
from yuragi.models.arguments import as_names
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell, as_supercell

SMALLEST_MOMENT = 0.3  # μB; smaller ones count as induced
_INDUCED_SHARE = 0.15  # so do those of a species that stay below this share of the largest moment of all
_NOTABLE_MOMENT = 0.1  # μB; leaving out an induced moment above this is warned of
_RIGID_SHARE = 0.8  # of its largest moment; a species whose moments fall below it is no rigid spin
_QUENCHED_SHARE = 0.1  # of the same; a site below it has no spin


class Configuration(NamedTuple):
    """A crystal with a sign or a vector on each site, and its total energy in eV.

    spins: (site,) or (site, 3), of any length, and zero where there is no moment. If the fit is told which species are
        `magnetic`, the other sites may be left out.
    energy: of the whole cell, or of the whole supercell.
    supercell: three counts or three rows. The spins are then those of its sites, in the order of `Supercell.repeat`.
    has_computed_moments: the spins are moments in μB from a calculation, of which the induced ones are to be left out.
    """

    name: str
    structure: Structure
    spins: Array
    energy: float = 0.0
    supercell: Supercell | Array | Sequence[int] | Sequence[Sequence[int]] | None = None
    has_computed_moments: bool = False

    @property
    def directions(self) -> Array:
        """Unit vectors, (site, 3), and zero where there is no moment. Signs point along z."""
        spins = np.asarray(self.spins, float)
        vectors = np.outer(spins, [0, 0, 1]) if spins.ndim == 1 else spins
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)


def magnetic_names(structure: Structure, magnetic: Collection[str]) -> list[str]:
    """For each site, the file's label by which `magnetic` names it, or else its species."""
    names = list(structure.species)
    for name in magnetic:
        if name in structure.aliases:
            for site in structure.sites_named(name):
                names[site] = name
    return names


def checked_magnetic(structure: Structure, magnetic: Collection[str] | None) -> list[str]:
    """The species or labels that carry a spin. They need not be named in a crystal of one species."""
    if magnetic is None:
        if len(set(structure.species)) > 1:
            raise InputError(f'magnetic: name the species that carry a spin, like ["{structure.species[0]}"].')
        return [structure.species[0]]
    magnetic = as_names(magnetic)
    known = {*structure.species, *structure.aliases}
    if unknown := set(magnetic) - known:
        raise InputError(f"magnetic: there is no `{min(unknown)}`. {suggest(min(unknown), sorted(known))}")
    return list(magnetic)


def completed(
    configurations: Sequence[Configuration], magnetic: Collection[str] | None, places: Sequence[str] | None = None
) -> list[Configuration]:
    """The same, with each supercell as a structure, a spin or zero on every site, and no induced moments.

    magnetic: the species, or labels of a file, that carry a spin; by default, whichever were given one.
    places: what a refusal calls each configuration; by default its name.
    """
    if not configurations:
        raise InputError("there are no configurations. Give one more than there are couplings to fit.")
    magnetic = None if magnetic is None else as_names(magnetic)
    places = places or [configuration.name for configuration in configurations]
    supercells: dict[tuple[Structure, bytes], Structure] = {}  # a structure that is shared is placed only once
    complete = []
    for place, configuration in zip(places, configurations, strict=True):
        with located(place):
            structure = _whole_cell(configuration, supercells)
            spins = _for_all_sites(np.array(configuration.spins, float), structure, magnetic)
        complete.append(Configuration(configuration.name, structure, spins, configuration.energy))
    _require_known(magnetic or (), [configuration.structure for configuration in complete])

    computed = [i for i, configuration in enumerate(configurations) if configuration.has_computed_moments]
    for i, cleaned in zip(computed, _without_induced([complete[i] for i in computed], magnetic), strict=True):
        complete[i] = cleaned
    return complete


def _whole_cell(configuration: Configuration, made: dict[tuple[Structure, bytes], Structure]) -> Structure:
    """Its structure, repeated if it has a supercell. `made` keeps those that were repeated before."""
    given = configuration.supercell
    if given is None:
        return configuration.structure
    supercell = as_supercell(given)
    key = (configuration.structure, supercell.matrix.tobytes())
    if key not in made:
        made[key] = supercell.repeat(configuration.structure)
    return made[key]


def _for_all_sites(spins: Array, structure: Structure, magnetic: Collection[str] | None) -> Array:
    """With `magnetic`, the list may leave out the other sites, and their spins are zero in any case."""
    if spins.ndim == 0 or spins.shape[1:] not in ((), (3,)) or not np.isfinite(spins).all():
        raise InputError("the spins must be a list with 1, −1 or 0 for each site, or with a vector for each.")
    is_carrier = np.isin(magnetic_names(structure, magnetic or ()), list(magnetic or structure.species))
    sites = len(is_carrier)
    if len(spins) not in (sites, is_carrier.sum()):
        raise InputError(
            f"{len(spins)} spins do not fit {sites} sites. Give one for each site, with 0 where there is no "
            "moment; or one for each site of the species named by `magnetic`."
        )
    on_all_sites = np.zeros((sites, *spins.shape[1:]))
    on_all_sites[is_carrier] = spins[is_carrier] if len(spins) == sites else spins
    return on_all_sites


def _require_known(magnetic: Collection[str], structures: Sequence[Structure]) -> None:
    """A dopant need be in only one structure, but a file's label must be known to all."""
    known = {name for structure in structures for name in structure.species}
    known |= set.intersection(*(set(structure.aliases) for structure in structures))
    for name in magnetic:
        if name not in known:
            raise InputError(f"magnetic: there is no species `{name}`. {suggest(name, sorted(known))}")


def _without_induced(configurations: list[Configuration], magnetic: Collection[str] | None) -> list[Configuration]:
    """Computed moments are never quite zero, and a spin model holds only if the real ones keep their size."""
    names = [magnetic_names(configuration.structure, magnetic or ()) for configuration in configurations]
    sizes = [_sizes(configuration.spins) for configuration in configurations]
    by_name: dict[str, list[float]] = {}
    for site_names, site_sizes in zip(names, sizes, strict=True):
        for name, size in zip(site_names, site_sizes, strict=True):
            by_name.setdefault(name, []).append(size)
    largest = {name: max(moments) for name, moments in by_name.items()}
    induced = max(SMALLEST_MOMENT, _INDUCED_SHARE * max(largest.values(), default=0.0))
    carriers = list(magnetic or [name for name in largest if largest[name] > induced])
    _warn_of_moments(by_name, carriers)

    cleaned = []
    for configuration, site_names, site_sizes in zip(configurations, names, sizes, strict=True):
        quenched = [_QUENCHED_SHARE * largest[name] for name in site_names]
        has_spin = np.isin(site_names, carriers) & (site_sizes > quenched)
        cleaned.append(configuration._replace(spins=(configuration.spins.T * has_spin).T))
    return cleaned


def _sizes(moments: Array) -> Array:
    """Of signed numbers, (site,), or of vectors, (site, 3)."""
    return np.linalg.norm(moments.reshape(len(moments), -1), axis=1)


def _warn_of_moments(sizes: dict[str, list[float]], carriers: list[str]) -> None:
    """sizes: of all moments of each species, in μB."""
    for name, moments in sizes.items():
        low, high = min(moments), max(moments)
        if name in carriers and low < _RIGID_SHARE * high:
            warn(f"The moments of {name} range from {low:.2g} to {high:.2g} μB, and the fit takes them as rigid.")
        elif name not in carriers and high > _NOTABLE_MOMENT:
            warn(f"The moments of {name}, up to {high:.2g} μB, were taken as induced. To count them, use `magnetic`.")
