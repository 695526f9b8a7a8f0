"""From a crystal and a list of orbitals to Wannier90's files."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.first_principles import runs
from yuragi.first_principles.engine import Run, mesh_for, rows
from yuragi.first_principles.espresso import Espresso
from yuragi.first_principles.overlaps import TRIAL_RADIUS, UnfoldedStates, can_unfold
from yuragi.first_principles.pw_files import NAMES, namelist
from yuragi.first_principles.windows import Window, choose_windows, require_windows
from yuragi.models.harmonics import SHELLS
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import Orbital
from yuragi.models.written_out import named_orbitals

SEMICORE = -14.0  # bands wholly below this, in eV from the Fermi level, are left out


class Wannierised(NamedTuple):
    """The functions of one spin."""

    seedname: Path
    outer: Window
    frozen: Window | None
    ground: Run
    bands: int  # how many reach into or below the outer window
    route: str  # who computed the overlaps

    @property
    def spreads(self) -> list[float]:
        """Of each function, in Å²."""
        final = self.seedname.with_suffix(".wout").read_text().rpartition("Final State")[2]
        return [float(own) for own in re.findall(r"WF centre and spread.*\)\s*(\S+)", final)]


def trial_lines(engine: Espresso, structure: Structure, orbitals: Sequence[str]) -> list[str]:
    """Wannier90's `projections`. An orbital that cannot be one is refused."""
    return [_trial(structure, own, engine) for own in named_orbitals(structure, orbitals)]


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


@dataclass(frozen=True, eq=False)
class _Wannier90:
    engine: Espresso
    ground: Run
    mesh: Mesh
    trials: list[str]

    def text(self, bands: slice) -> str:
        crystal = self.ground.structure
        blocks = {
            "projections": self.trials,
            "unit_cell_cart": ["ang", *rows(crystal.cell)],
            "atoms_frac": [f"{name} {row}" for name, row in zip(crystal.species, rows(crystal.positions), strict=True)],
            "kpoints": rows(self.mesh.points),
        }
        text = f"num_wann = {len(self.trials)}\nnum_bands = {bands.stop - bands.start}\n"
        text += f"mp_grid = {' '.join(map(str, self.mesh.shape))}\nsearch_shells = 100\n"
        text += f"exclude_bands = 1-{bands.start}\n" * bool(bands.start)
        return text + "".join(
            f"begin {name}\n" + "\n".join(lines) + f"\nend {name}\n" for name, lines in blocks.items()
        )

    def neighbours(self, bands: slice) -> str:
        return (self._run(["-pp"], self.text(bands), "model.nnkp") / "model.nnkp").read_text()

    def solve(
        self, bands: slice, windows: Sequence[Window | None], write: Callable[[Path], None], source: list
    ) -> Path:
        text = self.text(bands)
        for name, window in zip(("win", "froz"), windows, strict=True):
            for end, energy in zip(("min", "max"), window or (), strict=False):
                text += f"dis_{name}_{end} = {self.ground.fermi_level + energy:.6f}\n"
        # Projected functions keep the symmetry of their orbitals, which further localisation may break.
        text += "dis_num_iter = 1000\nnum_iter = 0\nwrite_hr = true\nwrite_xyz = true\n"
        return self._run([], text, "model_hr.dat", write, source) / "model"

    def _run(
        self, flags: list[str], text: str, product: str, write: Callable | None = None, source: object = None
    ) -> Path:
        def failure(folder: Path) -> str | None:
            if errors := sorted(folder.glob("*.werr")):
                return runs.last_words(errors[0], 2)
            return None if (folder / product).exists() else runs.last_words(folder / "model.wout") or "it wrote nothing"

        command = ["wannier90.x", *flags, "model"]
        return runs.run(self.engine.cache, command, {"model.win": text}, failure, before=write, identity=source)


def _columns(pattern: str, values: Array) -> str:
    return (pattern * len(values)) % tuple(values.ravel().tolist())


