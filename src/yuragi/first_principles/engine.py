"""What every engine offers, and what it returns. Energies are in eV and lengths in Å."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.first_principles.runs import default_cache, is_complete, require_program
from yuragi.models.bonds import overlapping
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.units import BOHR, RYDBERG

MOST_ATOMS = 2000

_USUAL_SPACING = 0.2  # 1/Å, between the k of a default mesh
_USUAL_STEPS = 10  # to self-consistency
_LEAST_MOMENT = 0.1  # μB; a site with less has lost its moment
_SAME_ENERGY = 2e-3  # eV per atom; two runs of one state differ by less, even with Elk's jitter
_OPEN_SHELLS = {"3d": (21, 30), "4d": (39, 48), "4f": (58, 71), "5d": (72, 80), "5f": (90, 103)}  # first and last Z


class Run(NamedTuple):
    """What one run of an engine gave."""

    folder: Path  # in the engine's cache, which may be cleared; read it through `Engine.with_files`
    structure: Structure  # at the end
    energy: float  # per cell, with the smearing's term
    fermi_level: float
    electrons: float  # in the bands
    k: Array  # (k, 3), reduced
    bands: Array  # (spin, k, band), with one spin if there is no magnetism or if spin-orbit coupling mixes them
    moments: Array | None = None  # (site,), μB
    forces: Array | None = None  # (site, 3), eV/Å
    stress: Array | None = None  # (3, 3), eV/Å³, positive under compression
    noise: float = 0.0  # the standard error of the energy, if the engine's jitters

    @property
    def gap(self) -> float:
        """Among these k, so the true one may be smaller; zero for a metal."""
        levels = np.sort(np.hstack(list(self.bands)), axis=1)  # (k, level of either spin)
        filling = self.electrons * len(self.bands) / 2  # levels at each k
        filled = round(filling)
        if abs(filling - filled) > 1e-3:  # a level is partly filled
            return 0.0
        return max(float(levels[:, filled].min() - levels[:, filled - 1].max()), 0.0)


class Densities(NamedTuple):
    """States per eV and cell, of one spin if there are two rows and else of both."""

    energies: Array  # (energy,), from the Fermi level
    total: Array  # (spin, energy)
    shells: dict[tuple[int, str], Array]  # the same by site and by s, p, d or f
    gap: float  # on a mesh through Γ


@dataclass(frozen=True, eq=False, kw_only=True)
class Engine(ABC):
    """A program with its settings for one crystal, which strained and displaced copies of the crystal share."""

    cutoff: float  # of the wave functions, eV
    density_cutoff: float  # eV
    mesh: tuple[int, ...]  # of k
    smearing: float  # eV
    # Where its runs are kept, and the words in front of the program, like ("mpirun", "-np", "2"). No answer depends
    # on these two.
    cache: Path = field(compare=False)
    launcher: Sequence[str] = field(default=(), compare=False)
    hubbard: dict[str, float] = field(default_factory=dict)  # U on the open d or f shell, by element
    spins: Array | None = None  # +1, −1 or 0 for each site; None for no spin at all

    slowness: ClassVar[float] = 1.0  # against pw.x with the same cutoffs

    def with_spins(self, spins: Array | None) -> Self:
        """The same engine, which starts from these signs of the moments, (site,), and must end with them."""
        return replace(self, spins=None if spins is None else np.asarray(spins))

    def signs(self, structure: Structure) -> Array:
        """The sign of the moment on each site, (site,); zeros if there is no spin."""
        count = len(structure.labels)
        if self.spins is None:
            return np.zeros(count, int)
        if np.shape(self.spins) != (count,):
            raise InputError(f"spins: there are {np.size(self.spins)} for {count} sites. Give one for each.")
        return np.sign(self.spins).astype(int)

    def summary(self) -> dict[str, Any]:
        """The settings that decide its numbers, as a result stores them."""
        cutoffs = [self.cutoff / RYDBERG, self.density_cutoff / RYDBERG]
        settings: dict[str, Any] = {"cutoffs_Ry": cutoffs, "mesh": list(self.mesh), "smearing_eV": self.smearing}
        if self.hubbard:
            settings["U_eV"] = self.hubbard
        return settings

    def cost(self, structure: Structure, runs: int = 1) -> Cost:
        """Of self-consistent runs of this crystal, as for a code with plane waves. It knows no hard convergence."""
        volume = volume_of(structure) / BOHR**3
        waves = volume * (self.cutoff / RYDBERG) ** 1.5 / (6 * np.pi**2)
        grid = volume * (self.density_cutoff / RYDBERG) ** 1.5 / np.pi**3
        bands = 0.6 * self.electrons(structure) + 4
        is_polarised = self.spins is not None

        # Time reversal halves the mesh at least. Spins in a pattern are taken to leave a quarter of the rotations.
        rotations = len(np.unique(structure.space_group.rotations, axis=0))
        points = 1 + np.prod(self.mesh) / max(2, rotations / 4 if is_polarised else rotations)
        states = points * bands * (2 if is_polarised else 1)

        # Each step applies H to every state by FFTs, and orthogonalises the states of each k.
        seconds_per_step = states * waves * (1.2e-7 * np.log2(16 * waves) + 3e-9 * bands) + 3e-6 * grid
        return Cost(
            f"first_principles: {len(structure.labels)} atoms on a mesh of {'×'.join(map(str, self.mesh))}",
            "Use a smaller cell or a coarser mesh, or give a `launcher` that runs the engine on many cores.",
            memory=6e7 + 16 * waves * (states + 12 * bands) + 800 * grid,
            seconds=runs * _USUAL_STEPS * self.slowness * seconds_per_step,
            is_spread=bool(self.launcher),
        )

    def electrons(self, structure: Structure) -> float:
        """In the bands. An engine that knows no better counts the last shell or two of each atom."""
        return sum(min(atomic_numbers[element], 14) for element in structure.species)

    def with_files(self, ground: Run) -> Run:
        """A self-consistent run of this engine; made again if it was stored, and the cache has been cleared since."""
        if is_complete(ground.folder):
            return ground
        again = self.ground_state(ground.structure)
        if abs(again.energy - ground.energy) > _SAME_ENERGY * len(ground.structure.labels):
            raise InputError(
                f"{ground.folder} is gone from the cache, and these settings do not give its state again. Solve the "
                "ground state anew; if it was stored in an output folder, delete `work` there."
            )
        return again

    @abstractmethod
    def ground_state(self, structure: Structure, relax: str = "nothing") -> Run:
        """The self-consistent state. `relax` is "nothing", "atoms", or "shape" for the cell at fixed volume too."""

    @abstractmethod
    def densities(self, ground: Run) -> Densities:
        """The densities of states in the potential of a self-consistent run."""


def shared_settings(
    program: str, structure: Structure, mesh: Sequence[int] | None, cache: Path | None, launcher: Sequence[str]
) -> dict[str, Any]:
    """Those whose defaults are the same for every engine. Atoms that overlap and missing programs are refused."""
    require_apart(structure)
    for name in program, *launcher[:1]:
        require_program(name)
    return {
        "mesh": three_counts(mesh) if mesh else default_mesh(structure),
        "cache": Path(cache) if cache else default_cache(),
        "launcher": launcher,
    }


def note_defaults(engine: Engine, **given: object) -> None:
    """Say which of `cutoff`, `mesh` and `smearing` were left open, and what they are."""
    chosen = {
        "cutoff": f"{engine.cutoff / RYDBERG:.4g} Ry",
        "mesh": "×".join(map(str, engine.mesh)),
        "smearing": f"{engine.smearing:.3g} eV",
    }
    if defaults := [f"{key} {value}" for key, value in chosen.items() if given[key] is None]:
        note("engine", f"By default, and not tested for convergence: {', '.join(defaults)}.")


def warn_of_absent(structure: Structure, setting: str, elements: Iterable[str]) -> None:
    """Warn of a setting for an element that the crystal lacks, which is most likely a slip."""
    if absent := set(elements) - set(structure.species):
        warn(f"There is no {min(absent)} in the structure, so its entry in `{setting}` is not used. Remove it.")


def three_counts(mesh: Sequence[int]) -> tuple[int, ...]:
    """A mesh with 1 along the axes that it leaves out."""
    return (*mesh, 1, 1)[:3]


def mesh_for(structure: Structure, spacing: float) -> tuple[int, ...]:
    """With points about `spacing` apart, in 1/Å."""
    lengths = np.linalg.norm(structure.reciprocal, axis=1)
    counts = np.ceil(lengths / spacing - 0.2).clip(1)
    return tuple(counts.astype(int).tolist())


def default_mesh(structure: Structure) -> tuple[int, ...]:
    """That of an engine which is given none."""
    return mesh_for(structure, _USUAL_SPACING)


def volume_of(structure: Structure) -> float:
    """Of the cell, Å³."""
    return abs(np.linalg.det(structure.cell))


def rows(values: Array) -> list[str]:
    """The lines of a table for an engine's input. They enter the name of its run, so noise must not show in them."""
    rounded = np.round(values, 10) + 0  # adding zero turns −0 into 0
    return [" ".join(f"{x:.10f}" for x in row) for row in rounded]


