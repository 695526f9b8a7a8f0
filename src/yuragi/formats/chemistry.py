"""Elements from the symbols and labels that files give them, and chemical formulas.

A formula is held as the amount of each element: `Ca (O H)2` is {"Ca": 1, "O": 2, "H": 2}.
"""

import re
from collections.abc import Collection, Iterable, Mapping

from ase.data import atomic_numbers

_HEAVIEST = 103  # no crystal holds a later element, and NH is no nihonium
# A term of a formula: an opening bracket; or a closing bracket or letters, with an amount if there is one.
_TERM = re.compile(r"(\()|(\)|[A-Za-z]+)(\d+\.?\d*|\.\d+)?")
_OTHER_NAMES = {"D": "H", "T": "H", "Wat": "O"}  # isotopes, and water in mineral databases


def _element(letters: str) -> str | None:
    """The element that these letters spell, in any case."""
    symbol = letters.capitalize()
    symbol = _OTHER_NAMES.get(symbol, symbol)
    return symbol if 0 < atomic_numbers.get(symbol, 0) <= _HEAVIEST else None


def possible_elements(name: str) -> list[str]:
    """What a name may stand for, the likelier first: `Fe3+` is Fe, `OW1` is O, and `BA1` is Ba or else B."""
    letters = re.match(r"[A-Za-z]+", name.strip())
    if not letters:
        return []
    readings = []
    for length in (3, 2, 1):
        element = _element(letters[0][:length])
        if element and element not in readings:
            readings.append(element)
    return readings


def element_of(name: str, among: Collection[str] = ()) -> str | None:
    """The likeliest element of a name, or None; one `among` those of a formula if it can be."""
    readings = possible_elements(name)
    for element in readings:
        if element in among:
            return element
    return readings[0] if readings else None


def parse_formula(text: str) -> dict[str, float] | None:
    """The amounts in `Ba2 Cu Hg O4.1`, `CA (O H)2` or `NaCl`; None if the text is no formula."""
    text = re.sub(r"[~\s]+", " ", text).strip()
    if _TERM.sub("", text).strip():  # something is left that is no term
        return None
    groups: list[list[tuple[str, float]]] = [[]]  # the whole, and the brackets that are open
    for opening, name, digits in _TERM.findall(text):
        amount = float(digits or 1)
        if opening:
            groups.append([])
        elif name == ")" and len(groups) > 1:
            in_brackets = groups.pop()
            groups[-1] += [(element, amount * count) for element, count in in_brackets]
        elif elements := _elements_in(name, is_spaced=" " in text):
            *leading, last = elements  # in MgCl2, the 2 belongs to the last alone
            groups[-1] += [(element, 1.0) for element in leading]
            groups[-1].append((last, amount))
        else:
            return None
    if len(groups) > 1:  # a bracket was never closed
        return None
    return total(groups[0]) or None


def _elements_in(letters: str, *, is_spaced: bool) -> list[str]:
    """The elements in a run of letters; empty if a part is no element.

    is_spaced: blanks part the elements, as in a CIF's formula. Then `CO` is cobalt, and otherwise C and O.
    """
    may_be_one = is_spaced or not letters.isupper()
    if may_be_one and (element := _element(letters)):
        return [element]
    elements = [_element(part) or "" for part in re.findall("[A-Z]?[a-z]+|[A-Z]", letters)]
    return elements if all(elements) else []


def total(amounts: Iterable[tuple[str, float]]) -> dict[str, float]:
    """The amounts summed by element, without those of which there is none."""
    sums: dict[str, float] = {}
    for element, amount in amounts:
        sums[element] = sums.get(element, 0.0) + amount
    return {element: amount for element, amount in sums.items() if amount > 0}


def formula_text(amounts: Mapping[str, float]) -> str:
    """Like "Ca H2 O2", in the order of the alphabet."""
    terms = [element if amount == 1 else f"{element}{amount:.4g}" for element, amount in sorted(amounts.items())]
    return " ".join(terms)


def mismatch(formula: Mapping[str, float], counts: Mapping[str, float]) -> float:
    """The largest share of any element that one has and the other lacks, after scaling: 0 if they agree, at most 1.

    formula: the amounts in one formula unit.
    counts: the atoms of a cell, which may hold any number of such units.
    """
    ratios = sorted(counts[element] / formula[element] for element in formula if counts.get(element))
    formula_units = ratios[len(ratios) // 2] if ratios else 1.0  # the median
    shares = []
    for element in {*formula, *counts}:
        wanted = formula_units * formula.get(element, 0)
        present = counts.get(element, 0)
        if wanted or present:
            shares.append(abs(wanted - present) / max(wanted, present))
    return max(shares)
