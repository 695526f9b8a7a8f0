"""The leading solutions of the linearised Eliashberg equation, λΔ = KΔ. Tc is where the largest λ reaches 1."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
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

# Applications of the kernel.
_FEWEST_STEPS = 10
_MOST_STEPS = 400
# Residuals that pass, and the distance below which two eigenvalues are one, in units of the tolerance times λ.
_LEADING_RESIDUAL = 30
_LOWER_RESIDUAL = 100
_SAME_EIGENVALUE = 30
_PILE = 0.01  # eigenvalues pile up at 0, so those below this share of the largest are judged by its size
_COMPLEX = 0.01  # the imaginary part of λ, relative, that draws a warning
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
    def symmetry(self) -> str:
        """Like "singlet B1g"."""
        return f"{self.channel} {self.irrep}"

    @property
    def name(self) -> str:
        """Like "singlet B1g", or "triplet A1g (odd in frequency)"."""
        return f"{self.symmetry} (odd in frequency)" if self.frequency_parity == "odd" else self.symmetry

    def profile(self) -> Array:
        """Δ against frequency, (ω,), at the k and the orbitals where it is largest."""
        k, a, b, _ = np.unravel_index(np.abs(self.values).argmax(), self.values.shape)
        return self.values[k, a, b]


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


def solve_gap(state: NormalState, count: int = 4, *, even: bool = True) -> Pairing:
    """The eigenvalues of largest real part in each channel, over all representations and frequency parities.

    state: a solution of FLEX or RPA.
    count: how many in each channel.
    even: go on until the leading even-frequency one is known too.
    """
    state.sizes.gap(count).require()
    tolerance = state.settings.tolerance
    with use_threads():
        iterate = state.iterate
        kernel = GapKernel(state.lattice, state.basis, iterate.green, iterate.bubble, gap_precision(tolerance))
        start = kernel.trial_gaps()
        channels = [_Channel(kernel, number, start, count, even, tolerance) for number in range(len(CHANNELS))]
        steps = _iterate(kernel, start, channels, tolerance)
    singlet, triplet = (channel.finished(state) for channel in channels)
    pairing = Pairing(singlet, triplet, steps)
    _vet(pairing, state)
    return pairing


class _Candidate(NamedTuple):
    """A Ritz pair of one sector."""

    value: complex
    residual: float
    coefficients: Array
    sector: int


class _Channel:
    """The Arnoldi processes of one spin channel, one for each sector: a representation that occurs in it.

    number: its place in `CHANNELS`, and in a stack of gaps.
    start: the stack to start from.
    """

    def __init__(self, kernel: GapKernel, number: int, start: Array, count: int, even: bool, tolerance: float) -> None:
        self.kernel = kernel
        self.number = number
        self.name = CHANNELS[number]
        self.count = count
        self.wants_even = even
        self.tolerance = tolerance
        rounding = 30 * np.finfo(start.dtype).eps * np.linalg.norm(start)
        self.processes = {
            sector: Arnoldi(start[number, partners], krylov_vectors(count))
            for sector, partners in enumerate(kernel.partners)
            if np.linalg.norm(start[number, partners]) > rounding
        }
        self.gaps: list[Gap] = []  # those that have converged
        self.done = not self.processes

    def put_vectors(self, stack: Array) -> None:
        """Write into the stack what each process wants the kernel applied to."""
        for partners, process in self._running():
            stack[self.number, partners] = process.vector.reshape(-1, *stack.shape[2:])

    def advance(self, stack: Array) -> None:
        """Hand each process its part of the kernel's result."""
        for partners, process in self._running():
            process.advance(stack[self.number, partners])

    def _running(self) -> list[tuple[slice, Arnoldi]]:
        if self.done:
            return []
        partners = self.kernel.partners
        return [(partners[sector], process) for sector, process in self.processes.items() if not process.exhausted]

    def review(self) -> float:
        """Accept the eigenvalues that have converged, from the top down; return the first residual still too large."""
        candidates, largest = self._candidates()
        floor = _PILE * largest
        accepted_before = self.gaps
        self.gaps = []
        for candidate in candidates:
            size = max(abs(candidate.value), floor)
            precision = self.tolerance * size
            if candidate.residual > (_LOWER_RESIDUAL if self.gaps else _LEADING_RESIDUAL) * precision:
                return candidate.residual / size
            if self._twin(candidate, self.gaps, precision):  # a conjugate, or a copy that rounding brought in
                continue
            self.gaps.append(self._twin(candidate, accepted_before, precision) or self._gap(candidate))
            has_even = not self.wants_even or any(gap.frequency_parity == "even" for gap in self.gaps)
            if (has_even and len(self.gaps) >= self.count) or candidate.value.real < _PILE * floor:
                break
        self.done = True
        return 0.0

    def _candidates(self) -> tuple[Iterator[_Candidate], float]:
        """The Ritz pairs of all sectors from the top down, and the largest modulus among their values."""
        by_sector = [
            [_Candidate(*pair, sector) for pair in zip(*process.ritz_pairs(), strict=True)]
            for sector, process in self.processes.items()
        ]
        largest = max(abs(candidate.value) for candidates in by_sector for candidate in candidates)
        # Each sector's values are taken in their order. The next one may still rise by about its residual.
        return heapq.merge(*by_sector, key=lambda candidate: -candidate.value.real - 2 * candidate.residual), largest

    def _twin(self, candidate: _Candidate, gaps: list[Gap], precision: float) -> Gap | None:
        """The first of the gaps that has the candidate's representation and eigenvalue."""
        label = self.kernel.irreps[candidate.sector].label
        for gap in gaps:
            if gap.irrep == label and abs(gap.eigenvalue - candidate.value.real) < _SAME_EIGENVALUE * precision:
                return gap
        return None

    def _gap(self, candidate: _Candidate) -> Gap:
        irrep = self.kernel.irreps[candidate.sector]
        vector = self.processes[candidate.sector].combine(candidate.coefficients)
        values = self.kernel.expanded(self.number, candidate.sector, vector)
        eigenvalue = complex(candidate.value)
        return Gap(
            channel=self.name,
            eigenvalue=eigenvalue.real,
            imaginary_part=abs(eigenvalue.imag),
            residual=float(candidate.residual),
            irrep=irrep.label,
            functions=irrep.functions,
            degeneracy=irrep.dimension,
            even_share=self.kernel.even_share(self.number, values),
            values=values * (1 / values.flat[np.abs(values).argmax()]),
        )

    def finished(self, state: NormalState) -> tuple[Gap, ...]:
        """Its gaps as `Pairing` lists them."""
        if not self.processes:  # no interaction reaches this channel
            n = len(state.lattice.interacting)
            zero = np.zeros((state.lattice.mesh.size, n, n, state.basis.half), complex)
            return (Gap(self.name, 0.0, 0.0, 0.0, "none", "", degeneracy=1, even_share=1.0, values=zero),)
        if not self.gaps:
            message = f"the leading {self.name} eigenvalue did not converge. Try a larger flex.tolerance."
            raise ConvergenceError(message, state)
        if not self.done:
            warn(f"Only the first {len(self.gaps)} {self.name} eigenvalues converged; those below them are not listed.")
        gaps = sorted(self.gaps, key=lambda gap: -gap.eigenvalue)
        even = next((gap for gap in gaps if gap.frequency_parity == "even"), None)
        return tuple(gap for rank, gap in enumerate(gaps) if rank < self.count or gap is even)


