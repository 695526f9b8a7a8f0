"""Put the functions of a Wannier model on sites, from their centres or from the names the user gives them.

A function that is not yet placed has the site None, which is −1 in `TightBinding.sites`. One that lies between atoms,
as on a bond, gets a site of its own, whose element is MARKER.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, suggest
from yuragi.models.structure import MARKER, NEIGHBOURS, Structure, implied_element, numbered, reduced_basis
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.models.written_out import named_orbitals, split_name

_SAME_CENTRE = 0.1  # Å; above the noise of Wannier centres, and far below any bond
_ON_ATOM = 0.8  # a centre is on an atom if that is nearer than this fraction of the way to the next nearest


class _Name(NamedTuple):
    """A user's `"label:name"` for one function."""

    label: str  # of its site
    orbital: str


def bare_lattice(cell: Array) -> Structure:
    """A cell, (3, 3), Å, with one site of no element at its origin: the lattice of a model whose atoms are unknown."""
    return Structure(cell, np.zeros(3), ("A",))


def numbered_names(count: int) -> list[str]:
    """w1, w2, …, for functions that nothing names."""
    return [f"w{number}" for number in range(1, count + 1)]


def unplaced_orbitals(names: Sequence[str]) -> tuple[Orbital, ...]:
    """Functions of these names, on no site yet."""
    return tuple(Orbital(None, name) for name in names)


def place_orbitals(
    model: TightBinding, centres: Array, structure: Structure | None = None, same_centre: float = _SAME_CENTRE
) -> TightBinding:
    """The model with each orbital on the atom nearest its centre, or on a new site if it lies between atoms.

    centres: fractional, (orbital, 3).
    structure: the atoms. Without it, the centres alone make the sites.
    same_centre: centres within this distance share a new site, at their mean, Å.

    An orbital centred on an atom of another cell is recounted, so that R = 0 means the same atom.
    """
    cell = model.structure.cell
    atoms = structure or Structure(cell, np.zeros((0, 3)), ())
    atom_count = len(atoms.labels)
    basis = reduced_basis(cell)

    positions = atoms.positions.copy()  # (site, 3): the atoms, and then the new sites
    sites = np.zeros(len(centres), int)
    offsets = np.zeros((len(centres), 3))  # the cell of the site's image on which each centre lies
    for orbital, centre in enumerate(centres):
        # Every nearby image of every site, (site, image, 3), in a basis where the nearest are among first neighbours.
        cells = (np.rint((centre - positions) @ np.linalg.inv(basis))[:, None] + NEIGHBOURS) @ basis
        distances = np.linalg.norm((centre - positions[:, None] - cells) @ cell, axis=2)  # (site, image), Å
        site = _site_at(distances, atom_count, same_centre)
        if site is None:
            sites[orbital] = len(positions)
            positions = np.vstack([positions, centre])
        else:
            sites[orbital] = site
            offsets[orbital] = cells[site, distances[site].argmin()]
    for new_site in range(atom_count, len(positions)):
        positions[new_site] = (centres - offsets)[sites == new_site].mean(axis=0)

    new_count = len(positions) - atom_count
    new_label, new_element = (MARKER, MARKER) if atom_count else ("A", None)
    labels = numbered(atoms.labels + (new_label,) * new_count)
    elements = atoms.elements + (new_element,) * new_count
    orbitals = tuple(Orbital(int(site), orbital.name) for site, orbital in zip(sites, model.orbitals, strict=True))
    placed = replace(model, structure=Structure(cell, positions, labels, elements), orbitals=orbitals)
    return placed.relabelled(np.rint(offsets).astype(int)) if offsets.any() else placed


def _site_at(distances: Array, atom_count: int, same_centre: float) -> int | None:
    """The site that a centre belongs to; None if it needs a new one.

    distances: from the centre, (site, image), Å. The first `atom_count` sites are atoms, and centres made the rest.
    """
    to_atoms = distances[:atom_count]
    if atom_count:
        nearest, next_nearest = np.sort(to_atoms, axis=None)[:2]
        if nearest < _ON_ATOM * next_nearest:
            return int(to_atoms.min(axis=1).argmin())
    to_new_sites = distances[atom_count:]
    if to_new_sites.min(initial=np.inf) < same_centre:
        return atom_count + int(to_new_sites.min(axis=1).argmin())
    return None


def on_only_site(model: TightBinding, atoms: Structure | None) -> TightBinding:
    """The model with its orbitals placed if there is no choice: on a cell's one atom, or one orbital anywhere."""
    has_one_atom = atoms is not None and len(atoms.labels) == 1
    if model.size > 1 and not has_one_atom:
        return model
    structure = model.structure
    if len(structure.labels) > 1:  # which of the atoms has the orbital is not known
        structure = bare_lattice(structure.cell)
    return replace(model, structure=structure, orbitals=tuple(Orbital(0, orbital.name) for orbital in model.orbitals))


