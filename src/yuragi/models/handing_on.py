"""Electrons as one step hands them to the next.

A model does not know whether it was typed or came from Wannier functions, so a later step cannot tell noise from a
small anisotropy that is meant. The step that does know therefore averages the noise away.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from yuragi.errors import InputError, collect_warnings, warn
from yuragi.models.site_names import as_the_job_names_it, numbered_by_element
from yuragi.models.structure import MARKER, POSITION_TOLERANCE, Structure
from yuragi.models.symmetry import Symmetry
from yuragi.models.symmetry_search import EXACT
from yuragi.models.tight_binding import TightBinding


def handed_on(model: TightBinding, symmetry: Symmetry) -> TightBinding:
    """The model in a form in which `find_symmetry` finds this symmetry with its default tolerance."""
    return model if symmetry.tolerance <= EXACT else symmetry.average(model)


def warn_of_averaging(symmetry: Symmetry, *, is_handed_on: bool = False) -> None:
    """For whoever goes on with the averaged model. If that is a later step, its own tolerance would come too late."""
    if symmetry.noise > EXACT:
        where = " where the model is read" if is_handed_on else ""
        warn(
            f"Hoppings were changed by up to {1e3 * symmetry.noise:.2g} meV to make the symmetry "
            f"{symmetry.group.name} exact. If the difference is physical, lower symmetry.tolerance{where}."
        )


def warn_of_mixed_names(structure: Structure, words: Collection[str]) -> None:
    """A structure keeps the names that its step gave it. Warn if a job's words would have had its file read otherwise.

    words: every key and text of the job that takes it.
    """
    if not structure.aliases:
        return
    by_number = numbered_by_element(structure)
    with collect_warnings():  # their cure is a key that goes with the file
        goes_by_number = as_the_job_names_it(structure, by_number, words) is by_number
    for word in sorted(set(structure.aliases).intersection(words)):
        sites = structure.sites_named(word)
        if goes_by_number and by_number.sites_named(word) not in ([], sites):
            warn(
                f"The label `{word}` is that of the file behind structure.result, and stands for {len(sites)} of its "
                'atoms, though other labels here count by element. To count with all, give `labels = "numbered"` in '
                "the [structure] that reads the file."
            )


def without_markers(structure: Structure) -> Structure:
    """The crystal of a Wannier model, without the sites that were added for functions between its atoms."""
    atoms = [site for site, element in enumerate(structure.elements) if element != MARKER]
    if len(atoms) in (0, len(structure.labels)):
        return structure
    return replace(
        structure,
        positions=structure.positions[atoms],
        labels=tuple(structure.labels[site] for site in atoms),
        elements=tuple(structure.elements[site] for site in atoms),
    )


def require_same_crystal(model: TightBinding, structure: Structure) -> None:
    """Refuse a structure that is not the model's. The model may have further sites, such as bond centres."""
    if model.structure.is_placeholder:
        raise InputError(
            "the files of model.result gave no lattice, and it cannot be added later. Move this table to the job that "
            "reads them."
        )
    if not _has_sites_of(model.structure, structure):
        raise InputError(
            "this is not the structure of model.result, whose hoppings would not follow it. Remove this table, or "
            "give it the same `result`."
        )


def _has_sites_of(whole: Structure, part: Structure) -> bool:
    if np.abs(whole.cell - part.cell).max() > POSITION_TOLERANCE:
        return False
    elements = np.array(whole.elements, object)
    for position, element in zip(part.positions, part.elements, strict=True):
        apart = whole.positions - position  # (site, 3), fractional
        distances = np.linalg.norm((apart - np.rint(apart)) @ whole.cell, axis=1)
        if not ((distances < POSITION_TOLERANCE) & (elements == element)).any():
            return False
    return True
