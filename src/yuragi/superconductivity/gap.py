"""The leading solutions of the linearised Eliashberg equation, λΔ = KΔ. Tc is where the largest λ reaches 1."""

import heapq
from dataclasses import dataclass, field
from itertools import repeat
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, warn
from yuragi.numerics.krylov import Arnoldi
from yuragi.numerics.machine import use_threads
from yuragi.progress import announce
from yuragi.superconductivity.costs import gap_precision, krylov_vectors
from yuragi.superconductivity.flex import NormalState
from yuragi.superconductivity.gap_kernel import CHANNELS, GapKernel

_FEWEST_STEPS, _MOST_STEPS = 10, 400
_NEARLY_DEGENERATE = 0.005  # a relative difference of λ that no default calculation is sure to resolve
_MESH_ERROR = 0.02  # of λ, relative, that is usual at a coarseness of 1


@dataclass(frozen=True, eq=False)
class Gap:
    """One eigenvalue and its gap function, normalised so that the largest element is 1."""

    channel: str  # "singlet" or "triplet"
    eigenvalue: float  # its real part
    imaginary_part: float  # K is not Hermitian, so a conjugate pair can occur; it is listed once
    residual: float  # ‖KΔ − λΔ‖ for ‖Δ‖ = 1; the error of λ is several times smaller
    irrep: str
    functions: str  # polynomials of that symmetry, such as "x²−y²"
    degeneracy: int
    even_share: float  # how much of Δ is even in frequency; with several orbitals the parities mix
    values: Array = field(repr=False)  # Δ_ab(k, iω > 0), (N, n, n, ω); of degenerate partners, one

    @property
    def frequency_parity(self) -> str:
        return "even" if self.even_share >= 0.5 else "odd"

    @property
    def name(self) -> str:
        """Like "singlet B1g", or "triplet A1g (odd in frequency)"."""
        parity = " (odd in frequency)" if self.frequency_parity == "odd" else ""
        return f"{self.channel} {self.irrep}{parity}"


@dataclass(frozen=True, eq=False)
class Pairing:
    """For each channel, the gaps by descending eigenvalue, and then the leading even-frequency one if it is lower."""

    singlet: tuple[Gap, ...]
    triplet: tuple[Gap, ...]
    steps: int  # applications of the kernel

    @property
    def leading(self) -> Gap:
        return max(self.singlet[0], self.triplet[0], key=lambda gap: gap.eigenvalue)

    def even_frequency(self, channel: str) -> Gap | None:
        """None if no positive eigenvalue of the channel has an even-frequency gap."""
        return next((gap for gap in getattr(self, channel) if gap.frequency_parity == "even"), None)


class _Candidate(NamedTuple):
    value: complex
    residual: float
    coefficients: Array
    sector: int


class _Channel:
    """The Arnoldi processes of one spin channel, one for each representation that occurs in it."""

    def __init__(self, kernel: GapKernel, number: int, start: Array, count: int, even: bool, tolerance: float) -> None:
        self.kernel, self.number, self.count, self.tolerance = kernel, number, count, tolerance
        self.wants_even = even
        noise = 30 * np.finfo(start.dtype).eps * np.linalg.norm(start)
        self.processes = {
            sector: Arnoldi(start[number, partners], krylov_vectors(count))
            for sector, partners in enumerate(kernel.partners)
            if np.linalg.norm(start[number, partners]) > noise
        }
        self.gaps: list[Gap] = []
        self.done = not self.processes

    def running(self) -> list[tuple[slice, Arnoldi]]:
        own = [] if self.done else self.processes.items()
        return [(self.kernel.partners[sector], process) for sector, process in own if not process.exhausted]

    def review(self) -> float:
        """Accept the eigenvalues that have converged, from the top down; return the first residual still too large."""
        pairs = {sector: process.ritz_pairs() for sector, process in self.processes.items()}
        floor = 0.01 * max(np.abs(own.values).max() for own in pairs.values())  # eigenvalues pile up at 0
        # Each sector's values are taken in their order. The next one may still rise by about its residual.
        ranked = [map(_Candidate, *own, repeat(sector)) for sector, own in pairs.items()]
        known, self.gaps = self.gaps, []
        for candidate in heapq.merge(*ranked, key=lambda candidate: -candidate.value.real - 2 * candidate.residual):
            scale = self.tolerance * max(abs(candidate.value), floor)
            if candidate.residual > (100 if self.gaps else 30) * scale:
                return candidate.residual / max(abs(candidate.value), floor)
            label = self.kernel.irreps[candidate.sector].label
            twins = [
                [gap for gap in gaps if gap.irrep == label and abs(gap.eigenvalue - candidate.value.real) < 30 * scale]
                for gaps in (self.gaps, known)
            ]
            if twins[0]:  # a conjugate, or a copy that rounding brought in
                continue
            self.gaps.append(twins[1][0] if twins[1] else self._gap(candidate))
            has_even = not self.wants_even or any(gap.frequency_parity == "even" for gap in self.gaps)
            if (has_even and len(self.gaps) >= self.count) or candidate.value.real < 0.01 * floor:
                break
        self.done = True
        return 0.0

    def _gap(self, candidate: _Candidate) -> Gap:
        kernel, irrep = self.kernel, self.kernel.irreps[candidate.sector]
        values = kernel.expanded(
            self.number, candidate.sector, self.processes[candidate.sector].combine(candidate.coefficients)
        )
        share = kernel.even_share(self.number, values)
        values = values * (1 / values.flat[np.abs(values).argmax()])
        value, name = complex(candidate.value), CHANNELS[self.number]
        return Gap(
            name,
            value.real,
            abs(value.imag),
            float(candidate.residual),
            irrep.label,
            irrep.functions,
            irrep.dimension,
            share,
            values,
        )


