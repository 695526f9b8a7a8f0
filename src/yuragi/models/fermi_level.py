"""The chemical potential of free electrons, and the gap or density of states there, each checked on a second mesh."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.models.band_structure import MeshBands, energies_on, resolution_of
from yuragi.models.mesh import Mesh
from yuragi.models.mesh_check import MeshCheck
from yuragi.numerics.fermi import chemical_potential, fermi

_SMALLEST_GAP = 1e-3  # eV; bands that come closer touch, as far as the search for their edges can tell
_CHEAP = 2e5  # matrix elements on a mesh; below this the second mesh is the finer one
_TINY = _CHEAP / 20  # two meshes below this agree too easily, when μ sticks to the same degenerate level on both

# What the second mesh may change with no warning. μ may also always change by the temperature.
_MU_TOLERANCE = 0.005  # of the mean width of a band
_MU_TOLERANCE_IN_GAP = 0.05  # of the gap
_DOS_TOLERANCE = 0.15  # relative
_NEGLIGIBLE_DOS = (
    0.05  # states per mean width of a band; at a Dirac point the density vanishes, and any change is large
)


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


class _OnOneMesh(NamedTuple):
    mu: float
    dos: float
    broadening: float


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
    if edges is None:
        edges = bands.edges()
    gap = _gap(edges, model.electrons)
    check = MeshCheck(bands.mesh, _second_mesh(bands))
    settings = model.electrons, temperature, broadening
    first = _on_one_mesh(bands.energies, check.mesh, *settings, has_gap=gap > 0)
    second = _on_one_mesh(energies_on(check.finer, model), check.finer, *settings, has_gap=gap > 0)

    band_width = float(np.ptp(edges, axis=1).mean())
    allowed_mu = max(temperature, _MU_TOLERANCE * band_width, _MU_TOLERANCE_IN_GAP * gap)
    mu_error = check.compare_within("μ", first.mu, second.mu, allowed_mu, "eV")
    negligible_dos = _NEGLIGIBLE_DOS / band_width if band_width else np.inf
    allowed_dos = max(_DOS_TOLERANCE * max(first.dos, second.dos), negligible_dos)
    dos_error = check.compare_within("the density of states at μ", first.dos, second.dos, allowed_dos, "per eV")
    check.warn(None)

    filling = fermi(bands.energies - first.mu, temperature)  # (N, band)
    occupations = 2 * np.tensordot(filling, bands.weights, 2) / bands.mesh.size
    return FermiLevel(first.mu, mu_error, gap, occupations, first.dos, dos_error, first.broadening)


def _gap(edges: Array, electrons: float) -> float:
    """Between the filled bands and the empty ones, in eV; zero in a metal. The edges are (band, 2)."""
    filled = round(electrons / 2)
    if not 0 < filled < len(edges) or abs(electrons - 2 * filled) >= 1e-9:
        return 0.0
    bottoms, tops = edges.T
    gap = float(bottoms[filled] - tops[filled - 1])
    return gap if gap > _SMALLEST_GAP else 0.0


def _on_one_mesh(
    energies: Array, mesh: Mesh, electrons: float, temperature: float, broadening: float | None, *, has_gap: bool
) -> _OnOneMesh:
    """μ, and the density of states (2/N) Σ exp(−(ε − μ)²/2σ²) / (σ√2π), from the energies ε, (N, band)."""
    if has_gap:
        mu = _balance_in_gap(energies, round(electrons / 2), temperature)
    else:
        mu = chemical_potential(energies, np.full(mesh.size, 1 / mesh.size), electrons, temperature)
    sigma = broadening or resolution_of(energies, mesh, mu)
    if has_gap and broadening is None:
        return _OnOneMesh(mu, 0.0, sigma)
    gaussians = np.exp(-(((energies - mu) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))
    return _OnOneMesh(mu, 2 * float(gaussians.sum()) / mesh.size, sigma)


def _balance_in_gap(energies: Array, filled: int, temperature: float) -> float:
    """The μ with as many electrons above the gap as holes below. In logarithms, since both may be below 1e-300."""
    from scipy.optimize import brentq
    from scipy.special import log_expit, logsumexp

    valence = energies[:, :filled].ravel()
    conduction = energies[:, filled:].ravel()

    def excess(mu: float) -> float:
        log_electrons = logsumexp(log_expit((mu - conduction) / temperature))
        log_holes = logsumexp(log_expit((valence - mu) / temperature))
        return float(log_electrons - log_holes)

    return float(brentq(excess, energies.min() - 50 * temperature, energies.max() + 50 * temperature, xtol=1e-9))


def _second_mesh(bands: MeshBands) -> Mesh:
    """A finer mesh; or, where that would be dear, one three quarters as fine along the axes with many points."""
    mesh = bands.mesh
    model = bands.model
    finer = mesh.finer(model.cells)
    if mesh.size * model.size**2 < _CHEAP:
        while model.dimension and finer.size * model.size**2 < _TINY:
            finer = finer.finer(model.cells)
        return finer
    shape = [
        count - 2 * (count // 8) if count >= 8 else finer_count
        for count, finer_count in zip(mesh.shape, finer.shape, strict=True)
    ]
    return Mesh(tuple(shape), mesh.axes)
