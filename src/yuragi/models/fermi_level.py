"""The chemical potential of free electrons, and the gap or density of states there, each checked on a second mesh."""

from dataclasses import dataclass

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.models.band_structure import MeshBands, resolution_of
from yuragi.models.mesh import Mesh
from yuragi.numerics.fermi import chemical_potential, fermi

_SMALLEST_GAP = 1e-3  # eV; bands that come closer touch, as far as the search for their edges can tell
_MU_TOLERANCE = 0.005  # of the mean width of a band
_DOS_TOLERANCE = 0.15  # relative
_CHEAP = 2e5  # matrix elements on a mesh; below this the second mesh is the finer one


@dataclass(frozen=True, eq=False)
class FermiLevel:
    """Each error is the change on a second mesh."""

    mu: float  # eV
    mu_error: float  # eV
    gap: float  # eV, between the filled bands and the empty ones; zero in a metal
    occupations: Array  # (n_orb,), both spins
    dos: float  # states of both spins per eV and cell
    dos_error: float
    broadening: float  # eV; σ of the Gaussian on each level


def fermi_level(
    bands: MeshBands, temperature: float, *, broadening: float | None = None, edges: Array | None = None
) -> FermiLevel:
    """μ and what is found there, for the model's electrons. Warns if the mesh is too coarse for them.

    bands: the model's, on a mesh.
    temperature: in eV.
    broadening: σ of the Gaussian on each level, in eV; by default the least that hides the mesh, and none in a gap.
    edges: those of `bands.edges()`, if they are at hand.
    """
    model = bands.model
    if model.electrons is None:
        raise InputError("the Fermi level needs the model's electrons. Give them, per cell and of both spins.")
    electrons = model.electrons
    edges = bands.edges() if edges is None else edges
    filled = round(electrons / 2)
    gap = 0.0
    if 0 < filled < model.size and abs(electrons - 2 * filled) < 1e-9:
        gap = float(edges[filled, 0] - edges[filled - 1, 1])
    gap = gap if gap > _SMALLEST_GAP else 0.0

    def mu_and_dos(energies: Array, mesh: Mesh) -> tuple[float, float, float]:
        """μ, the density of states there, and its broadening."""
        if gap:
            mu = _balance_in_gap(energies, filled, temperature)
        else:
            mu = chemical_potential(energies, np.full(mesh.size, 1 / mesh.size), electrons, temperature)
        width = broadening or resolution_of(energies, mesh, mu)
        if gap and broadening is None:
            return mu, 0.0, width
        gaussians = np.exp(-(((energies - mu) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        return mu, 2 * float(gaussians.sum()) / mesh.size, width

    mu, dos, width = mu_and_dos(bands.energies, bands.mesh)
    other = _second_mesh(bands)
    other_mu, other_dos, _ = mu_and_dos(np.linalg.eigvalsh(other.evaluate(model.cells, model.hoppings)), other)
    occupations = 2 * np.tensordot(fermi(bands.energies - mu, temperature), bands.weights, 2) / bands.mesh.size
    level = FermiLevel(mu, abs(other_mu - mu), gap, occupations, dos, abs(other_dos - dos), width)

    band_width = float(np.ptp(edges, axis=1).mean())
    doubts = []
    if level.mu_error > max(temperature, _MU_TOLERANCE * band_width, 0.05 * gap):
        doubts.append(f"μ is {other_mu:.4g} eV, not {mu:.4g}")
    # At a Dirac point the density vanishes, so a small change counts as none.
    if level.dos_error > _DOS_TOLERANCE * max(dos, other_dos) and level.dos_error * band_width > 0.05:
        doubts.append(f"the density of states at μ is {other_dos:.3g} per eV, not {dos:.3g}")
    if doubts:
        warn(f"The {bands.mesh} mesh is too coarse: on {other}, {', and '.join(doubts)}. Use a finer one.")
    return level


def _balance_in_gap(energies: Array, filled: int, temperature: float) -> float:
    """The μ with as many electrons above the gap as holes below. In logarithms, since both may be below 1e-300."""
    from scipy.optimize import brentq
    from scipy.special import log_expit, logsumexp

    below, above = energies[:, :filled].ravel(), energies[:, filled:].ravel()

    def excess(mu: float) -> float:
        return float(
            logsumexp(log_expit((mu - above) / temperature)) - logsumexp(log_expit((below - mu) / temperature))
        )

    return float(brentq(excess, energies.min() - 50 * temperature, energies.max() + 50 * temperature, xtol=1e-9))


def _second_mesh(bands: MeshBands) -> Mesh:
    """A finer mesh; or, where that would be dear, one three quarters as fine along the axes with many points."""
    mesh, model = bands.mesh, bands.model
    finer = mesh.finer(model.cells)
    if mesh.size * model.size**2 < _CHEAP:
        # Two tiny meshes agree too easily, when μ sticks to the same degenerate level on both.
        while model.dimension and finer.size * model.size**2 < _CHEAP / 20:
            finer = finer.finer(model.cells)
        return finer
    shape = [n - 2 * (n // 8) if n >= 8 else more for n, more in zip(mesh.shape, finer.shape, strict=True)]
    return Mesh(tuple(shape), mesh.axes)
