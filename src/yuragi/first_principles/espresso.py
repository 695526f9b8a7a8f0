"""Quantum ESPRESSO's pw.x: its inputs, its faults and its results."""

import re
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from ase.data import atomic_masses, atomic_numbers, covalent_radii

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.first_principles import runs
from yuragi.first_principles.pseudopotentials import Pseudopotential, pseudopotentials
from yuragi.models.bonds import overlapping
from yuragi.models.structure import Structure
from yuragi.units import BOHR, HARTREE

RYDBERG = HARTREE / 2
SAVE = "out/crystal.save"
_LEAST_MOMENT = 0.1  # μB

_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"mixing_beta": 0.4, "electron_maxstep": 80},
    {"mixing_beta": 0.15, "electron_maxstep": 200, "mixing_mode": "local-TF", "diagonalization": "cg"},
)


class Run(NamedTuple):
    """In eV and Å."""

    folder: Path
    structure: Structure  # at the end
    energy: float
    fermi_level: float
    k: Array  # reduced
    bands: Array  # (k, band); with spin, those of up come first


def mesh_for(structure: Structure, spacing: float) -> tuple[int, ...]:
    """With points about `spacing` apart, in 1/Å."""
    return tuple(np.ceil(np.linalg.norm(structure.reciprocal, axis=1) / spacing - 0.2).clip(1).astype(int).tolist())


def rows(values: Array) -> list[str]:
    return [" ".join(f"{x:.10f}" for x in row) for row in np.round(values, 10) + 0]


def namelist(name: str, values: dict[str, Any]) -> str:
    shown = (f".{str(own).lower()}." if isinstance(own, bool) else repr(own) for own in values.values())
    return f"&{name}\n" + "".join(f"  {key} = {own}\n" for key, own in zip(values, shown, strict=True)) + "/\n"


def fault(folder: Path) -> str | None:
    """The exit status alone does not tell."""
    text = (folder / runs.OUTPUT).read_text(errors="replace")
    failures = (
        r"Error in routine[^%]*|convergence NOT achieved.*|The maximum number of steps has been reached|bfgs failed.*"
    )
    if match := re.search(failures, text):
        return " ".join(match[0].split())[:300]
    return None if "JOB DONE" in text else runs.last_words(folder / runs.OUTPUT) or "it wrote nothing"


@cache
def version() -> tuple[int, ...]:
    with tempfile.TemporaryDirectory() as folder:
        said = subprocess.run(
            [runs.require_program("pw.x")], input="", capture_output=True, text=True, cwd=folder, check=False
        )
    if not (match := re.search(r"PWSCF v\.(\d+)\.(\d+)", said.stdout)):
        raise InputError("pw.x does not start, or does not tell its version. Run it by hand to see why.")
    return int(match[1]), int(match[2])


def open_shell(element: str) -> str:
    """The one that takes a Hubbard U."""
    shells = {"3d": (21, 30), "4d": (39, 48), "4f": (58, 71), "5d": (72, 80), "5f": (90, 103)}
    for name, (first, last) in shells.items():
        if first <= atomic_numbers.get(element, 0) <= last:
            return name
    raise InputError(f"U: `{element}` is no element with an open d or f shell. Remove it.")


def moments_of(folder: Path, count: int) -> Array:
    """Of each site, in μB, at the last step."""
    found = re.findall(r"atom.*charge[:=].*magn[:=]\s*(-?[\d.]+)", (folder / runs.OUTPUT).read_text(errors="replace"))
    return np.array(found[-count:], float)


def require_apart(structure: Structure) -> None:
    if unknown := [name for name in structure.species if not atomic_numbers.get(name)]:
        raise InputError(f"structure: `{unknown[0]}` is no element. Give every site its element.")
    if close := overlapping(structure, covalent_radii[[atomic_numbers[name] for name in structure.species]] / 2):
        first, second = close
        raise InputError(f"structure: {first} and {second} overlap. Check the positions, and that lengths are in Å.")


