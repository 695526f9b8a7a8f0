"""From a crystal and a list of orbitals to Wannier90's files.

The states on the Wannier mesh are projected on the orbitals, the windows are chosen from those projections, and
Wannier90 disentangles the states within them. The overlaps come by one of two routes: from `overlaps`, which needs only
the irreducible k, or from pw2wannier90.x.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.first_principles import runs
from yuragi.first_principles.engine import Run, mesh_for, require_species, rows
from yuragi.first_principles.espresso import Espresso, require_espresso
from yuragi.first_principles.overlaps import TRIAL_RADIUS, UnfoldedStates, can_unfold
from yuragi.first_principles.pw_files import NAMES, namelist
from yuragi.first_principles.wannier_program import Wannier90, write_overlaps
from yuragi.first_principles.windows import Window, choose_windows, require_ascending, require_windows
from yuragi.models.harmonics import SHELLS
from yuragi.models.mesh import Mesh
from yuragi.models.structure import Structure
from yuragi.models.tight_binding import Orbital
from yuragi.models.written_out import named_orbitals

PURPOSE = "Wannier models, since it writes no projections"  # for which Elk is refused
SEMICORE = -14.0  # bands wholly below this, in eV from the Fermi level, are left out

_SPACING = 0.27  # 1/Å, between the points of the default mesh


class Wannierised(NamedTuple):
    """The functions of one spin."""

    seedname: Path  # of Wannier90's files
    outer: Window  # eV from the Fermi level
    frozen: Window | None  # likewise
    ground: Run
    bands: int  # how many reach into or below the outer window
    route: str  # who computed the overlaps
    mesh: tuple[int, ...] = ()  # on which they were made

    @property
    def spreads(self) -> list[float]:
        """Of each function, in Å²."""
        final = self.seedname.with_suffix(".wout").read_text().rpartition("Final State")[2]
        return [float(spread) for spread in re.findall(r"WF centre and spread.*\)\s*(\S+)", final)]


class _Projected(NamedTuple):
    """The states of one spin on the mesh, by either route."""

    energies: Array  # (k, band), eV from the Fermi level
    kept: slice  # the bands above the semicore
    projections: Array  # (k, band, orbital), of those
    solve: Callable[[Window, Window | None], Path]  # from the outer and the frozen window to Wannier90's seedname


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
    """Wannier90's files for one spin of a crystal. `yuragi.formats.read_wannier90` reads their `seedname`.

    engine: Quantum ESPRESSO, set up for this structure.
    structure: the crystal.
    orbitals: to project on, like ["Cu:dx2-y2", "O:p"].
    mesh: the counts of the Wannier mesh; by default its points are 0.27/Å apart.
    bands: how many to solve for; by default more and more, until they pass the outer window.
    outer, frozen: the windows, in eV from the Fermi level; by default they are chosen from the projections.
    spin: 0 for up, or if there is no magnetism; 1 for down.
    stock: let pw2wannier90.x compute the overlaps, as it does anyway if the states cannot be unfolded.
    """
    trials = trial_lines(engine, structure, orbitals)
    require_ascending(outer, frozen)
    runs.require_program("wannier90.x")
    wannier_mesh = Mesh(tuple(mesh or mesh_for(structure, _SPACING)))
    ground = engine.ground_state(structure)
    program = Wannier90(engine.cache, ground, wannier_mesh, trials)
    unfolds = not stock and can_unfold(engine, ground)
    if unfolds:
        project = partial(_by_unfolding, engine, program, named_orbitals(structure, orbitals))
    else:
        project = partial(_by_stock, engine, program)

    # A window that reaches the highest band cuts degenerate states apart, which breaks the symmetry.
    floor = min(SEMICORE, outer[0]) if outer else SEMICORE
    for count in [bands] if bands else _band_counts(engine.electrons(structure), len(trials)):
        states = project(spin, count, floor)
        chosen_outer, chosen_frozen = choose_windows(states.energies[:, states.kept], states.projections)
        _, top = outer or chosen_outer
        if top < states.energies[:, -1].min():
            break
    else:
        warn(f"The outer window reaches the highest of the {count} bands. Raise `bands`, or lower the window.")

    outer = outer or chosen_outer
    frozen = _within(frozen or chosen_frozen, outer)
    require_windows(states.energies, len(trials), outer, frozen)
    return Wannierised(
        seedname=states.solve(outer, frozen),
        outer=outer,
        frozen=frozen,
        ground=ground,
        bands=_bands_that_reach_below(states.energies, top),
        route="yuragi" if unfolds else "pw2wannier90.x",
        mesh=wannier_mesh.shape,
    )


def trial_lines(engine: Espresso, structure: Structure, orbitals: Sequence[str]) -> list[str]:
    """Wannier90's `projections`. An orbital that cannot be one is refused, and so is an engine that cannot serve."""
    require_espresso(engine, PURPOSE)
    require_species(engine.species, structure)
    return [_trial_line(engine, structure, orbital) for orbital in named_orbitals(structure, orbitals)]


