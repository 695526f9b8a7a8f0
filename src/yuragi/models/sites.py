"""Put the functions of a Wannier model on sites, from their centres or from the names the user gives them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, suggest
from yuragi.models.structure import MARKER, NEIGHBOURS, Structure, implied_element, numbered, reduced_basis
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.models.written_out import named_orbitals, split_name

_SAME_CENTRE = 0.1  # Å
_ON_ATOM = 0.8  # a centre is on an atom if that is nearer than this fraction of the way to the next nearest


def place_orbitals(
    model: TightBinding, centres: Array, structure: Structure | None = None, same_centre: float = _SAME_CENTRE
) -> TightBinding:
    """Assign each orbital to the atom nearest its centre (fractional), or to a new site if it lies between atoms.

    An orbital centred on an atom of another cell is recounted, so that R = 0 means the same atom. Without a
    `structure`, the centres alone make the sites. Centres within `same_centre` (Å) share a new site, at their mean.
    """
    cell = model.structure.cell
    labels, elements = ([*structure.labels], [*structure.elements]) if structure else ([], [])
    positions = structure.positions if structure else np.zeros((0, 3))
    atoms, change = len(labels), reduced_basis(cell)
    sites, offsets = [], []
    for centre in centres:
        # Every nearby image of every site, in a basis where the nearest are among the first neighbours.
        cells = (np.rint((centre - positions) @ np.linalg.inv(change))[:, None] + NEIGHBOURS) @ change
        distances = np.linalg.norm((centre - positions[:, None] - cells) @ cell, axis=2)
        first, second = np.sort(distances[:atoms], axis=None)[:2] if atoms else (1, 0)
        if first < _ON_ATOM * second:
            nearest = distances[:atoms].argmin()
        elif distances[atoms:].min(initial=np.inf) < same_centre:
            nearest = distances[:atoms].size + distances[atoms:].argmin()
        else:
            nearest, cells = distances.size, np.zeros((len(positions) + 1, len(NEIGHBOURS), 3))
            positions = np.vstack([positions, centre])
            labels.append(MARKER if atoms else "A")
            elements.append(MARKER if atoms else None)
        site, image = divmod(int(nearest), len(NEIGHBOURS))
        sites.append(site)
        offsets.append(cells[site, image])
    positions = positions.copy()
    for site in range(atoms, len(positions)):
        positions[site] = (centres - offsets)[np.equal(sites, site)].mean(axis=0)
    orbitals = tuple(Orbital(site, name) for site, (_, name) in zip(sites, model.orbitals, strict=True))
    placed = replace(model, structure=Structure(cell, positions, numbered(labels), tuple(elements)), orbitals=orbitals)
    return placed.relabelled(np.rint(offsets).astype(int)) if np.any(offsets) else placed


def on_only_site(model: TightBinding, atoms: Structure | None) -> TightBinding:
    """Place orbitals of unknown position where there is no choice: on a cell's one atom, or one orbital anywhere."""
    if not (atoms and len(atoms.labels) == 1) and model.size > 1:
        return model
    structure = model.structure
    if len(structure.labels) > 1:
        structure = Structure(structure.cell, np.zeros(3), ("A",))
    return replace(model, structure=structure, orbitals=tuple(Orbital(0, name) for _, name in model.orbitals))


def name_orbitals(model: TightBinding, names: Sequence[str]) -> TightBinding:
    """Give the functions, in order, the names `"label:name"`. Sites already known must agree with the labels."""
    structure = model.structure
    pairs = [(label, name) for label, members in map(split_name, names) for name in members]
    if len(pairs) != model.size and all(structure.sites_named(label) for label, _ in pairs):
        pairs = [(structure.labels[site or 0], name) for site, name in named_orbitals(structure, names)]
    if len(pairs) != model.size:
        raise InputError(f"{len(pairs)} are named, but the Hamiltonian has {model.size}. Name each, in file order.")
    if structure.is_placeholder:
        # A name that comes again is on the next site of its kind: "C:pz", "C:pz" are C1 and C2.
        places = [(label, pairs[:a].count((label, name))) for a, (label, name) in enumerate(pairs)]
        distinct = list(dict.fromkeys(places))
        labels = numbered([label for label, _ in distinct])
        structure = Structure(structure.cell, np.zeros((len(labels), 3)), labels, is_placeholder=True)
        orbitals = [Orbital(distinct.index(place), name) for place, (_, name) in zip(places, pairs, strict=True)]
    elif (model.sites >= 0).all():
        structure = _with_new_labels(model, [label for label, _ in pairs])
        orbitals = [Orbital(int(site), name) for site, (_, name) in zip(model.sites, pairs, strict=True)]
    else:
        orbitals = []
        for label, name in pairs:  # an element with several sites takes them in turn
            if not (sites := structure.sites_named(label)):
                raise InputError(f"`{label}:{name}` is on no site of the structure. {suggest(label, structure.labels)}")
            free = [site for site in sites if Orbital(site, name) not in orbitals]
            orbitals.append(Orbital((free or sites)[0], name))
    if len(set(orbitals)) < len(orbitals):
        raise InputError("two functions on one site have the same name. Give each its own.")
    return replace(model, structure=structure, orbitals=tuple(orbitals))


def _with_new_labels(model: TightBinding, wanted: list[str]) -> Structure:
    """The structure with its sites labelled as the user calls them, if that contradicts nothing known."""
    structure = model.structure
    renamed: dict[int, str] = {}
    for number, (site, label) in enumerate(zip(model.sites, wanted, strict=True), 1):
        if site in structure.sites_named(label):
            continue
        is_atom = structure.elements[site] not in (None, MARKER)
        taken = label in structure.labels or label in [other for own, other in renamed.items() if own != site]
        other_element = is_atom and implied_element(label) not in (None, structure.elements[site])
        if taken or other_element or renamed.setdefault(site, label) != label:
            here = renamed.get(site, structure.labels[site])
            raise InputError(f"function {number} is put on `{label}`, but it is centred on `{here}`. Use that label.")
    labels = tuple(renamed.get(site, label) for site, label in enumerate(structure.labels))
    return replace(structure, labels=labels) if renamed else structure


def with_distinct_names(model: TightBinding) -> TightBinding:
    """Fall back on numbers if names taken from a file repeat on a site."""
    if len(set(model.orbitals)) == model.size:
        return model
    return replace(model, orbitals=tuple(Orbital(site, f"w{a}") for a, (site, _) in enumerate(model.orbitals, 1)))


def with_real_orbitals(model: TightBinding, tolerance: float) -> TightBinding:
    """Remove arbitrary phases from the orbitals, if that makes every hopping real. J' presumes real orbitals."""
    if np.abs(model.hoppings.imag).max() <= tolerance:
        return model
    # With t_ab = exp(i(φ_a − φ_b)) × real, Σ_R t_ab² has the phase 2(φ_a − φ_b). Follow the strongest bonds.
    squares = (model.hoppings**2).sum(axis=0)
    phases, reached = np.ones(model.size, complex), np.arange(model.size) == 0
    while not reached.all():
        a, b = np.unravel_index(np.where(reached[:, None] & ~reached, np.abs(squares), -1).argmax(), squares.shape)
        phases[b], reached[b] = phases[a] * np.exp(-0.5j * np.angle(squares[a, b])), True
    hoppings = phases.conj()[:, None] * model.hoppings * phases
    return replace(model, hoppings=hoppings) if np.abs(hoppings.imag).max() <= tolerance else model
