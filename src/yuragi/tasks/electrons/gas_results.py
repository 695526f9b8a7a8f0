"""What is computed and stored for one electron gas: results, their checks, and the faults of the scheme."""

from typing import Any, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.electron_gas import (
    DensityResponse,
    Gas,
    Solution,
    band_width,
    g0w0_at_zero,
    local_field,
    solve_gas,
    spectral_function,
)
from yuragi.electron_gas.self_energy import WARD, converge, theory_of, vet
from yuragi.electron_gas.spectra import sharpened
from yuragi.electron_gas.thermodynamics import Derivatives, derivatives, derivatives_at_zero
from yuragi.errors import ConvergenceError, warn
from yuragi.record import Outcome, Variable
from yuragi.tasks.electrons.gas_response import add_response
from yuragi.units import HARTREE, KELVIN

_CONVENTIONS = {
    "gas": "three dimensions, unpolarised; energies per electron",
    "units": "Hartree where the name ends in _Ha; else energies over the free EF, from μ, and wave vectors over pF",
    "z and mass": "from Σ at the first Matsubara frequency, where ε + Re Σ = μ; they mean little in a hot gas",
    "mu_c": "μ less that of the free gas, less the exchange of T = 0, −pF/π",
    "response": "ε = 1 + uΠ, Π = Π_in/(1 − uGΠ_in); S per electron; a stiffness is κ₀/κ, with κ₀ of the free gas at T "
    "= 0",
    "checks": "each is zero in an exact theory",
}
_WARD_FAULTS = [
    "A(p, ω) has a small false peak near ε + a(p) − μ, and negative weight between it and the main peak.",
    "The Fermi surface shrinks a little, against Luttinger's theorem.",
    "Beyond rs ≈ 3, z is too small and the mass too large.",
    "μ_c from Dyson's equation differs from that from the energy.",
]
_FAULTS = {
    "hartree-fock": ["The effective mass vanishes as T → 0."],
    "g0w0": ["The particle number is not conserved.", "Its vertex is 1, where the Ward identity asks for 1/z."],
    "gw0": ["Its vertex is 1, where the Ward identity asks for 1/z.", "Its two routes to μ_c differ."],
    "gw": ["Its vertex is 1, and its bubble GG breaks the Ward identity and the f-sum rule."],
    "gisc": _WARD_FAULTS,
    "gw-gamma": [*_WARD_FAULTS, "The compressibility of its response is put in by the kernel, and is no prediction."],
}
_SCALARS = ("z", "effective_mass", "fermi_momentum", "band_width", "mu_Ha", "mu_c_Ha", "mu_c_from_energy_Ha", "e_xc_Ha")


class Case(NamedTuple):
    rs: float
    scheme: str
    theta: float
    kernel: str | Array | None
    subtract_occupation: bool | None
    derivatives: bool
    tolerance: float
    max_iterations: int

    @property
    def has_spectra(self) -> bool:
        return self.theta > 0 and self.scheme not in ("rpa", "tddft", "hartree-fock")


class Axes(NamedTuple):
    momenta: list[float]
    energies: list[float] | None
    broadening: float
    q: list[float]
    highest_energy: float | None


def solved(case: Case, axes: Axes, start: Any) -> Outcome:
    gas = Gas(case.rs)
    outcome = Outcome({"rs": case.rs, "scheme": case.scheme} | dict.fromkeys(_SCALARS))
    outcome.summary |= {
        "stiffness": dict.fromkeys(("from_response", "from_mu", "from_energy")),
        "checks": dict.fromkeys(("particle_number", "spectral_weight", "f_sum", "compressibility", "ward_identity")),
        "known_faults": _FAULTS.get(case.scheme, []),
        "conventions": _CONVENTIONS,
        "model": {
            "kernel": None if case.kernel is None else local_field(case.kernel).name,
            "theta": case.theta,
            "temperature_K": case.theta * gas.EF * HARTREE / KELVIN,
            "EF_Ha": gas.EF,
            "plasma_energy": gas.plasma_energy / gas.EF,
        },
    }
    solution = None
    if case.theta and case.scheme not in ("rpa", "tddft"):
        solution = _solution(case, start)
        _add_electrons(outcome, case, solution)
    elif case.scheme in ("hartree-fock", "g0w0"):
        _add_ground_state(outcome, case)
    if solution and case.has_spectra:
        _add_spectra(outcome, sharpened(solution), axes)
    if case.scheme != "hartree-fock":
        kernel = "rpa" if case.kernel is None else case.kernel
        response = DensityResponse.of(solution) if solution else DensityResponse.free(case.rs, case.theta, kernel)
        add_response(outcome, response, axes.q, axes.highest_energy)
    return outcome


def _solution(case: Case, start: Any) -> Solution:
    theory = theory_of(case.rs, case.scheme, case.theta, case.kernel, case.subtract_occupation)
    if start and start[0] == (case.scheme, case.theta) and abs(start[1].rs - case.rs) <= 1:
        try:
            return vet(converge(theory, case.tolerance, case.max_iterations, start[1]))
        except ConvergenceError:
            pass  # whether a job converges must not hang on its neighbour
    options: dict[str, Any] = {
        key: getattr(case, key) for key in ("theta", "kernel", "subtract_occupation", "tolerance", "max_iterations")
    }
    return solve_gas(case.rs, case.scheme, **options)


