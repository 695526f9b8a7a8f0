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


def by_breadth(structure: Structure, table: Mapping[str, Value]) -> list[tuple[list[int], Value]]:
    """The sites and the value of each entry of a table by element or label. Later entries are to overrule earlier ones.

    So elements come first, then a file's labels, then single atoms.
    """
    entries = []
    for name, value in table.items():
        of_species = [site for site, species in enumerate(structure.species) if species == name]
        if not (sites := of_species or structure.sites_named(name)):
            known = (*structure.species, *structure.aliases, *structure.labels)
            raise InputError(f"no site is called `{name}`. {suggest(name, known)}")
        entries.append((not of_species, -len(sites), sites, value))
    return [(sites, value) for *_, sites, value in sorted(entries, key=lambda entry: entry[:2])]


def with_file_labels(structure: Structure, file_labels: Sequence[str]) -> Structure:
    """A structure that is numbered by element, in which each of the file's labels stands for all atoms that have it.

    An element keeps its numbers unless one of them is the file's label of another site. Then its atoms are labelled
    O1, O1_2, O2, O2_2, and the numbers that the file does not use stay as second names.
    """
    taken = set(file_labels)
    rows = list(zip(structure.labels, file_labels, structure.species, strict=True))
    clashing = {element for number, label, element in rows if number in taken and number != label}
    members: dict[str, list[str]] = defaultdict(list)
    second_names: dict[str, tuple[str, ...]] = {}
    labels = []
    for number, label, element in rows:
        name = number
        if element in clashing:
            name = label
            copy = len(members[label])
            while copy and (name in taken or name in structure.labels):
                copy += 1
                name = f"{label}_{copy}"
            taken.add(name)
            second_names[number] = (name,)
        members[label].append(name)
        labels.append(name)
    # A label that is just an element, as in a file with both O and O1, goes on meaning the whole element.
    aliases = second_names | {label: tuple(own) for label, own in members.items() if label not in structure.species}
    return replace(structure, labels=tuple(labels), aliases=aliases)


def numbered_by_element(structure: Structure) -> Structure:
    """With the labels O1, O2, … in the order of the atoms, whatever the file called them."""
    return replace(structure, labels=numbered(structure.species), aliases={})


def as_the_job_names_it(by_file: Structure, by_number: Structure, words: Collection[str]) -> Structure:
    """The file's labels, unless the job's words show that it goes by the numbers. Warns of a word that could be either.

    by_file, by_number: one structure under the two namings.
    words: every key and text of the job.
    """
    numbers = sorted(set(by_number.labels).intersection(words).difference(by_number.species))
    unlike = [word for word in numbers if by_file.sites_named(word) not in ([], by_number.sites_named(word))]
    file_labels = {name for name, members in by_file.aliases.items() if name in members or name not in numbers}
    only_numbers = [word for word in numbers if word not in file_labels and word not in unlike]
    only_in_file = {*file_labels, *by_file.labels}.intersection(words).difference(numbers, by_number.species)
    goes_by_number = bool(only_numbers) and not only_in_file
    for word in unlike:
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


def warn_of_lookalikes(structure: Structure, words: Collection[str]) -> None:
    """Warn of a job's O2 that counts the oxygens, where the file has O(2), O_2 or o2 for other atoms."""
    for file_label in structure.aliases:
        word = re.sub(r"[()_ -]", "", file_label).capitalize()
        if word == file_label or word not in words or word in structure.species:
            continue
        if structure.sites_named(word) not in ([], structure.sites_named(file_label)):
            warn(
                f"The label `{word}` was taken as the {_atoms(structure, word)}. The file's `{file_label}` is the "
                f"{_atoms(structure, file_label)}. Write `{file_label}` if that is meant, and otherwise "
                '`labels = "numbered"` in [structure].'
            )


def warn_of_other_keys(chosen: Structure, by_number: Structure) -> None:
    """For a result that is keyed by label, and whose reader may expect the numbers."""
    if moved := [new for new, old in zip(chosen.labels, by_number.labels, strict=True) if new != old]:
        warn(f"The results name sites by the file's labels, like `{moved[0]}`, and do not count by element. {_CURE}")


def note_labels(structure: Structure) -> None:
    """Say which atoms each of the file's labels stands for, where that is more or other than the label says."""
    groups = [
        f"{name} = {', '.join(members[:6])}{', …' if len(members) > 6 else ''}"
        for name, members in structure.aliases.items()
        if members != (name,)
    ]
    if groups:
        note("labels", "; ".join(groups[:12]) + ("; …" if len(groups) > 12 else ""))


def _atoms(structure: Structure, name: str) -> str:
    first, *others = structure.sites_named(name)
    place = ", ".join(f"{x:.4g}" for x in structure.positions[first].round(6) + 0)
    images = " and its images" if others else " alone"
    return f"atom at ({place}){images}"
