"""The result keys and stored arrays of the `superconductivity` task."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from yuragi.errors import ConvergenceError
from yuragi.models.stored import path_arrays
from yuragi.models.zone import KPath
from yuragi.numerics.pade import Continued
from yuragi.record import Outcome, Variable
from yuragi.superconductivity import Gap, NormalState, Pairing, Transition, eigenvalue_derivatives, spectra
from yuragi.superconductivity.refinement import Refined, Trial, Unsettled
from yuragi.units import KELVIN

_MATRIX = ("k", "a", "b")


def _history(state: NormalState) -> dict[str, Variable]:
    residuals, stoner = np.array(state.history).T
    return {
        "residual": Variable(("iteration",), residuals, "", "relative change of the self-energy"),
        "stoner_history": Variable(("iteration",), stoner, "", "the larger of the Stoner and charge factors"),
    }


def failed(error: ConvergenceError) -> Outcome:
    """Where the work stopped, under a key of its own so that no script takes it for an answer."""
    if isinstance(error, Unsettled):
        return Outcome({"not_converged": {"trials": _trial_rows(error.trials)}}, failure=str(error))
    state = error.reached
    if not isinstance(state, NormalState):
        return Outcome({"not_converged": {}}, failure=str(error))
    reached = {"temperature_K": state.temperature / KELVIN, "iterations": len(state.history)}
    reached |= {"residual": state.iterate.residual, "stoner": state.iterate.alpha, "mu_eV": state.mu}
    return Outcome({"not_converged": reached}, _history(state), failure=str(error))


def state_results(state: NormalState) -> Outcome:
    lattice, q = state.lattice, state.stoner_q
    summary = {
        "temperature_K": state.temperature / KELVIN,
        "mu_eV": state.mu,
        "stoner": state.stoner,
        "stoner_q": q - (q > 0.5),
        "charge_factor": state.charge_factor,
        "occupations": state.occupations,
        "model": {"point_group": lattice.symmetry.group.name},  # as far as the mesh and the interaction keep it
        "convergence": {
            "residual": state.iterate.residual,
            "iterations": len(state.history),
            "strategy": state.strategy,
            "mesh_points": lattice.mesh.size,
            "irreducible_points": len(lattice.wedge),
            "basis_size": state.basis.size,
            "omega_max_eV": state.basis.omega_max,
            "basis_error": state.basis_error,
            "mesh_coarseness": state.mesh_coarseness,
        },
    }
    labels = np.array(lattice.model.labels)[lattice.interacting]
    arrays = {
        "a": Variable(("a",), labels, "", "the interacting orbitals"),
        "b": Variable(("b",), labels),
        "interacting": Variable(("a",), lattice.interacting, "", "their index among all orbitals"),
        "frequency": Variable(("frequency",), state.frequencies, "eV", "sampled Matsubara frequencies, from pi T"),
        "self_energy": Variable((*_MATRIX, "frequency"), state.self_energy(), "eV", "with the Hartree-Fock term"),
        "spin_susceptibility": Variable(
            _MATRIX, state.spin_susceptibility(), "1/eV", "static chi_aa,bb per cell and spin"
        ),
    }
    return Outcome(summary, arrays | _history(state))


def describe_gap(gap: Gap) -> dict[str, Any]:
    keys = (
        "eigenvalue",
        "irrep",
        "functions",
        "degeneracy",
        "frequency_parity",
        "even_share",
        "imaginary_part",
        "residual",
    )
    return {key: getattr(gap, key) for key in keys}


def gap_results(state: NormalState, pairing: Pairing) -> Outcome:
    summary: dict[str, Any] = {
        "leading": f"{pairing.leading.channel} {pairing.leading.irrep}",
        "leading_frequency_parity": pairing.leading.frequency_parity,
    }
    arrays: dict[str, Variable] = {}
    for channel in ("singlet", "triplet"):
        gaps, even = getattr(pairing, channel), pairing.even_frequency(channel)
        summary[channel] = describe_gap(gaps[0]) | {
            "even_frequency": even and describe_gap(even),
            "solutions": [describe_gap(gap) for gap in gaps],
        }
        lowest = np.array([gap.values[..., 0] for gap in gaps])
        peaks = [np.unravel_index(np.abs(gap.values).argmax(), gap.values.shape)[:3] for gap in gaps]
        profiles = np.array([gap.values[peak] for gap, peak in zip(gaps, peaks, strict=True)])
        arrays |= {
            f"{channel}_eigenvalue": Variable((channel,), np.array([gap.eigenvalue for gap in gaps])),
            f"{channel}_gap": Variable((channel, *_MATRIX), lowest, "", "at the lowest frequency, pi T"),
            f"{channel}_profile": Variable((channel, "frequency"), profiles, "", "the gap's largest element"),
        }
    return Outcome(summary, arrays)


def order_results(state: NormalState, pairing: Pairing, transition: Transition | None, threshold: float) -> Outcome:
    """Which order has set in, and Tc if it was searched for."""
    paired = transition.tc is not None if transition else pairing.leading.eigenvalue >= 1
    orders = {pairing.leading.name: paired, "magnetic": state.stoner >= threshold}
    orders["charge"] = state.charge_factor >= threshold
    order = " + ".join(name for name, reached in orders.items() if reached) or "normal"
    summary: dict[str, Any] = {"order": order, "magnetic_threshold": threshold}
    if transition:
        values = {"tc_K": transition.tc, "tc_error_K": transition.error, "tc_upper_bound_K": transition.bound}
        summary |= {key: value and value / KELVIN for key, value in values.items()} | {"tc_bound_is": transition.reason}
        summary["cooling"] = [
            {"temperature_K": temperature / KELVIN, "eigenvalue": eigenvalue, "stoner": stoner, "leading": symmetry}
            for temperature, eigenvalue, stoner, symmetry in transition.samples
        ]
    return Outcome(summary)


def _trial_rows(trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """Each mesh with its Tc or its λ. A column is there if any mesh has a value for it."""
    solved = [trial for trial in trials if np.isfinite(trial.value)]
    keys = ["tc_K" if is_log_tc else "eigenvalue" for is_log_tc in sorted({trial.is_log_tc for trial in solved})]
    rows = []
    for trial in trials:
        row: dict[str, Any] = {"mesh": trial.mesh, "points": trial.points, "basis_size": trial.basis_size}
        row |= dict.fromkeys(keys)
        if trial.is_log_tc:
            row["tc_K"] = np.exp(trial.value)
        elif np.isfinite(trial.value):
            row["eigenvalue"] = trial.value
        rows.append(row)
    return rows


def refinement_results(refined: Refined, transition: Transition | None) -> Outcome:
    """The errors of `mesh = "auto"`: absolute in λ, and relative in Tc."""
    error = refined.mesh_error + refined.basis_error
    trials = _trial_rows(refined.trials)
    summary: dict[str, Any] = {
        "refinement": {"mesh_error": refined.mesh_error, "basis_error": refined.basis_error, "trials": trials}
    }
    if transition and transition.tc:
        summary["tc_total_error_K"] = (error * transition.tc + (transition.error or 0)) / KELVIN
    else:
        summary["eigenvalue_error"] = error
    return Outcome(summary)


def derivative_results(state: NormalState, gap: Gap) -> Outcome:
    rows = [
        {
            "R": cell,
            "between": between,
            "part": part,
            "t_eV": t.real if part == "real" else t.imag,
            "slope_per_eV": slope,
        }
        for (cell, between, t), part, slope in eigenvalue_derivatives(state, gap)
    ]
    return Outcome({"derivatives": rows})


def spectra_results(state: NormalState, path: KPath, window: float, points: int, broadening: float | None) -> Outcome:
    energies = np.linspace(-window, window, points)
    broadening = broadening or 2 * window / (points - 1)
    band_energies, weights = spectra.quasiparticle_weight(state, path.points)
    continued: dict[str, tuple[tuple[str, ...], Continued, str]] = {
        "spectral_function": (
            ("path", "energy"),
            spectra.spectral_function(state, path.points, energies, broadening),
            "1/eV",
        ),
        "spin_spectrum": (
            ("path", "energy"),
            spectra.spin_spectrum(state, path.points, energies, broadening / 10),
            "1/eV",
        ),
        "z": (("path", "band"), weights, ""),
    }
    arrays = path_arrays(path) | {"energy": Variable(("energy",), energies, "eV", "from the chemical potential")}
    arrays["z_energy"] = Variable(("path", "band"), band_energies, "eV", "the band of each z, with Re Sigma(0)")
    summary: dict[str, Any] = {"broadening_eV": broadening}
    if surface := spectra.interacting_fermi_surface(state):
        continued["fermi_z"] = (("fermi_point",), surface.z, "")
        arrays["fermi_k"] = Variable(("fermi_point", "axis"), surface.k, "", "the interacting Fermi surface, reduced")
        arrays["fermi_line"] = Variable(("fermi_point",), surface.line, "", "which line joins the points")
        summary |= {"z_least": surface.z.value.min(), "z_most": surface.z.value.max(), "z_error": surface.z.error.max()}
    for name, (dimensions, (value, error), units) in continued.items():
        arrays[name] = Variable(dimensions, value, units, "by Pade continuation")
        arrays[f"{name}_error"] = Variable(dimensions, error, units, "the spread between approximants")
    return Outcome({"spectra": summary}, arrays)