def _add_derivatives(outcome: Outcome, found: Derivatives) -> None:
    outcome.summary["mu_c_from_energy_Ha"] = found.mu_c_from_energy
    outcome.summary["stiffness"] |= {"from_mu": found.stiffness_from_mu, "from_energy": found.stiffness_from_energy}


def _add_ground_state(outcome: Outcome, case: Case) -> None:
    gas = Gas(case.rs)
    if case.scheme == "g0w0":
        z, mass, mu_c, e_c = g0w0_at_zero(case.rs)
        if case.derivatives:
            _add_derivatives(outcome, derivatives_at_zero(case.rs))
    else:
        z, mass, mu_c, e_c = 1.0, 0.0, 0.0, 0.0
        _add_derivatives(outcome, Derivatives(gas.hartree_fock_stiffness, 0.0, gas.hartree_fock_stiffness))
        outcome.summary["band_width"] = 1 + 2 / (np.pi * gas.pF)
    outcome.summary |= {
        "z": z,
        "effective_mass": mass,
        "fermi_momentum": 1.0,
        "mu_Ha": gas.EF - gas.pF / np.pi + mu_c,
        "mu_c_Ha": mu_c,
        "e_xc_Ha": gas.exchange_energy + e_c,
        "e_c_Ha": e_c,
        "convergence": {"method": "a fixed quadrature, good to 1e-5" if case.scheme == "g0w0" else "closed forms"},
    }


def _add_electrons(outcome: Outcome, case: Case, solution: Solution) -> None:
    (gas, grids), summary = (solution.theory.gas, solution.theory.grids), outcome.summary
    if found := solution.quasiparticle:
        summary |= {"z": found.z, "effective_mass": found.mass, "fermi_momentum": found.momentum}
        if case.scheme in WARD:
            level = found.momentum**2 / 2 + (grids.panels.interpolation(found.momentum) @ solution.static)[0]
            summary["checks"]["ward_at_fermi_surface"] = 2 * (level - solution.green.mu)
    summary |= {
        "mu_Ha": solution.mu,
        "mu_c_Ha": solution.mu_c,
        "e_xc_Ha": solution.e_xc,
        "e_c_Ha": solution.e_xc - gas.exchange_energy,
        "kinetic_energy_Ha": solution.kinetic_energy,
        "convergence": {
            "iterations": solution.iterations,
            "residual": solution.residual,
            "momenta": len(grids.p),
            "frequencies": len(grids.omega),
        },
    }
    if case.scheme == "gw-gamma":
        summary["model"]["subtract_occupation"] = solution.theory.subtracts_occupation
    if case.scheme == "hartree-fock":
        summary["band_width"] = 2 * (solution.green.mu - (grids.panels.interpolation(0.0) @ solution.static)[0])
    summary["checks"]["particle_number"] = solution.particle_number_error
    summary["checks"]["spectral_weight"] = solution.spectral_weight_error
    outcome.arrays |= {
        "p": Variable(("p",), grids.p, "pF"),
        "matsubara": Variable(("matsubara",), 2 * grids.omega, "EF"),
        "occupation": Variable(("p",), solution.green.n),
        "self_energy": Variable(("p", "matsubara"), 2 * solution.sigma, "EF"),
    }
    outcome.start = (case.scheme, case.theta), solution.guess
    if case.derivatives:
        try:
            _add_derivatives(outcome, derivatives(solution, case.tolerance, case.max_iterations))
        except ConvergenceError as error:
            warn(f"There are no derivatives by the density, because a neighbour failed: {error}")


def _add_spectra(outcome: Outcome, solution: Solution, axes: Axes) -> None:
    plasma = outcome.summary["model"]["plasma_energy"]
    low, high = axes.energies or (-1.5 - 2 * plasma, max(axes.momenta) ** 2 + 2 * plasma)
    energies = np.linspace(low, high, min(round(2 * (high - low) / axes.broadening), 4000) + 1)
    spectra = [spectral_function(solution, p, energies, axes.broadening) for p in axes.momenta]
    outcome.summary["band_width"], outcome.summary["band_width_spread"] = band_width(solution)
    outcome.summary["convergence"]["residual_for_spectra"] = solution.residual
    outcome.summary["spectra"] = [
        {"p": p, "peak": own.main.energy, "peak_spread": own.main.spread}
        | dict(zip(("satellite", "satellite_spread"), own.satellite or (None, None), strict=True))
        | {"weight_in_window": np.trapezoid(own.weight.value, energies)}
        for p, own in zip(axes.momenta, spectra, strict=True)
    ]
    outcome.arrays |= {
        "momentum": Variable(("momentum",), np.array(axes.momenta), "pF"),
        "energy": Variable(("energy",), energies, "EF"),
        "spectral_function": Variable(("momentum", "energy"), np.array([own.weight.value for own in spectra]), "1/EF"),
        "spectral_spread": Variable(("momentum", "energy"), np.array([own.weight.error for own in spectra]), "1/EF"),
    }
