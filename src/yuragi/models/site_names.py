"""The two ways to name the atoms of a file: by the file's own labels, and numbered by element.

A CIF labels a site, which symmetry makes into several atoms. So its O2 need not be the second oxygen of the cell.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from yuragi.errors import InputError, note, suggest, warn
from yuragi.models.structure import Structure, numbered

Value = TypeVar("Value")

_CURE = 'Say which is meant with `labels = "file"` or `labels = "numbered"` in [structure].'
# A note stays short enough to be read: it lists this many labels, and this many atoms of each.
_MOST_LABELS = 12
_MOST_ATOMS = 6


def by_breadth(structure: Structure, table: Mapping[str, Value]) -> list[tuple[list[int], Value]]:
    """The sites and the value of each entry of a table by element or label. Later entries are to overrule earlier ones.

    So elements come first, then a file's labels, then single atoms.
    """
    if not isinstance(table, Mapping):
        raise InputError(f'give a table by element or label, like {{"{structure.species[0]}": …}}.')
    sites_of_name = {}
    for name in table:
        of_species = [site for site, species in enumerate(structure.species) if species == name]
        sites_of_name[name] = of_species or structure.sites_named(name)
        if not sites_of_name[name]:
            known = (*structure.species, *structure.aliases, *structure.labels)
            raise InputError(f"no site is called `{name}`. {suggest(name, known)}")
    broadest_first = sorted(table, key=lambda name: (name not in structure.species, -len(sites_of_name[name])))
    return [(sites_of_name[name], table[name]) for name in broadest_first]


def with_file_labels(structure: Structure, file_labels: Sequence[str]) -> Structure:
    """The structure in which each of the file's labels stands for all atoms that have it.

    structure: numbered by element.
    file_labels: what the file calls each atom's site.

    An element keeps its numbers unless one of them is the file's label of another site. Then its atoms are labelled
    O1, O1_2, O2, O2_2, and the numbers that the file does not use stay as second names.
    """
    in_file = set(file_labels)
    atoms = list(zip(structure.labels, file_labels, structure.species, strict=True))
    clashing = {element for by_number, file_label, element in atoms if by_number in in_file and by_number != file_label}

    taken = in_file | set(structure.labels)
    members: dict[str, list[str]] = defaultdict(list)  # the labels of the atoms that have each of the file's
    aliases: dict[str, tuple[str, ...]] = {}
    labels = []
    for by_number, file_label, element in atoms:
        label = by_number
        if element in clashing:
            label = _label_of_image(file_label, len(members[file_label]), taken)
            taken.add(label)
            aliases[by_number] = (label,)
        members[file_label].append(label)
        labels.append(label)
    for file_label, its_atoms in members.items():
        # A label that is just an element, as in a file with both O and O1, goes on meaning the whole element.
        if file_label not in structure.species:
            aliases[file_label] = tuple(its_atoms)
    return replace(structure, labels=tuple(labels), aliases=aliases)


def _label_of_image(file_label: str, earlier_images: int, taken: set[str]) -> str:
    """O1 for the first atom of the site O1, and then O1_2, O1_3, …, passing over any that is taken."""
    if not earlier_images:
        return file_label
    number = earlier_images + 1
    while f"{file_label}_{number}" in taken:
        number += 1
    return f"{file_label}_{number}"


def numbered_by_element(structure: Structure) -> Structure:
    """The structure with the labels O1, O2, … in the order of the atoms, whatever the file called them."""
    return replace(structure, labels=numbered(structure.species), aliases={})


def as_the_job_names_it(by_file: Structure, by_number: Structure, words: Collection[str]) -> Structure:
    """The file's labels, unless the job's words show that it goes by the numbers. Warns of a word that could be either.

    by_file, by_number: one structure under the two namings.
    words: every key and text of the job.
    """
    # The job's words that count by element, like O2; and of those, the ones that mean other atoms to the file.
    numbers = sorted(set(by_number.labels).intersection(words).difference(by_number.species))
    ambiguous = [word for word in numbers if _means_other_atoms(by_file, word, by_number.sites_named(word))]
    # The aliases are the file's labels, and those numbers that only stay on as second names.
    file_labels = {name for name, members in by_file.aliases.items() if name in members or name not in numbers}
    only_numbers = sorted(set(numbers).difference(file_labels, ambiguous))
    only_in_file = {*file_labels, *by_file.labels}.intersection(words).difference(numbers, by_number.species)
    goes_by_number = bool(only_numbers) and not only_in_file

    for word in ambiguous:
        in_file = f"the file's {_atoms(by_file, word)}"
        counted = f"the {_atoms(by_number, word)}"
        if goes_by_number:
            reading = (
                f"{counted}, counting by element, since the job also names `{only_numbers[0]}`, which the file lacks. "
                f"It could also be {in_file}"
            )
        else:
            reading = f"{in_file}. Counting by element, it would be {counted}"
        warn(f"The label `{word}` was taken as {reading}. {_CURE}")
    return by_number if goes_by_number else by_file


def _means_other_atoms(structure: Structure, name: str, sites: list[int]) -> bool:
    """Whether the structure knows this name, and as something else than these sites."""
    return structure.sites_named(name) not in ([], sites)


def warn_of_lookalikes(structure: Structure, words: Collection[str]) -> None:
    """Warn of a job's O2 that counts the oxygens, where the file has O(2), O_2 or o2 for other atoms."""
    for file_label in structure.aliases:
        word = re.sub(r"[()_ -]", "", file_label).capitalize()
        if word == file_label or word not in words or word in structure.species:
            continue
        if _means_other_atoms(structure, word, structure.sites_named(file_label)):
            warn(
                f"The label `{word}` was taken as the {_atoms(structure, word)}. The file's `{file_label}` is the "
                f"{_atoms(structure, file_label)}. Write `{file_label}` if that is meant, and otherwise "
                '`labels = "numbered"` in [structure].'
            )


def warn_of_other_keys(chosen: Structure, by_number: Structure) -> None:
    """Warn if a result that is keyed by the `chosen` labels differs from the numbers that its reader may expect."""
    changed = [label for label, number in zip(chosen.labels, by_number.labels, strict=True) if label != number]
    if changed:
        warn(f"The results name sites by the file's labels, like `{changed[0]}`, and do not count by element. {_CURE}")


def note_labels(structure: Structure) -> None:
    """Say which atoms each of the file's labels stands for, where that is more or other than the label says."""
    meanings = [
        f"{name} = {_shortened(members, _MOST_ATOMS, ', ')}"
        for name, members in structure.aliases.items()
        if members != (name,)
    ]
    if meanings:
        note("labels", _shortened(meanings, _MOST_LABELS, "; "))


def _shortened(texts: Sequence[str], most: int, separator: str) -> str:
    return separator.join([*texts[:most], "…"] if len(texts) > most else texts)


def _atoms(structure: Structure, name: str) -> str:
    """Like "atom at (0.5, 0, 0) and its images"."""
    sites = structure.sites_named(name)
    position = structure.positions[sites[0]].round(6) + 0  # adding zero turns −0 into 0
    place = ", ".join(f"{x:.4g}" for x in position)
    images = "and its images" if len(sites) > 1 else "alone"
    return f"atom at ({place}) {images}"
