"""The user's folder of UPF files."""

import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.files import LARGEST_TABLE, read_text, record_inputs

WHERE = "Get PBE sets, such as SSSP or pslibrary, and name their folder in `pseudopotentials` or ESPRESSO_PSEUDO"


@dataclass(frozen=True)
class Pseudopotential:
    """A UPF file as it was read, with what its header says. A later edit of the file does not reach it."""

    path: Path = field(compare=False)
    text: str = field(compare=False, repr=False)
    digest: str  # the SHA-256 of its text, which stands for it in the name of a run
    valence: float  # electrons
    cutoffs: tuple[float, float]  # suggested for the wave functions and the density, in Ry; zero if none is
    is_soft: bool  # ultrasoft or PAW
    shells: frozenset[int]  # the l of its atomic functions and projectors
    has_spin_orbit: bool


class Radial(NamedTuple):
    """Functions of r, in bohr, as the file tabulates them."""

    r: Array  # (point,)
    dr: Array  # the weight of each point in an integral
    orbitals: dict[int, Array]  # r R(r) of the outermost shell of each l
    projectors: list[tuple[int, Array]]  # l and r β(r); none unless there is an augmentation
    charges: dict[tuple[int, int, int], Array]  # r² Q^L_ij(r) by i ≤ j and L


def default_folder() -> Path | None:
    """That of ESPRESSO_PSEUDO, if it is set."""
    name = os.environ.get("ESPRESSO_PSEUDO")
    return Path(name) if name else None


def listing(folder: Path | None) -> dict[str, list[Path]]:
    """The UPF files of a folder, by the element that each one's name starts with."""
    if folder is None or not folder.is_dir():
        return {}
    paths: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if match := re.fullmatch(r"(?i)([a-z]{1,2})([._-].*)?\.upf(\.gz|\.xz)?", path.name):
            paths.setdefault(match[1].capitalize(), []).append(path)
    return paths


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


def _attribute(head: str, name: str) -> float:
    """A number in the header of UPF 2; zero if it is not there."""
    match = re.search(rf'\b{name}\s*=\s*"\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)', head)
    return float(match[1]) if match else 0.0


@lru_cache(16)  # the points of a sweep then share one copy of the text, which may have megabytes
def _parsed(path: Path, text: str) -> Pseudopotential:
    """Of UPF 2, whose header has attributes, or of UPF 1, whose header has a line for each value."""
    head = text.partition("<PP_MESH")[0]
    valence_line = re.search(r"(\d+\.\d*)\s+Z valence", head)
    valence = float(valence_line[1]) if valence_line else _attribute(head, "z_valence")
    if not valence:
        raise InputError(f"{path}: this is not a UPF file, for it states no valence. Download it again.")
    _require_named_element(path, head)
    function_tags = " ".join(re.findall(r"<PP_(?:CHI|BETA)[^>]*", text))
    return Pseudopotential(
        path,
        text,
        digest=hashlib.sha256(text.encode()).hexdigest(),
        valence=valence,
        cutoffs=(_attribute(head, "wfc_cutoff"), _attribute(head, "rho_cutoff")),
        is_soft=bool(re.search(r'is_(ultrasoft|paw)\s*=\s*"\.?[tT]|\n\s*(US|PAW) ', head)),
        shells=frozenset(map(int, re.findall(r'\b(?:l|angular_momentum)\s*=\s*"\s*(\d)', function_tags))),
        has_spin_orbit=bool(re.search(r'has_so\s*=\s*"\.?[tT]', head)) or "<PP_ADDINFO>" in text,
    )


def _tables(text: str, tag: str, *attributes: str) -> dict[tuple[int, ...], Array]:
    """The numbers inside each tag of this name, by the whole numbers that these attributes of it have."""
    tables = {}
    for opening, body in re.findall(rf"(?i)<{tag}((?:\.\d+)*(?:\s[^>]*)?)>([^<]*)</", text):
        values = dict(re.findall(r'(\w+)\s*=\s*"\s*(\d+)', opening))
        tables[tuple(int(values[name]) for name in attributes)] = np.array(body.split(), float)
    return tables


@lru_cache(16)
def radial_functions(species: Pseudopotential) -> Radial | None:
    """None unless the file is UPF 2, with no spin-orbit terms and any augmentation tabulated for each L."""
    text = species.text
    is_upf_2 = re.search(r'<UPF\s+version="2', text)
    has_series_in_core = re.search(r'nqf\s*=\s*"\s*[1-9]', text)  # in place of the table of Q(r)
    if species.has_spin_orbit or has_series_in_core or not is_upf_2:
        return None
    try:
        r = _tables(text, "PP_R")[()]
        dr = _tables(text, "PP_RAB")[()]
        chi = _tables(text, "PP_CHI", "index", "l")
        beta = _tables(text, "PP_BETA", "index", "angular_momentum")
        Q = _tables(text, "PP_QIJL", "first_index", "second_index", "angular_momentum")
    except (KeyError, ValueError):
        return None
    orbitals = {ell: values for (_, ell), values in chi.items()}  # a later shell takes the place of an earlier one
    projectors = [(ell, values) for (_, ell), values in beta.items()] if species.is_soft else []
    charges = {(i - 1, j - 1, L): values for (i, j, L), values in Q.items()}
    is_on_one_mesh = all(len(values) == len(r) for values in (*orbitals.values(), *charges.values()))
    if species.is_soft != bool(charges) or not is_on_one_mesh:
        return None
    return Radial(r, dr, orbitals, projectors, charges)


def pseudopotentials(
    folder: Path | None, elements: Iterable[str], *, spin_orbit: bool = False
) -> dict[str, Pseudopotential]:
    """The file for each element.

    folder: by default ESPRESSO_PSEUDO. It may hold a scalar-relativistic and a fully relativistic file for each.
    spin_orbit: take the fully relativistic ones.
    """
    folder = folder or default_folder()
    if folder is None:
        raise InputError(f"pseudopotentials: none are given. {WHERE}.")
    if not folder.is_dir():
        raise InputError(f"pseudopotentials: {folder} is no folder. {WHERE}.")
    paths = listing(folder)
    return {
        element: _chosen(folder, element, paths.get(element, []), spin_orbit) for element in dict.fromkeys(elements)
    }


def _chosen(folder: Path, element: str, paths: list[Path], spin_orbit: bool) -> Pseudopotential:
    """The one among an element's files that serves."""
    files = [_parsed(path, text_of(path)) for path in paths]
    fitting = [file for file in files if file.has_spin_orbit == spin_orbit]
    if not fitting and not spin_orbit:
        # pw.x can average the spin-orbit terms away, but only those of a norm-conserving file.
        fitting = [file for file in files if not file.is_soft]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        names = f"{fitting[0].path.name} and {fitting[1].path.name}"
        raise InputError(f"pseudopotentials: {names} are both for {element}. Keep one in the folder.")
    if spin_orbit:
        wanted = "fully relativistic UPF file"
    elif files:
        wanted = "scalar-relativistic UPF file"
    else:
        wanted = "UPF file"
    raise InputError(f"pseudopotentials: {folder} has no {wanted} for {element}. {WHERE}.")
