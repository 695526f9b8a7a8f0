"""Hubbard U by linear response: U = (χ₀⁻¹ − χ⁻¹)_II, with χ_IJ = dn_I/dα_J before and after screening."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError
from yuragi.first_principles.engine import Run
from yuragi.first_principles.espresso import Espresso, Keys, patiently
from yuragi.first_principles.pw_files import NAMES, namelist
from yuragi.first_principles.runs import OUTPUT, require_program
from yuragi.first_principles.stars import spin_parities
from yuragi.models.structure import Structure
from yuragi.models.supercell import site_images
from yuragi.steps import HERE, Scheduler


class LinearResponse(NamedTuple):
    sites: list[int]
    bare: Array  # χ₀, 1/eV
    screened: Array

    def U(self, neutralised: bool = False) -> Array:
        """`neutralised` adds a row and a column that make every sum vanish. The matrices are then singular."""
        count = len(self.sites)
        extend = np.vstack([np.eye(count), -np.ones((int(neutralised), count))])
        bare, screened = (np.linalg.pinv(extend @ own @ extend.T, 1e-10) for own in (self.bare, self.screened))
        return np.diag(bare - screened)[:count]


def occupations(text: str, count: int) -> Array:
    """Of the `count` sites: unperturbed, after the first step, and at the end."""
    totals = re.findall(r"(?i)Tr\[ns\([^)]*\)\].*?(-?\d+\.\d+)\s*$", text, re.MULTILINE)
    if len(totals) < 3 * count:
        raise ConvergenceError("pw.x did not print the occupations of the first and the last step.")
    return np.array([totals[:count], totals[count : 2 * count], totals[-count:]], float)


def _hubbard_sites(engine: Espresso, structure: Structure) -> list[int]:
    return [site for site, name in enumerate(structure.species) if name in engine.hubbard]


def linear_response(
    engine: Espresso, structure: Structure, alpha: float = 0.1, *, scheduler: Scheduler = HERE
) -> LinearResponse:
    """Of the elements in `engine.hubbard`, about their U. Symmetry spares the images of a shifted site.

    A shift that closes a small gap is not linear, and is halved.
    """
    sites, engine = _hubbard_sites(engine, structure), replace(engine, through_gamma=True)
    images = np.searchsorted(sites, site_images(structure)[spin_parities(structure, engine.spins) != 0][:, sites])
    distinct = np.unique(images.min(axis=0))
    chi = np.zeros((2, len(sites), len(sites)))
    for size in alpha, alpha / 2, alpha / 4:
        works = [partial(_shifted, engine, structure, sites[j], own) for j in distinct for own in (size, -size)]
        above, below = np.reshape(scheduler.values("Shifts", works), (len(distinct), 2, 3, -1)).swapaxes(0, 1)
        change, curvature = (above - below)[:, 1:], (above + below - 2 * above[:, :1])[:, 1:]
        if (np.abs(curvature).max(axis=2) < 0.05 * np.abs(change).max(axis=2)).all():
            for j, column in zip(distinct, change / (2 * size), strict=True):
                for image in images:
                    chi[:, image, image[j]] = column
            return LinearResponse(sites, *chi)
    raise ConvergenceError(
        f"the occupations do not follow a shift of {size:g} eV linearly. Use a finer mesh, or more smearing."
    )


def _continued(engine: Espresso, start: Run, electrons: Keys, system: Keys, shift: tuple[int, float] | None) -> Run:
    def text(mixing: Keys) -> str:
        keys = electrons | {"startingpot": "file"} | mixing
        return engine.input(start.structure, {"calculation": "scf"}, keys, system, shift) + engine.points(
            start.structure
        )

    return patiently(engine, start.structure, text, start, keeps_waves=not (shift and shift[1]))


def _unperturbed(engine: Espresso, structure: Structure, site: int | None) -> tuple[Run, Keys]:
    """A tight ground state, and the keys of its occupations. A `site` gets a species of its own.

    An insulator's occupations are fixed. With smearing, hp.x would divide by the vanishing density of states, and a
    shift would spill charge over a small gap.
    """
    first, system = engine.ground_state(structure), Keys()
    if first.gap > 0:
        bottom = np.sort(first.bands.ravel())[round(first.electrons * len(first.bands) / 2) * len(first.k)]
        filled = (first.bands[:, 0] < bottom).sum(axis=1).tolist()
        system = {"occupations": "fixed", "smearing": None, "degauss": None, "nbnd": first.bands.shape[2]}
        system |= {"tot_magnetization": filled[0] - filled[1]} if len(filled) > 1 else {}
    return _continued(engine, first, {"conv_thr": 1e-12}, system, None if site is None else (site, 0)), system


def _shifted(engine: Espresso, structure: Structure, site: int, alpha: float) -> Array:
    """The `occupations` with `alpha` times that of one site added to the energy."""
    ground, system = _unperturbed(engine, structure, site)
    electrons = {"conv_thr": 1e-9, "startingwfc": "file", "diago_thr_init": 1e-11}
    output = _continued(engine, ground, electrons, system, (site, alpha)).folder / OUTPUT
    return occupations(output.read_text(errors="replace"), len(_hubbard_sites(engine, structure)))


def perturbation_theory(engine: Espresso, structure: Structure, q_mesh: Sequence[int] = (1, 1, 1)) -> dict[int, float]:
    """U by site, from hp.x. The `q_mesh` stands for a supercell. There is no neutralising row."""
    require_program("hp.x")
    sites = _hubbard_sites(engine, structure)
    order = sites + [site for site in range(len(structure.labels)) if site not in sites]  # hp.x wants them first
    labels, elements = ([own[site] for site in order] for own in (structure.labels, structure.species))
    crystal = Structure(structure.cell, structure.positions[order], tuple(labels), tuple(elements))
    engine = replace(engine, spins=None if engine.spins is None else engine.spins[order], through_gamma=True)
    keys = NAMES | {f"nq{axis}": n for axis, n in enumerate(q_mesh, 1)} | {"conv_thr_chi": 1e-5}
    folder = engine.follow(_unperturbed(engine, crystal, None)[0], "hp.x", {"input": namelist("inputhp", keys)})
    return dict(zip(sites, read_parameters(folder / "crystal.Hubbard_parameters.dat", len(sites)), strict=True))


def read_parameters(path: Path, count: int) -> list[float]:
    """The last column of hp.x's first table."""
    table = path.read_text(errors="replace").partition("Hubbard U (eV)")[2] if path.exists() else ""
    if len(values := re.findall(r"(?m)^\s*\d+\s+\d+\s+[A-Za-z].*\s(-?\d+\.\d+)\s*$", table)) < count:
        raise ConvergenceError(f"hp.x wrote no table of U. Its files are in {path.parent}.")
    return [float(own) for own in values[:count]]
