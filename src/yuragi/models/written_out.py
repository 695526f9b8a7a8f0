"""A tight-binding model from a list of hoppings, each of which may stand for all its symmetry images."""

from collections.abc import Sequence
from numbers import Number
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, suggest
from yuragi.models.arguments import as_lattice_vector, as_names
from yuragi.models.harmonics import SHELLS, is_harmonic
from yuragi.models.idealisation import warn_if_nearly_symmetric
from yuragi.models.structure import Structure, require_structure
from yuragi.models.symmetry import Operation, geometric_operations, is_orthogonal
from yuragi.models.tight_binding import Orbital, TightBinding, sum_terms, warn_of_units

_AGREEMENT = 1e-6  # eV; how well two rows must agree if one implies the other
_NO_WEIGHT = 1e-9  # the weights of an element's images are near 1, or cancel up to rounding
_DEPENDENT = 1e-7  # relative; below this singular value, rows state the same thing
_ROUNDING = 1e-13  # of the largest hopping; smaller terms are what is left of images that cancel


class Hopping(NamedTuple):
    """t = ⟨a,0|H|b,R⟩ in eV, `between` the orbitals named (a, b)."""

    R: Sequence[int]
    between: Sequence[str]
    t: complex


def split_name(text: str) -> tuple[str, tuple[str, ...]]:
    """`"O1:p"` → `("O1", ("pz", "px", "py"))`."""
    label, _, name = (part.strip() for part in text.partition(":"))
    if not label or not name:
        raise InputError(f'`{text}` is not an orbital. Write the site\'s label and a name, like "Cu:dx2-y2".')
    return label, SHELLS.get(name, (name,))


def named_orbitals(structure: Structure, names: Sequence[str]) -> tuple[Orbital, ...]:
    """Orbitals from `"label:name"`. An element stands for each of its sites, and a shell for each of its harmonics."""
    orbitals: list[Orbital] = []
    for text in as_names(names):
        label, members = split_name(text)
        sites = structure.sites_named(label)
        if not sites:
            raise InputError(f"`{text}` is on no site of the structure. {suggest(label, structure.labels)}")
        new = [Orbital(site, name) for site in sites for name in members]
        if set(new) & set(orbitals):
            raise InputError(f"`{text}` names an orbital that is already listed. Remove it, or give it another name.")
        orbitals += new
    return tuple(orbitals)


def from_hoppings(
    structure: Structure,
    orbitals: Sequence[str],
    hoppings: Sequence[Hopping],
    *,
    expand: bool = False,
    electrons: float | None = None,
) -> TightBinding:
    """The model with these hoppings and their Hermitian partners; with `expand`, their space-group images too.

    orbitals: like "Cu:dx2-y2". An element stands for each of its sites, and a shell like "O:p" for its harmonics.
    hoppings: in eV. One from an orbital to itself at R = 0 is its level.
    electrons: per cell, with both spins.

    Where an operation mixes orbitals, the result is the symmetric model of least norm that has the given values.
    """
    require_structure(structure)
    with located("orbitals"):
        listed = named_orbitals(structure, orbitals)
    n = len(listed)
    empty = TightBinding(structure, listed, np.zeros((1, 3), int), np.zeros((1, n, n)), electrons)
    if not hoppings:
        return empty
    entries = entries_of(empty, hoppings)
    operations = _expansion(structure, listed) if expand else []
    cells, terms = spread(entries, np.array([t for _, _, t in hoppings], complex), n, operations)
    model = TightBinding(structure, listed, cells, terms, electrons)
    warn_of_units(model, "hoppings")
    if expand:
        note("expand", _account_of_expansion(empty, entries, operations))
    return model


def _account_of_expansion(model: TightBinding, entries: Array, operations: Sequence[Operation]) -> str:
    """A line for each row, with the number of matrix elements that it stands for, Hermitian partners included."""
    source, images, weights = symmetry_images(entries, operations)
    elements, which = np.unique(np.column_stack([source, images]), axis=0, return_inverse=True)
    survives = sum(np.abs(np.bincount(which.ravel(), part)) for part in weights) > _NO_WEIGHT
    counts = np.bincount(elements[survives, 0], minlength=len(entries))
    lines = []
    for row, ((*cell, a, b), count) in enumerate(zip(entries.tolist(), counts, strict=True)):
        kind = "level" if a == b and not any(cell) else "hopping"
        bond = f"{model.labels[a]} to {model.labels[b]} at R = {tuple(cell)}"
        plural = "" if count == 1 else "s"
        lines.append(f"hoppings[{row}], {bond}, became {count} {kind}{plural}.")
    return "\n".join(lines)


def entries_of(model: TightBinding, hoppings: Sequence[Hopping]) -> Array:
    """Rows (R, a, b) of the hoppings, with the orbitals by their index."""
    entries = np.zeros((len(hoppings), 5), int)
    for number, (cell, between, t) in enumerate(hoppings):
        with located(f"hoppings[{number}]"):
            if isinstance(between, str) or len(between) != 2:
                raise InputError('between: name two orbitals, like ["Cu:s", "Cu:s"].')
            if not isinstance(t, Number) or not np.isfinite(complex(t)):
                raise InputError(f"t: give a finite number in eV, not {t!r}.")
            entries[number] = *as_lattice_vector(cell), *map(model.index, between)
    return entries


