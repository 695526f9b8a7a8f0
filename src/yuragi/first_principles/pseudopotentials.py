"""The user's folder of UPF files."""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from yuragi.errors import InputError

WHERE = "Get PBE sets, such as SSSP or pslibrary, and name their folder in `pseudopotentials` or ESPRESSO_PSEUDO"


class Pseudopotential(NamedTuple):
    path: Path
    digest: str
    valence: float
    cutoffs: tuple[float, float]  # suggested for the wave functions and the density, in Ry; zero if none is
    is_soft: bool  # ultrasoft or PAW
    shells: frozenset[int]  # the l of its atomic functions and projectors


def default_folder() -> Path | None:
    return Path(name) if (name := os.environ.get("ESPRESSO_PSEUDO")) else None


def listing(folder: Path | None) -> dict[str, list[Path]]:
    """By the element that each file's name starts with."""
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()) if folder and folder.is_dir() else ():
        if path.suffix.lower() == ".upf" and (match := re.match(r"([A-Za-z]{1,2})[._-]", path.name)):
            found.setdefault(match[1].capitalize(), []).append(path)
    return found


def _read(path: Path) -> Pseudopotential:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    text = content.decode("latin-1")

    def number(name: str) -> float:
        match = re.search(rf'\b{name}\s*=\s*"\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)', text)
        return float(match[1]) if match else 0.0

    old = re.search(r"(\d+\.\d*)\s+Z valence", text)
    if not (valence := float(old[1]) if old else number("z_valence")):
        raise InputError(f"{path}: this is not a UPF file, for it states no valence. Download it again.")
    is_soft = bool(re.search(r'is_(ultrasoft|paw)\s*=\s*"\.?[tT]|\n\s*(US|PAW) ', text))
    shells = frozenset(map(int, re.findall(r'\b(?:l|angular_momentum)\s*=\s*"\s*(\d)', text)))
    return Pseudopotential(
        path,
        hashlib.sha256(content).hexdigest(),
        valence,
        (number("wfc_cutoff"), number("rho_cutoff")),
        is_soft,
        shells,
    )


def pseudopotentials(folder: Path | None, elements: Iterable[str]) -> dict[str, Pseudopotential]:
    folder = folder or default_folder()
    if folder is None or not folder.is_dir():
        raise InputError(f"pseudopotentials: {f'{folder} is no folder' if folder else 'none are given'}. {WHERE}.")
    known, chosen = listing(folder), {}
    for element in dict.fromkeys(elements):
        if not (paths := known.get(element)):
            raise InputError(f"pseudopotentials: {folder} has no UPF file for {element}. {WHERE}.")
        if len(paths) > 1:
            raise InputError(
                f"pseudopotentials: {paths[0].name} and {paths[1].name} are both for {element}. Keep one in the folder."
            )
        chosen[element] = _read(paths[0])
    return chosen
