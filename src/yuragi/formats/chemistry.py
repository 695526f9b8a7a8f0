"""Elements from the symbols and labels that files give them, and chemical formulas."""

import re
from collections.abc import Collection, Iterable, Mapping

from ase.data import atomic_numbers

_HEAVIEST = 103  # no crystal holds a later element, and NH is no nihonium
_TERM = re.compile(r"(\()|(\)|[A-Za-z]+)(\d+\.?\d*|\.\d+)?")  # of a formula
_OTHER_NAMES = {"D": "H", "T": "H", "Wat": "O"}  # isotopes, and water in mineral databases


def _element(letters: str) -> str | None:
    name = _OTHER_NAMES.get(letters.capitalize(), letters.capitalize())
    return name if 0 < atomic_numbers.get(name, 0) <= _HEAVIEST else None


def possible_elements(name: str) -> list[str]:
    """What a name may stand for, the likelier first: `Fe3+` is Fe, `OW1` is O, and `BA1` is Ba or else B."""
    match = re.match(r"[A-Za-z]+", name.strip())
    letters = match[0] if match else ""
    readings = [element for length in (3, 2, 1) if (element := _element(letters[:length]))]
    return list(dict.fromkeys(readings))


def element_of(name: str, among: Collection[str] = ()) -> str | None:
    """The likeliest element of a name; one `among` those of a formula if it can be."""
    readings = possible_elements(name)
    return next((element for element in readings if element in among), readings[0] if readings else None)


def parse_formula(text: str) -> dict[str, float] | None:
    """The amounts in `Ba2 Cu Hg O4.1`, `CA (O H)2` or `NaCl`; None if the text is no formula."""
    text = re.sub(r"[~\s]+", " ", text).strip()
    if _TERM.sub("", text).strip():
        return None
    groups: list[list[tuple[str, float]]] = [[]]  # the whole, and the brackets that are open
    for opening, name, digits in _TERM.findall(text):
        amount = float(digits or 1)
        if opening:
            groups.append([])
        elif name == ")" and len(groups) > 1:
            inner = groups.pop()
            groups[-1] += [(element, amount * count) for element, count in inner]
        elif elements := _elements_in(name, is_spaced=" " in text):
            groups[-1] += [(element, 1.0) for element in elements[:-1]] + [(elements[-1], amount)]
        else:
            return None
    amounts = total(groups[0])
    return amounts if len(groups) == 1 and amounts else None


def _elements_in(letters: str, *, is_spaced: bool) -> list[str]:
    """Blanks part the elements of a CIF's formula, so there `CO` is cobalt. Empty if a part is no element."""
    if (is_spaced or not letters.isupper()) and (whole := _element(letters)):
        return [whole]
    elements = [_element(part) or "" for part in re.findall("[A-Z]?[a-z]+|[A-Z]", letters)]
    return elements if all(elements) else []


def total(amounts: Iterable[tuple[str, float]]) -> dict[str, float]:
    """Summed by element, without those of which there is none."""
    sums: dict[str, float] = {}
    for element, amount in amounts:
        sums[element] = sums.get(element, 0.0) + amount
    return {element: amount for element, amount in sums.items() if amount > 0}


def formula_text(amounts: Mapping[str, float]) -> str:
    return " ".join(f"{element}{'' if count == 1 else f'{count:.4g}'}" for element, count in sorted(amounts.items()))


def mismatch(formula: Mapping[str, float], counts: Mapping[str, float]) -> float:
    """The largest share of any element that one has and the other lacks, after scaling: 0 if they agree, at most 1."""
    ratios = sorted(counts[element] / formula[element] for element in formula if counts.get(element))
    scale = ratios[len(ratios) // 2] if ratios else 1.0
    amounts = [(scale * formula.get(element, 0), counts.get(element, 0)) for element in {*formula, *counts}]
    return max(abs(wanted - present) / max(wanted, present) for wanted, present in amounts if wanted or present)
