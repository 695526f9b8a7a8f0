"""The result keys and stored arrays of the `superconductivity` task."""

from typing import Any

import numpy as np

from yuragi.errors import ConvergenceError
from yuragi.jobs.schema import Outcome
from yuragi.record import Variable
from yuragi.superconductivity import Gap, NormalState, Pairing
from yuragi.units import KELVIN

_MATRIX = ("k", "a", "b")


def _history(state: NormalState) -> dict[str, Variable]:
    residuals, stoner = np.array(state.history).T
    return {
        "residual": Variable(("iteration",), residuals, "", "relative change of the self-energy"),
        "stoner_history": Variable(("iteration",), stoner, "", "the larger of the Stoner and charge factors"),
    }


def failed(error: ConvergenceError) -> Outcome:
    """Where the iteration stopped, under a key of its own so that no script takes it for an answer."""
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
        "convergence": {
            "residual": state.iterate.residual,
            "iterations": len(state.history),
            "strategy": state.strategy,
            "mesh_points": lattice.mesh.size,
            "irreducible_points": len(lattice.wedge),
            "basis_size": state.basis.size,
            "omega_max_eV": state.basis.omega_max,
            "basis_error": state.basis_error,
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
    summary: dict[str, Any] = {"leading": f"{pairing.leading.channel} {pairing.leading.irrep}"}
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