@dataclass(frozen=True, eq=False)
class Espresso:
    """The engine with its settings for one crystal, which its strained copies share. Energies are in eV."""

    species: dict[str, Pseudopotential]
    cutoff: float
    density_cutoff: float
    mesh: tuple[int, ...]
    smearing: float
    cache: Path
    launcher: Sequence[str] = ()
    hubbard: dict[str, float] = field(default_factory=dict)  # U on the open d or f shell, by element
    projector: str = "ortho-atomic"
    spins: Array | None = None  # +1, −1 or 0 for each site; None for no spin at all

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
        cache: Path | None = None,
        launcher: Sequence[str] = (),
    ) -> "Espresso":
        """`folder` holds the pseudopotentials. Cutoffs that are not given are those that they suggest."""
        require_apart(structure)
        for program in "pw.x", *launcher[:1]:
            runs.require_program(program)
        species = pseudopotentials(folder, structure.species)
        if not cutoff and (silent := [name for name, own in species.items() if not own.cutoffs[0]]):
            raise InputError(f'cutoff: the pseudopotential of {silent[0]} suggests none. Give one, like "60 Ry".')
        waves, density = np.ceil(np.max([own.cutoffs for own in species.values()], axis=0)) * RYDBERG
        ratio = 8 if any(own.is_soft for own in species.values()) else 4
        density_cutoff = density_cutoff or (ratio * cutoff if cutoff else max(density, ratio * waves))
        counts = (*mesh, 1, 1)[:3] if mesh else mesh_for(structure, 0.2)
        return cls(
            species,
            cutoff or waves,
            density_cutoff,
            counts,
            smearing or 0.02 * RYDBERG,
            cache or runs.default_cache(),
            launcher,
        )

    def electrons(self, structure: Structure) -> float:
        return sum(self.species[name].valence for name in structure.species)

    def summary(self) -> dict[str, Any]:
        return {
            "engine": "Quantum ESPRESSO; Marzari-Vanderbilt smearing",
            "cutoffs_Ry": [self.cutoff / RYDBERG, self.density_cutoff / RYDBERG],
            "mesh": list(self.mesh),
            "smearing_eV": self.smearing,
            "pseudopotentials": [own.path.name for own in self.species.values()],
        } | ({"U_eV": self.hubbard, "projector": self.projector} if self.hubbard else {})

    def _points(self, structure: Structure) -> str:
        """A shifted mesh converges sooner, and keeps the symmetry if the axes are orthogonal."""
        metric = structure.cell @ structure.cell.T
        shifts = [int(np.allclose(metric, np.diag(np.diag(metric)), atol=1e-6) and n % 2 == 0) for n in self.mesh]
        return f"K_POINTS automatic\n{' '.join(map(str, (*self.mesh, *shifts)))}\n"

    def ground_state(self, structure: Structure, relax: str = "nothing", shifted: int | None = None) -> Run:
        """`relax` may be "atoms", or "shape" for the cell at fixed volume too. A failure is tried again more gently.

        A site that will be `shifted` gets a species of its own, and the run is kept whole to start from.
        """
        calculation = {"nothing": "scf", "atoms": "relax", "shape": "vc-relax"}[relax]
        threshold = {"conv_thr": 1e-11 if shifted is not None else 1e-8 if relax == "nothing" else 1e-9}

        def attempt(mixing: dict[str, Any]) -> Run:
            text = self.input(
                structure, calculation, threshold | mixing, shift=None if shifted is None else (shifted, 0)
            )
            return self._run(structure, text + self._points(structure), keeps_waves=shifted is not None)

        try:
            return attempt(_ATTEMPTS[0])
        except ConvergenceError:
            found = attempt(_ATTEMPTS[1])
            warn("pw.x converged only at its second attempt, with gentler mixing.")
            return found

    def bands(self, ground: Run, k: Array, count: int) -> Run:
        """At exactly these k, in the potential of `ground`, with the wave functions kept."""
        text = self.input(ground.structure, "nscf", {"diago_thr_init": 1e-6}, count)
        points = f"K_POINTS crystal\n{len(k)}\n" + "".join(f"{row} 1\n" for row in rows(k))
        return self._run(ground.structure, text + points, ground, keeps_waves=True)

    def perturbed(self, ground: Run, site: int, alpha: float) -> Run:
        """With `alpha` times the occupation of a site's shell added to the energy."""
        electrons = {"conv_thr": 1e-9, "startingpot": "file", "startingwfc": "file", "diago_thr_init": 1e-11}
        text = self.input(ground.structure, "scf", electrons | _ATTEMPTS[0], shift=(site, alpha))
        return self._run(ground.structure, text + self._points(ground.structure), ground)

    def input(
        self,
        structure: Structure,
        calculation: str,
        electrons: dict[str, Any],
        count: int = 0,
        shift: tuple[int, float] | None = None,
    ) -> str:
        """All but the k points."""
        signs = [0] * len(structure.labels) if self.spins is None else np.sign(self.spins).astype(int).tolist()
        sites = [(name, signs[i], bool(shift and i == shift[0])) for i, name in enumerate(structure.species)]
        kinds = list(dict.fromkeys(sites))
        names = {own: own[0] + str([other for other in kinds if other[0] == own[0]].index(own) or "") for own in kinds}
        cutoffs = {"ecutwfc": self.cutoff, "ecutrho": self.density_cutoff, "degauss": self.smearing}
        system: dict[str, Any] = {"ibrav": 0, "nat": len(sites), "ntyp": len(kinds)} | (
            {"nbnd": count} if count else {}
        )
        system |= {key: round(float(own) / RYDBERG, 8) for key, own in cutoffs.items()}
        system |= {"occupations": "smearing", "smearing": "mv"} | ({} if self.spins is None else {"nspin": 2})
        card = []
        for number, (element, sign, is_shifted) in enumerate(kinds, 1):
            system |= {f"starting_magnetization({number})": 0.5 * sign} if sign else {}
            if element in self.hubbard:
                U = max(self.hubbard[element], 1e-8)  # at zero, no occupations are printed
                system |= {f"Hubbard_alpha({number})": shift[1]} if shift and is_shifted and shift[1] else {}
                if version() < (7, 1):
                    system |= {"lda_plus_u": True, "U_projection_type": self.projector, f"Hubbard_U({number})": U}
                else:
                    card.append(f"U {names[element, sign, is_shifted]}-{open_shell(element)} {U}")
        control = {"calculation": calculation, "prefix": "crystal", "outdir": "out", "pseudo_dir": "."}
        text = namelist("control", control) + namelist("system", system) + namelist("electrons", electrons)
        text += namelist("ions", {}) * ("relax" in calculation)
        text += namelist("cell", {"cell_dofree": "shape"}) * (calculation == "vc-relax")
        lines = [
            "ATOMIC_SPECIES",
            *(f"{names[own]} {atomic_masses[atomic_numbers[own[0]]]} {own[0]}.upf" for own in kinds),
        ]
        lines += ["CELL_PARAMETERS angstrom", *rows(structure.cell), "ATOMIC_POSITIONS crystal"]
        lines += [f"{names[own]} {row}" for own, row in zip(sites, rows(structure.positions), strict=True)]
        return text + "\n".join(lines + [f"HUBBARD {{{self.projector}}}", *card] * bool(card)) + "\n"

    def _fault(self, folder: Path) -> str | None:
        if (message := fault(folder)) or self.spins is None:
            return message
        moments = moments_of(folder, len(self.spins))
        if len(moments) < len(self.spins) or (moments * np.sign(self.spins) < _LEAST_MOMENT)[self.spins != 0].any():
            return f"the moments ended as {moments.round(2).tolist()} μB, which is not the pattern asked for"
        return None

    def _run(self, structure: Structure, text: str, after: Run | None = None, keeps_waves: bool = False) -> Run:
        folder = runs.run(
            self.cache,
            ["pw.x", "-in", "input"],
            {"input": text},
            self._fault,
            launcher=self.launcher,
            links={f"{name}.upf": own.path for name, own in self.species.items()},
            copies={f"{SAVE}/{path.name}": path for path in ((after.folder / SAVE).iterdir() if after else ())},
            identity=[[own.digest for own in self.species.values()], after and after.folder.name],
        )
        for path in () if keeps_waves else folder.glob("out/**/*wfc*"):
            path.unlink(missing_ok=True)
        return read_run(folder, structure)


def read_run(folder: Path, given: Structure) -> Run:
    output: Any = ElementTree.parse(folder / SAVE / "data-file-schema.xml").find("output")

    def table(path: str) -> Array:
        return np.array([own.text.split() for own in output.iterfind(path)], float)

    cell, alat = table("atomic_structure/cell/*"), float(output.find("atomic_structure").get("alat"))
    positions = table("atomic_structure/atomic_positions/atom") @ np.linalg.inv(cell)
    energy, level = (table(path).sum() * HARTREE for path in ("total_energy/etot", "band_structure/fermi_energy"))
    k, bands = (table(f"band_structure/ks_energies/{name}") for name in ("k_point", "eigenvalues"))
    structure = Structure(cell * BOHR, positions, given.labels, given.elements)
    return Run(folder, structure, energy, level, k @ cell.T / alat, bands * HARTREE)
