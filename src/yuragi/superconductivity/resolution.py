"""Whether a mesh is fine enough for the temperature, judged from the solution on it.

Only G at the lowest Matsubara frequency is sharp enough in k for the mesh to matter. So that one slice is evaluated
again halfway between the points, along each direction in turn, with H exact and Σ interpolated:

    G(k, iπT) = [iπT + μ − H(k) − Σ(k, iπT)]⁻¹,      χ⁰_aa,bb(q, 0) ⊃ −(T/N) Σ_k G_ab(k+q, iπT) G_ba(k, iπT) + h.c.

Half the change of a sum over k is what it would gain from twice as many points along that direction. FLEX's damping
is in Σ, so it relaxes the test by itself. RPA has no Σ to absorb an error of χ⁰, which its ladder then magnifies.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from yuragi._types import Array
from yuragi.errors import warn
from yuragi.models.mesh import Mesh
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.stacks import resolvent
from yuragi.superconductivity.lattice import Lattice
from yuragi.superconductivity.self_consistency import Iterate
from yuragi.superconductivity.vertices import instabilities
from yuragi.units import KELVIN


class _Changes(NamedTuple):
    """What twice as many points along one direction would change. α(q) is the larger of the spin and charge factor."""

    bubble: float  # the root mean square of δα(q), over √α: between an absolute and a relative error
    peak: float  # how far α(q) rises above its largest value between the points; in RPA, over 1 − α
    pairs: float  # Σ_k ‖G‖², the weight of the Cooper pairs, relative
    ladder: float  # the pairing interaction Σ_q α/(1 − α) through δα(q), relative, with no cancellation between the q
    transfers: float  # the same sum through the new q, relative
    filling: float  # electrons per interacting site at fixed μ, times α


# Each change is divided by its scale, and the quotients are added. The scales are fitted so that the sum passes 1
# before λ is off by 5 % or α by 0.02; docs/superconductivity.md has the survey.
_FLEX_SCALES = _Changes(bubble=0.0105, peak=0.019, pairs=0.28, ladder=np.inf, transfers=np.inf, filling=np.inf)
_RPA_SCALES = _Changes(bubble=0.008, peak=0.45, pairs=np.inf, ladder=0.13, transfers=0.005, filling=0.03)
_SAFETY = 4.0  # how many times its change with one doubling α(q) may still move
_CLEARLY = 3.0  # the coarseness above which most results are wrong
_NEEDY = 0.2  # a direction that adds this share of what the worst one adds is refined with it


class Resolution(NamedTuple):
    """How well a mesh resolves one solution."""

    steps: Array  # the directions tested, as reduced steps between neighbouring points, (n, 3)
    shares: Array  # what each adds to the coarseness, (n,)
    least_factor: float  # the lowest that a finer mesh may bring the Stoner or charge factor, at fixed Σ

    @property
    def coarseness(self) -> float:
        """Above 1, the mesh may be too coarse for the temperature."""
        return float(self.shares.sum())

    @property
    def may_fake_order(self) -> bool:
        """Whether a Stoner or charge factor above 1 may be the mesh's doing."""
        return self.least_factor < 1 or self.coarseness > _CLEARLY


class _Sums(NamedTuple):
    """The parts of three sums over k that come from ω = ±πT."""

    bubble: Array  # χ⁰_aa,bb(q, 0) on the wedge, (wedge, n, n), 1/eV
    pairs: float  # the mean of ‖G‖², 1/eV²
    electrons: float  # per cell


