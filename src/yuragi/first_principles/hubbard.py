"""Hubbard U by linear response: U = (χ₀⁻¹ − χ⁻¹)_II, with χ_IJ = dn_I/dα_J before and after screening."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError
from yuragi.first_principles.espresso import Espresso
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
    """Of the `count` sites after the first step and at the end. The very first that pw.x prints are unperturbed."""
    totals = re.findall(r"(?i)Tr\[ns\([^)]*\)\].*?(-?\d+\.\d+)\s*$", text, re.MULTILINE)
    if len(totals) < 3 * count:
        raise ConvergenceError("pw.x did not print the occupations of the first and the last step.")
    return np.array([totals[count : 2 * count], totals[-count:]], float)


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
            ground = engine.ground_state(structure, shifted=site)
            above, below = (_read(engine.perturbed(ground, site, own).folder, len(sites)) for own in (alpha, -alpha))
            for image in images:
                chi[:, image, image[j]] = (above - below) / (2 * alpha)
    return LinearResponse(sites, *chi)


def _read(folder: Path, count: int) -> Array:
    return occupations((folder / OUTPUT).read_text(errors="replace"), count)
