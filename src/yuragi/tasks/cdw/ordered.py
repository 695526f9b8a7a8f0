"""The [ordered] table of the `cdw` task."""

import io
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from yuragi._types import Array
from yuragi.cdw.distortion import Distortion
from yuragi.cdw.ordered import Ordered, State
from yuragi.cdw.ordered_checks import band_gap, checked_order
from yuragi.errors import InputError, located
from yuragi.models.folding import in_first_zone
from yuragi.models.structure import Structure
from yuragi.models.zone import KPath, legs_of
from yuragi.numerics.fermi import smeared
from yuragi.record import Outcome, Variable
from yuragi.response.crystal import Crystal
from yuragi.response.dynamics import Dynamics
from yuragi.tables.schema import Table
from yuragi.tables.supercell import HexagonalSupercell, build_supercell


def mode_summary(structure: Structure, q: Array, pattern: Array) -> dict[str, Any]:
    """The pattern with its largest component 1, and how much of it lies along q."""
    pattern = np.reshape(pattern / pattern.flat[np.argmax(np.abs(pattern) > 0.999999 * np.abs(pattern).max())], (-1, 3))
    directions = in_first_zone(q, structure.reciprocal) @ structure.reciprocal
    lengths = np.maximum((directions**2).sum(axis=1), 1e-30)
    along = np.mean(np.linalg.norm(pattern @ directions.T, axis=0) ** 2 / lengths) / np.linalg.norm(pattern) ** 2
    sizes = dict(
        zip(structure.labels, np.linalg.norm(pattern, axis=1) / np.linalg.norm(pattern, axis=1).max(), strict=True)
    )
    return {"q": q, "longitudinal_share": round(along, 9), "amplitudes": sizes, "pattern": pattern.round(9) + 0.0}


class OrderedTable(Table):
    supercell: HexagonalSupercell
    expansion: Literal["linear", "exact"] = "linear"
    random_starts: Annotated[int, Field(ge=0, le=100)] = 2
    seed: Annotated[int, Field(ge=0)] = 0

    def check(self, crystal: Crystal, calibration: float | None) -> None:
        assert crystal.model is not None
        with located("ordered"):
            supercell = build_supercell(self.supercell, crystal.structure)
            if supercell.size == 1:
                raise InputError("the supercell must be larger than the cell.")
            if self.expansion == "exact" and (crystal.model.bonds is None or calibration):
                raise InputError('expansion = "exact" needs Slater-Koster bonds, and no calibration. Use "linear".')

    def add(
        self, dynamics: Dynamics, temperature: float, q: Array, soft_q: Array, mesh_check: bool, outcome: Outcome
    ) -> None:
        import ase.io

        structure = dynamics.response.model.structure
        supercell = build_supercell(self.supercell, structure)
        distortion = Distortion(dynamics, supercell, temperature, exact=self.expansion == "exact")
        found, reached, on_both_meshes = checked_order(distortion, self.random_starts, self.seed, q, mesh_check, soft_q)
        species, best = np.array(structure.species), found.states[0]

        def row(state: State) -> dict[str, Any]:
            sizes = np.linalg.norm(state.displacements, axis=2)
            largest = {name: sizes[:, species == name].max() for name in dict.fromkeys(structure.species)}
            return {
                "kind": state.kind,
                "q": state.q,
                "energy_meV": 1e3 * state.energy,
                "largest_displacement_A": largest,
            }

        summary = row(best) | {"displacements_A": best.displacements.reshape(-1, 3), "supercell": supercell.matrix}
        summary["states"] = [{"start": state.start} | row(state) for state in found.states]
        outcome.summary["ordered"] = summary | _spectra(found, outcome.arrays)
        if on_both_meshes:
            coarse, fine = on_both_meshes
            outcome.summary["ordered"]["energy_error_meV"] = 1e3 * abs(fine.energy - coarse.energy)
            outcome.summary["convergence"] |= {
                "ordered_finer_mesh": str(fine.mesh),
                "ordered_energy_meV_on_each": [1e3 * coarse.energy, 1e3 * fine.energy],
                "ordered_dos_at_mu_per_eV_on_each": [coarse.dos, fine.dos],
                "ordered_gap_eV_on_each": [coarse.gap, fine.gap],
            }
        outcome.summary["conventions"]["ordered"] = (
            f"free energy per primitive cell; hoppings {self.expansion} in the displacements"
        )
        outcome.summary["convergence"] |= {
            "ordered_mesh": str(distortion.dynamics.response.mesh),
            "largest_force_eV_per_A": max(state.force for state in found.states),
            "starts_that_reached_the_lowest": reached,
        }
        for name, (amplitudes, energies) in found.curves.items():
            key = name.replace("-", "_")
            outcome.arrays[f"{key}_amplitude"] = Variable((key,), amplitudes, "Å", "the largest component of each wave")
            outcome.arrays[f"{key}_energy"] = Variable((key,), 1e3 * energies, "meV", "per primitive cell")
        plain, text = supercell.repeat(structure), io.StringIO()
        ase.io.write(text, found.structure.to_ase(), format="extxyz")
        outcome.files["ordered.extxyz"] = text.getvalue()
        outcome.arrays |= {
            "atom_species": Variable(("atom",), np.array(plain.species)),
            "atom_position": Variable(("atom", "axis"), plain.xyz, "Å", "undistorted"),
            "atom_displacement": Variable(("atom", "axis"), best.displacements.reshape(-1, 3), "Å"),
            "ordered_cell": Variable(("vector", "axis"), plain.cell, "Å"),
        }


def _spectra(found: Ordered, arrays: dict[str, Variable]) -> dict[str, Any]:
    """The density of states and the unfolded bands go to the arrays; the gap is returned."""
    distortion, u = found.distortion, found.states[0].displacements
    model, T, summary = distortion.model, distortion.temperature, {}
    grid = max(1.0, 12 * T) * np.linspace(-1, 1, 241)
    for name, displacements in ("normal", 0 * u), ("ordered", u):
        levels, mu = distortion.levels(displacements)
        near = np.abs(levels - mu) < grid[-1] + 15 * T
        weights = 2 * np.broadcast_to(distortion.weights[:, None], levels.shape)[near]
        dos = np.array([weights @ smeared(levels[near] - mu - energy, T)[1] for energy in grid])
        arrays[f"dos_{name}"] = Variable(
            ("energy",), dos, "1/eV", "per primitive cell, both spins, thermally broadened"
        )
        summary[f"dos_at_mu_{name}_per_eV"] = dos[len(grid) // 2]
    hops = model.hamiltonian.cells.any(axis=0)
    path = KPath.through(legs_of(model.structure, np.flatnonzero(hops)), model.structure.reciprocal, 200)
    energies, shares = distortion.unfolded(u, path.points)
    gap = band_gap(distortion, np.vstack([levels, energies]))
    arrays |= {
        "energy": Variable(("energy",), grid, "eV", "from μ"),
        "unfolded": Variable(("unfolded",), path.distances, "1/Å"),
        "unfolded_corner": Variable(("unfolded_corner",), np.array(path.labels)),
        "unfolded_corner_distance": Variable(("unfolded_corner",), path.ticks, "1/Å"),
        "unfolded_energy": Variable(("unfolded", "state"), energies - mu, "eV", "from μ"),
        "unfolded_weight": Variable(("unfolded", "state"), shares),
    }
    return summary | {"gap_eV": max(gap or 0.0, 0.0), "band_overlap_eV": None if gap is None else max(-gap, 0.0)}
