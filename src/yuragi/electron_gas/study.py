"""The whole calculation in one call: quasiparticles, energies, spectra and the density response, with their checks.

As everywhere in this package, energies per electron and μ are in Hartree. Other energies are over the free EF and
counted from μ, and wave vectors are over pF.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.electron_gas.case import GasCase, ResponseSettings, SpectraSettings
from yuragi.electron_gas.gas import Gas
from yuragi.electron_gas.response import DensityResponse
from yuragi.electron_gas.response_curves import ResponseCurves, response_curves
from yuragi.electron_gas.schemes import KNOWN_FAULTS, RESPONSE_ONLY, WARD
from yuragi.electron_gas.self_energy import converge, solve_gas, vet
from yuragi.electron_gas.solution import Guess, Quasiparticle, Solution
from yuragi.electron_gas.spectra import Spectrum, band_width, sharpened, spectral_function
from yuragi.electron_gas.theory import theory_of
from yuragi.electron_gas.thermodynamics import COLD, Derivatives, derivatives, derivatives_at_zero
from yuragi.electron_gas.zero_temperature import g0w0_at_zero
from yuragi.errors import ConvergenceError, warn

_NEAR = 1.0  # in rs; a study that is further away is not started from
_MOST_ENERGIES = 4000  # intervals of a spectrum


class Energies(NamedTuple):
    """Per electron, in Hartree."""

    mu: float  # from Dyson's equation
    mu_c: float  # μ less that of the free gas, less the exchange of T = 0
    e_xc: float  # by Galitskii and Migdal, less the free gas; for G0W0, the free energy of RPA
    e_c: float  # the same less the exchange of T = 0
    kinetic: float | None = None  # None at T = 0, where there is no n(p)


@dataclass(frozen=True, eq=False)
class SelfEnergy:
    """The solution of Dyson's equation above 0 K."""

    p: Array
    frequencies: Array  # the Matsubara frequencies on which it is known
    values: Array  # Σ, (p, frequency)
    occupation: Array  # n(p)
    subtracts_occupation: bool  # from the kernel
    iterations: int
    residual: float  # the last change of Σ
    guess: Guess  # the same Σ, as a neighbouring density starts from it


@dataclass(frozen=True, eq=False)
class Spectra:
    """A(p, ω) by Padé continuation."""

    momenta: Array
    energies: Array
    curves: tuple[Spectrum, ...]  # for each momentum: A times EF with its spread, and its peaks
    band_width_spread: float  # between the approximants
    residual: float  # of the Σ that was continued

    @property
    def weights_in_window(self) -> Array:
        """∫A dω over the `energies`, for each momentum."""
        return np.array([np.trapezoid(curve.weight.value, self.energies) for curve in self.curves])


class Checks(NamedTuple):
    """Each is zero in an exact theory, and None where a scheme does not define it."""

    particle_number: float | None = None  # what n(p) sums to, over the density, less 1
    spectral_weight: float | None = None  # the largest |∫A dω − 1|
    f_sum: float | None = None  # ∫ωS dω over nq²/2, less 1
    compressibility: float | None = None  # κ₀/κ from the response, less that from the energy, from μ or Monte Carlo
    ward_identity: float | None = None  # ν²Π/nq² − 1 as q → 0
    ward_at_fermi_surface: float | None = None  # ε + a(p) − μ there


@dataclass(frozen=True, eq=False)
class GasStudy:
    """What `study_gas` gives. A part that the scheme does not have is None."""

    gas: Gas
    scheme: str
    theta: float  # T/EF
    kernel: str | None  # its name
    known_faults: tuple[str, ...]  # of the scheme; none is tuned away
    checks: Checks
    quasiparticle: Quasiparticle | None = None  # None also in a gas so hot that μ lies below the band
    band_width: float | None = None  # from the bottom of the quasiparticle band to μ
    energies: Energies | None = None
    derivatives: Derivatives | None = None  # by the density: the second route to μ_c, and two to the compressibility
    self_energy: SelfEnergy | None = None
    spectra: Spectra | None = None
    response: ResponseCurves | None = None


def study_gas(case: GasCase, *, start: GasStudy | None = None) -> GasStudy:
    """All that the scheme gives for one gas, with every check and warning of a job.

    case: the density, the temperature, the scheme and its settings.
    start: a study of a nearby density. It only decides where the iteration begins.

    The result is plain data, so several cases can be spread and stored by `Scheduler.values`.
    """
    faults = KNOWN_FAULTS.get(case.scheme, ())
    study = GasStudy(Gas(case.rs), case.scheme, case.theta, case.kernel_name, faults, Checks())
    solution = None
    if case.theta > 0 and case.scheme not in RESPONSE_ONLY:
        solution = _solve(case, start)
        study = _with_solution(study, solution, case)
    elif case.scheme == "g0w0":
        study = _with_g0w0_at_zero(study, case)
    elif case.scheme == "hartree-fock":
        study = _with_hartree_fock_at_zero(study)

    if solution and case.has_spectra:
        study = _with_spectra(study, sharpened(solution), case.spectra or SpectraSettings())
    if case.scheme == "hartree-fock":  # it screens nothing
        return study
    if solution:
        response = DensityResponse.of(solution)
    else:
        kernel = "rpa" if case.kernel_in_use is None else case.kernel_in_use
        response = DensityResponse.free(case.rs, case.theta, kernel)
    return _with_response(study, response_curves(response, case.response or ResponseSettings()))


