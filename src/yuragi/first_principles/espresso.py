"""Quantum ESPRESSO's pw.x as an engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.first_principles import pw_files, pw_input, runs
from yuragi.first_principles.engine import (
    Densities,
    Engine,
    Run,
    lost_pattern,
    note_defaults,
    require_species,
    shared_settings,
    warn_of_absent,
)
from yuragi.first_principles.pseudopotentials import Pseudopotential, pseudopotentials
from yuragi.first_principles.pw_files import NAMES, namelist
from yuragi.models.structure import Structure
from yuragi.units import RYDBERG

Keys = pw_input.Keys

_CALCULATIONS = {"nothing": "scf", "atoms": "relax", "shape": "vc-relax"}  # by what is relaxed
_USUAL_MIXING: Keys = {"mixing_beta": 0.4, "electron_maxstep": 80}
_GENTLE_MIXING: Keys = {
    "mixing_beta": 0.15,
    "electron_maxstep": 200,
    "mixing_mode": "local-TF",
    "diagonalization": "cg",
}
_WAVE_FILES = "out/**/*wfc*"  # they are most of a run's size

_LOW_CUTOFF = 0.8  # of the suggested one; a cutoff below it is warned of
_USUAL_SMEARING = 0.02 * RYDBERG
_SMEARING_WITH_U = 0.05  # eV

# Of the densities of states, in eV.
_LEAST_BROADENING = 0.2
_ENERGY_STEP = 0.03
_DEPTH = 12  # below the Fermi level


@dataclass(frozen=True, eq=False)
class Espresso(Engine):
    """Quantum ESPRESSO as an engine. `Espresso.of` fills in the defaults."""

    species: dict[str, Pseudopotential]  # by element
    projector: str = "ortho-atomic"  # on which U acts
    through_gamma: bool = False  # never shift the mesh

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
        projector: str = "ortho-atomic",
        cache: Path | None = None,
        launcher: Sequence[str] = (),
    ) -> "Espresso":
        """The engine for this crystal, with no spin. Nothing is run.

        folder: holds the pseudopotentials; by default ESPRESSO_PSEUDO.
        cutoff, density_cutoff: in eV; by default those that the pseudopotentials suggest.
        mesh: of k; by default with points 0.2/Å apart.
        smearing: Marzari and Vanderbilt's, in eV.
        hubbard: U in eV, by element.
        projector: on which U acts, "ortho-atomic" or "atomic".
        cache: where the runs are kept; by default in the user's cache.
        launcher: the words in front of each program, like ("mpirun", "-np", "2").
        """
        shared = shared_settings("pw.x", structure, mesh, cache, launcher)
        species = pseudopotentials(Path(folder) if folder else None, structure.species)
        waves, density = _cutoffs(species, cutoff)
        engine = cls(
            species,
            projector,
            cutoff=waves,
            density_cutoff=density_cutoff or density,
            smearing=smearing or (_SMEARING_WITH_U if hubbard else _USUAL_SMEARING),
            hubbard=hubbard or {},
            **shared,
        )
        warn_of_absent(structure, "hubbard", engine.hubbard)
        note_defaults(engine, cutoff=cutoff, mesh=mesh, smearing=smearing)
        return engine

    def electrons(self, structure: Structure) -> float:
        require_species(self.species, structure)
        return sum(self.species[element].valence for element in structure.species)

    def summary(self) -> dict[str, Any]:
        settings = {
            "engine": "Quantum ESPRESSO; Marzari-Vanderbilt smearing",
            "pseudopotentials": [species.path.name for species in self.species.values()],
            **super().summary(),
        }
        if self.hubbard:
            settings["projector"] = self.projector
        return settings

    def ground_state(self, structure: Structure, relax: str = "nothing", *, derivatives: bool = False) -> Run:
        """The self-consistent state.

        relax: "nothing", "atoms", or "shape" for the atoms and the cell at fixed volume.
        derivatives: give the forces and the stress too.
        """
        if relax not in _CALCULATIONS:
            raise InputError(f"relax: `{relax}` is not known. Choose from: {', '.join(_CALCULATIONS)}.")
        control: Keys = {"calculation": _CALCULATIONS[relax]}
        if derivatives:
            control |= {"tprnfor": True, "tstress": True}
        per_atom = 1e-8 if relax == "nothing" else 1e-9  # Ry
        threshold = {"conv_thr": float(f"{per_atom * len(structure.labels):.2g}")}

        def text(mixing: Keys) -> str:
            return self.input(structure, control, threshold | mixing) + self.points(structure)

        return patiently(self, structure, text)

    def bands(
        self, ground: Run, k: Array, count: int, *, accuracy: float = 1e-6, keeps_waves: bool = False, **system: Any
    ) -> Run:
        """The lowest `count` bands in the potential of `ground`.

        k: reduced, (k, 3). Exactly these are solved, whatever the symmetry.
        accuracy: of an eigenvalue, in Ry.
        keeps_waves: leave the wave functions in the run's folder.
        system: further keys of that namelist.
        """
        ground = self.with_files(ground)
        control = {"calculation": "bands"}
        text = self.input(ground.structure, control, {"diago_thr_init": accuracy}, {"nbnd": count} | system)
        return self.run(ground.structure, text + pw_input.points_card(k), ground, keeps_waves)

    def densities(self, ground: Run) -> Densities:
        """From projwfc.x, with more empty bands than `ground` has, on a mesh through Γ."""
        runs.require_program("projwfc.x")
        ground = self.with_files(ground)
        crystal = ground.structure
        count = ground.bands.shape[2] + len(crystal.labels) // 2
        text = self.input(crystal, {"calculation": "nscf"}, {"diago_thr_init": 1e-5}, {"nbnd": count})
        text += replace(self, through_gamma=True).points(crystal)
        states = self.run(crystal, text, ground, keeps_waves=True)

        complete_up_to = states.bands[..., -1].min()
        keys = {
            "filpdos": "crystal",
            "ngauss": 0,
            "degauss": float(round(max(self.smearing, _LEAST_BROADENING) / RYDBERG, 8)),
            "DeltaE": _ENERGY_STEP,
            "Emin": float(round(ground.fermi_level - _DEPTH, 2)),
            "Emax": float(round(complete_up_to, 2)),
        }
        folder = self.follow(states, "projwfc.x", {"input": namelist("projwfc", NAMES | keys)})
        energies, total, shells = pw_files.read_densities(folder)
        return Densities(energies - ground.fermi_level, total, shells, min(states.gap, ground.gap))

    def points(self, structure: Structure) -> str:
        """The card of its mesh of k."""
        return pw_input.mesh_card(structure, self.mesh, through_gamma=self.through_gamma)

    def input(
        self,
        structure: Structure,
        control: Keys,
        electrons: Keys,
        system: Keys | None = None,
        shift: tuple[int, float] | None = None,
    ) -> str:
        """The input of pw.x, all but the k points.

        control, electrons, system: keys of these namelists, beside those that follow from the engine's settings.
        shift: a site, and the α in eV that is added to its level.
        """
        require_species(self.species, structure)
        return pw_input.input_text(
            self, self.projector, structure, control=control, system=system or {}, electrons=electrons, shift=shift
        )

    def run(self, structure: Structure, text: str, after: Run | None = None, keeps_waves: bool = False) -> Run:
        """What pw.x gives for this input, from the density that `after` left."""
        return pw_files.read_run(self.invocation(text, after, keeps_waves).run(), structure)

    def invocation(self, text: str, after: Run | None, keeps_waves: bool) -> runs.Invocation:
        """Of pw.x with this input. It fails also if the moments leave their pattern."""

        def fault(folder: Path) -> str | None:
            if message := pw_files.fault(folder):
                return message
            if self.spins is None or after:  # a run that goes on from another has its pattern
                return None
            return lost_pattern(pw_files.moments_of(folder, len(self.spins)), self.spins)

        digests = [species.digest for species in self.species.values()]
        return runs.Invocation(
            self.cache,
            ["pw.x", "-in", "input"],
            {"input": text},
            fault,
            launcher=self.launcher,
            before=self._write_species,
            copies=pw_files.saved(after.folder) if after else {},
            discard=["*.upf"] if keeps_waves else ["*.upf", _WAVE_FILES],
            identity=[digests, after.folder.name if after else None, keeps_waves],
        )

    def _write_species(self, folder: Path) -> None:
        for element, species in self.species.items():
            (folder / f"{element}.upf").write_text(species.text)

    def follow(self, run: Run, program: str, files: dict[str, str]) -> Path:
        """The folder of another program of the suite. It works on a copy of what pw.x left, since it writes there too.

        files: the text of each input by its name, with "input" among them.
        """
        return runs.run(
            self.cache,
            [program, "-in", "input"],
            files,
            pw_files.fault,
            launcher=self.launcher,
            copies=pw_files.saved(run.folder),
            discard=[_WAVE_FILES],
            identity=run.folder.name,
        )


def patiently(
    engine: Espresso,
    structure: Structure,
    text: Callable[[Keys], str],
    after: Run | None = None,
    keeps_waves: bool = False,
) -> Run:
    """A self-consistent run. One that fails is tried again with gentler mixing.

    text: gives its input for the keys of a way of mixing.
    after, keeps_waves: as for `Espresso.run`.
    """
    usual = engine.invocation(text(_USUAL_MIXING), after, keeps_waves)
    gentle = engine.invocation(text(_GENTLE_MIXING), after, keeps_waves)
    return pw_files.read_run(runs.with_fallback(usual, gentle, "pw.x", "gentler mixing"), structure)


def not_for_elk(purpose: str) -> InputError:
    """The refusal of Elk for what only Quantum ESPRESSO does, like "relaxations"."""
    return InputError(f'engine: Elk is not used for {purpose}. The other engine is "espresso".')


def require_espresso(engine: Engine, purpose: str) -> Espresso:
    """The engine itself. Elk is refused for this `purpose`."""
    if not isinstance(engine, Espresso):
        raise not_for_elk(purpose)
    return engine


def _cutoffs(species: dict[str, Pseudopotential], cutoff: float | None) -> tuple[float, float]:
    """Of the wave functions and the density, in eV: what follows from `cutoff`, or else what the files suggest."""
    suggestions = [pseudopotential.cutoffs for pseudopotential in species.values()]  # (element, 2), Ry
    waves, density = np.ceil(np.max(suggestions, axis=0)) * RYDBERG
    # The density holds products of waves. The augmentation charges of a soft file vary faster still.
    ratio = 8 if any(pseudopotential.is_soft for pseudopotential in species.values()) else 4
    if not cutoff:
        if silent := [element for element, pseudopotential in species.items() if not pseudopotential.cutoffs[0]]:
            raise InputError(f'cutoff: the pseudopotential of {silent[0]} suggests none. Give one, like "60 Ry".')
        return waves, max(density, ratio * waves)
    if cutoff < _LOW_CUTOFF * waves:
        warn(
            f"The cutoff of {cutoff / RYDBERG:.0f} Ry is well below the {waves / RYDBERG:.0f} Ry that the "
            "pseudopotentials suggest. Sweep it until the result settles."
        )
    return cutoff, ratio * cutoff
