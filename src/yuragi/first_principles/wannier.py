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
from yuragi.errors import InputError, warn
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
    mesh: tuple[int, ...] = ()  # on which they were made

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


class _Projected(NamedTuple):
    """The states of one spin on the mesh, by either route."""

    energies: Array  # (k, band), from the Fermi level
    kept: slice  # the bands above the semicore
    projections: Array  # (k, band, orbital), of those
    solve: Callable[[Window, Window | None], Path]


def _kept(energies: Array, floor: float) -> slice:
    return slice(int((energies.max(axis=0) < floor).sum()), energies.shape[1])


def _by_unfolding(program: _Wannier90, orbitals: Sequence[Orbital], spin: int, count: int, floor: float) -> _Projected:
    states = UnfoldedStates(program.engine, program.ground, program.mesh, count)
    energies = states.energies[spin] - program.ground.fermi_level
    source = [states.run.folder.name, program.mesh.shape, spin, program.trials, TRIAL_RADIUS]
    A = runs.stored_array(program.engine.cache, "projections", source, partial(states.projections, spin, orbitals))

    def solve(outer: Window, frozen: Window | None) -> Path:  # only the bands that enter the window need overlaps
        bands = slice(_kept(energies, outer[0]).start, int((energies.min(axis=0) <= outer[1]).sum()))
        write = partial(write_overlaps, states, spin, bands, A, program.neighbours(bands))
        return program.solve(bands, (outer, frozen), write, source)

    return _Projected(energies, kept := _kept(energies, floor), A[:, kept], solve)


def _by_stock(program: _Wannier90, spin: int, count: int, floor: float) -> _Projected:
    states = program.engine.bands(program.ground, program.mesh.points, count, keeps_waves=True)
    kept = _kept(energies := states.bands[spin] - program.ground.fermi_level, floor)
    keys = NAMES | {"seedname": "model"} | ({"spin_component": ("up", "down")[spin]} if len(states.bands) > 1 else {})
    files = {"model.nnkp": program.neighbours(kept), "input": namelist("inputpp", keys)}
    overlaps = program.engine.follow(states, "pw2wannier90.x", files)
    A = np.loadtxt(overlaps / "model.amn", skiprows=2, usecols=(3, 4)) @ [1, 1j]

    def link(folder: Path) -> None:
        for ending in "amn", "mmn", "eig":
            (folder / f"model.{ending}").symlink_to(overlaps / f"model.{ending}")

    def solve(outer: Window, frozen: Window | None) -> Path:
        return program.solve(kept, (outer, frozen), link, [overlaps.name])

    return _Projected(energies, kept, A.reshape(len(energies), len(program.trials), -1).swapaxes(1, 2), solve)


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
    program = _Wannier90(engine, ground := engine.ground_state(structure), grid, trials)
    unfolds = not stock and can_unfold(engine, ground)
    project = partial(_by_unfolding, program, named) if unfolds else partial(_by_stock, program)
    empty = max(8, len(trials) + 2, filled // 4)
    # A window that reaches the highest band cuts degenerate states apart, which breaks the symmetry.
    for count in [bands] if bands else [filled + times * empty for times in (1, 2, 4)]:
        states = project(spin, count, min(SEMICORE, outer[0] if outer else 0))
        wide, narrow = choose_windows(states.energies[:, states.kept], states.projections)
        if (outer or wide)[1] < states.energies[:, -1].min():
            break
    else:
        warn(f"The outer window reaches the highest of the {count} bands. Raise `bands`, or lower the window.")
    outer, frozen = outer or wide, frozen or narrow
    frozen = frozen and (max(frozen[0], outer[0]), min(frozen[1], outer[1]))
    require_windows(states.energies, len(trials), outer, frozen)
    top, route = int((states.energies.min(axis=0) <= outer[1]).sum()), "yuragi" if unfolds else "pw2wannier90.x"
    return Wannierised(states.solve(outer, frozen), outer, frozen, ground, top, route, grid.shape)
