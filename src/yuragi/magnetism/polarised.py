"""Two Hamiltonians of the same Wannier functions, one for each spin."""

from collections.abc import Collection

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from yuragi._types import Array
from yuragi.errors import InputError, suggest, warn
from yuragi.models.arguments import as_names
from yuragi.models.structure import POSITION_TOLERANCE
from yuragi.models.tight_binding import TightBinding, gather_cells

_NO_OVERLAP = 1e-8  # eV²; hoppings whose product is smaller fix no phase
_MOSTLY_ON_SITE = 0.5  # of H↑ − H↓ on the sites, which that between them may reach without a warning


def _on_common_cells(up: TightBinding, down: TightBinding) -> Array:
    """The hoppings of both, (spin, cell, orbital, orbital)."""
    cells, places = gather_cells(np.vstack([up.cells, down.cells]))
    both = np.zeros((2, len(cells), up.size, up.size), complex)
    both[0, places[: len(up.cells)]] = up.hoppings
    both[1, places[len(up.cells) :]] = down.hoppings
    return both


def matched(up: TightBinding, down: TightBinding) -> TightBinding:
    """The spin-down model in the phases of the spin-up one. Two Wannier runs each choose their own."""
    if (up.sites < 0).any():
        raise InputError(
            "the functions have no sites. Put the .win and _centres.xyz files beside them, or give `orbitals`."
        )
    if (
        up.size != down.size
        or (up.sites != down.sites).any()
        or np.abs(up.structure.cell - down.structure.cell).max() > POSITION_TOLERANCE
    ):
        raise InputError(
            "the two spins must have the same cell, and the same functions on the same sites in the same order."
        )
    phases = _relative_phases(up, down)
    return TightBinding(up.structure, up.orbitals, down.cells, phases.conj()[:, None] * down.hoppings * phases)


def _relative_phases(up: TightBinding, down: TightBinding) -> Array:
    """Of each function, (orbital,). They make Σ_R t↑_ab t↓_ab* positive along a tree of the strongest hoppings."""
    hoppings_up, hoppings_down = _on_common_cells(up, down)
    overlap = (hoppings_up * hoppings_down.conj()).sum(axis=0) * (1 - np.eye(up.size))
    strength = np.abs(overlap)
    tree = minimum_spanning_tree(-strength * (strength > _NO_OVERLAP))
    _, components = connected_components(tree, directed=False)
    _, roots = np.unique(components, return_index=True)
    phases = np.ones(up.size, complex)
    for root in roots:
        visited, parents = breadth_first_order(tree, root, directed=False)
        for child in visited[1:]:
            link = overlap[parents[child], child]
            phases[child] = phases[parents[child]] * link / abs(link)
    return phases


def sites_with_functions(model: TightBinding, names: Collection[str]) -> list[int]:
    """The sites of these elements or labels on which functions lie. A name that has none is refused."""
    sites: set[int] = set()
    for name in as_names(names):
        named = set(model.structure.sites_named(name)) & set(model.sites.tolist())
        if not named:
            known = [model.structure.labels[site] for site in model.sites]
            raise InputError(f"magnetic: no function lies on `{name}`. {suggest(name, known)}")
        sites |= named
    return sorted(sites)


def warn_of_splitting_elsewhere(up: TightBinding, down: TightBinding, sites: list[int]) -> None:
    """The force theorem turns H↑ − H↓ on each of these sites, and holds the rest fixed. The phases must be matched."""
    rows = np.isin(up.sites, sites)
    is_on_site = (up.sites[:, None] == up.sites)[rows]
    on_site = np.linalg.norm((up.on_site - down.on_site)[rows] * is_on_site)
    hoppings_up, hoppings_down = _on_common_cells(up, down)
    everywhere = np.linalg.norm((hoppings_up - hoppings_down)[:, rows])
    elsewhere = np.sqrt(abs(everywhere**2 - on_site**2))
    if elsewhere > _MOSTLY_ON_SITE * on_site:
        warn(
            f"H↑ − H↓ between sites is {elsewhere / on_site:.0%} of that on the sites, and J leaves it out. Check "
            "that both spins have the same functions in the same order, centred on the atoms."
        )
