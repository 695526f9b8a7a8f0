"""Hubbard U by linear response: U = (χ₀⁻¹ − χ⁻¹)_II, with χ_IJ = dn_I/dα_J before and after screening."""

import re
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError
from yuragi.first_principles.espresso import Espresso, Run
from yuragi.first_principles.runs import OUTPUT
from yuragi.models.structure import Structure
from yuragi.models.supercell import match_sites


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


def linear_response(engine: Espresso, structure: Structure, alpha: float = 0.1) -> LinearResponse:
    """Of the elements in `engine.hubbard`, about their U. Symmetry spares the images of a shifted site."""
    sites = [site for site, name in enumerate(structure.species) if name in engine.hubbard]
    group, places = structure.space_group, structure.positions[sites]
    spins = np.zeros(len(sites)) if engine.spins is None else np.sign(engine.spins)[sites]
    images = [
        match_sites(structure.cell, places @ W.T + w, places)[0]
        for W, w in zip(group.rotations, group.translations, strict=True)
    ]
    images = [own for own in images if any((spins[own] == sign * spins).all() for sign in (1, -1))]
    chi = np.full((2, len(sites), len(sites)), np.nan)
    for j, site in enumerate(sites):
        if np.isnan(chi[0, 0, j]):
            column = _column(engine, engine.ground_state(structure, shifted=site), site, len(sites), alpha)
            for image in images:
                chi[:, image, image[j]] = column
    return LinearResponse(sites, *chi)


def _column(engine: Espresso, ground: Run, site: int, count: int, alpha: float) -> Array:
    """A shift that closes a small gap is not linear, and is halved."""
    for size in alpha, alpha / 2, alpha / 4:
        outputs = (engine.perturbed(ground, site, own).folder / OUTPUT for own in (size, -size))
        above, below = (occupations(own.read_text(errors="replace"), count) for own in outputs)
        change = (above - below)[1:]
        if (np.abs(above + below - 2 * above[0])[1:].max(axis=1) < 0.05 * np.abs(change).max(axis=1)).all():
            return change / (2 * size)
    raise ConvergenceError(
        f"the occupations do not follow a shift of {size:g} eV linearly. Use a finer mesh, or more smearing."
    )
