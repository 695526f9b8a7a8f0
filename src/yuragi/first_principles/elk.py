"""Elk, an all-electron FLAPW program, as an engine: PBE, with U inside the muffin tins.

A run's folder in the cache is named by the hash of its input. A change of that text's order or spelling makes every
user repeat every run.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar

import numpy as np

from yuragi.errors import InputError
from yuragi.first_principles import elk_files, runs
from yuragi.first_principles.elk_files import AVERAGED_STEPS, DENSITY_POINTS, Species, sites_by_element
from yuragi.first_principles.engine import (
    Densities,
    Engine,
    Run,
    lost_pattern,
    note_defaults,
    open_shell,
    require_species,
    rows,
    shared_settings,
    warn_of_absent,
)
from yuragi.models.bonds import bonds_within, overlapping
from yuragi.models.structure import Structure
from yuragi.units import BOHR, HARTREE, RYDBERG

_SPACE = 0.05 * BOHR  # Elk shrinks spheres that come closer than this
_SHORTEST = 0.96  # default spheres still fit when the bonds have shrunk to this
_RADIUS_TIMES_WAVE_NUMBER = 7.5  # of the mean muffin tin and the default cutoff
_SETTLING_STEPS = 3  # of a restart, before its energies count

# Elk's numbers for its tasks, its ways of mixing and the functional.
_FROM_ATOMS, _RESTART, _DENSITIES = 0, 1, 10
_LINEAR, _BROYDEN = 1, 3
_PBE = 20

# The fields that seed the moments also fix the magnetic symmetry, so a restart needs them too, however weak.
_SEED_FIELD = 0.5
_RESTART_FIELD = 1e-4


@dataclass(frozen=True, eq=False)
class Elk(Engine):
    """Elk as an engine. `Elk.of` fills in the defaults."""

    species: dict[str, Species]  # by element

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
        """The engine for this crystal, with no spin. Nothing is run.

        folder: holds the species; by default ELK_SPECIES_PATH, or Elk's own.
        cutoff, density_cutoff: in eV; by default they follow from the muffin tins.
        mesh: of k; by default with points 0.2/Å apart.
        smearing: Fermi and Dirac's, in eV.
        hubbard: U in eV, by element.
        muffin_tins: radii in Å, by element; by default those of the species, shrunk to fit a cell that is 4 % shorter.
        cache: where the runs are kept; by default in the user's cache.
        launcher: the words in front of the program, like ("mpirun", "-np", "2").
        """
        shared = shared_settings("elk", structure, mesh, cache, launcher)
        species = _fitting_species(structure, Path(folder or elk_files.species_folder()), muffin_tins or {})
        mean_radius = fmean(kind.radius for kind in species.values())
        waves = cutoff or RYDBERG * (_RADIUS_TIMES_WAVE_NUMBER * BOHR / mean_radius) ** 2
        engine = cls(
            species,
            cutoff=waves,
            density_cutoff=density_cutoff or max(144 * RYDBERG, 6 * waves),
            smearing=smearing or (0.03 if hubbard else 0.1),
            hubbard=hubbard or {},
            **shared,
        )
        engine.require_room(structure)
        warn_of_absent(structure, "hubbard", engine.hubbard)
        warn_of_absent(structure, "muffin_tins", muffin_tins or ())
        note_defaults(engine, cutoff=cutoff, mesh=mesh, smearing=smearing)
        return engine

    def require_room(self, structure: Structure) -> None:
        """Elk would shrink the spheres by itself, and energies with different radii do not subtract."""
        require_species(self.species, structure)
        radii = np.array([self.species[element].radius for element in structure.species])
        if close := overlapping(structure, radii + _SPACE / 2):
            first, second = close
            raise InputError(f"muffin_tins: those of {first} and {second} do not fit. Give smaller radii.")

    def summary(self) -> dict[str, Any]:
        settings = {
            "engine": "Elk; PBE; Fermi-Dirac smearing",
            "muffin_tins_A": {element: species.radius for element, species in self.species.items()},
            **super().summary(),
        }
        if self.hubbard:
            settings["projector"] = "muffin tin, fully localised limit"
        return settings

    def ground_state(self, structure: Structure, relax: str = "nothing") -> Run:
        """The self-consistent state. `relax` must be "nothing".

        The energy still jitters once the potential has converged, so it is averaged over further steps.
        """
        if relax != "nothing":
            raise InputError('relax: Elk is not used to relax. Set it to "nothing", or use Quantum ESPRESSO.')
        self.require_room(structure)
        cold = {"tasks": _FROM_ATOMS, "epspot": 1e-5, "epsengy": 1e-3}
        fast = self._invocation(structure, cold | {"mixtype": _BROYDEN, "maxscl": 100})
        steady = self._invocation(structure, cold | {"mixtype": _LINEAR, "maxscl": 300})
        converged = runs.with_fallback(fast, steady, "Elk", "linear mixing")
        further = {"tasks": _RESTART, "epspot": 0.0, "mixtype": _BROYDEN, "maxscl": _SETTLING_STEPS + AVERAGED_STEPS}
        return elk_files.read_run(self._invocation(structure, further, converged).run(), structure)

    def densities(self, ground: Run) -> Densities:
        """From 12 eV below the Fermi level to 9 eV above it, projected inside the muffin tins."""
        ground = self.with_files(ground)
        plot = f"{DENSITY_POINTS} {8 * max(self.mesh)} 3\n  {-12 / HARTREE:.6f} {9 / HARTREE:.6f}"
        blocks = {"tasks": _DENSITIES, "wplot": plot, "dosmsum": ".true."}
        folder = self._invocation(ground.structure, blocks, ground.folder).run()
        return elk_files.read_densities(folder, ground)

    def input(self, structure: Structure, blocks: dict[str, Any]) -> str:
        """The text of elk.in: these blocks, with "tasks" among them, and those that follow from the settings."""
        first_radius = self.species[structure.species[0]].radius / BOHR  # with isgkmax = 1, rgkmax refers to it
        blocks = blocks | {
            "xctype": _PBE,
            "isgkmax": 1,
            "rgkmax": f"{first_radius * (self.cutoff / RYDBERG) ** 0.5:.6f}",
            "gmaxvr": f"{(self.density_cutoff / RYDBERG) ** 0.5:.6f}",
            "swidth": f"{self.smearing / HARTREE:.8f}",
        }
        if self.spins is not None:
            blocks |= {"spinpol": ".true.", "reducebf": 0.5}
        if shells := self._hubbard_lines(structure):
            blocks["dft+u"] = "\n  ".join(["1 1", *shells])
        field = _SEED_FIELD if blocks["tasks"] == _FROM_ATOMS else _RESTART_FIELD
        blocks |= {
            "avec": "\n  ".join(rows(structure.cell / BOHR)),
            "sppath": "'./'",
            "atoms": "\n  ".join(self._atom_lines(structure, field)),
            "ngridk": " ".join(map(str, self.mesh)),
        }
        return "".join(f"{name}\n  {value}\n\n" for name, value in blocks.items())

    def _hubbard_lines(self, structure: Structure) -> list[str]:
        """The number of the species, l, U and J = 0."""
        lines = []
        for number, element in enumerate(sites_by_element(structure), 1):
            if U := self.hubbard.get(element):
                ell = "spdf".index(open_shell(element)[1])
                lines.append(f"{number} {ell} {U / HARTREE:.8f} 0.0")
        return lines

    def _atom_lines(self, structure: Structure, field: float) -> list[str]:
        """Each site has its position, and a magnetic field of this strength along z if it has a spin."""
        fields = np.zeros((len(structure.labels), 3))
        fields[:, 2] = -self.signs(structure) * field  # a moment points against its field
        table = np.hstack([structure.positions % 1, fields])
        groups = sites_by_element(structure)
        lines = [str(len(groups))]
        for element, sites in groups.items():
            lines += [f"'{element}.in'", str(len(sites)), *rows(table[sites])]
        return lines

    def _invocation(self, structure: Structure, blocks: dict[str, Any], after: Path | None = None) -> runs.Invocation:
        """Of Elk with these blocks. It starts from the state in the folder `after` if there is one."""

        def fault(folder: Path) -> str | None:
            message = elk_files.fault(folder, must_converge=after is None)
            if message or self.spins is None:
                return message
            return lost_pattern(elk_files.read_moments(folder, structure), self.spins)

        files = {"elk.in": self.input(structure, blocks)}
        files |= {f"{element}.in": species.written() for element, species in self.species.items()}
        return runs.Invocation(
            self.cache,
            ["elk"],
            files,
            fault,
            launcher=self.launcher,
            copies={path.name: path for path in after.glob("*.OUT")} if after else {},
            identity=after.name if after else None,
        )


def _fitting_species(structure: Structure, folder: Path, radii_given: dict[str, float]) -> dict[str, Species]:
    """Those of the folder, by element. The radii that are not given shrink by one factor until all would fit."""
    species = {element: elk_files.read_species(folder / f"{element}.in") for element in structure.species}
    radii = np.array([species[element].radius for element in structure.species])
    sites = range(len(structure.labels))
    bonds = bonds_within(structure, sites, sites, 2.3 * radii.max())
    room = _SHORTEST * bonds.lengths(structure) - _SPACE
    factor = (room / radii[bonds.ends].sum(axis=1)).min(initial=1)
    return {
        element: replace(kind, radius=radii_given.get(element, round(factor * kind.radius, 3)))
        for element, kind in species.items()
    }
