"""What is computed and stored for a `cdw` job, step by step."""

from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from yuragi._types import Array
from yuragi.cdw.mesh_check import MOST_POINTS, check_mesh
from yuragi.cdw.soft_modes import is_off_centre, softest
from yuragi.cdw.transition import checked_calibration, checked_tc, warn_if_rigid_unstable
from yuragi.models.bonds import Bonds, shell_numbers
from yuragi.models.dipoles import directions_along, is_gamma
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import Phonons, signed_energies
from yuragi.models.stored import path_arrays
from yuragi.models.zone import KPath, legs_of, padded
from yuragi.progress import announce
from yuragi.record import Outcome, Variable
from yuragi.response.dynamics import Dynamics
from yuragi.response.everywhere import bare_everywhere, chi_everywhere
from yuragi.response.resolution import is_resolved, level_step, unwatched, warn_if_doubtful
from yuragi.response.susceptibility import Response
from yuragi.tables.crystal import spring_fit_keys
from yuragi.tasks.cdw.ordered import mode_summary
from yuragi.units import KELVIN

if TYPE_CHECKING:
    from yuragi.tasks.cdw.cdw import CdwProblem


class Study:
    """The steps of a job, each of which adds to its outcome."""

    def __init__(self, problem: "CdwProblem", outcome: Outcome) -> None:
        self.job, self.crystal, self.listed = problem.job, problem.crystal, problem.listed
        self.outcome, self.summary, self.arrays = outcome, outcome.summary, outcome.arrays
        self.T = self.job.temperature or 0.0
        self.bands = np.unique(self.job.chi0_bands) - 1 if self.job.chi0_bands else slice(None)
        self.response = Response(self.crystal.model, problem.mesh) if self.crystal.model and problem.mesh else None
        self.phonons, fit = self.crystal.short_range(problem.mesh) if self.crystal.phonons else (None, None)
        springs, convergence = spring_fit_keys(fit)
        self.summary |= springs
        self.summary["convergence"] |= convergence
        self.dynamics = None
        if self.crystal.adds_chi and self.response and self.phonons:
            self.dynamics = Dynamics(self.response, self.phonons, self.crystal.adds_d2)
        self.zone = problem.mesh if self.job.q == "all" else None
        self.path = self._path()

    def _path(self) -> KPath | None:
        structure, corners = self.crystal.structure, self.job.path
        if not corners and self.job.q != "all":
            return None
        cells = (
            self.response.model.hamiltonian.cells
            if self.response
            else self.phonons.cells
            if self.phonons
            else np.eye(3)
        )
        standard = (
            () if corners else legs_of(structure, np.flatnonzero(cells.any(axis=0)) if cells.any() else np.array([0]))
        )
        legs = list(pairwise((corner.label, padded(corner.k)) for corner in corners)) if corners else list(standard)
        return KPath.through(legs, structure.reciprocal, 60 if corners and self.response and not self.zone else 300)

    @property
    def candidates(self) -> Array | Mesh:
        """Where the instability is sought."""
        return self.zone or (self.listed if len(self.listed) or self.path is None else self.path.points)

    def run(self) -> None:
        with unwatched():  # the steps check what they store
            self._steps()

    def _steps(self) -> None:
        if self.dynamics and self.job.calibrate:
            # An alloy keeps the calibration of its host.
            host = self.crystal.host
            pure = (
                replace(self.dynamics, response=Response(host, self.dynamics.response.mesh))
                if host and self.job.alloy
                else self.dynamics
            )
            pure, finer_scale = checked_calibration(pure, self.candidates, self.job.calibrate, self.job.mesh_check)
            self.dynamics = replace(self.dynamics, scale=pure.scale)
            if finer_scale:
                self.summary["convergence"]["chi_scale_on_each"] = [pure.scale, finer_scale]
            self.summary["chi_scale"] = self.dynamics.scale
            self.summary["conventions"]["calibration"] = (
                f"χ is scaled so that the pure crystal orders at {self.job.calibrate / KELVIN:.5g} K"
            )
        if self.response:
            self.summary["mu_eV"] = self.response.mu(self.T)
        focus = soft_q = self._tables()
        if self.dynamics and self.job.find_tc:
            focus = self._transition(self.dynamics)
        if self.dynamics and (self.job.temperatures or self.summary.get("tc_K")):
            self._against_temperature(self.dynamics, focus)
        if self.response:
            self._mesh_check(self.response, focus)
        if self.dynamics and self.job.ordered:
            self.dynamics.response.forget()  # the supercell needs the room
            self.job.ordered.add(self.dynamics, self.T, self.listed, soft_q, self.job.mesh_check, self.outcome)

    def _evaluate(self, q: Array | Mesh, directions: Array | None = None) -> dict[str, Variable]:
        """Every quantity that the job has the inputs for, with `q` as the first dimension."""
        points, response = q.points if isinstance(q, Mesh) else q, self.response
        found: dict[str, Variable] = {}
        chi = None
        if response and isinstance(q, Mesh):
            bare = bare_everywhere(response, self.T, self.bands)
            chi = chi_everywhere(response, self.T) if response.model.coupling else None
        elif response:
            rows = []
            for number, point in enumerate(points):
                announce("Susceptibility", number / len(points), f"{len(points)} wave vectors")
                rows.append((*response.bare(point, self.T, self.bands), response.chi(point, self.T)))
            chi0, nesting, chi = map(np.array, zip(*rows, strict=True))
            bare, chi = (chi0, nesting), chi if response.model.coupling else None
        if response:
            found |= {"chi0": Variable(("q",), bare[0], "1/eV"), "nesting": Variable(("q",), bare[1], "1/eV²")}
        roots = np.sqrt(self.crystal.masses.repeat(3))
        if chi is not None:
            chi *= self.dynamics.scale if self.dynamics else 1.0
            found["chi"] = Variable(("q", "move", "other_move"), chi, "eV/Å²")
            if np.isfinite(roots).all():
                found["mode_chi"] = Variable(
                    ("q", "mode"), -np.linalg.eigvalsh(chi / np.outer(roots, roots)), "eV/Å²/amu"
                )
        if self.phonons:
            rigid = (self.dynamics.rigid(self.T) if self.dynamics else self.phonons).at(points, directions)
            total = rigid + chi if self.dynamics else rigid
            found["phonons"] = Variable(
                ("q", "mode"), 1e3 * signed_energies(np.linalg.eigvalsh(self.phonons.per_mass(total))), "meV"
            )
        return found

    def _store(self, prefix: str, found: dict[str, Variable], points: Array, keep_chi: bool = False) -> None:
        for name, variable in found.items():
            if name != "chi":
                self.arrays[f"{prefix}_{name}"] = variable._replace(dimensions=(prefix, *variable.dimensions[1:]))
            elif keep_chi:
                for part, values in ("real", variable.values.real), ("imaginary", variable.values.imag):
                    self.arrays[f"{prefix}_chi_{part}"] = Variable((prefix, *variable.dimensions[1:]), values, "eV/Å²")
        self.arrays[f"{prefix}_q"] = Variable((prefix, "axis"), points, "", "in reciprocal lattice vectors")

    def _tables(self) -> Array:
        """Results on the listed q, the zone and the path. Returns the q that matters most."""
        sets: dict[str, tuple[dict[str, Variable], Array]] = {}
        if len(self.listed):
            sets["listed"] = self._evaluate(self.listed), self.listed
            self._listed(sets["listed"][0])
        if self.zone:
            sets["zone"] = self._evaluate(self.zone), self.zone.points
            self.arrays["reciprocal"] = Variable(("vector", "axis"), self.crystal.structure.reciprocal, "1/Å")
            if "chi" in sets["zone"][0]:
                self._forces(self.zone, sets["zone"][0]["chi"].values)
        if self.path:
            self.arrays |= {name: own for name, own in path_arrays(self.path).items() if name != "path_k"}
            directions = directions_along(self.path.points, self.path.distances)  # for the LO-TO splitting at Γ
            if self.zone:  # the mesh points that lie on the path, or else those nearest to it
                nearest = self.zone.nearest(self.crystal.structure, self.path.points)
                off = (self.zone.points[nearest] - self.path.points + 0.5) % 1 - 0.5
                distance = np.linalg.norm(off @ self.crystal.structure.reciprocal, axis=1)
                kept = distance <= np.minimum(np.append(distance[1:], 0), np.append(0, distance[:-1]) + 1e-12)
                kept |= np.isin(self.path.distances.round(9), self.path.ticks.round(9))
                self.arrays["path"] = self.arrays["path"]._replace(values=self.path.distances[kept])
                on_path = {
                    name: own._replace(values=own.values[nearest[kept]]) for name, own in sets["zone"][0].items()
                }
                points = self.zone.points[nearest[kept]]
                if self.phonons and self.phonons.dipoles and (at_gamma := is_gamma(points)).any():
                    split = self._evaluate(points[at_gamma], directions[kept][at_gamma])
                    on_path["phonons"].values[at_gamma] = split["phonons"].values
                sets["path"] = on_path, points
            else:
                sets["path"] = self._evaluate(self.path.points, directions), self.path.points
        for prefix, (found, points) in sets.items():
            self._store(prefix, found, points, prefix == "listed")
        return self._peaks(*next(iter(sets.values())))

    def _listed(self, found: dict[str, Variable]) -> None:
        keys = {"chi0": "chi0_per_eV", "nesting": "nesting_per_eV2", "mode_chi": "mode_chi", "phonons": "phonons_meV"}
        self.summary |= {key: found[name].values for name, key in keys.items() if name in found}
        if "chi" in found:
            self.summary["chi_eigenvalues_eV_per_A2"] = np.linalg.eigvalsh(found["chi"].values)
        if self.response and self.response.model.bonds:
            d2 = self.response.springs(self.T).at(self.listed)
            for part, values in ("real", d2.real), ("imaginary", d2.imag):
                self.arrays[f"listed_d2_{part}"] = Variable(("listed", "move", "other_move"), values, "eV/Å²")

    def _peaks(self, found: dict[str, Variable], points: Array) -> Array:
        away = is_off_centre(points)
        away, focus = away if away.any() else ~away, points[0]
        if "chi0" in found:
            focus = points[i := np.where(away, found["chi0"].values, -np.inf).round(9).argmax()]
            self.summary["chi0_peak"] = {"q": focus, "value_per_eV": found["chi0"].values[i]}
        if "mode_chi" in found:
            focus = points[i := np.where(away, found["mode_chi"].values[:, 0], -np.inf).round(9).argmax()]
            roots = np.sqrt(self.crystal.masses.repeat(3))
            pattern = np.linalg.eigh(found["chi"].values[i] / np.outer(roots, roots))[1][:, 0] / roots
            self.summary["mode_chi_peak"] = {"value": found["mode_chi"].values[i, 0]} | mode_summary(
                self.crystal.structure, focus, pattern
            )
        if "phonons" in found:
            self.summary["lowest_phonon_meV"] = found["phonons"].values[away, 0].min()
        if self.dynamics and (points % 1).any():
            lowest = np.argsort(np.where(away, found["phonons"].values[:, 0], np.inf).round(6), kind="stable")[0]
            mode = softest(
                self.dynamics, np.array([points[lowest], focus]) if self.zone or len(points) > 8 else points, self.T
            )
            focus, energy = mode.q, 1e3 * signed_energies(np.array(mode.square))
            if mode.square > 0:
                warn_if_rigid_unstable(points, 1e-3 * found["phonons"].values)
            self.summary["soft_mode"] = {"energy_meV": energy} | mode_summary(
                self.crystal.structure, mode.q, mode.pattern
            )
        return focus

    def _forces(self, mesh: Mesh, chi: Array) -> None:
        """The Fourier transform of χ, as the spring along each bond that it amounts to."""
        structure, n = self.crystal.structure, len(self.crystal.masses)
        forces = Phonons.from_mesh(structure, self.crystal.masses, mesh, chi)
        cell, i, j = np.indices((len(forces.cells), n, n)).reshape(3, -1)
        bonds = Bonds(np.column_stack([i, j]), forces.cells[cell])
        vectors, blocks = bonds.vectors(structure), forces.constants.reshape(-1, n, 3, n, 3)[cell, i, :, j]
        lengths, sizes = np.linalg.norm(vectors, axis=1), np.abs(blocks).max(axis=(1, 2))
        kept = np.flatnonzero(bonds.is_forward & (sizes > 1e-9 * sizes.max()))
        kept = kept[shell_numbers(lengths[kept]) <= 60]
        along = -np.einsum("ba,bac,bc->b", vectors[kept], blocks[kept], vectors[kept]) / lengths[kept] ** 2
        pairs = ["-".join(sorted(own)) for own in np.array(structure.species)[bonds.ends[kept]].tolist()]
        self.arrays |= {
            "force_pair": Variable(("force",), np.array(pairs, str)),
            "force_vector": Variable(("force", "axis"), vectors[kept], "Å"),
            "force_constant": Variable(("force", "axis", "other_axis"), blocks[kept], "eV/Å²", "the part due to χ"),
            "force_spring": Variable(("force",), along, "eV/Å²", "the same as a spring along the bond"),
        }

    def _transition(self, dynamics: Dynamics) -> Array:
        (tc, mode), finer_tc = checked_tc(dynamics, self.candidates, self.T, self.job.mesh_check)
        self.summary["tc_K"] = tc and tc / KELVIN
        self.summary["transition"] = {"theory": "mean field"} | (
            mode_summary(self.crystal.structure, mode.q, mode.pattern) if tc else {}
        )
        if tc and finer_tc is not None:
            self.summary["tc_error_K"] = abs(finer_tc - tc) / KELVIN
            self.summary["convergence"]["tc_K_on_each"] = [tc / KELVIN, finer_tc / KELVIN]
        return mode.q

    def _against_temperature(self, dynamics: Dynamics, q: Array) -> None:
        temperatures = np.array(self.job.temperatures or KELVIN * self.summary["tc_K"] * np.linspace(0.4, 2.2, 19))
        points = self.listed if self.job.temperatures and len(self.listed) else q[None]
        energies = 1e3 * np.array([[dynamics.energies(point, T)[0] for T in temperatures] for point in points])
        if self.job.temperatures:
            self.summary["cooling"] = {"q": points, "temperatures_K": temperatures / KELVIN, "phonons_meV": energies}
        self.arrays |= {
            "temperature": Variable(("temperature",), temperatures / KELVIN, "K"),
            "cooling_q": Variable(("cooling", "axis"), points),
            "cooling_phonons": Variable(("cooling", "temperature", "mode"), energies, "meV"),
        }

    def _mesh_check(self, response: Response, focus: Array) -> None:
        """At the job's temperature, and at the coldest of its `temperatures`."""
        convergence, coldest = self.summary["convergence"], min([self.T, *(self.job.temperatures or [])])
        convergence |= {"mesh": str(response.mesh), "level_step_over_kT": level_step(response, self.T) / self.T}
        if not self.job.mesh_check:
            warn_if_doubtful(response, coldest)
            return

        announce("Mesh check", 0, "on a finer mesh")
        # The peak of χ₀ is where the mesh is likeliest to have made one up.
        points = np.vstack([focus, self.summary["chi0_peak"]["q"], self.listed[:MOST_POINTS]])
        points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        tried = check_mesh(response, self.dynamics, points, self.T, self.bands, with_nesting=len(self.listed) > 0)
        first = tried[0]
        convergence |= {
            "finer_mesh": str(response.finer_mesh),
            "at_q": first.q,
            "mu_eV_on_each": [response.mu(self.T), response.finer.mu(self.T)],
            "chi0_per_eV_on_each": first.chi0,
            "nesting_per_eV2_on_each": first.nesting,
        }
        if first.chi is not None:
            convergence["lowest_chi_eV_per_A2_on_each"] = first.chi[:, 0]
        if self.dynamics:
            self.summary["phonon_error_meV"] = 1e3 * max(values.phonon_error for values in tried)
        if coldest < self.T and not is_resolved(response, coldest):
            tried = check_mesh(response, self.dynamics, points[:1], coldest, self.bands)
            convergence["coldest_phonon_error_meV"] = 1e3 * tried[0].phonon_error