def _trial_line(engine: Espresso, structure: Structure, orbital: Orbital) -> str:
    assert orbital.site is not None
    element = structure.species[orbital.site]
    offered = engine.species[element].shells  # empty if the file does not say
    for ell, (letter, names) in enumerate(SHELLS.items()):
        if orbital.name not in names:
            continue
        if offered and ell not in offered:
            raise InputError(
                f"orbitals: the pseudopotential of {element} has no {letter} shell. Choose another orbital."
            )
        place = rows(structure.positions[[orbital.site]])[0].replace(" ", ",")
        return f"f={place}:l={ell},mr={names.index(orbital.name) + 1}"
    raise InputError(
        f"orbitals: `{orbital.name}` is no real harmonic. Name one like s, px or dx2-y2, or a shell like d."
    )


def _band_counts(electrons: float, functions: int) -> list[int]:
    """The numbers of bands to try in turn: the filled ones, and twice as many empty ones each time."""
    filled = math.ceil(electrons / 2)
    empty = max(8, functions + 2, filled // 4)
    return [filled + times * empty for times in (1, 2, 4)]


def _within(frozen: Window | None, outer: Window) -> Window | None:
    return None if frozen is None else (max(frozen[0], outer[0]), min(frozen[1], outer[1]))


def _bands_wholly_below(energies: Array, level: float) -> int:
    return int((energies.max(axis=0) < level).sum())


def _bands_that_reach_below(energies: Array, level: float) -> int:
    return int((energies.min(axis=0) <= level).sum())


def _by_unfolding(
    engine: Espresso, program: Wannier90, orbitals: Sequence[Orbital], spin: int, count: int, floor: float
) -> _Projected:
    """`count` bands, of which those wholly below `floor`, in eV from the Fermi level, are semicore."""
    states = UnfoldedStates(engine, program.ground, program.mesh, count)
    energies = states.energies[spin] - program.ground.fermi_level
    source = [states.run.folder.name, program.mesh.shape, spin, program.trials, TRIAL_RADIUS]
    projections = runs.stored_array(engine.cache, "projections", source, partial(states.projections, spin, orbitals))

    def solve(outer: Window, frozen: Window | None) -> Path:
        # Only the bands that enter the window need overlaps.
        bottom, top = outer
        bands = slice(_bands_wholly_below(energies, bottom), _bands_that_reach_below(energies, top))
        write = partial(write_overlaps, states, spin, bands, projections, program.neighbours(bands))
        return program.solve(bands, outer, frozen, write, source)

    kept = slice(_bands_wholly_below(energies, floor), energies.shape[1])
    return _Projected(energies, kept, projections[:, kept], solve)


def _by_stock(engine: Espresso, program: Wannier90, spin: int, count: int, floor: float) -> _Projected:
    """The same by pw.x on the whole mesh, and pw2wannier90.x."""
    states = engine.bands(program.ground, program.mesh.points, count, keeps_waves=True)
    energies = states.bands[spin] - program.ground.fermi_level
    kept = slice(_bands_wholly_below(energies, floor), energies.shape[1])

    keys = NAMES | {"seedname": "model"}
    if len(states.bands) > 1:
        keys["spin_component"] = ("up", "down")[spin]
    files = {"model.nnkp": program.neighbours(kept), "input": namelist("inputpp", keys)}
    overlaps = engine.follow(states, "pw2wannier90.x", files)
    listed = np.loadtxt(overlaps / "model.amn", skiprows=2, usecols=(3, 4)) @ [1, 1j]
    projections = listed.reshape(len(energies), len(program.trials), -1).swapaxes(1, 2)

    def link(folder: Path) -> None:
        for ending in "amn", "mmn", "eig":
            (folder / f"model.{ending}").symlink_to(overlaps / f"model.{ending}")

    def solve(outer: Window, frozen: Window | None) -> Path:
        return program.solve(kept, outer, frozen, link, [overlaps.name])

    return _Projected(energies, kept, projections, solve)
