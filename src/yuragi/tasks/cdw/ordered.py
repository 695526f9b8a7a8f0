"""The stored keys, arrays and file of the ordered phase of a `cdw` job."""

import io
from typing import Any

import numpy as np

from yuragi.cdw.ordered import Ordered, State
from yuragi.cdw.ordered_checks import CheckedOrder
from yuragi.cdw.ordered_spectra import OrderedSpectra
from yuragi.models.structure import Structure
from yuragi.record import Outcome, Variable


def ordered_outcome(checked: CheckedOrder, spectra: OrderedSpectra) -> Outcome:
    order = checked.order
    structure = order.distortion.model.structure
    best = order.states[0]
    dos_normal, dos_ordered = spectra.dos_at_mu
    summary = _state(best, structure) | {
        "displacements_A": best.displacements.reshape(-1, 3),
        "supercell": order.distortion.supercell.matrix,
        "states": [{"start": state.start} | _state(state, structure) for state in order.states],
        "dos_at_mu_normal_per_eV": dos_normal,
        "dos_at_mu_ordered_per_eV": dos_ordered,
        "gap_eV": spectra.gap,
        "band_overlap_eV": spectra.band_overlap,
    }
    if checked.energy_error is not None:
        summary["energy_error_meV"] = 1e3 * checked.energy_error
    arrays = _spectra_arrays(spectra) | _order_arrays(order)
    return Outcome({"ordered": summary}, arrays, {"ordered.extxyz": _as_extxyz(order.structure)})


def ordered_convergence(checked: CheckedOrder) -> dict[str, Any]:
    """Its keys of `convergence`."""
    keys: dict[str, Any] = {}
    if checked.on_both_meshes:
        coarse, fine = checked.on_both_meshes
        keys = {
            "ordered_finer_mesh": str(fine.mesh),
            "ordered_energy_meV_on_each": [1e3 * coarse.energy, 1e3 * fine.energy],
            "ordered_dos_at_mu_per_eV_on_each": [coarse.dos, fine.dos],
            "ordered_gap_eV_on_each": [coarse.gap, fine.gap],
        }
    return keys | {
        "ordered_mesh": str(checked.order.distortion.dynamics.response.mesh),
        "largest_force_eV_per_A": max(state.force for state in checked.order.states),
        "starts_that_reached_the_lowest": checked.reached,
    }


def _state(state: State, structure: Structure) -> dict[str, Any]:
    return {
        "kind": state.kind,
        "q": state.q,
        "energy_meV": 1e3 * state.energy,
        "largest_displacement_A": state.largest_displacements(structure),
    }


def _order_arrays(order: Ordered) -> dict[str, Variable]:
    arrays = {}
    for name, curve in order.curves.items():
        key = name.replace("-", "_")
        arrays[f"{key}_amplitude"] = Variable((key,), curve.amplitudes, "Å", "the largest component of each wave")
        arrays[f"{key}_energy"] = Variable((key,), 1e3 * curve.energies, "meV", "per primitive cell")
    undistorted = order.undistorted
    return arrays | {
        "atom_species": Variable(("atom",), np.array(undistorted.species)),
        "atom_position": Variable(("atom", "axis"), undistorted.xyz, "Å", "undistorted"),
        "atom_displacement": Variable(("atom", "axis"), order.states[0].displacements.reshape(-1, 3), "Å"),
        "ordered_cell": Variable(("vector", "axis"), undistorted.cell, "Å"),
    }


def _spectra_arrays(spectra: OrderedSpectra) -> dict[str, Variable]:
    of_dos = "per primitive cell, both spins, thermally broadened"
    return {
        "dos_normal": Variable(("energy",), spectra.dos_normal, "1/eV", of_dos),
        "dos_ordered": Variable(("energy",), spectra.dos_ordered, "1/eV", of_dos),
        "energy": Variable(("energy",), spectra.energies, "eV", "from μ"),
        "unfolded": Variable(("unfolded",), spectra.path.distances, "1/Å"),
        "unfolded_corner": Variable(("unfolded_corner",), np.array(spectra.path.labels)),
        "unfolded_corner_distance": Variable(("unfolded_corner",), spectra.path.ticks, "1/Å"),
        "unfolded_energy": Variable(("unfolded", "state"), spectra.unfolded_energies, "eV", "from μ"),
        "unfolded_weight": Variable(("unfolded", "state"), spectra.unfolded_weights),
    }


def _as_extxyz(structure: Structure) -> str:
    import ase.io

    text = io.StringIO()
    ase.io.write(text, structure.to_ase(), format="extxyz")
    return text.getvalue()