def write_overlaps(states: UnfoldedStates, spin: int, bands: slice, A: Array, nnkp: str, folder: Path) -> None:
    """The `.eig`, `.amn` and `.mmn` files. Their first index runs fastest."""
    listed = np.array(nnkp.partition("begin nnkpts")[2].partition("end nnkpts")[0].split(), int)
    pairs, energies, A = listed[1:].reshape(-1, 5), states.energies[spin][:, bands], A[:, bands].swapaxes(1, 2)
    numbers = [np.indices(own.shape).reshape(own.ndim, -1)[::-1] + 1 for own in (energies, A)]
    (folder / "model.eig").write_text(_columns("%d %d %.10f\n", np.column_stack([*numbers[0], energies.ravel()])))
    table = np.column_stack([*numbers[1], A.real.ravel(), A.imag.ravel()])
    sizes = f"written by yuragi\n{energies.shape[1]} {len(energies)}"
    (folder / "model.amn").write_text(f"{sizes} {A.shape[1]}\n" + _columns("%d %d %d %.8f %.8f\n", table))
    with (folder / "model.mmn").open("w") as file:
        file.write(f"{sizes} {listed[0]}\n")
        for pair, M in zip(pairs, states.overlaps(spin, bands, pairs - [1, 1, 0, 0, 0]), strict=True):
            file.write(
                " ".join(map(str, pair)) + "\n" + _columns("%.8f %.8f\n", M.T.ravel().view(float).reshape(-1, 2))
            )


def _stock_overlaps(program: _Wannier90, states: Run, spin: int, bands: slice) -> Path:
    keys = NAMES | {"seedname": "model"} | ({"spin_component": ("up", "down")[spin]} if len(states.bands) > 1 else {})
    files = {"model.nnkp": program.neighbours(bands), "input": namelist("inputpp", keys)}
    return program.engine.follow(states, "pw2wannier90.x", files)


def _link(source: Path, folder: Path) -> None:
    for ending in "amn", "mmn", "eig":
        (folder / f"model.{ending}").symlink_to(source / f"model.{ending}")


def wannierise(
    engine: Espresso,
    structure: Structure,
    orbitals: Sequence[str],
    *,
    mesh: Sequence[int] | None = None,
    bands: int | None = None,
    outer: Window | None = None,
    frozen: Window | None = None,
    spin: int = 0,
    stock: bool = False,
) -> Wannierised:
    """Windows that are not given are chosen from the projections. `yuragi.formats.read_wannier90` reads the result.

    `spin` is 1 for down. With `stock`, or if the states cannot be unfolded, pw2wannier90.x computes the overlaps.
    """
    trials, named = trial_lines(engine, structure, orbitals), named_orbitals(structure, orbitals)
    runs.require_program("wannier90.x")
    grid, filled = Mesh(tuple(mesh or mesh_for(structure, 0.27))), math.ceil(engine.electrons(structure) / 2)
    count = bands or filled + max(8, len(trials) + 2, filled // 4)
    ground = engine.ground_state(structure)
    program = _Wannier90(engine, ground, grid, trials)
    unfolded = None if stock or not can_unfold(engine, ground) else UnfoldedStates(engine, ground, grid, count)
    states = unfolded.run if unfolded else engine.bands(ground, grid.points, count, keeps_waves=True)
    energies = (unfolded.energies if unfolded else states.bands)[spin] - ground.fermi_level
    chosen = slice(int((energies.max(axis=0) < min(SEMICORE, outer[0] if outer else 0)).sum()), count)
    source = [states.folder.name, grid.shape, spin, trials, TRIAL_RADIUS]
    if unfolded:
        A = runs.stored_array(engine.cache, "projections", source, partial(unfolded.projections, spin, named))
        wide, narrow = choose_windows(energies[:, chosen], A[:, chosen])
    else:
        overlaps = _stock_overlaps(program, states, spin, chosen)
        A = np.loadtxt(overlaps / "model.amn", skiprows=2, usecols=(3, 4)) @ [1, 1j]
        wide, narrow = choose_windows(energies[:, chosen], A.reshape(grid.size, len(trials), -1).swapaxes(1, 2))
    outer, frozen = outer or wide, frozen or narrow
    frozen = frozen and (max(frozen[0], outer[0]), min(frozen[1], outer[1]))
    require_windows(energies, len(trials), outer, frozen)
    top = int((energies.min(axis=0) <= outer[1]).sum())
    if unfolded:  # only the bands that enter the window need overlaps
        chosen = slice(int((energies.max(axis=0) < outer[0]).sum()), top)
        write = partial(write_overlaps, unfolded, spin, chosen, A, program.neighbours(chosen))
    else:
        write = partial(_link, overlaps)
    seedname = program.solve(chosen, (outer, frozen), write, source)
    return Wannierised(seedname, outer, frozen, ground, top, "yuragi" if unfolded else "pw2wannier90.x")