def solve_gap(state: NormalState, count: int = 4, *, even: bool = True) -> Pairing:
    """The `count` eigenvalues of largest real part in each channel, over all representations and frequency parities.

    With `even`, the search goes on until it has the leading even-frequency one too.
    """
    state.sizes.gap(count).require()
    with use_threads():
        tolerance = state.settings.tolerance
        kernel = GapKernel(
            state.lattice, state.basis, state.iterate.green, state.iterate.bubble, gap_precision(tolerance)
        )
        gaps = kernel.trial_gaps()
        channels = [_Channel(kernel, number, gaps, count, even, tolerance) for number in range(2)]
        step = 0
        while step < _MOST_STEPS and not all(channel.done for channel in channels):
            step += 1
            gaps.fill(0)
            running = [(channel.number, *each) for channel in channels for each in channel.running()]
            for number, partners, process in running:
                gaps[number, partners] = process.vector.reshape(-1, *gaps.shape[2:])
            gaps = kernel(gaps)
            for number, partners, process in running:
                process.advance(gaps[number, partners])
            if step >= _FEWEST_STEPS and (step < 20 or step % 4 == 0):
                worst = max(channel.review() for channel in channels if not channel.done)
                announce("Gap equation", np.log(worst + 1e-99) / np.log(30 * tolerance), f"step {step}")
    pairing = Pairing(_finished(channels[0], state), _finished(channels[1], state), step)
    _vet(pairing, state)
    return pairing


def _vet(pairing: Pairing, state: NormalState) -> None:
    """Warn where the leading gap is not what its name and eigenvalue suggest."""
    leading = pairing.leading
    if leading.eigenvalue <= 0:
        return
    if leading.imaginary_part > 0.01 * leading.eigenvalue:
        warn(
            f"The leading eigenvalue, of {leading.name}, is complex: {leading.eigenvalue:.3g} ± "
            f"{leading.imaginary_part:.2g}i. A real part of 1 then marks no transition."
        )
    if leading.eigenvalue >= 1 and leading.frequency_parity == "odd":
        warn(
            f"The gap that has reached λ = 1, {leading.channel} {leading.irrep}, is odd in frequency. For the usual "
            "kind of superconductivity, see the leading even-frequency gap of each channel."
        )
    rivals = [gap for gap in pairing.singlet + pairing.triplet if gap.name != leading.name]
    if rivals and state.mesh_coarseness <= 1:  # a coarser mesh has its own warning
        rival = max(rivals, key=lambda gap: gap.eigenvalue)
        resolved = max(_NEARLY_DEGENERATE, _MESH_ERROR * state.mesh_coarseness) * leading.eigenvalue
        if leading.eigenvalue - rival.eigenvalue < resolved:
            warn(
                f"{leading.name} and {rival.name} are nearly degenerate, with λ = {leading.eigenvalue:.4g} and "
                f"{rival.eigenvalue:.4g}. Which of them leads may change with the mesh."
            )


def _finished(channel: _Channel, state: NormalState) -> tuple[Gap, ...]:
    name = CHANNELS[channel.number]
    if not channel.processes:  # no interaction reaches this channel
        n, shape = len(state.lattice.interacting), state.lattice.mesh.size
        return (Gap(name, 0.0, 0.0, 0.0, "none", "", 1, 1.0, np.zeros((shape, n, n, state.basis.half), complex)),)
    if not channel.gaps:
        raise ConvergenceError(f"the leading {name} eigenvalue did not converge. Try a larger flex.tolerance.", state)
    if not channel.done:
        warn(f"Only the first {len(channel.gaps)} {name} eigenvalues converged; those below them are not listed.")
    gaps = sorted(channel.gaps, key=lambda gap: -gap.eigenvalue)
    even = next((gap for gap in gaps if gap.frequency_parity == "even"), None)
    return tuple(gap for rank, gap in enumerate(gaps) if rank < channel.count or gap is even)
