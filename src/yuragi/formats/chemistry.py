"""Elements from the symbols and labels that files give them, and chemical formulas."""

import re
from collections import Counter
from collections.abc import Collection, Mapping

from ase.data import atomic_numbers

_HEAVIEST = 103  # no crystal holds a later element, and NH is no nihonium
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
    groups: list[Counter[str]] = [Counter()]
    position = 0
    text = re.sub(r"[~\s]+", " ", text).strip()
    pattern = re.compile(r" ?(?:(\()|(\)|[A-Za-z]+)(\d+\.?\d*|\.\d+)?)")
    while position < len(text):
        if not (match := pattern.match(text, position)):
            return None
        position = match.end()
        amount = float(match[3] or 1)
        if match[1]:
            groups.append(Counter())
        elif match[2] == ")" and len(groups) > 1:
            inner = groups.pop()
            groups[-1].update({element: amount * count for element, count in inner.items()})
        else:
            # Blanks part the elements of a CIF's formula, so there a pair of capitals is one element.
            whole = _element(match[2]) if " " in text or not match[2].isupper() else None
            elements = [whole] if whole else [_element(part) for part in re.findall("[A-Z]?[a-z]+|[A-Z]", match[2])]
            if not elements or None in elements:
                return None
            groups[-1].update(elements[:-1])  # type: ignore[arg-type]
            groups[-1].update({elements[-1]: amount})  # type: ignore[arg-type]
    amounts = {element: float(count) for element, count in groups[0].items() if count > 0}
    return amounts if len(groups) == 1 and amounts else None


def formula_text(amounts: Mapping[str, float]) -> str:
    return " ".join(f"{element}{'' if count == 1 else f'{count:.4g}'}" for element, count in sorted(amounts.items()))


def mismatch(formula: Mapping[str, float], counts: Mapping[str, float]) -> float:
    """The largest share of any element that one has and the other lacks, after scaling: 0 if they agree, at most 1."""
    ratios = sorted(counts[element] / formula[element] for element in formula if counts.get(element))
    scale = ratios[len(ratios) // 2] if ratios else 1.0
    amounts = [(scale * formula.get(element, 0), counts.get(element, 0)) for element in {*formula, *counts}]
    return max(abs(wanted - present) / max(wanted, present) for wanted, present in amounts if wanted or present)
