"""Commensurate magnetic CIF files. ASE splits the text into tags; the magnetic operations are applied here."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.files import read_text
from yuragi.models.structure import Structure, implied_element, numbered

_SAME_PLACE = 0.02  # Å; files give a third as 0.333


def read_mcif(path: Path) -> tuple[Structure, Array]:
    """The magnetic cell, and the Cartesian moment of each site, (n, 3)."""
    from ase.io.cif import parse_cif

    text = read_text(path).encode("ascii", "replace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            block = next(block for block in parse_cif(io.BytesIO(text)) if block.get_cellpar())
        # The tags were renamed over the years, with dots for underscores.
        tags = {tag.replace(".", "_"): value if isinstance(value, list) else [value] for tag, value in block.items()}
        return _expanded(tags, block.get_cell().array)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # ASE's parser fails in many ways
        reason = f"{type(error).__name__} {error}".strip()
        raise InputError(f"{path}: this is not a complete magnetic CIF file ({reason}). Copy it again.") from None


def _expanded(tags: dict[str, list[Any]], cell: Array) -> tuple[Structure, Array]:
    if any("_ssg_" in tag or "_fourier" in tag for tag in tags):
        raise InputError("incommensurate structures are not supported. Give a commensurate approximant.")
    if any(not isinstance(share, str) and share < 0.999 for share in tags.get("_atom_site_occupancy", [])):
        raise InputError("some sites are only partly occupied. Give an ordered structure.")
    operations, centrings = (
        [_operation(text) for text in tags.get(f"_space_group_symop_magn_{name}_xyz", fallback)]
        for name, fallback in (("operation", []), ("centering", ["x,y,z,+1"]))
    )
    if not operations:
        raise InputError("the file lists no magnetic symmetry operations. Export it with them.")
    # Moments are given along the unit vectors of the axes.
    components = np.array([tags[f"_atom_site_moment_crystalaxis_{axis}"] for axis in "xyz"], float).T
    given = dict(zip(tags["_atom_site_moment_label"], components / np.linalg.norm(cell, axis=1), strict=True))
    points = np.array([tags[f"_atom_site_fract_{axis}"] for axis in "xyz"], float).T
    labels = tags["_atom_site_label"]
    names, positions, moments = [], np.zeros((0, 3)), []
    for label, symbol, point in zip(labels, tags.get("_atom_site_type_symbol", labels), points, strict=True):
        for outer, shift, first_sign in centrings:
            for inner, step, second_sign in operations:
                position, turn = (outer @ (inner @ point + step) + shift) % 1, outer @ inner
                moment = first_sign * second_sign * np.linalg.det(turn) * turn @ given.get(label, np.zeros(3)) @ cell
                apart = positions - position
                same = np.flatnonzero(np.linalg.norm((apart - np.rint(apart)) @ cell, axis=1) < _SAME_PLACE)
                if not len(same):
                    names.append(implied_element(str(symbol).capitalize()) or str(symbol))
                    positions = np.vstack([positions, position])
                    moments.append(moment)
                elif np.abs(moments[same[0]] - moment).max() > 0.02 * np.abs(moment).max() + 1e-9:
                    raise InputError(f"the moment of {label} breaks the file's own symmetry. Correct it.")
    return Structure(cell, positions, numbered(names), tuple(map(implied_element, names))), np.array(moments)


def _operation(text: str) -> tuple[Array, Array, int]:
    """`-y+3/4,x-y,z,-1` as its matrix, its translation and its sign under time reversal."""
    *parts, sign = text.lower().replace(" ", "").split(",")
    table = np.zeros((3, 4))
    for row, part in zip(table, parts, strict=True):
        for term in re.findall(r"[-+]?[^-+]+", part):
            match = re.fullmatch(r"([-+]?)([\d.]*)(?:/(\d+))?\*?([xyz]?)", term)
            if not match:
                raise InputError(f"`{text}` is not a symmetry operation. Correct it.")
            row["xyz".index(match[4]) if match[4] else 3] += float(match[1] + (match[2] or "1")) / int(match[3] or 1)
    return table[:, :3], table[:, 3], int(sign)
