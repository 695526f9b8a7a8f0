"""The user's folder of UPF files."""

import hashlib
import os
import re
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.files import LARGEST_TABLE, read_text, record_inputs

WHERE = "Get PBE sets, such as SSSP or pslibrary, and name their folder in `pseudopotentials` or ESPRESSO_PSEUDO"


class Pseudopotential(NamedTuple):
    path: Path
    digest: str
    valence: float
    cutoffs: tuple[float, float]  # suggested for the wave functions and the density, in Ry; zero if none is
    is_soft: bool  # ultrasoft or PAW
    shells: frozenset[int]  # the l of its atomic functions and projectors
    has_spin_orbit: bool


class Radial(NamedTuple):
    """Functions of r, in bohr, as the file tabulates them."""

    r: Array
    dr: Array
    orbitals: dict[int, Array]  # r R(r) of the outermost shell of each l
    projectors: list[tuple[int, Array]]  # l and r β(r); none unless there is an augmentation
    charges: dict[tuple[int, int, int], Array]  # r² Q^L_ij(r) by i ≤ j and L


def default_folder() -> Path | None:
    return Path(name) if (name := os.environ.get("ESPRESSO_PSEUDO")) else None


def listing(folder: Path | None) -> dict[str, list[Path]]:
    """By the element that each file's name starts with."""
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()) if folder and folder.is_dir() else ():
        if match := re.fullmatch(r"(?i)([a-z]{1,2})([._-].*)?\.upf(\.gz|\.xz)?", path.name):
            found.setdefault(match[1].capitalize(), []).append(path)
    return found


def text_of(path: Path) -> str:
    """In plain ASCII, for the engine. Only the files that are chosen count as a job's inputs."""
    with record_inputs():
        return read_text(path, LARGEST_TABLE).encode("ascii", "replace").decode()


def _require_named_element(path: Path, head: str) -> None:
    """Files are chosen by their names, so the header must agree."""
    header = head.partition("<PP_HEADER")[2]
    stated = re.search(r'\belement\s*=\s*"\s*([A-Za-z]{1,2})\b|\n\s*([A-Za-z]{1,2})\s+Element\b', header)
    if not stated:
        return
    element = (stated[1] or stated[2]).capitalize()
    if re.split("[._-]", path.name)[0].capitalize() != element:
        raise InputError(f"{path}: by its header this file is for {element}. Rename it, or download the right one.")


def _read(path: Path) -> Pseudopotential:
    text = text_of(path)
    head, tags = text.partition("<PP_MESH")[0], " ".join(re.findall(r"<PP_(?:CHI|BETA)[^>]*", text))

    def number(name: str) -> float:
        match = re.search(rf'\b{name}\s*=\s*"\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)', head)
        return float(match[1]) if match else 0.0

    old = re.search(r"(\d+\.\d*)\s+Z valence", head)
    if not (valence := float(old[1]) if old else number("z_valence")):
        raise InputError(f"{path}: this is not a UPF file, for it states no valence. Download it again.")
    _require_named_element(path, head)
    is_soft = bool(re.search(r'is_(ultrasoft|paw)\s*=\s*"\.?[tT]|\n\s*(US|PAW) ', head))
    shells = frozenset(map(int, re.findall(r'\b(?:l|angular_momentum)\s*=\s*"\s*(\d)', tags)))
    return Pseudopotential(
        path,
        hashlib.sha256(text.encode()).hexdigest(),
        valence,
        (number("wfc_cutoff"), number("rho_cutoff")),
        is_soft,
        shells,
        bool(re.search(r'has_so\s*=\s*"\.?[tT]', head)) or "<PP_ADDINFO>" in text,
    )


@lru_cache(16)
def radial_functions(path: Path) -> Radial | None:
    """None unless the file is UPF 2, with no spin-orbit terms and any augmentation tabulated for each L."""
    text, own = text_of(path), _read(path)

    def tables(tag: str, *names: str) -> dict[tuple[int, ...], Array]:
        found = {}
        for head, body in re.findall(rf"(?i)<{tag}((?:\.\d+)*(?:\s[^>]*)?)>([^<]*)</", text):
            keys = dict(re.findall(r'(\w+)\s*=\s*"\s*(\d+)', head))
            found[tuple(int(keys[name]) for name in names)] = np.array(body.split(), float)
        return found

    if own.has_spin_orbit or not re.search(r'<UPF\s+version="2', text) or re.search(r'nqf\s*=\s*"\s*[1-9]', text):
        return None
    try:
        r, dr = tables("PP_R")[()], tables("PP_RAB")[()]
        orbitals = {ell: values for (_, ell), values in tables("PP_CHI", "index", "l").items()}
        projectors = [(ell, values) for (_, ell), values in tables("PP_BETA", "index", "angular_momentum").items()]
        charges = tables("PP_QIJL", "first_index", "second_index", "angular_momentum")
    except (KeyError, ValueError):
        return None
    if own.is_soft != bool(charges) or any(len(values) != len(r) for values in (*orbitals.values(), *charges.values())):
        return None
    return Radial(r, dr, orbitals, projectors * own.is_soft, {(i - 1, j - 1, L): Q for (i, j, L), Q in charges.items()})


def pseudopotentials(
    folder: Path | None, elements: Iterable[str], *, spin_orbit: bool = False
) -> dict[str, Pseudopotential]:
    """The folder may hold a scalar-relativistic and a fully relativistic file for each element."""
    folder = folder or default_folder()
    if folder is None or not folder.is_dir():
        raise InputError(f"pseudopotentials: {f'{folder} is no folder' if folder else 'none are given'}. {WHERE}.")
    known, chosen = listing(folder), {}
    for element in dict.fromkeys(elements):
        files = [_read(path) for path in known.get(element, [])]
        # pw.x can average the spin-orbit terms away, but only those of a norm-conserving file.
        averaged = [own for own in files if not (own.is_soft or spin_orbit)]
        if not (fit := [own for own in files if own.has_spin_orbit == spin_orbit] or averaged):
            kind = "fully relativistic " if spin_orbit else "scalar-relativistic " * bool(files)
            raise InputError(f"pseudopotentials: {folder} has no {kind}UPF file for {element}. {WHERE}.")
        if len(fit) > 1:
            names = f"{fit[0].path.name} and {fit[1].path.name}"
            raise InputError(f"pseudopotentials: {names} are both for {element}. Keep one in the folder.")
        chosen[element] = fit[0]
    return chosen
