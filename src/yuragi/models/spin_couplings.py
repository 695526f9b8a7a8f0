"""A spin model from couplings that are written out, in any usual convention."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, suggest
from yuragi.models.arguments import as_array, as_lattice_vector, is_number
from yuragi.models.bonds import Bonds, bond_images, one_shell
from yuragi.models.spin_properties import PerName, Substitutions, spins_named, substituted, values_by_spin
from yuragi.models.spin_sizes import warn_of_sizes
from yuragi.models.spins import LEVI_CIVITA, Spin, SpinModel
from yuragi.models.structure import Structure, require_structure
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


class Coupling(NamedTuple):
    """All bonds of a `shell` or `distance` between two labels or species, or the one to the second's cell `R`.

    J: in eV, in the `convention` that `from_couplings` is given.
    shell, distance, R: one of them. Shells count from 1, and a distance is in Å.
    D, tensor: in eV; the terms D·(e_i × e_j) and e_i·T e_j, with the sign and factor of J.
    """

    pair: Sequence[str]
    J: float = 0.0
    shell: int | None = None
    distance: float | None = None
    R: Sequence[int] | None = None
    D: Sequence[float] | None = None
    tensor: Sequence[Sequence[float]] | None = None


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


def from_couplings(
    structure: Structure,
    couplings: Sequence[Coupling],
    *,
    convention: str,
    unit_spins: bool = True,
    S: PerName = None,
    substitute: Substitutions | None = None,
    expand: bool = False,
) -> SpinModel:
    """The spin model of these couplings, in our convention. A species with no coupling has no spin.

    convention: that of the couplings: "bond", "twice", "plus-bond" or "plus-twice".
    unit_spins: False if the couplings multiply spins of length S.
    S: one number, or a table by species or label. `SpinModel.with_properties` adds moments, anisotropy and a field.
    substitute: the share of sites that other species take at random, like {"Ni": {"Mn": 0.1}}.
    expand: a bond given by R stands for its symmetry images too.
    """
    require_structure(structure)
    if convention not in CONVENTIONS:
        raise InputError(f"convention: `{convention}` is not known. {suggest(convention, CONVENTIONS)}")
    factor, meaning = CONVENTIONS[convention]
    spins = _spins_of(structure, S, substitute or {})
    if not couplings:
        raise InputError("couplings: the list is empty. Give at least one.")
    is_present = np.array([spin.fraction > 0 for spin in spins])
    parts = []
    for number, coupling in enumerate(couplings):
        with located(f"couplings[{number}]"):
            bonds, tensors = _bonds_of(coupling, structure, spins, expand)
            kept = is_present[bonds.ends].all(axis=1)
            bonds = bonds.take(kept)
            scale = np.full(len(bonds.ends), float(factor))
            if not unit_spins:
                scale *= _products_of_lengths(spins, bonds)
        parts.append((*bonds, scale * coupling.J, scale[:, None, None] * tensors[kept], np.full(len(scale), number)))
    ends, cells, exchange, tensors, rows = map(np.concatenate, zip(*parts, strict=True))

    if unit_spins:
        source = f"`{convention}`: {meaning.format('e')}, unit spins"
    else:
        source = f"`{convention}`: {meaning.format('S')}, spins of length S"
    model = SpinModel.of(
        structure, spins, Bonds(ends, cells), exchange, tensors, source=source, where=lambda i: f"couplings[{rows[i]}]"
    )
    warn_of_sizes(model)
    return model


def _spins_of(structure: Structure, S: PerName, substitute: Substitutions) -> list[Spin]:
    """One for each atom and each of its substitutes, whether magnetic or not."""
    spins = [Spin(site, species) for site, species in enumerate(structure.species)]
    with located("substitute"):
        spins = substituted(structure, spins, substitute)
    with located("S"):
        lengths = values_by_spin(structure, spins, S)
    return [spin._replace(length=length) for spin, length in zip(spins, lengths, strict=True)]


def _products_of_lengths(spins: Sequence[Spin], bonds: Bonds) -> Array:
    """S_i S_j of each bond."""
    if unknown := [spins[i].species for i in np.unique(bonds.ends) if spins[i].length is None]:
        raise InputError(f"unit_spins = false needs the spin of {unknown[0]}. Give it as `S`.")
    return np.array([spin.length or 0.0 for spin in spins])[bonds.ends].prod(axis=1)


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
    if isinstance(coupling.pair, str) or len(coupling.pair) != 2:
        raise InputError('pair: name two species or labels, like ["Fe", "Fe"].')
    if not is_number(coupling.J):
        raise InputError(f"J: give a finite number in eV, not {coupling.J!r}.")
    tensor = np.zeros((3, 3))
    if coupling.tensor is not None:
        tensor += as_array("tensor", coupling.tensor, (3, 3), "three rows of three numbers in eV")
    if coupling.D is not None:
        tensor += LEVI_CIVITA @ as_array("D", coupling.D, (3,), "three Cartesian components in eV")
    if coupling.R is None:
        return _shell_of(coupling, tensor, structure, spins)

    pair = [_one_spin(structure, spins, name) for name in coupling.pair]
    cell = np.array([as_lattice_vector(coupling.R)])
    if not expand:
        return Bonds(np.array([pair]), cell), tensor[None]
    between_sites = Bonds(np.array([[spins[end].site for end in pair]]), cell)
    images = Bonds(*map(np.vstack, zip(*bond_images(structure, between_sites), strict=True)))
    # Spins are axial vectors, but a pair of them turns like a pair of polar ones.
    turns = structure.space_group.cartesian
    tensors = (turns @ tensor @ turns.swapaxes(1, 2)).round(14)
    first, second = (_by_site(structure, spins, spins[end].species) for end in pair)
    return _between_spins(images, tensors, first, second)


def _shell_of(coupling: Coupling, tensor: Array, structure: Structure, spins: Sequence[Spin]) -> tuple[Bonds, Array]:
    if not np.allclose(tensor, tensor.T, rtol=0, atol=1e-12):
        raise InputError("D depends on the direction of the bond. Give one bond by `R`, and set expand = true.")
    first, second = (_by_site(structure, spins, name) for name in coupling.pair)
    _require_room(structure, len(first), len(second), coupling)
    bonds = one_shell(structure, list(first), list(second), coupling.shell, coupling.distance)
    return _between_spins(bonds, np.tile(tensor, (len(bonds.ends), 1, 1)), first, second)


def _by_site(structure: Structure, spins: Sequence[Spin], name: str) -> dict[int, int]:
    """The number of each spin of this name, by its site."""
    return {spins[i].site: i for i in spins_named(structure, spins, name)}


def _between_spins(bonds: Bonds, tensors: Array, first: dict[int, int], second: dict[int, int]) -> tuple[Bonds, Array]:
    """Those of some bonds between sites that lead from a spin of `first` to one of `second`, and their tensors."""
    ends = np.array([(first.get(i, -1), second.get(j, -1)) for i, j in bonds.ends.tolist()])
    kept = ends.min(axis=1) >= 0
    return Bonds(ends, bonds.cells).take(kept), tensors[kept]