def measure_resolution(lattice: Lattice, iterate: Iterate, temperature: float, method: str) -> Resolution:
    """The resolution of `iterate`, which solves "flex" or "rpa" at `temperature` (eV). It may be unstable."""
    mesh = lattice.mesh
    structure = lattice.model.structure
    vertices = lattice.vertices
    weights = lattice.wedge.weights
    steps = mesh.neighbour_steps(structure, lattice.model.cells)
    factors = instabilities(iterate.bubble[..., 0], vertices.spin, -vertices.charge)  # α(q), (wedge,)
    largest = float(factors.max())
    if largest <= 0 or not len(steps):  # no interaction, or no hopping
        return Resolution(steps, np.zeros(len(steps)), largest)
    # Past its instability RPA has no ladder to test, and is judged as FLEX is.
    has_bare_ladder = method == "rpa" and largest < 1
    scales = _RPA_SCALES if has_bare_ladder else _FLEX_SCALES
    margins = (1 - factors).clip(1e-6)
    ladder = weights @ (np.abs(factors) / margins)

    # The elements χ_aa,bb stand for all: they are n² and not n⁴, and are made of the same propagators.
    diagonal = np.diag(vertices.pair)
    block = np.ix_(diagonal, diagonal)
    block_vertices = vertices.spin[block], -vertices.charge[block]
    block_bubble = iterate.bubble[:, diagonal[:, None], diagonal, 0]
    block_factors = instabilities(block_bubble, *block_vertices)

    sigma = lattice.orbitals.on_mesh(iterate.state.dynamic[..., :1] + iterate.state.static[..., None])
    frequency = 1j * np.pi * temperature + iterate.state.mu
    on_points = _sums(lattice, np.zeros(3), sigma, frequency)
    sigmas = mesh.interpolated(structure, sigma, steps / 2) if method == "flex" else [sigma] * len(steps)
    interpolated = mesh.interpolated(structure, factors[lattice.wedge.source], steps / 2)
    factors_between = (values.real for values in interpolated)

    shares = []
    least_factors = factors.copy()
    for step, shifted_sigma, shifted_factors in zip(steps, sigmas, factors_between, strict=True):
        between = _sums(lattice, step / 2, shifted_sigma, frequency)
        refined_bubble = block_bubble + (between.bubble - on_points.bubble) / 2
        factor_change = np.abs(instabilities(refined_bubble, *block_vertices) - block_factors)
        missed_peak = max(shifted_factors.max() - largest, 0.0)
        shifted_ladder = np.mean(np.abs(shifted_factors) / (1 - shifted_factors).clip(1e-6))
        changes = _Changes(
            bubble=np.sqrt(weights @ factor_change**2 / largest),
            peak=missed_peak / margins.min() if has_bare_ladder else missed_peak,
            pairs=abs(between.pairs - on_points.pairs) / (between.pairs + on_points.pairs),
            ladder=weights @ (factor_change / margins**2) / ladder,
            transfers=abs(shifted_ladder - ladder) / (shifted_ladder + ladder),
            filling=largest * abs(between.electrons - on_points.electrons) / 2 / len(lattice.interaction.shells),
        )
        shares.append(np.divide(changes, scales).sum())
        least_factors -= _SAFETY * factor_change
    return Resolution(steps, np.array(shares), float(least_factors.max()))


def _sums(lattice: Lattice, shift: Array, sigma: Array, frequency: complex) -> _Sums:
    """Over the points k + `shift`, from Σ(iπT) there, (N, n, n, 1), and `frequency` = iπT + μ."""
    mesh = lattice.mesh
    model = lattice.model
    temperature = frequency.imag / np.pi
    phases = np.exp(2j * np.pi * model.cells @ shift)
    hamiltonian = mesh.evaluate(model.cells, model.hoppings * phases[:, None, None])
    green = resolvent(np.array([frequency]), hamiltonian[..., None] + lattice.embedded(sigma))
    electrons = 4 * temperature * np.einsum("kaaw->", green).real / mesh.size
    green = lattice.restricted(green)[..., 0]
    pairs = np.sum(np.abs(green) ** 2) / mesh.size

    # The shift gives G(r) a phase, which cancels in G_ab(r) G_ba(−r).
    box = (*mesh.shape, -1)
    axes = (0, 1, 2)
    in_space = scipy.fft.ifftn(green.reshape(box), axes=axes).reshape(green.shape)
    product = -temperature * in_space * in_space[mesh.negatives].swapaxes(1, 2)
    bubble = scipy.fft.fftn(product.reshape(box), axes=axes).reshape(green.shape)[lattice.wedge.points]
    return _Sums(bubble + bubble.conj().swapaxes(1, 2), float(pairs), float(electrons))


def finer_mesh_advice(mesh: Mesh, resolution: Resolution) -> str:
    """A sentence that proposes a mesh, finer along the directions that need it."""
    factor = float(np.clip(np.cbrt(resolution.coarseness), 1.5, 8))
    if not (mesh.axes == np.eye(3)).all():
        return f'Try {factor:.2g} times as many points along each direction, or mesh = "auto".'
    needy_steps = resolution.steps[resolution.shares >= _NEEDY * resolution.shares.max()]
    needy_counts = np.array(mesh.shape)[(np.abs(needy_steps) > 1e-9).any(axis=0)]
    # Axes with equal counts may be equivalent, so they grow together.
    counts = [2 * int(np.ceil(factor * count / 2)) if count in needy_counts else count for count in mesh.shape]
    return f'Try mesh = {counts}, or mesh = "auto".'


def warn_if_coarse(mesh: Mesh, temperature: float, resolution: Resolution) -> None:
    """The temperature is in eV."""
    if resolution.coarseness > 1:
        verb = "is" if resolution.coarseness > _CLEARLY else "may be"
        warn(
            f"The mesh, {mesh}, {verb} too coarse for {temperature / KELVIN:.4g} K: its coarseness is "
            f"{resolution.coarseness:,.1f}, and should be below 1. λ, the symmetry of the gap and the Stoner factor "
            f"may be wrong. {finer_mesh_advice(mesh, resolution)}"
        )


def warn_if_flat(mesh: Mesh, model: TightBinding) -> None:
    """Warn of a direction in which electrons hop, and one step of the mesh spans the whole zone."""
    steps = mesh.neighbour_steps(model.structure, model.cells)
    if (np.abs(steps - np.rint(steps)) < 1e-9).all(axis=1).any():
        warn("The mesh has a single point along a direction in which electrons hop, so that dispersion is not sampled.")
