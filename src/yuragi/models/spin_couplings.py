"""A spin model from couplings that are written out, in any usual convention."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, suggest
from yuragi.models.bonds import Bonds, bond_images, one_shell
from yuragi.models.spin_sizes import warn_of_sizes
from yuragi.models.spins import LEVI_CIVITA, Spin, SpinModel
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost

# The factor that gives our J, and what the name stands for.
CONVENTIONS = {
    "bond": (1, "H = −Σ J {0}_i·{0}_j, each bond once"),
    "twice": (2, "H = −Σ_{{i≠j}} J {0}_i·{0}_j, or −2J for each bond"),
    "plus-bond": (-1, "H = +Σ J {0}_i·{0}_j, each bond once"),
    "plus-twice": (-2, "H = +Σ_{{i≠j}} J {0}_i·{0}_j, or +2J for each bond"),
}

LONGEST_BOND = 100.0  # Å, unless the cell is longer
LAST_SHELL = 200

PerName = float | Mapping[str, float] | None


class Coupling(NamedTuple):
    """All bonds of a `shell` or `distance` between two labels or species, or the one to the second's cell `R`."""

    pair: Sequence[str]
    J: float = 0.0  # eV
    shell: int | None = None
    distance: float | None = None
    R: Sequence[int] | None = None
    D: Sequence[float] | None = None  # the term D·(e_i × e_j), with the sign and factor of J
    tensor: Sequence[Sequence[float]] | None = None  # the term e_i·T e_j, likewise


def spins_named(structure: Structure, spins: Sequence[Spin], name: str) -> list[int]:
    """Those of this species, or else the first on each site that this label stands for."""
    if of_species := [i for i, spin in enumerate(spins) if spin.species == name]:
        return of_species
    first_on_site = {spin.site: i for i, spin in reversed(list(enumerate(spins)))}
    is_label = name in structure.aliases or name in structure.labels
    if is_label and (labelled := [first_on_site[at] for at in structure.sites_named(name) if at in first_on_site]):
        return labelled
    labels = [structure.labels[spin.site] for spin in spins]
    file_labels = [alias for alias, members in structure.aliases.items() if set(members) & set(labels)]
    names = [*(spin.species for spin in spins), *file_labels, *labels]
    raise InputError(f"there is no spin `{name}`. {suggest(name, names)}")


def _one_spin(structure: Structure, spins: Sequence[Spin], name: str) -> int:
    """The end of a single bond. Of the atoms that a file's label stands for, it is the one that carries the label."""
    named = spins_named(structure, spins, name)
    labels = [structure.labels[spins[i].site] for i in named]
    if len(named) == 1:
        return named[0]
    if name in structure.aliases and name in labels:
        note("couplings", f"In a bond given by `R`, `{name}` is the one atom of that name, and not {labels[-1]}.")
        return named[labels.index(name)]
    raise InputError(
        f"`R` needs the labels of two single sites, and `{name}` stands for {len(named)}. Name one, like `{labels[0]}`."
    )


def substituted(
    structure: Structure, spins: Sequence[Spin], substitute: Mapping[str, Mapping[str, float]]
) -> list[Spin]:
    """The spins with their fractions lowered, followed by those that take their place."""
    hosts, guests = list(spins), []
    for name, shares in substitute.items():
        if min(shares.values(), default=0) < 0 or sum(shares.values()) > 1 + 1e-12 or name in shares:
            raise InputError(f"`{name}` needs fractions of other species, from 0 to 1 and at most 1 together.")
        for i in spins_named(structure, spins, name):
            site, whole = hosts[i].site, hosts[i].fraction
            guests += [Spin(site, guest, whole * share) for guest, share in shares.items()]
            hosts[i] = hosts[i]._replace(fraction=whole * max(1 - sum(shares.values()), 0.0))
    return hosts + guests


def diluted(model: SpinModel, substitute: Mapping[str, Mapping[str, float]]) -> SpinModel:
    """The model with some of its spins replaced at random by atoms that have none."""
    spins = substituted(model.structure, model.spins, substitute)
    if known := {spin.species for spin in spins[model.size :]} & {spin.species for spin in model.spins}:
        raise InputError(f"the couplings of {min(known)} on another site are not known. Write out `couplings`.")
    present = np.array([spin.fraction > 0 for spin in spins])[model.bonds.ends].all(axis=1)
    parts = model.bonds.take(present), model.exchange[present], model.tensors[present]
    return replace(
        SpinModel.of(model.structure, spins, *parts, source=model.source), field=model.field, kind=model.kind
    )


def with_values(structure: Structure, spins: Sequence[Spin], key: str, values: PerName) -> list[Spin]:
    """Set `moment` or `length` for all spins, or by name. An atom overrules a file's label, and that a species."""
    changed = list(spins)
    if isinstance(values, Mapping):
        species = {spin.species for spin in spins}
        named = {name: spins_named(structure, spins, name) for name in values}
        for name in sorted(values, key=lambda name: (name not in species, -len(named[name]))):
            for i in named[name]:
                changed[i] = changed[i]._replace(**{key: values[name]})  # type: ignore[arg-type]
    elif values is not None:
        changed = [spin._replace(**{key: values}) for spin in spins]  # type: ignore[arg-type]
    return changed


