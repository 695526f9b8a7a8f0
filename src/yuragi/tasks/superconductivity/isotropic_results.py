"""The stored keys and arrays of the `phonon-superconductivity` task."""

from typing import Any

from yuragi.errors import ConvergenceError
from yuragi.formats.alpha2f import Curve
from yuragi.record import Outcome, Variable
from yuragi.superconductivity.isotropic_pairing import GapCurves, IsotropicEstimate, IsotropicPairing
from yuragi.superconductivity.phonon_spectrum import PhononSpectrum
from yuragi.tables.crystal import spring_fit_keys
from yuragi.units import KELVIN
from yuragi.workflows.phonon_pairing import CrystalSpectrum, Smearing

_BCS = "N(0)V = λ − μ* up to ω_log, with no renormalisation, so it overrates Tc"
_ALLEN_DYNES = "with the factors for strong coupling and for the shape, and with μ* carried from its cutoff down to ω_2"
_FERMI_SURFACE = "δ(ε) is −f′ at `temperature`, at which χ is taken too; the density of states is per spin"


def pairing_outcome(
    pairing: IsotropicPairing, *, curve: Curve | None = None, origin: CrystalSpectrum | None = None
) -> Outcome:
    """The spectrum came from a file's `curve`, from a crystal as `origin` tells, or from neither."""
    bcs = pairing.bcs
    summary = _spectrum_keys(pairing.spectrum, pairing.cutoff) | {
        "tc_K": _in_kelvin(pairing.tc),
        "gap_meV": _in_mev(pairing.gap),
        "gap_ratio": pairing.gap_ratio,
        "bcs": {"tc_K": _in_kelvin(bcs.tc), "gap_meV": _in_mev(bcs.gap_at_zero), "gap_ratio": bcs.gap_ratio},
    }
    conventions = {"eliashberg": _eliashberg_convention(pairing.mu_star, pairing.cutoff), "bcs": _BCS}
    convergence = {"tc_matsubara_change_K": _in_kelvin(pairing.tc_change)}
    if pairing.gap_spread is not None:
        convergence["gap_continuation_spread_meV"] = _in_mev(pairing.gap_spread)
    arrays = _spectrum_arrays(pairing.spectrum, curve)
    if pairing.curves:
        arrays |= _gap_arrays(pairing.curves)
    return Outcome(summary, arrays).include(_background(conventions, convergence, origin))


def failed_outcome(
    error: ConvergenceError, *, curve: Curve | None = None, origin: CrystalSpectrum | None = None
) -> Outcome:
    """What is known without Tc, from the error of `solve_isotropic`. The keywords are those of `pairing_outcome`."""
    estimate: IsotropicEstimate = error.reached
    reached = _spectrum_keys(estimate.spectrum, estimate.cutoff)
    reached["allen_dynes_tc_K"] = _in_kelvin(estimate.allen_dynes_tc)
    conventions = {"eliashberg": _eliashberg_convention(estimate.mu_star, estimate.cutoff), "allen_dynes": _ALLEN_DYNES}
    outcome = Outcome({"not_converged": reached}, _spectrum_arrays(estimate.spectrum, curve), failure=str(error))
    return outcome.include(_background(conventions, {}, origin))


def smearings_outcome(smearings: list[Smearing]) -> Outcome:
    rows = [
        {
            "file": smearing.curve.file,
            "column": smearing.curve.column,
            "smearing_meV": _in_mev(smearing.curve.smearing),
            "lambda": smearing.curve.coupling,
            "omega_log_meV": _in_mev(smearing.omega_log),
            "tc_K": _in_kelvin(smearing.tc),
        }
        for smearing in smearings
    ]
    return Outcome({"smearings": rows})


def _background(conventions: dict[str, str], convergence: dict[str, Any], origin: CrystalSpectrum | None) -> Outcome:
    """The conventions and the checks of the equations, after those of the crystal if there is one."""
    if origin is None:
        return Outcome({"conventions": conventions, "convergence": convergence})
    springs, checks = spring_fit_keys(origin.short.fit)
    if origin.finer:
        checks |= {
            "finer_meshes": [str(origin.finer.mesh), str(origin.finer.q_mesh)],
            "lambda_on_each": [origin.spectrum.coupling, origin.finer.coupling],
            "omega_log_on_each_meV": [_in_mev(origin.spectrum.omega_log), _in_mev(origin.finer.omega_log)],
        }
    summary = {
        "dos_per_eV": origin.dos,
        "conventions": {"fermi_surface": _FERMI_SURFACE} | conventions,
        "convergence": checks | convergence,
    }
    return Outcome(springs | summary)


def _eliashberg_convention(mu_star: float, cutoff: float) -> str:
    return f"isotropic, with a flat band; μ* = {mu_star:g} acts up to {1e3 * cutoff:.4g} meV"


def _spectrum_keys(spectrum: PhononSpectrum, cutoff: float) -> dict[str, Any]:
    return {
        "lambda": spectrum.coupling,
        "omega_log_meV": _in_mev(spectrum.omega_log),
        "omega_2_meV": _in_mev(spectrum.omega_2),
        "cutoff_meV": _in_mev(cutoff),
    }


def _spectrum_arrays(spectrum: PhononSpectrum, curve: Curve | None) -> dict[str, Variable]:
    """A file's α²F is stored as it was read."""
    energies, values = (curve.energies, curve.values) if curve else spectrum.broadened()
    return {
        "energy": Variable(("energy",), 1e3 * energies, "meV"),
        "alpha2F": Variable(("energy",), values),
        "running_lambda": Variable(("energy",), spectrum.running_coupling(energies)),
    }


def _gap_arrays(curves: GapCurves) -> dict[str, Variable]:
    axis = ("reduced_temperature",)
    return {
        "reduced_temperature": Variable(axis, curves.reduced_temperatures, "", "T/Tc"),
        "gap": Variable(axis, 1e3 * curves.eliashberg, "meV", "Δ(iπT)"),
        "bcs_gap": Variable(axis, 1e3 * curves.bcs, "meV"),
    }


def _in_mev(energy: float | None) -> float | None:
    return None if energy is None else 1e3 * energy


def _in_kelvin(temperature: float | None) -> float | None:
    return None if temperature is None else temperature / KELVIN
