"""The files of Elk: its species in, and its faults, results and densities of states out."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.first_principles import runs
from yuragi.first_principles.engine import Densities, Run
from yuragi.first_principles.pseudopotentials import text_of
from yuragi.models.structure import Structure
from yuragi.units import BOHR, HARTREE

AVERAGED_STEPS = 15  # the last of a run, over which its energy is averaged
DENSITY_POINTS = 700  # energies of the densities of states

_MESH_LINE = 4  # of a species file, from 0. Its second number is the radius of the muffin tin, in bohr


@dataclass(frozen=True)
class Species:
    """One of Elk's species files, with the radius that it is to have."""

    path: Path = field(compare=False)
    text: str
    radius: float  # of the muffin tin, Å

    def written(self) -> str:
        """The file's text with that radius."""
        lines = self.text.split("\n")
        words = lines[_MESH_LINE].split()
        words[1] = f"{self.radius / BOHR:.6f}"
        lines[_MESH_LINE] = " ".join(words)
        return "\n".join(lines)


def species_folder() -> Path:
    """ELK_SPECIES_PATH, or where a package or a build from source keeps them."""
    root = Path(runs.require_program("elk")).resolve().parents[1]
    places = [root / "share/elk-lapw/species", root / "share/elk/species", root / "species"]
    return Path(os.environ.get("ELK_SPECIES_PATH") or next(filter(Path.is_dir, places), places[0]))


def read_species(path: Path) -> Species:
    try:
        text = text_of(path)
        return Species(path, text, BOHR * float(text.split("\n")[_MESH_LINE].split()[1]))
    except (ValueError, IndexError):
        raise InputError(f"species: {path} is missing or damaged. Name Elk's `species` folder in this key.") from None


def sites_by_element(structure: Structure) -> dict[str, list[int]]:
    """The order in which Elk counts the sites."""
    groups: dict[str, list[int]] = {}
    for site, element in enumerate(structure.species):
        groups.setdefault(element, []).append(site)
    return groups


def fault(folder: Path, must_converge: bool = True) -> str | None:
    """Elk's own words if its run failed, and else None. Its exit status is zero whatever happens."""
    text = (folder / runs.OUTPUT).read_text(errors="replace")
    failures = [r"(?s:Error\(.*)", r"Info\(checkmt\).*"]  # the second says that it has shrunk a muffin tin
    if must_converge:
        failures.append(".*failed to reach self-consistency.*")
    if match := re.search("|".join(failures), text):
        return runs.quoted(match[0])
    if "Elk code stopped" in text:
        return None
    return runs.last_words(folder / runs.OUTPUT) or "it wrote nothing"


def read_moments(folder: Path, structure: Structure) -> Array:
    """In each site's muffin tin at the last step, (site,), μB; empty if there is no spin."""
    _, heading, block = (folder / "INFO.OUT").read_text(errors="replace").rpartition("Moments :")
    if not heading:
        return np.zeros(0)
    order = np.concatenate(list(sites_by_element(structure).values()))
    moments = re.findall(r"atom +\d+ +: +(\S+)", block)[: len(order)]
    return np.array(moments, float)[np.argsort(order)]


def read_run(folder: Path, structure: Structure) -> Run:
    """With the mean energy of the last steps, and its standard error as the noise."""
    energies = HARTREE * np.loadtxt(folder / "TOTENERGY.OUT")[-AVERAGED_STEPS:]
    moments = read_moments(folder, structure)
    spin_count = 2 if moments.size else 1

    # A line names each k. Those after it have the number, the energy and the occupation of a state, spin up first.
    lines = [line.split() for line in (folder / "EIGVAL.OUT").read_text().split("\n")]
    k = np.array([words[1:4] for words in lines if "k-point," in words], float)
    levels = np.array([words[1] for words in lines if len(words) == 3 and words[1] != ":"], float)
    return Run(
        folder,
        structure,
        energy=energies.mean(),
        fermi_level=HARTREE * float((folder / "EFERMI.OUT").read_text()),
        electrons=float(re.findall(r"Total valence charge *: *(\S+)", (folder / "INFO.OUT").read_text())[0]),
        k=k,
        bands=HARTREE * levels.reshape(len(k), spin_count, -1).swapaxes(0, 1),
        moments=moments if moments.size else None,
        noise=energies.std(ddof=1) / len(energies) ** 0.5,
    )


def read_densities(folder: Path, ground: Run) -> Densities:
    """Those that were computed in the potential of `ground`."""

    def table(name: str) -> Array:
        """(spin, l, point, 2): the energy and the density, which is written negative for spin down."""
        return np.loadtxt(folder / name).reshape(len(ground.bands), -1, DENSITY_POINTS, 2)

    shells: dict[tuple[int, str], Array] = {}
    for kind, sites in enumerate(sites_by_element(ground.structure).values(), 1):
        for number, site in enumerate(sites, 1):
            by_shell = np.abs(table(f"PDOS_S{kind:02d}_A{number:04d}.OUT")[..., 1]) / HARTREE
            shells |= {(site, letter): by_shell[:, ell] for ell, letter in enumerate("spdf")}
    total = table("TDOS.OUT")[:, 0]
    return Densities(HARTREE * total[0, :, 0], np.abs(total[..., 1]) / HARTREE, shells, ground.gap)