def from_couplings(
    structure: Structure,
    couplings: Sequence[Coupling],
    *,
    convention: str,
    unit_spins: bool = True,
    S: PerName = None,
    substitute: Mapping[str, Mapping[str, float]] | None = None,
    expand: bool = False,
) -> SpinModel:
    """A species with no coupling has no spin. With `expand`, a bond given by R stands for its symmetry images too."""
    if convention not in CONVENTIONS:
        raise InputError(f"convention: `{convention}` is not known. {suggest(convention, CONVENTIONS)}")
    factor, meaning = CONVENTIONS[convention]
    with located("substitute"):
        spins = [Spin(site, species) for site, species in enumerate(structure.species)]
        spins = substituted(structure, spins, substitute or {})
    with located("S"):
        spins = with_values(structure, spins, "length", S)
    if not couplings:
        raise InputError("couplings: the list is empty. Give at least one.")
    parts = []
    for number, coupling in enumerate(couplings):
        with located(f"couplings[{number}]"):
            bonds, tensors = _bonds_of(coupling, structure, spins, expand)
            present = np.array([spin.fraction > 0 for spin in spins])[bonds.ends].all(axis=1)
            bonds, tensors = bonds.take(present), tensors[present]
            scale = np.full(len(tensors), float(factor))
            if not unit_spins:
                if unknown := [spins[i].species for i in np.unique(bonds.ends) if spins[i].length is None]:
                    raise InputError(f"unit_spins = false needs the spin of {unknown[0]}. Give it as `S`.")
                scale *= np.array([spin.length or 0.0 for spin in spins])[bonds.ends].prod(axis=1)
        parts.append((*bonds, scale * coupling.J, scale[:, None, None] * tensors, np.full(len(scale), number)))
    ends, cells, exchange, tensors, rows = (np.concatenate(own) for own in zip(*parts, strict=True))
    source = f"`{convention}`: {meaning.format('e' if unit_spins else 'S')}, "
    source += "unit spins" if unit_spins else "spins of length S"
    model = SpinModel.of(
        structure, spins, Bonds(ends, cells), exchange, tensors, source=source, where=lambda i: f"couplings[{rows[i]}]"
    )
    warn_of_sizes(model)
    return model


def _require_room(structure: Structure, starts: int, ends: int, coupling: Coupling) -> None:
    """Refuse, before any search, a shell or distance that no exchange reaches, or whose sphere holds too many sites."""
    distance = coupling.distance
    if distance is None:
        if not 1 <= (coupling.shell or 0) <= LAST_SHELL:
            raise InputError(f"`shell` must be from 1 to {LAST_SHELL}. Give a farther bond by `R`.")
        return
    longest = max(LONGEST_BOND, np.linalg.norm(structure.cell, axis=1).max())
    if distance > longest:
        raise InputError(
            f"the distance {distance:g} Å is beyond the {longest:.4g} Å that a bond may span. Check its unit and its "
            "decimal point, or give the bond by `R`."
        )
    pairs = starts * ends * (2 * distance) ** 3 / abs(np.linalg.det(structure.cell))
    Cost(f"a search for bonds within {distance:g} Å", "Give the bond by `R`.", 200 * pairs, 1e-6 * pairs).require()


def _bonds_of(coupling: Coupling, structure: Structure, spins: Sequence[Spin], expand: bool) -> tuple[Bonds, Array]:
    """The bonds between spins that a row stands for, and the tensor of each."""
    if sum(key is not None for key in (coupling.shell, coupling.distance, coupling.R)) != 1:
        raise InputError("give one of `shell`, `distance` and `R`.")
    tensor = np.zeros((3, 3)) if coupling.tensor is None else np.array(coupling.tensor, float)
    tensor = tensor if coupling.D is None else tensor + LEVI_CIVITA @ coupling.D
    if coupling.R is None:
        if not np.allclose(tensor, tensor.T, rtol=0, atol=1e-12):
            raise InputError("D depends on the direction of the bond. Give one bond by `R`, and set expand = true.")
        first, second = ({spins[i].site: i for i in spins_named(structure, spins, name)} for name in coupling.pair)
        _require_room(structure, len(first), len(second), coupling)
        bonds = one_shell(structure, list(first), list(second), coupling.shell, coupling.distance)
        tensors = np.tile(tensor, (len(bonds.ends), 1, 1))
    else:
        pair = [_one_spin(structure, spins, name) for name in coupling.pair]
        first, second = ({spins[i].site: i} for i in pair)
        bonds, tensors = Bonds(np.array([[*first, *second]]), np.array([(*coupling.R, 0, 0)[:3]])), tensor[None]
        if expand:  # spins are axial vectors, but a pair of them turns like a pair of polar ones
            turns = structure.space_group.cartesian
            tensors = (turns @ tensor @ turns.swapaxes(1, 2)).round(14)
            bonds = Bonds(*(np.vstack(own) for own in zip(*bond_images(structure, bonds), strict=True)))
            first, second = (
                {spin.site: i for i, spin in enumerate(spins) if spin.species == spins[end].species} for end in pair
            )
    ends = np.array([(first.get(i, -1), second.get(j, -1)) for i, j in bonds.ends.tolist()])
    kept = ends.min(axis=1) >= 0
    return Bonds(ends, bonds.cells).take(kept), tensors[kept]