def _iterate(kernel: GapKernel, stack: Array, channels: list[_Channel], tolerance: float) -> int:
    """Apply the kernel until both channels are done, and return how often. The stack is overwritten."""
    step = 0
    while step < _MOST_STEPS and not all(channel.done for channel in channels):
        step += 1
        # One application of the kernel serves the processes of all sectors of both channels.
        stack.fill(0)
        for channel in channels:
            channel.put_vectors(stack)
        stack = kernel(stack)
        for channel in channels:
            channel.advance(stack)
        if step >= _FEWEST_STEPS and (step < 20 or step % 4 == 0):
            worst = max(channel.review() for channel in channels if not channel.done)
            announce("Gap equation", np.log(worst + 1e-99) / np.log(_LEADING_RESIDUAL * tolerance), f"step {step}")
    return step


def _vet(pairing: Pairing, state: NormalState) -> None:
    """Warn where the leading gap is not what its name and eigenvalue suggest."""
    leading = pairing.leading
    if leading.eigenvalue <= 0:
        return
    if leading.imaginary_part > _COMPLEX * leading.eigenvalue:
        warn(
            f"The leading eigenvalue, of {leading.name}, is complex: {leading.eigenvalue:.3g} ± "
            f"{leading.imaginary_part:.2g}i. A real part of 1 then marks no transition."
        )
    if leading.eigenvalue >= 1 and leading.frequency_parity == "odd":
        warn(
            f"The gap that has reached λ = 1, {leading.symmetry}, is odd in frequency. For the usual "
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