def _solve(case: GasCase, start: GasStudy | None) -> Solution:
    is_alike = start is not None and (start.scheme, start.theta) == (case.scheme, case.theta)
    if start and start.self_energy and is_alike and abs(start.gas.rs - case.rs) <= _NEAR:
        theory = theory_of(case.rs, case.scheme, case.theta, case.kernel, case.subtract_occupation)
        try:
            return vet(converge(theory, case.tolerance, case.max_iterations, start.self_energy.guess))
        except ConvergenceError:
            pass  # whether a case converges must not hang on its neighbour
    return solve_gas(
        case.rs,
        case.scheme,
        theta=case.theta,
        kernel=case.kernel,
        subtract_occupation=case.subtract_occupation,
        tolerance=case.tolerance,
        max_iterations=case.max_iterations,
    )


def _with_solution(study: GasStudy, solution: Solution, case: GasCase) -> GasStudy:
    grids = solution.theory.grids
    quasiparticle = solution.quasiparticle
    checks = Checks(particle_number=solution.particle_number_error, spectral_weight=solution.spectral_weight_error)
    if quasiparticle and case.scheme in WARD:
        checks = checks._replace(ward_at_fermi_surface=solution.static_level(quasiparticle.momentum))
    e_c = solution.e_xc - study.gas.exchange_energy
    self_energy = SelfEnergy(
        p=grids.p,
        frequencies=2 * grids.omega,  # EF is ½ in the solvers' units
        values=2 * solution.sigma,
        occupation=solution.green.n,
        subtracts_occupation=solution.theory.subtracts_occupation,
        iterations=solution.iterations,
        residual=solution.residual,
        guess=solution.guess,
    )
    return replace(
        study,
        checks=checks,
        quasiparticle=quasiparticle,
        band_width=-solution.static_level(0.0) if case.scheme == "hartree-fock" else None,
        energies=Energies(solution.mu, solution.mu_c, solution.e_xc, e_c, solution.kinetic_energy),
        derivatives=_derivatives(solution, case) if case.derivatives else None,
        self_energy=self_energy,
    )


def _derivatives(solution: Solution, case: GasCase) -> Derivatives | None:
    try:
        return derivatives(solution, case.tolerance, case.max_iterations)
    except ConvergenceError as error:
        warn(f"There are no derivatives by the density, because a neighbour failed: {error}")
        return None


def _energies_at_zero(gas: Gas, mu_c: float, e_c: float) -> Energies:
    return Energies(gas.EF - gas.pF / np.pi + mu_c, mu_c, gas.exchange_energy + e_c, e_c)


def _with_g0w0_at_zero(study: GasStudy, case: GasCase) -> GasStudy:
    state = g0w0_at_zero(case.rs)
    return replace(
        study,
        quasiparticle=Quasiparticle(momentum=1.0, z=state.z, mass=state.mass),
        energies=_energies_at_zero(study.gas, state.mu_c, state.e_c),
        derivatives=derivatives_at_zero(case.rs) if case.derivatives else None,
    )


def _with_hartree_fock_at_zero(study: GasStudy) -> GasStudy:
    """Closed forms. Σ_x is −2pF/π at p = 0 and −pF/π at pF, where its slope diverges."""
    gas = study.gas
    stiffness = gas.hartree_fock_stiffness
    return replace(
        study,
        quasiparticle=Quasiparticle(momentum=1.0, z=1.0, mass=0.0),
        band_width=1 + 2 / (np.pi * gas.pF),
        energies=_energies_at_zero(gas, mu_c=0.0, e_c=0.0),
        derivatives=Derivatives(stiffness_from_mu=stiffness, mu_c_from_energy=0.0, stiffness_from_energy=stiffness),
    )


def _with_spectra(study: GasStudy, solution: Solution, settings: SpectraSettings) -> GasStudy:
    if settings.energies is None:  # the free band, and two plasma energies to each side for the satellites
        plasma = study.gas.plasma_energy / study.gas.EF
        low = -1.5 - 2 * plasma
        high = max(settings.momenta) ** 2 + 2 * plasma
    else:
        low, high = settings.energies
    intervals = min(round(2 * (high - low) / settings.broadening), _MOST_ENERGIES)
    energies = np.linspace(low, high, intervals + 1)
    curves = tuple(spectral_function(solution, p, energies, settings.broadening) for p in settings.momenta)
    width = band_width(solution)
    spectra = Spectra(np.array(settings.momenta, float), energies, curves, width.spread, solution.residual)
    return replace(study, band_width=width.energy, spectra=spectra)


def _with_response(study: GasStudy, curves: ResponseCurves) -> GasStudy:
    reference = _thermodynamic_stiffness(study)
    checks = study.checks._replace(
        f_sum=curves.f_sum_error,
        compressibility=None if reference is None else curves.stiffness - reference,
        ward_identity=curves.ward_identity_error,
    )
    return replace(study, response=curves, checks=checks, known_faults=study.known_faults + curves.faults)


def _thermodynamic_stiffness(study: GasStudy) -> float | None:
    """The κ₀/κ that the response should have: from the energy, else from μ; with no Σ, that of Monte Carlo at T = 0."""
    if study.scheme in RESPONSE_ONLY:
        return study.gas.stiffness if study.theta <= COLD else None
    if study.derivatives is None:
        return None
    from_energy = study.derivatives.stiffness_from_energy
    return study.derivatives.stiffness_from_mu if from_energy is None else from_energy
