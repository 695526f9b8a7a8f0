"""A density response as plain curves and numbers, with its sum rules. Wave vectors are over pF and energies over EF."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from yuragi._types import Array
from yuragi.electron_gas.case import ResponseSettings
from yuragi.electron_gas.response import CUT, DensityResponse, Plasmon
from yuragi.errors import ConvergenceError

_STATIC_Q = np.arange(1, 161) / 40
_DISTANCES = np.linspace(0, 8, 81)
_DISPERSION_Q = np.arange(1, 16) / 10
_FREQUENCIES = 400

# (q, ν) on the imaginary axis, each with ν far above the continuum, where ν²Π = nq² if charge is conserved.
_LONG_WAVE = 0.005, 4.0
_FAST = 1.0, 600.0

_GROWING = 2.0  # a local-field factor above this at the cut of g(r) has not levelled off
_NEGATIVE = -0.01  # of g(r)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The response at real frequencies. The maps are (transfer, frequency)."""

    transfers: Array  # the wave vectors that were asked for
    frequencies: Array
    dielectric: Array  # ε
    loss: Array  # −Im 1/ε
    structure: Array  # S(q, ω) per electron, times EF
    structure_rpa: Array
    plasmons: tuple[Plasmon | None, ...]  # at each transfer; None where it has dissolved in the continuum
    dispersion: dict[float, Plasmon]  # by q, in steps of 0.1 as far as there is one
    critical_q: float | None  # where it meets the continuum


@dataclass(frozen=True, eq=False)
class ResponseCurves:
    """What a scheme's own screening gives."""

    q: Array
    static: Array  # −Q(q, 0) over the free density of states at T = 0
    static_rpa: Array
    structure_factor: Array  # S(q)
    r: Array  # times pF
    pair_distribution: Array  # g(r)
    stiffness: float  # κ₀/κ, from q → 0
    f_sum_error: float  # relative
    ward_identity_error: float  # ν²Π/nq² − 1 as q → 0
    faults: tuple[str, ...]  # that these curves show
    dynamics: Dynamics | None  # None for GW, which is solved on the imaginary axis only


def response_curves(response: DensityResponse, settings: ResponseSettings) -> ResponseCurves:
    """Raises ConvergenceError if the gas is unstable, since its response then means nothing."""
    if not response.is_stable:
        raise ConvergenceError("with this kernel the gas is unstable to a density wave. Choose another kernel.")
    rpa = DensityResponse.free(response.gas.rs, response.theta)
    pair_distribution = response.pair_distribution(_DISTANCES)
    if response.spheres is None:
        dynamics = None
        f_sum_error = response.high_frequency_weight(*_FAST) - 1
    else:
        dynamics = _dynamics(response, rpa, settings)
        f_sum_error = response.f_sum_error
    return ResponseCurves(
        q=_STATIC_Q.copy(),
        static=response.static_response(_STATIC_Q),
        static_rpa=rpa.static_response(_STATIC_Q),
        structure_factor=response.static_structure(_STATIC_Q),
        r=_DISTANCES.copy(),
        pair_distribution=pair_distribution,
        stiffness=response.stiffness,
        f_sum_error=f_sum_error,
        ward_identity_error=response.high_frequency_weight(*_LONG_WAVE) - 1,
        faults=_faults(response, pair_distribution),
        dynamics=dynamics,
    )


def _faults(response: DensityResponse, pair_distribution: Array) -> tuple[str, ...]:
    if response.kernel(response.gas, np.array(CUT), np.array(0.0)).real > _GROWING:
        return (
            f"The kernel grows as q², so g(r) diverges at r = 0. Below r ≈ 1/pF it depends on the cut at {CUT:g} pF.",
        )
    if pair_distribution.min() < _NEGATIVE:
        return ("The pair distribution is negative at short distances.",)
    return ()


def _dynamics(response: DensityResponse, rpa: DensityResponse, settings: ResponseSettings) -> Dynamics:
    longest = max(settings.q)
    past_the_continuum = longest * (2 + longest) + response.gas.plasma_energy / response.gas.EF
    frequencies = (settings.highest_energy or past_the_continuum) * np.arange(1, _FREQUENCIES + 1) / _FREQUENCIES

    def mapped(function: Callable[[float, Array], Array]) -> Array:
        return np.array([function(q, frequencies) for q in settings.q])

    dispersion = {float(q): response.plasmon(q) for q in _DISPERSION_Q}
    return Dynamics(
        transfers=np.array(settings.q, float),
        frequencies=frequencies,
        dielectric=mapped(response.dielectric),
        loss=mapped(response.loss),
        structure=mapped(response.dynamic_structure),
        structure_rpa=mapped(rpa.dynamic_structure),
        plasmons=tuple(response.plasmon(q) for q in settings.q),
        dispersion={q: plasmon for q, plasmon in dispersion.items() if plasmon},
        critical_q=response.critical_q,
    )
