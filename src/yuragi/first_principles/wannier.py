"""From a crystal and a list of orbitals to Wannier90's files, through pw.x, pw2wannier90.x and wannier90.x."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.first_principles import runs
from yuragi.first_principles.espresso import Espresso, Run, fault, mesh_for, namelist, rows
from yuragi.models.harmonics import SHELLS
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import Orbital, TightBinding
from yuragi.models.written_out import named_orbitals

Window = tuple[float, float]  # eV from the Fermi level

SEMICORE = -14.0  # bands wholly below this are left out
_NEAR = 2.5  # a state this much nearer to the Fermi level counts e times as much
_MARGIN = 0.05


class Wannierised(NamedTuple):
    seedname: Path
    outer: Window
    frozen: Window | None
    ground: Run

    def band_error(self, model: TightBinding) -> float | None:
        """The rms distance to the DFT states in the frozen window, or within 0.6 eV, on the self-consistent mesh."""
        low, high = np.add(self.frozen or (-0.6, 0.6), self.ground.fermi_level)
        ours, theirs = model.energies(self.ground.k), self.ground.bands
        distances = np.abs(theirs[..., None] - ours[:, None]).min(axis=2)[(theirs > low) & (theirs < high)]
        return float(np.sqrt(np.mean(distances**2))) if distances.size else None


def choose_windows(energies: Array, projections: Array) -> tuple[Window, Window | None]:
    """From energies, (k, band), and projections on the trial orbitals, (k, band, orbital).

    The model's own states are those of the largest projection, with a bias to the Fermi level that prefers an
    antibonding band to its bonding partner. The outer window holds them all. The frozen one is the widest about the
    Fermi level that holds no other.
    """
    shares = (np.abs(np.linalg.svd(projections, full_matrices=False)[0]) ** 2).sum(axis=2)
    # A state that is almost wholly of the orbitals is their own, however deep it lies.
    scores = shares * np.exp(-np.abs(energies) / _NEAR * np.clip(4 * (1 - shares), 0, 1))
    own = (-scores).argsort(axis=1).argsort(axis=1) < projections.shape[2]
    outer, foreign = (energies[own].min() - 0.3, energies[own].max() + 0.3), energies[~own]
    low, high = (
        foreign[foreign < 0].max(initial=outer[0]) + _MARGIN,
        foreign[foreign >= 0].min(initial=outer[1]) - _MARGIN,
    )
    holds_any = ((energies > low) & (energies < high)).any()
    return (round(outer[0], 3), round(outer[1], 3)), (round(low, 3), round(high, 3)) if holds_any else None


def _trial(structure: Structure, orbital: Orbital, engine: Espresso) -> str:
    assert orbital.site is not None
    element = structure.species[orbital.site]
    for ell, (letter, names) in enumerate(SHELLS.items()):
        if orbital.name in names:
            if (shells := engine.species[element].shells) and ell not in shells:
                raise InputError(
                    f"orbitals: the pseudopotential of {element} has no {letter} shell. Choose another orbital."
                )
            place = rows(structure.positions[[orbital.site]])[0].replace(" ", ",")
            return f"f={place}:l={ell},mr={names.index(orbital.name) + 1}"
    raise InputError(
        f"orbitals: `{orbital.name}` is no real harmonic. Name one like s, px or dx2-y2, or a shell like d."
    )


def _wannier90(engine: Espresso, flags: list[str], text: str, product: str, overlaps: Path | None = None) -> Path:
    def failure(folder: Path) -> str | None:
        if errors := sorted(folder.glob("*.werr")):
            return runs.last_words(errors[0], 2)
        return None if (folder / product).exists() else runs.last_words(folder / "model.wout") or "it wrote nothing"

    links = {f"model.{ending}": overlaps / f"model.{ending}" for ending in ("amn", "mmn", "eig")} if overlaps else {}
    command = ["wannier90.x", *flags, "model"]
    return runs.run(
        engine.cache, command, {"model.win": text}, failure, links=links, identity=overlaps and overlaps.name
    )


def _require_windows(energies: Array, size: int, outer: Window, frozen: Window | None) -> None:
    if (least := ((energies >= outer[0]) & (energies <= outer[1])).sum(axis=1).min()) < size:
        raise InputError(f"outer_window: at some k it holds {least} states, for {size} orbitals. Widen it.")
    if frozen and (most := ((energies >= frozen[0]) & (energies <= frozen[1])).sum(axis=1).max()) > size:
        raise InputError(f"frozen_window: at some k it holds {most} states, for {size} orbitals. Narrow it.")


def wannierise(
    engine: Espresso,
    structure: Structure,
    orbitals: Sequence[str],
    *,
    mesh: Sequence[int] | None = None,
    bands: int | None = None,
    outer: Window | None = None,
    frozen: Window | None = None,
) -> Wannierised:
    """Windows that are not given are chosen from the projections. `yuragi.formats.read_wannier90` reads the result."""
    trials = [_trial(structure, own, engine) for own in named_orbitals(structure, orbitals)]
    for program in "wannier90.x", "pw2wannier90.x":
        runs.require_program(program)
    grid, filled = Mesh(tuple(mesh or mesh_for(structure, 0.27))), math.ceil(engine.electrons(structure) / 2)
    ground = engine.ground_state(structure)
    states = engine.bands(ground, grid.points, bands or filled + max(8, len(trials) + 2, filled // 4))
    energies = states.bands - ground.fermi_level
    skipped = int((energies.max(axis=0) < min(SEMICORE, outer[0] if outer else 0)).sum())
    energies = energies[:, skipped:]
    blocks = {
        "projections": trials,
        "unit_cell_cart": ["ang", *rows(structure.cell)],
        "atoms_frac": [f"{name} {row}" for name, row in zip(structure.species, rows(structure.positions), strict=True)],
        "kpoints": rows(grid.points),
    }
    text = f"num_wann = {len(trials)}\nnum_bands = {energies.shape[1]}\nmp_grid = {' '.join(map(str, grid.shape))}\n"
    text += f"exclude_bands = 1-{skipped}\n" * bool(skipped) + "search_shells = 100\n"
    text += "".join(f"begin {name}\n" + "\n".join(lines) + f"\nend {name}\n" for name, lines in blocks.items())
    files = {
        "model.nnkp": (_wannier90(engine, ["-pp"], text, "model.nnkp") / "model.nnkp").read_text(),
        "input": namelist(
            "inputpp", {"prefix": "crystal", "outdir": f"../{states.folder.name}/out", "seedname": "model"}
        ),
    }
    overlaps = runs.run(engine.cache, ["pw2wannier90.x", "-in", "input"], files, fault, launcher=engine.launcher)
    values = np.loadtxt(overlaps / "model.amn", skiprows=2, usecols=(3, 4)) @ [1, 1j]
    wide, narrow = choose_windows(energies, values.reshape(grid.size, len(trials), -1).swapaxes(1, 2))
    outer, frozen = outer or wide, frozen or narrow
    frozen = frozen and (max(frozen[0], outer[0]), min(frozen[1], outer[1]))
    _require_windows(energies, len(trials), outer, frozen)
    for name, window in ("win", outer), ("froz", frozen):
        for end, energy in zip(("min", "max"), window or (), strict=False):
            text += f"dis_{name}_{end} = {ground.fermi_level + energy:.6f}\n"
    # Projected functions keep the symmetry of their orbitals, which further localisation may break.
    text += "dis_num_iter = 1000\nnum_iter = 0\nwrite_hr = true\nwrite_xyz = true\n"
    return Wannierised(_wannier90(engine, [], text, "model_hr.dat", overlaps) / "model", outer, frozen, ground)