def _expansion(structure: Structure, orbitals: Sequence[Orbital]) -> list[Operation]:
    """The operations by which `expand` makes images: those that take the listed orbitals into each other."""
    if unknown := [name for _, name in orbitals if not is_harmonic(name)]:
        raise InputError(
            f"expand: the symmetry of the orbital `{unknown[0]}` is unknown, so its images are too. "
            "Name it as a real harmonic (s, px, dxz, dx2-y2, dz2, …), or list every hopping."
        )
    warn_if_nearly_symmetric(structure)
    return [operation for operation in geometric_operations(structure, orbitals) if is_orthogonal(operation.matrix)]


def spread(entries: Array, values: Array, size: int, operations: Sequence[Operation]) -> tuple[Array, Array]:
    """(cells, hoppings) of least norm that are Hermitian, invariant under the operations, and have these values.

    `entries` is (m, 5): the cell and the two orbitals of each value.
    """
    source, images, weights = symmetry_images(entries, operations)
    # Number the matrix elements, so that an image can be told to land on one that has a given value.
    numbers = np.unique(np.concatenate([entries, images]), axis=0, return_inverse=True)[1].ravel()
    given = numbers[: len(entries)]
    reached = numbers[len(entries) :]
    lands_on_given = np.isin(reached, given)
    distinct, place_of_entry = np.unique(given, return_inverse=True)
    landings = np.searchsorted(distinct, reached[lands_on_given]), source[lands_on_given]

    # A value and its conjugate are one unknown, so real and imaginary parts are solved apart.
    image_values = np.zeros(len(source), complex)
    for unit, wanted, part_weights in ((1, values.real, weights[0]), (1j, values.imag, weights[1])):
        if not wanted.any():
            continue
        overlap = np.zeros((len(distinct), len(entries)))
        np.add.at(overlap, landings, part_weights[lands_on_given])
        amounts = _amounts(overlap[place_of_entry], wanted, is_expanded=bool(operations))
        image_values += unit * amounts[source] * part_weights
    cells, terms = sum_terms(images[:, :3], images[:, 3], images[:, 4], image_values, size)
    return cells, np.where(np.abs(terms) > _ROUNDING * np.abs(values).max(), terms, 0)


def _amounts(overlap: Array, wanted: Array, *, is_expanded: bool) -> Array:
    """How much of each entry's images gives the `wanted` values, (m,). Values that contradict each other are refused.

    overlap: what the images of entry j add to the element of entry i, (m, m).
    """
    amounts = np.zeros(len(wanted))
    if np.abs(overlap).max() > _NO_WEIGHT:
        amounts = np.linalg.pinv(overlap, _DEPENDENT, hermitian=True) @ wanted
    misfit = np.abs(overlap @ amounts - wanted)
    if misfit.max() > _AGREEMENT:
        raise InputError(_conflict(int(misfit.argmax()), overlap, is_expanded))
    return amounts


def symmetry_images(entries: Array, operations: Sequence[Operation]) -> tuple[Array, Array, Array]:
    """The images of the entries, (m, 5), followed by their Hermitian partners.

    For each there is the number of its entry, (n,); where it lands, as a row (R, a, b), (n, 5); and the weights of its
    real and its imaginary part, (2, n).
    """
    source = np.arange(len(entries))
    images = entries
    weights = np.ones(len(entries))
    if operations:
        rotations = np.array([operation.rotation for operation in operations])
        shifts = np.array([operation.shifts for operation in operations])
        matrices = np.array([operation.matrix for operation in operations])
        products = matrices[:, :, None, entries[:, 3]] * matrices[:, None, :, entries[:, 4]]  # (g, a, b, entry)
        g, a, b, source = np.nonzero(products)
        cells = (entries[:, :3] @ rotations.swapaxes(1, 2))[g, source] + shifts[g, b] - shifts[g, a]
        images = np.column_stack([cells, a, b])
        weights = products[g, a, b, source] / len(operations)
    partners = np.column_stack([-images[:, :3], images[:, 4], images[:, 3]])
    return np.tile(source, 2), np.vstack([images, partners]), np.block([[weights, weights], [weights, -weights]])


def _conflict(row: int, overlap: Array, expanded: bool) -> str:
    related = [other for other in np.flatnonzero(np.abs(overlap[row]) > _NO_WEIGHT) if other != row]
    rule = "the symmetry of the structure" if expanded else "Hermiticity"
    if related:
        others = ", ".join(f"hoppings[{other}]" for other in related[:4])
        return f"hoppings[{row}] disagrees with {others}, which by {rule} fixes the same element. Keep one of them."
    cure = "Remove it." if expanded else "An orbital's level must be real."
    return f"hoppings[{row}] is forbidden by {rule}. {cure}"