def name_orbitals(model: TightBinding, names: Sequence[str]) -> TightBinding:
    """The model with the names `"label:name"` for its functions, in order. Known sites must agree with the labels."""
    wanted = _name_of_each_function(model, names)
    structure = model.structure
    if structure.is_placeholder:
        structure, sites = _sites_from_names(structure.cell, wanted)
    elif (model.sites >= 0).all():
        structure = _with_new_labels(model, [name.label for name in wanted])
        sites = model.sites.tolist()
    else:
        sites = _sites_by_label(structure, wanted)
    orbitals = tuple(Orbital(site, name.orbital) for site, name in zip(sites, wanted, strict=True))
    if len(set(orbitals)) < len(orbitals):
        raise InputError("two functions on one site have the same name. Give each its own.")
    return replace(model, structure=structure, orbitals=orbitals)


def _name_of_each_function(model: TightBinding, names: Sequence[str]) -> list[_Name]:
    """A shell stands for its harmonics. If that does not give the count, an element also stands for all its sites."""
    structure = model.structure
    wanted = []
    for label, harmonics in map(split_name, names):
        wanted += [_Name(label, harmonic) for harmonic in harmonics]
    if len(wanted) != model.size and all(structure.sites_named(name.label) for name in wanted):
        wanted = [_Name(structure.labels[site or 0], name) for site, name in named_orbitals(structure, names)]
    if len(wanted) != model.size:
        raise InputError(f"{len(wanted)} are named, but the Hamiltonian has {model.size}. Name each, in file order.")
    return wanted


def _sites_from_names(cell: Array, wanted: list[_Name]) -> tuple[Structure, list[int]]:
    """A placeholder with the sites that the names call for, and the site of each function.

    A name that comes again is on the next site of its kind: "C:pz", "C:pz" are on C1 and C2.
    """
    site_numbers: dict[tuple[str, int], int] = {}  # by the label, and which of its kind the site is
    sites = []
    for function, name in enumerate(wanted):
        earlier_uses = wanted[:function].count(name)
        sites.append(site_numbers.setdefault((name.label, earlier_uses), len(site_numbers)))
    labels = numbered([label for label, _ in site_numbers])
    return Structure(cell, np.zeros((len(labels), 3)), labels, is_placeholder=True), sites


def _sites_by_label(structure: Structure, wanted: list[_Name]) -> list[int]:
    """The site of each function. An element with several sites takes them in turn."""
    taken: set[Orbital] = set()
    sites = []
    for label, orbital in wanted:
        candidates = structure.sites_named(label)
        if not candidates:
            raise InputError(f"`{label}:{orbital}` is on no site of the structure. {suggest(label, structure.labels)}")
        free = [site for site in candidates if Orbital(site, orbital) not in taken]
        site = (free or candidates)[0]  # with none free, the caller refuses the repeat
        taken.add(Orbital(site, orbital))
        sites.append(site)
    return sites


def _with_new_labels(model: TightBinding, wanted: list[str]) -> Structure:
    """The structure with its sites labelled as the user calls them, if that contradicts nothing known.

    wanted: the label of each function's site.
    """
    structure = model.structure
    renamed: dict[int, str] = {}
    for function, (site, label) in enumerate(zip(model.sites, wanted, strict=True), 1):
        if site in structure.sites_named(label) or renamed.get(site) == label:
            continue
        element = structure.elements[site]
        is_taken = label in structure.labels or label in renamed.values()
        implies_another_element = element not in (None, MARKER) and implied_element(label) not in (None, element)
        if is_taken or implies_another_element or site in renamed:
            here = renamed.get(site, structure.labels[site])
            raise InputError(f"function {function} is put on `{label}`, but it is centred on `{here}`. Use that label.")
        renamed[site] = label
    labels = tuple(renamed.get(site, label) for site, label in enumerate(structure.labels))
    return replace(structure, labels=labels) if renamed else structure


def with_distinct_names(model: TightBinding) -> TightBinding:
    """The model with numbers for names, if those taken from a file repeat on a site."""
    if len(set(model.orbitals)) == model.size:
        return model
    renamed = zip(model.orbitals, numbered_names(model.size), strict=True)
    return replace(model, orbitals=tuple(Orbital(orbital.site, name) for orbital, name in renamed))


def with_real_orbitals(model: TightBinding, tolerance: float) -> TightBinding:
    """The model without arbitrary phases on its orbitals, if that makes every hopping real; else the same object.

    tolerance: the largest imaginary part that counts as zero, eV.

    J' presumes real orbitals.
    """
    if np.abs(model.hoppings.imag).max() <= tolerance:
        return model
    # With t_ab = exp(i(φ_a − φ_b)) × real, Σ_R t_ab² has the phase 2(φ_a − φ_b). Follow the strongest bonds.
    squares = (model.hoppings**2).sum(axis=0)  # (orbital, orbital)
    phases = np.ones(model.size, complex)
    is_reached = np.arange(model.size) == 0
    while not is_reached.all():
        leads_further = is_reached[:, None] & ~is_reached
        a, b = np.unravel_index(np.where(leads_further, np.abs(squares), -1).argmax(), squares.shape)
        phases[b] = phases[a] * np.exp(-0.5j * np.angle(squares[a, b]))
        is_reached[b] = True
    hoppings = phases.conj()[:, None] * model.hoppings * phases
    return replace(model, hoppings=hoppings) if np.abs(hoppings.imag).max() <= tolerance else model
