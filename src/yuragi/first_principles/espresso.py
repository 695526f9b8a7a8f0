"""Quantum ESPRESSO's pw.x as an engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.first_principles import pw_files, runs
from yuragi.first_principles.engine import (
    Densities,
    Engine,
    Run,
    lost_pattern,
    open_shell,
    rows,
    shared_settings,
)
from yuragi.first_principles.pseudopotentials import Pseudopotential, pseudopotentials, text_of
from yuragi.first_principles.pw_files import NAMES, namelist
from yuragi.models.structure import Structure
from yuragi.units import RYDBERG

Keys = dict[str, Any]

_MIXING: Keys = {"mixing_beta": 0.4, "electron_maxstep": 80}
_GENTLE: Keys = {"mixing_beta": 0.15, "electron_maxstep": 200, "mixing_mode": "local-TF", "diagonalization": "cg"}


def patiently(
    engine: "Espresso",
    structure: Structure,
    text: Callable[[Keys], str],
    after: Run | None = None,
    keeps_waves: bool = False,
) -> Run:
    """A self-consistent run, whose input follows from its keys for the mixing. One that fails is tried more gently."""
    usual, gentle = (partial(engine.run, structure, text(mixing), after, keeps_waves) for mixing in (_MIXING, _GENTLE))
    identity = [text(_MIXING), [species.digest for species in engine.species.values()], after and after.folder.name]
    return runs.with_fallback(engine.cache, identity, usual, gentle, "pw.x", "gentler mixing")


@dataclass(frozen=True, eq=False)
class Espresso(Engine):
    """Quantum ESPRESSO as an engine. `Espresso.of` fills in the defaults."""

    species: dict[str, Pseudopotential]
    projector: str = "ortho-atomic"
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
        """`folder` holds the pseudopotentials. Cutoffs that are not given are those that they suggest."""
        shared = shared_settings("pw.x", structure, mesh, cache, launcher)
        species = pseudopotentials(folder, structure.species)
        if not cutoff and (silent := [name for name, own in species.items() if not own.cutoffs[0]]):
            raise InputError(f'cutoff: the pseudopotential of {silent[0]} suggests none. Give one, like "60 Ry".')
        waves, density = np.ceil(np.max([own.cutoffs for own in species.values()], axis=0)) * RYDBERG
        if cutoff and cutoff < 0.8 * waves:
            warn(
                f"The cutoff of {cutoff / RYDBERG:.0f} Ry is well below the {waves / RYDBERG:.0f} Ry that the "
                "pseudopotentials suggest. Sweep it until the result settles."
            )
        ratio = 8 if any(own.is_soft for own in species.values()) else 4
        return cls(
            species,
            projector,
            cutoff=cutoff or waves,
            density_cutoff=density_cutoff or (ratio * cutoff if cutoff else max(density, ratio * waves)),
            smearing=smearing or (0.05 if hubbard else 0.02 * RYDBERG),
            hubbard=hubbard or {},
            **shared,
        )

    def electrons(self, structure: Structure) -> float:
        return sum(self.species[name].valence for name in structure.species)

    def summary(self) -> dict[str, Any]:
        names = {"pseudopotentials": [own.path.name for own in self.species.values()]}
        projector = {"projector": self.projector} if self.hubbard else {}
        return {"engine": "Quantum ESPRESSO; Marzari-Vanderbilt smearing"} | names | super().summary() | projector

    def ground_state(self, structure: Structure, relax: str = "nothing", *, derivatives: bool = False) -> Run:
        """`relax` may be "atoms", or "shape" for the cell at fixed volume too. `derivatives` are forces and stress."""
        control: Keys = {"calculation": {"nothing": "scf", "atoms": "relax", "shape": "vc-relax"}[relax]}
        control |= {"tprnfor": True, "tstress": True} if derivatives else {}
        per_atom = 1e-8 if relax == "nothing" else 1e-9  # Ry
        threshold = {"conv_thr": float(f"{per_atom * len(structure.labels):.2g}")}

        def text(mixing: Keys) -> str:
            return self.input(structure, control, threshold | mixing) + self.points(structure)

        return patiently(self, structure, text)

    def bands(
        self, ground: Run, k: Array, count: int, *, accuracy: float = 1e-6, keeps_waves: bool = False, **system: Any
    ) -> Run:
        """At exactly these k, in the potential of `ground`. The `accuracy` is in Ry."""
        control = {"calculation": "bands"}
        text = self.input(ground.structure, control, {"diago_thr_init": accuracy}, {"nbnd": count} | system)
        points = f"K_POINTS crystal\n{len(k)}\n" + "".join(f"{row} 1\n" for row in rows(k))
        return self.run(ground.structure, text + points, ground, keeps_waves)

    def densities(self, ground: Run) -> Densities:
        runs.require_program("projwfc.x")
        crystal, count = ground.structure, ground.bands.shape[2] + len(ground.structure.labels) // 2
        text = self.input(crystal, {"calculation": "nscf"}, {"diago_thr_init": 1e-5}, {"nbnd": count})
        states = self.run(crystal, text + replace(self, through_gamma=True).points(crystal), ground, keeps_waves=True)
        keys = {"filpdos": "crystal", "ngauss": 0, "degauss": round(max(self.smearing, 0.2) / RYDBERG, 8)}
        keys |= {
            "DeltaE": 0.03,
            "Emin": round(ground.fermi_level - 12, 2),
            "Emax": round(states.bands[..., -1].min(), 2),
        }
        files = {"input": namelist("projwfc", NAMES | {key: np.array(own).item() for key, own in keys.items()})}
        folder = self.follow(states, "projwfc.x", files)
        energies, total, shells = pw_files.read_densities(folder)
        return Densities(energies - ground.fermi_level, total, shells, min(states.gap, ground.gap))

    def points(self, structure: Structure) -> str:
        """A shifted mesh converges sooner, and keeps the symmetry if the axes are orthogonal."""
        metric = structure.cell @ structure.cell.T
        may_shift = np.allclose(metric, np.diag(np.diag(metric)), atol=1e-6) and not self.through_gamma
        shifts = [int(may_shift and n % 2 == 0) for n in self.mesh]
        return f"K_POINTS automatic\n{' '.join(map(str, (*self.mesh, *shifts)))}\n"

    def input(
        self,
        structure: Structure,
        control: Keys,
        electrons: Keys,
        system: Keys | None = None,
        shift: tuple[int, float] | None = None,
    ) -> str:
        """All but the k points. A `shift` is a site and the α that is added to its level."""
        signs = [0] * len(structure.labels) if self.spins is None else np.sign(self.spins).astype(int).tolist()
        sites = [(name, signs[i], bool(shift and i == shift[0])) for i, name in enumerate(structure.species)]
        kinds = list(dict.fromkeys(sites))
        names = {own: own[0] + str([other for other in kinds if other[0] == own[0]].index(own) or "") for own in kinds}
        cutoffs = {"ecutwfc": self.cutoff, "ecutrho": self.density_cutoff, "degauss": self.smearing}
        keys: Keys = {"ibrav": 0, "nat": len(sites), "ntyp": len(kinds)}
        keys |= {key: round(float(own) / RYDBERG, 8) for key, own in cutoffs.items()}
        keys |= {"occupations": "smearing", "smearing": "mv"} | ({} if self.spins is None else {"nspin": 2})
        card: list[str] = []
        for number, kind in enumerate(kinds, 1):
            element, sign, is_shifted = kind
            keys |= {f"starting_magnetization({number})": 0.5 * sign} if sign else {}
            if element in self.hubbard:
                self._hubbard(keys, card, number, names[kind], element, shift[1] if shift and is_shifted else 0)
        keys = {key: own for key, own in (keys | (system or {})).items() if own is not None}
        text = namelist("control", control | NAMES | {"pseudo_dir": "."})
        text += namelist("system", keys) + namelist("electrons", electrons)
        text += namelist("ions", {}) * ("relax" in control["calculation"])
        text += namelist("cell", {"cell_dofree": "shape"}) * (control["calculation"] == "vc-relax")
        lines = ["ATOMIC_SPECIES"]
        lines += [f"{names[own]} {atomic_masses[atomic_numbers[own[0]]]} {own[0]}.upf" for own in kinds]
        lines += ["CELL_PARAMETERS angstrom", *rows(structure.cell), "ATOMIC_POSITIONS crystal"]
        lines += [f"{names[own]} {row}" for own, row in zip(sites, rows(structure.positions), strict=True)]
        return text + "\n".join(lines + [f"HUBBARD {{{self.projector}}}", *card] * bool(card)) + "\n"

    def _hubbard(self, system: Keys, card: list[str], number: int, name: str, element: str, alpha: float) -> None:
        """U moved from the namelist to a card in 7.1, and α followed in 7.5."""
        U = max(self.hubbard[element], 1e-8)  # at zero, no occupations are printed
        if pw_files.version() < (7, 1):
            system |= {"lda_plus_u": True, "U_projection_type": self.projector, f"Hubbard_U({number})": U}
        else:
            card.append(f"U {name}-{open_shell(element)} {U:.10f}")
        if alpha and pw_files.version() < (7, 5):
            system[f"Hubbard_alpha({number})"] = alpha
        elif alpha:
            card.append(f"ALPHA {name}-{open_shell(element)} {alpha}")

    def run(self, structure: Structure, text: str, after: Run | None = None, keeps_waves: bool = False) -> Run:
        """pw.x on this input, from the density that `after` left."""

        def fault(folder: Path) -> str | None:
            if (message := pw_files.fault(folder)) or self.spins is None or after:
                return message
            return lost_pattern(pw_files.moments_of(folder, len(self.spins)), self.spins)

        folder = runs.run(
            self.cache,
            ["pw.x", "-in", "input"],
            {"input": text},
            fault,
            launcher=self.launcher,
            before=self._write_species,
            copies=pw_files.saved(after.folder) if after else {},
            discard=["*.upf"] + ["out/**/*wfc*"] * (not keeps_waves),
            identity=[[own.digest for own in self.species.values()], after and after.folder.name, keeps_waves],
        )
        return pw_files.read_run(folder, structure)

    def _write_species(self, folder: Path) -> None:
        for name, own in self.species.items():
            (folder / f"{name}.upf").write_text(text_of(own.path))

    def follow(self, run: Run, program: str, files: dict[str, str]) -> Path:
        """Another program of the suite, on a copy of what pw.x left, since each of them writes there too."""
        return runs.run(
            self.cache,
            [program, "-in", "input"],
            files,
            pw_files.fault,
            launcher=self.launcher,
            copies=pw_files.saved(run.folder),
            discard=("out/**/*wfc*",),
            identity=run.folder.name,
        )
