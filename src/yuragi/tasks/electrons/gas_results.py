"""The stored keys and arrays of the `electron-gas` task, from a `GasStudy`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from yuragi.electron_gas import GasStudy
from yuragi.electron_gas.response import Plasmon
from yuragi.electron_gas.response_curves import Dynamics, ResponseCurves
from yuragi.electron_gas.study import SelfEnergy, Spectra
from yuragi.record import Outcome, Variable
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


def outcome_of(study: GasStudy) -> Outcome:
    outcome = Outcome(_common_keys(study))
    if study.energies:
        outcome.include(Outcome({"e_c_Ha": study.energies.e_c}))
        if study.self_energy:
            outcome.include(Outcome({"kinetic_energy_Ha": study.energies.kinetic}))
        outcome.include(Outcome({"convergence": _convergence(study)}))
    if study.self_energy:
        outcome.include(_self_energy(study.self_energy))
    if study.spectra:
        outcome.include(_spectra(study.spectra))
    if study.response:
        outcome.include(_static_response(study.response))
    if study.response and study.response.dynamics:
        outcome.include(_dynamics(study.response.dynamics))
    return outcome


def comparison_of(studies: Sequence[GasStudy]) -> Outcome:
    """Their keys as the list `compare`, and their arrays under names like `compare_0_occupation`."""
    outcomes = [outcome_of(study) for study in studies]
    arrays = {}
    for number, outcome in enumerate(outcomes):
        prefix = f"compare_{number}_"
        for name, array in outcome.arrays.items():
            arrays[prefix + name] = array._replace(dimensions=tuple(prefix + axis for axis in array.dimensions))
    return Outcome({"compare": [outcome.summary for outcome in outcomes]}, arrays)


def _common_keys(study: GasStudy) -> dict[str, Any]:
    """Those that every scheme stores, with None for what it does not give."""
    quasiparticle, energies, derivatives = study.quasiparticle, study.energies, study.derivatives
    checks = study.checks._asdict()
    if study.checks.ward_at_fermi_surface is None:
        del checks["ward_at_fermi_surface"]
    return {
        "rs": study.gas.rs,
        "scheme": study.scheme,
        "z": quasiparticle.z if quasiparticle else None,
        "effective_mass": quasiparticle.mass if quasiparticle else None,
        "fermi_momentum": quasiparticle.momentum if quasiparticle else None,
        "band_width": study.band_width,
        "mu_Ha": energies.mu if energies else None,
        "mu_c_Ha": energies.mu_c if energies else None,
        "mu_c_from_energy_Ha": derivatives.mu_c_from_energy if derivatives else None,
        "e_xc_Ha": energies.e_xc if energies else None,
        "stiffness": _stiffness(study),
        "checks": checks,
        "known_faults": study.known_faults,
        "conventions": _CONVENTIONS,
        "model": _model(study),
    }


def _stiffness(study: GasStudy) -> dict[str, float | None]:
    return {
        "from_response": study.response.stiffness if study.response else None,
        "from_mu": study.derivatives.stiffness_from_mu if study.derivatives else None,
        "from_energy": study.derivatives.stiffness_from_energy if study.derivatives else None,
    }


def _model(study: GasStudy) -> dict[str, Any]:
    gas = study.gas
    keys = {
        "kernel": study.kernel,
        "theta": study.theta,
        "temperature_K": study.theta * gas.EF * HARTREE / KELVIN,
        "EF_Ha": gas.EF,
        "plasma_energy": gas.plasma_energy / gas.EF,
    }
    if study.self_energy and study.kernel:
        keys["subtract_occupation"] = study.self_energy.subtracts_occupation
    return keys


def _convergence(study: GasStudy) -> dict[str, Any]:
    if study.self_energy is None:
        return {"method": "a fixed quadrature, good to 1e-5" if study.scheme == "g0w0" else "closed forms"}
    keys = {
        "iterations": study.self_energy.iterations,
        "residual": study.self_energy.residual,
        "momenta": len(study.self_energy.p),
        "frequencies": len(study.self_energy.frequencies),
    }
    if study.spectra:
        keys["residual_for_spectra"] = study.spectra.residual
    return keys


def _self_energy(self_energy: SelfEnergy) -> Outcome:
    arrays = {
        "p": Variable(("p",), self_energy.p, "pF"),
        "matsubara": Variable(("matsubara",), self_energy.frequencies, "EF"),
        "occupation": Variable(("p",), self_energy.occupation),
        "self_energy": Variable(("p", "matsubara"), self_energy.values, "EF"),
    }
    return Outcome({}, arrays)


def _spectra(spectra: Spectra) -> Outcome:
    rows = [
        {
            "p": p,
            "peak": curve.main.energy,
            "peak_spread": curve.main.spread,
            "satellite": curve.satellite.energy if curve.satellite else None,
            "satellite_spread": curve.satellite.spread if curve.satellite else None,
            "weight_in_window": weight,
        }
        for p, curve, weight in zip(spectra.momenta, spectra.curves, spectra.weights_in_window, strict=True)
    ]
    axes = "momentum", "energy"
    arrays = {
        "momentum": Variable(("momentum",), spectra.momenta, "pF"),
        "energy": Variable(("energy",), spectra.energies, "EF"),
        "spectral_function": Variable(axes, np.array([curve.weight.value for curve in spectra.curves]), "1/EF"),
        "spectral_spread": Variable(axes, np.array([curve.weight.error for curve in spectra.curves]), "1/EF"),
    }
    return Outcome({"band_width_spread": spectra.band_width_spread, "spectra": rows}, arrays)


def _static_response(curves: ResponseCurves) -> Outcome:
    arrays = {
        "q": Variable(("q",), curves.q, "pF"),
        "static_response": Variable(("q",), curves.static, "", "−Q(q, 0) over pF/π²"),
        "static_response_rpa": Variable(("q",), curves.static_rpa),
        "structure_factor": Variable(("q",), curves.structure_factor),
        "r": Variable(("r",), curves.r, "1/pF"),
        "pair_distribution": Variable(("r",), curves.pair_distribution),
    }
    return Outcome({}, arrays)


def _dynamics(dynamics: Dynamics) -> Outcome:
    rows = [
        {"q": q} | (plasmon._asdict() if plasmon else dict.fromkeys(Plasmon._fields))
        for q, plasmon in zip(dynamics.transfers, dynamics.plasmons, strict=True)
    ]
    branch = dynamics.dispersion.values()
    axes = "transfer", "frequency"
    arrays = {
        "plasmon_q": Variable(("plasmon_q",), np.array(list(dynamics.dispersion)), "pF"),
        "plasmon_energy": Variable(("plasmon_q",), np.array([plasmon.energy for plasmon in branch]), "EF"),
        "plasmon_width": Variable(("plasmon_q",), np.array([plasmon.width for plasmon in branch]), "EF"),
        "transfer": Variable(("transfer",), dynamics.transfers, "pF"),
        "frequency": Variable(("frequency",), dynamics.frequencies, "EF"),
        "dielectric": Variable(axes, dynamics.dielectric),
        "loss": Variable(axes, dynamics.loss),
        "dynamic_structure": Variable(axes, dynamics.structure, "1/EF"),
        "dynamic_structure_rpa": Variable(axes, dynamics.structure_rpa, "1/EF"),
    }
    return Outcome({"critical_q": dynamics.critical_q, "plasmon": rows}, arrays)
