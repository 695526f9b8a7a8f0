"""What every engine offers, and what it returns. Energies are in eV and lengths in Å."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.first_principles.runs import default_cache, require_program
from yuragi.models.bonds import overlapping
from yuragi.models.structure import Structure
from yuragi.numerics.limits import Cost
from yuragi.units import BOHR, RYDBERG

MOST_ATOMS = 2000
_USUAL_STEPS = 10  # to self-consistency
_LEAST_MOMENT = 0.1  # μB


class Run(NamedTuple):
    folder: Path
    structure: Structure  # at the end
    energy: float
    fermi_level: float
    electrons: float  # in the bands
    k: Array  # reduced
    bands: Array  # (spin, k, band), with one spin if there is no magnetism or if spin-orbit coupling mixes them
    moments: Array | None = None  # of each site, μB
    forces: Array | None = None  # (site, 3)
    stress: Array | None = None  # (3, 3), eV/Å³, positive under compression
    noise: float = 0.0  # of the energy

    @property
    def gap(self) -> float:
        """Among these k, so the true one may be smaller; zero for a metal."""
        filled = self.electrons * len(self.bands) / 2
        levels = np.sort(np.hstack(list(self.bands)), axis=1)
        if abs(filled - (count := round(filled))) > 1e-3:
            return 0.0
        return max(float(levels[:, count].min() - levels[:, count - 1].max()), 0.0)


class Densities(NamedTuple):
    """States per eV and cell, of one spin if there are two rows and else of both."""

    energies: Array  # from the Fermi level
    total: Array  # (spin, energy)
    shells: dict[tuple[int, str], Array]  # the same by site and by s, p, d or f
    gap: float  # on a mesh through Γ


@dataclass(frozen=True, eq=False, kw_only=True)
class Engine(ABC):
    """A program with its settings for one crystal, which strained and displaced copies of the crystal share."""

    cutoff: float
    density_cutoff: float
    mesh: tuple[int, ...]
    smearing: float
    cache: Path
    launcher: Sequence[str] = ()
    hubbard: dict[str, float] = field(default_factory=dict)  # U on the open d or f shell, by element
    spins: Array | None = None  # +1, −1 or 0 for each site; None for no spin at all

    slowness: ClassVar[float] = 1.0  # against pw.x with the same cutoffs

    def with_spins(self, spins: Array | None) -> Self:
        return replace(self, spins=spins)

    def summary(self) -> dict[str, Any]:
        cutoffs = [self.cutoff / RYDBERG, self.density_cutoff / RYDBERG]
        settings = {"cutoffs_Ry": cutoffs, "mesh": list(self.mesh), "smearing_eV": self.smearing}
        return settings | ({"U_eV": self.hubbard} if self.hubbard else {})

    def cost(self, structure: Structure, runs: int = 1) -> Cost:
        """Of self-consistent runs of this crystal, as for a code with plane waves. It knows no hard convergence."""
        volume = abs(np.linalg.det(structure.cell)) / BOHR**3
        waves = volume * (self.cutoff / RYDBERG) ** 1.5 / (6 * np.pi**2)
        grid = volume * (self.density_cutoff / RYDBERG) ** 1.5 / np.pi**3
        bands = 0.6 * self.electrons(structure) + 4
        # Time reversal halves the mesh at least. Spins in a pattern are taken to leave a quarter of the rotations.
        rotations = len(np.unique(structure.space_group.rotations, axis=0))
        points = 1 + np.prod(self.mesh) / max(2, rotations / (1 if self.spins is None else 4))
        states = points * bands * (1 if self.spins is None else 2)
        # Each step applies H to every state by FFTs, and orthogonalises the states of each k.
        step = states * waves * (1.2e-7 * np.log2(16 * waves) + 3e-9 * bands) + 3e-6 * grid
        return Cost(
            f"first_principles: {len(structure.labels)} atoms on a mesh of {'×'.join(map(str, self.mesh))}",
            "Use a smaller cell or a coarser mesh, or give a `launcher` that runs the engine on many cores.",
            memory=6e7 + 16 * waves * (states + 12 * bands) + 800 * grid,
            seconds=runs * _USUAL_STEPS * self.slowness * step,
            is_spread=bool(self.launcher),
        )

    def electrons(self, structure: Structure) -> float:
        """In the bands. An engine that knows no better counts the last shell or two of each atom."""
        return sum(min(atomic_numbers[name], 14) for name in structure.species)

    @abstractmethod
    def ground_state(self, structure: Structure, relax: str = "nothing") -> Run: ...

    @abstractmethod
    def densities(self, ground: Run) -> Densities: ...


def shared_settings(
    program: str, structure: Structure, mesh: Sequence[int] | None, cache: Path | None, launcher: Sequence[str]
) -> dict[str, Any]:
    """Those whose defaults are the same for every engine. Atoms that overlap and missing programs are refused."""
    require_apart(structure)
    for name in program, *launcher[:1]:
        require_program(name)
    counts = (*mesh, 1, 1)[:3] if mesh else mesh_for(structure, 0.2)
    return {"mesh": counts, "cache": cache or default_cache(), "launcher": launcher}


def mesh_for(structure: Structure, spacing: float) -> tuple[int, ...]:
    """With points about `spacing` apart, in 1/Å."""
    return tuple(np.ceil(np.linalg.norm(structure.reciprocal, axis=1) / spacing - 0.2).clip(1).astype(int).tolist())


def rows(values: Array) -> list[str]:
    return [" ".join(f"{x:.10f}" for x in row) for row in np.round(values, 10) + 0]


def open_shell(element: str) -> str:
    """The one that takes a Hubbard U."""
    shells = {"3d": (21, 30), "4d": (39, 48), "4f": (58, 71), "5d": (72, 80), "5f": (90, 103)}
    for name, (first, last) in shells.items():
        if first <= atomic_numbers.get(element, 0) <= last:
            return name
    raise InputError(f"U: `{element}` is no element with an open d or f shell. Remove it.")


def require_apart(structure: Structure) -> None:
    if len(structure.labels) > MOST_ATOMS:
        raise InputError(f"structure: an engine takes up to {MOST_ATOMS} atoms. Use a smaller cell.")
    if unknown := [name for name in structure.species if not atomic_numbers.get(name)]:
        raise InputError(f"structure: `{unknown[0]}` is no element. Give every site its element.")
    if close := overlapping(structure, covalent_radii[[atomic_numbers[name] for name in structure.species]] / 2):
        first, second = close
        raise InputError(f"structure: {first} and {second} overlap. Check the positions, and that lengths are in Å.")


def lost_pattern(moments: Array, spins: Array) -> str | None:
    if len(moments) < len(spins) or (moments * np.sign(spins) < _LEAST_MOMENT)[spins != 0].any():
        return f"the moments ended as {moments.round(2).tolist()} μB, which is not the pattern asked for"
    return None
