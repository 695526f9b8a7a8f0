"""The result keys and stored arrays of the `superconductivity` task."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from yuragi.errors import ConvergenceError
from yuragi.models.stored import mesh_arrays, model_arrays, path_arrays
from yuragi.numerics.pade import Continued
from yuragi.record import Outcome, Variable
from yuragi.superconductivity import Comparison, Gap, NormalState, Pairing, Spectra, Superconductivity, Transition
from yuragi.superconductivity.gap_kernel import CHANNELS
from yuragi.superconductivity.refinement import Refined, Trial, Unsettled
from yuragi.superconductivity.sensitivity import Derivative
from yuragi.tasks.model_summary import shape_summary
from yuragi.units import KELVIN

_MATRIX = ("k", "a", "b")  # the dimensions of a matrix over the interacting orbitals, on the mesh


def outcome_of(result: Superconductivity) -> Outcome:
    state = result.state
    outcome = Outcome({}, model_arrays(state.lattice.model) | mesh_arrays(state.lattice.mesh), start=state.warm_start())
    outcome.include(_pairing(result.pairing))
    outcome.include(Outcome(_state_summary(result), _state_arrays(state) | _history(state)))
    if result.refinement:
        outcome.include(_refinement(result.refinement, result))
    outcome.include(Outcome({"order": result.order, "magnetic_threshold": result.magnetic_threshold}))
    if result.transition:
        outcome.include(_transition(result.transition))
    if result.derivatives is not None:
        outcome.include(Outcome({"derivatives": [_derivative_row(derivative) for derivative in result.derivatives]}))
    if result.spectra:
        outcome.include(_spectra(result.spectra))
    if result.comparison:
        outcome.include(_comparison(result.comparison))
    return outcome


def outcome_of_failure(error: ConvergenceError) -> Outcome:
    """Where the work stopped, under a key of its own so that no script takes it for an answer."""
    if isinstance(error, Unsettled):
        return Outcome({"not_converged": {"trials": _trial_rows(error.trials)}}, failure=str(error))
    state = error.reached
    if not isinstance(state, NormalState):
        return Outcome({"not_converged": {}}, failure=str(error))
    reached = {
        "temperature_K": state.temperature / KELVIN,
        "iterations": len(state.history),
        "residual": state.iterate.residual,
        "stoner": state.iterate.alpha,
        "mu_eV": state.mu,
    }
    return Outcome({"not_converged": reached}, _history(state), failure=str(error))


def _in_kelvin(temperature: float | None) -> float | None:
    return None if temperature is None else temperature / KELVIN


def _state_summary(result: Superconductivity) -> dict[str, Any]:
    state = result.state
    return {
        "temperature_K": state.temperature / KELVIN,
        "mu_eV": state.mu,
        "stoner": state.stoner,
        "stoner_q": result.stoner_q,
        "charge_factor": state.charge_factor,
        "occupations": state.occupations,
        "convergence": {
            "residual": state.iterate.residual,
            "iterations": len(state.history),
            "strategy": state.strategy,
            "mesh_points": state.lattice.mesh.size,
            "irreducible_points": len(state.lattice.wedge),
            "basis_size": state.basis.size,
            "omega_max_eV": state.basis.omega_max,
            "basis_error": state.basis_error,
            "mesh_coarseness": state.mesh_coarseness,
        },
    }


def _state_arrays(state: NormalState) -> dict[str, Variable]:
    interacting = state.lattice.interacting
    labels = np.array(state.lattice.model.labels)[interacting]
    susceptibility = state.spin_susceptibility()
    return {
        "a": Variable(("a",), labels, "", "the interacting orbitals"),
        "b": Variable(("b",), labels),
        "interacting": Variable(("a",), interacting, "", "their index among all orbitals"),
        "frequency": Variable(("frequency",), state.frequencies, "eV", "sampled Matsubara frequencies, from pi T"),
        "self_energy": Variable((*_MATRIX, "frequency"), state.self_energy(), "eV", "with the Hartree-Fock term"),
        "spin_susceptibility": Variable(_MATRIX, susceptibility, "1/eV", "static chi_aa,bb per cell and spin"),
    }


def _history(state: NormalState) -> dict[str, Variable]:
    residuals = np.array([step.residual for step in state.history])
    factors = np.array([step.stoner for step in state.history])
    return {
        "residual": Variable(("iteration",), residuals, "", "relative change of the self-energy"),
        "stoner_history": Variable(("iteration",), factors, "", "the larger of the Stoner and charge factors"),
    }


def _pairing(pairing: Pairing) -> Outcome:
    leading = pairing.leading
    summary: dict[str, Any] = {"leading": leading.symmetry, "leading_frequency_parity": leading.frequency_parity}
    arrays: dict[str, Variable] = {}
    for channel in CHANNELS:
        gaps: tuple[Gap, ...] = getattr(pairing, channel)
        even = pairing.even_frequency(channel)
        summary[channel] = _gap_row(gaps[0]) | {
            "even_frequency": _gap_row(even) if even else None,
            "solutions": [_gap_row(gap) for gap in gaps],
        }
        lowest = np.array([gap.values[..., 0] for gap in gaps])
        profiles = np.array([gap.profile() for gap in gaps])
        arrays |= {
            f"{channel}_eigenvalue": Variable((channel,), np.array([gap.eigenvalue for gap in gaps])),
            f"{channel}_gap": Variable((channel, *_MATRIX), lowest, "", "at the lowest frequency, pi T"),
            f"{channel}_profile": Variable((channel, "frequency"), profiles, "", "the gap's largest element"),
        }
    return Outcome(summary, arrays)


def _gap_row(gap: Gap) -> dict[str, Any]:
    return {
        "eigenvalue": gap.eigenvalue,
        "irrep": gap.irrep,
        "functions": gap.functions,
        "degeneracy": gap.degeneracy,
        "frequency_parity": gap.frequency_parity,
        "even_share": gap.even_share,
        "imaginary_part": gap.imaginary_part,
        "residual": gap.residual,
    }


def _transition(transition: Transition) -> Outcome:
    cooling = [
        {
            "temperature_K": sample.temperature / KELVIN,
            "eigenvalue": sample.eigenvalue,
            "stoner": sample.stoner,
            "leading": sample.symmetry,
        }
        for sample in transition.samples
    ]
    summary = {
        "tc_K": _in_kelvin(transition.tc),
        "tc_error_K": _in_kelvin(transition.error),
        "tc_upper_bound_K": _in_kelvin(transition.bound),
        "tc_bound_is": transition.reason,
        "cooling": cooling,
    }
    return Outcome(summary)


def _refinement(refined: Refined[NormalState], result: Superconductivity) -> Outcome:
    trials = _trial_rows(refined.trials)
    summary: dict[str, Any] = {
        "refinement": {"mesh_error": refined.mesh_error, "basis_error": refined.basis_error, "trials": trials}
    }
    if result.tc is None:
        summary["eigenvalue_error"] = result.eigenvalue_error
    else:
        summary["tc_total_error_K"] = _in_kelvin(result.tc_total_error)
    return Outcome(summary)


def _trial_rows(trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """Each mesh with its Tc or its λ. A column is there if any mesh has a value for it."""
    has_eigenvalues = any(trial.eigenvalue is not None for trial in trials)
    has_tc = any(trial.tc is not None for trial in trials)
    rows = []
    for trial in trials:
        row: dict[str, Any] = {"mesh": trial.mesh, "points": trial.points, "basis_size": trial.basis_size}
        if has_eigenvalues:
            row["eigenvalue"] = trial.eigenvalue
        if has_tc:
            row["tc_K"] = _in_kelvin(trial.tc)
        rows.append(row)
    return rows


def _derivative_row(derivative: Derivative) -> dict[str, Any]:
    return {
        "R": derivative.hopping.R,
        "between": derivative.hopping.between,
        "part": derivative.part,
        "t_eV": derivative.value,
        "slope_per_eV": derivative.slope,
    }


def _spectra(spectra: Spectra) -> Outcome:
    summary = {"broadening_eV": spectra.broadening}
    arrays = path_arrays(spectra.path) | {
        "energy": Variable(("energy",), spectra.energies, "eV", "from the chemical potential"),
        "z_energy": Variable(("path", "band"), spectra.band_energies, "eV", "the band of each z, with Re Sigma(0)"),
    }
    arrays |= _continued("spectral_function", ("path", "energy"), spectra.spectral_function, "1/eV")
    arrays |= _continued("spin_spectrum", ("path", "energy"), spectra.spin_spectrum, "1/eV")
    arrays |= _continued("z", ("path", "band"), spectra.z)
    if surface := spectra.fermi_surface:
        arrays["fermi_k"] = Variable(("fermi_point", "axis"), surface.k, "", "the interacting Fermi surface, reduced")
        arrays["fermi_line"] = Variable(("fermi_point",), surface.line, "", "which line joins the points")
        arrays |= _continued("fermi_z", ("fermi_point",), surface.z)
        summary |= {"z_least": surface.z.value.min(), "z_most": surface.z.value.max(), "z_error": surface.z.error.max()}
    return Outcome({"spectra": summary}, arrays)


def _continued(name: str, dimensions: tuple[str, ...], quantity: Continued, units: str = "") -> dict[str, Variable]:
    return {
        name: Variable(dimensions, quantity.value, units, "by Pade continuation"),
        f"{name}_error": Variable(dimensions, quantity.error, units, "the spread between approximants"),
    }


def _comparison(comparison: Comparison) -> Outcome:
    summary = {
        "gap": comparison.gap,
        "eigenvalue": comparison.eigenvalue,
        "change": comparison.change,
        "parts": comparison.parts | {"remainder": comparison.remainder},
        "model": shape_summary(comparison.shape),
    }
    return Outcome({"comparison": summary})