def open_shell(element: str) -> str:
    """The one that takes a Hubbard U, like "3d"."""
    for shell, (first, last) in _OPEN_SHELLS.items():
        if first <= atomic_numbers.get(element, 0) <= last:
            return shell
    raise InputError(f"U: `{element}` is no element with an open d or f shell. Remove it.")


def require_apart(structure: Structure) -> None:
    """Refuse a crystal that no engine can take: too large, with sites of no element, or with atoms that overlap."""
    if len(structure.labels) > MOST_ATOMS:
        raise InputError(f"structure: an engine takes up to {MOST_ATOMS} atoms. Use a smaller cell.")
    if unknown := [name for name in structure.species if not atomic_numbers.get(name)]:
        raise InputError(f"structure: `{unknown[0]}` is no element. Give every site its element.")
    radii = covalent_radii[[atomic_numbers[element] for element in structure.species]]
    if close := overlapping(structure, radii / 2):
        first, second = close
        raise InputError(f"structure: {first} and {second} overlap. Check the positions, and that lengths are in Å.")


def require_species(known: Collection[str], structure: Structure) -> None:
    """Refuse a crystal with an element that is not among those for which its engine was made."""
    if foreign := set(structure.species) - set(known):
        raise InputError(f"engine: it was made for a crystal with no {min(foreign)}. Make one for this structure.")


def lost_pattern(moments: Array, spins: Array) -> str | None:
    """What is wrong if the moments, (site,) in μB, do not have the signs of `spins`; else None."""
    if len(moments) >= len(spins):
        along_spins = (moments * np.sign(spins))[spins != 0]
        if not (along_spins < _LEAST_MOMENT).any():
            return None
    return f"the moments ended as {moments.round(2).tolist()} μB, which is not the pattern asked for"
