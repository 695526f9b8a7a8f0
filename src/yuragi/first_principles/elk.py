"""Elk, an all-electron FLAPW program, as an engine: PBE, with U inside the muffin tins."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.first_principles import runs
from yuragi.first_principles.engine import Densities, Engine, Run, lost_pattern, open_shell, rows, shared_settings
from yuragi.first_principles.pseudopotentials import text_of
from yuragi.models.bonds import bonds_within, overlapping
from yuragi.models.structure import Structure
from yuragi.units import BOHR, HARTREE, RYDBERG

_SPACE = 0.05 * BOHR  # Elk shrinks spheres that come closer than this
_SETTLING, _AVERAGED = 3, 15  # steps


class Species(NamedTuple):
    path: Path
    text: str
    radius: float  # of the muffin tin, Å

    def written(self) -> str:
        lines = self.text.split("\n")
        words = lines[4].split()
        lines[4] = " ".join([words[0], f"{self.radius / BOHR:.6f}", *words[2:]])
        return "\n".join(lines)


def species_folder() -> Path:
    """ELK_SPECIES_PATH, or where a package or a build from source keeps them."""
    root = Path(runs.require_program("elk")).resolve().parents[1]
    places = [root / "share/elk-lapw/species", root / "share/elk/species", root / "species"]
    return Path(os.environ.get("ELK_SPECIES_PATH") or next(filter(Path.is_dir, places), places[0]))


def _species(path: Path) -> Species:
    try:
        text = text_of(path)
        return Species(path, text, BOHR * float(text.split("\n")[4].split()[1]))
    except (ValueError, IndexError):
        raise InputError(f"species: {path} is missing or damaged. Name Elk's `species` folder in this key.") from None


@dataclass(frozen=True, eq=False)
class Elk(Engine):
    """Elk as an engine. `Elk.of` fills in the defaults."""

    species: dict[str, Species]

    slowness: ClassVar[float] = 40.0

    @classmethod
    def of(
        cls,
        structure: Structure,
        folder: Path | None = None,
        *,
        cutoff: float | None = None,
        density_cutoff: float | None = None,
        mesh: Sequence[int] | None = None,
        smearing: float | None = None,
        hubbard: dict[str, float] | None = None,
        muffin_tins: dict[str, float] | None = None,
        cache: Path | None = None,
        launcher: Sequence[str] = (),
    ) -> "Elk":
        """Radii that are not given are those of the species in `folder`, shrunk to fit a cell that is 4 % shorter."""
        shared = shared_settings("elk", structure, mesh, cache, launcher)
        species = {name: _species((folder or species_folder()) / f"{name}.in") for name in structure.species}
        radii, sites = np.array([species[name].radius for name in structure.species]), range(len(structure.labels))
        bonds = bonds_within(structure, sites, sites, 2.3 * radii.max())
        scale = ((0.96 * bonds.lengths(structure) - _SPACE) / radii[bonds.ends].sum(axis=1)).min(initial=1)
        for name, own in species.items():
            species[name] = own._replace(radius=(muffin_tins or {}).get(name, round(scale * own.radius, 3)))
        cutoff = cutoff or RYDBERG * (7.5 * BOHR / fmean(own.radius for own in species.values())) ** 2
        engine = cls(
            species,
            cutoff=cutoff,
            density_cutoff=density_cutoff or max(144 * RYDBERG, 6 * cutoff),
            smearing=smearing or (0.03 if hubbard else 0.1),
            hubbard=hubbard or {},
            **shared,
        )
        engine.require_room(structure)
        return engine

    def require_room(self, structure: Structure) -> None:
        """Elk would shrink the spheres by itself, and energies with different radii do not subtract."""
        if close := overlapping(
            structure, np.array([self.species[own].radius + _SPACE / 2 for own in structure.species])
        ):
            raise InputError(f"muffin_tins: those of {close[0]} and {close[1]} do not fit. Give smaller radii.")

    def summary(self) -> dict[str, Any]:
        radii = {"muffin_tins_A": {name: own.radius for name, own in self.species.items()}}
        projector = {"projector": "muffin tin, fully localised limit"} if self.hubbard else {}
        return {"engine": "Elk; PBE; Fermi-Dirac smearing"} | radii | super().summary() | projector

    def ground_state(self, structure: Structure, relax: str = "nothing") -> Run:
        """The energy still jitters once the potential has converged, so it is averaged over further steps."""
        if relax != "nothing":
            raise InputError('relax: Elk is not used to relax. Set it to "nothing", or use Quantum ESPRESSO.')
        self.require_room(structure)
        cold = {"tasks": 0, "epspot": 1e-5, "epsengy": 1e-3}
        first = runs.with_fallback(
            self.cache,
            [self.input(structure, cold), [species.written() for species in self.species.values()]],
            partial(self._run, structure, cold | {"mixtype": 3, "maxscl": 100}),
            partial(self._run, structure, cold | {"mixtype": 1, "maxscl": 300}),
            "Elk",
            "linear mixing",
        )
        further = {"tasks": 1, "epspot": 0.0, "mixtype": 3, "maxscl": _SETTLING + _AVERAGED}
        return read_run(self._run(structure, further, first), structure)

    def densities(self, ground: Run) -> Densities:
        plot = f"700 {8 * max(self.mesh)} 3\n  {-12 / HARTREE:.6f} {9 / HARTREE:.6f}"
        folder = self._run(ground.structure, {"tasks": 10, "wplot": plot, "dosmsum": ".true."}, ground.folder)

        def read(name: str) -> Array:  # (spin, l, energy, 2); those of spin down are written negative
            return np.loadtxt(folder / name).reshape(len(ground.bands), -1, 700, 2)

        shells: dict[tuple[int, str], Array] = {}
        for kind, sites in enumerate(_by_species(ground.structure).values(), 1):
            for number, site in enumerate(sites, 1):
                values = np.abs(read(f"PDOS_S{kind:02d}_A{number:04d}.OUT")[..., 1]) / HARTREE
                shells |= {(site, letter): values[:, ell] for ell, letter in enumerate("spdf")}
        total = read("TDOS.OUT")[:, 0]
        return Densities(HARTREE * total[0, :, 0], np.abs(total[..., 1]) / HARTREE, shells, ground.gap)

    def input(self, structure: Structure, blocks: dict[str, Any]) -> str:
        groups = _by_species(structure)
        # The seed fields fix the magnetic symmetry, so a restart needs them too. A moment points against its field.
        fields = np.zeros((len(structure.labels), 3))
        fields[:, 2] = 0 if self.spins is None else -np.sign(self.spins) * (1e-4 if blocks["tasks"] else 0.5)
        atoms = [str(len(groups))]
        for name, sites in groups.items():
            atoms += [f"'{name}.in'", str(len(sites)), *rows(np.hstack([structure.positions % 1, fields])[sites])]
        radius = self.species[structure.species[0]].radius / BOHR
        blocks = blocks | {"xctype": 20, "isgkmax": 1, "rgkmax": f"{radius * (self.cutoff / RYDBERG) ** 0.5:.6f}"}
        blocks |= {
            "gmaxvr": f"{(self.density_cutoff / RYDBERG) ** 0.5:.6f}",
            "swidth": f"{self.smearing / HARTREE:.8f}",
        }
        blocks |= {} if self.spins is None else {"spinpol": ".true.", "reducebf": 0.5}
        shells = [
            f"{kind} {'spdf'.index(open_shell(name)[1])} {self.hubbard[name] / HARTREE:.8f} 0.0"
            for kind, name in enumerate(groups, 1)
            if self.hubbard.get(name)
        ]
        blocks |= {"dft+u": "\n  ".join(["1 1", *shells])} if shells else {}
        blocks |= {"avec": "\n  ".join(rows(structure.cell / BOHR)), "sppath": "'./'", "atoms": "\n  ".join(atoms)}
        blocks |= {"ngridk": " ".join(map(str, self.mesh))}
        return "".join(f"{name}\n  {value}\n\n" for name, value in blocks.items())

    def _run(self, structure: Structure, blocks: dict[str, Any], after: Path | None = None) -> Path:
        def failure(folder: Path) -> str | None:
            if (message := fault(folder, must_converge=after is None)) or self.spins is None:
                return message
            return lost_pattern(_moments(folder, structure), self.spins)

        return runs.run(
            self.cache,
            ["elk"],
            {"elk.in": self.input(structure, blocks)}
            | {f"{name}.in": own.written() for name, own in self.species.items()},
            failure,
            launcher=self.launcher,
            copies={path.name: path for path in after.glob("*.OUT")} if after else {},
            identity=after and after.name,
        )


def fault(folder: Path, must_converge: bool = True) -> str | None:
    """Elk's exit status is zero whatever happens."""
    text = (folder / runs.OUTPUT).read_text(errors="replace")
    if match := re.search(
        r"(?s:Error\(.*)|Info\(checkmt\).*" + "|.*failed to reach self-consistency.*" * must_converge, text
    ):
        return " ".join(match[0].split())[:300]
    return None if "Elk code stopped" in text else runs.last_words(folder / runs.OUTPUT) or "it wrote nothing"


def _by_species(structure: Structure) -> dict[str, list[int]]:
    """The order in which Elk counts the sites."""
    return {name: [i for i, own in enumerate(structure.species) if own == name] for name in structure.species}


def _moments(folder: Path, structure: Structure) -> Array:
    _, found, block = (folder / "INFO.OUT").read_text(errors="replace").rpartition("Moments :")
    order = np.concatenate(list(_by_species(structure).values()))
    values = re.findall(r"atom +\d+ +: +(\S+)", block)[: len(order)]
    return np.array(values, float)[np.argsort(order)] if found else np.zeros(0)


def read_run(folder: Path, structure: Structure) -> Run:
    energies, moments = HARTREE * np.loadtxt(folder / "TOTENERGY.OUT")[-_AVERAGED:], _moments(folder, structure)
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
        bands=HARTREE * levels.reshape(len(k), 1 + bool(moments.size), -1).swapaxes(0, 1),
        moments=moments if moments.size else None,
        noise=energies.std(ddof=1) / len(energies) ** 0.5,
    )
