"""Eliashberg's function from the coupling: α²F(ω) = ½ Σ_qν λ_qν ω_qν δ(ω − ω_qν) / N_q."""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.models.mesh_check import MeshCheck
from yuragi.models.phonons import signed_energies
from yuragi.numerics.limits import Cost
from yuragi.response.costs import Sizes, band_width, pole_count
from yuragi.response.dynamics import Dynamics
from yuragi.response.mode_weights import mode_weights
from yuragi.steps import HERE, Scheduler

_NOISE = 1e-3  # eV; an uncoupled mode may be this unstable, as interpolated flexural ones often are
_UNCOUPLED = 1e-6  # of the largest weight on the Fermi surface; a mode with less does not couple
_LEAST_DOS = 1e-6  # per eV, spin and cell; with less there is no Fermi surface
_TOLERANCE = 0.02  # of λ and ω_log against the meshes, relative

# Modes below this fraction of the highest energy should give no more than this share of λ.
_SOFT = 0.03
_SOFT_SHARE = 0.1


class ModeCouplings(NamedTuple):
    """Each stable mode of a mesh, Γ's apart, with its share of λ."""

    energies: Array  # ħω, (mode,), eV
    strengths: Array  # (mode,); they add up to λ
    dos: float  # at μ, per eV, spin and cell

    @property
    def coupling(self) -> float:
        """λ."""
        return float(self.strengths.sum())

    @property
    def omega_log(self) -> float:
        """exp⟨ln ω⟩ in eV, where each mode counts by its λ."""
        return float(np.exp(self.strengths @ np.log(self.energies) / self.coupling))


class OnFinerMeshes(NamedTuple):
    """λ and ω_log on meshes half as fine again."""

    mesh: Mesh  # of k
    q_mesh: Mesh
    coupling: float
    omega_log: float  # eV


def coupling_cost(
    model: ElectronLattice, mesh: Mesh, q_mesh: Mesh, temperature: float, *, adds_chi: bool = True
) -> Cost:
    """Of `mode_couplings` on these meshes of k and q at a temperature in eV, without the check on finer ones."""
    sizes = Sizes(model, mesh)
    what = f"mesh: λ on {mesh} k and {q_mesh} q"
    if sizes.can_convolve(q_mesh):  # the Fermi surface takes as much as one more pole of χ
        poles = pole_count(band_width(model) / temperature) if adds_chi else 0
        sums = sizes.zone(q_mesh, poles + 1, what)
    else:
        sums = sizes.zone(q_mesh, 0, what, passes=2 if adds_chi else 1)
    modes_seconds = 2e-7 * q_mesh.size * (3 * len(model.structure.labels)) ** 2
    seconds = sizes.bands_seconds + sums.seconds + modes_seconds
    return Cost(what, "Use a coarser `mesh` or `q_mesh`.", sums.memory, seconds)


def finer_meshes(model: ElectronLattice, mesh: Mesh, q_mesh: Mesh) -> tuple[Mesh, Mesh]:
    """Those of k and q on which λ is checked."""
    return mesh.finer(model.hamiltonian.cells), q_mesh.finer(model.hamiltonian.cells)


def require_q_mesh(q_mesh: Mesh) -> None:
    if q_mesh.size == 1:
        raise InputError("q_mesh: it holds Γ alone, which is left out. Use a finer one.")


def mode_couplings(
    dynamics: Dynamics,
    q_mesh: MeshLike,
    temperature: float,
    *,
    adds_chi: bool = True,
    mesh_check: bool = True,
    scheduler: Scheduler = HERE,
) -> ModeCouplings:
    """The energy of each mode and its share of λ_qν = Σ_kmn δ(ε_k) δ(ε_k+q) |g|² / (N N_F M ω²).

    dynamics: the force constants, and the electrons on their mesh of k.
    q_mesh: the phonons' mesh. Γ is left out.
    temperature: in eV. δ is −f′ at it, and χ is taken at it.
    adds_chi: whether χ softens the force constants. Those of a DFT run hold it already.
    mesh_check: whether to repeat the sum on finer meshes, and warn if it changes.
    scheduler: keeps the wave vectors that are done, so that a killed call goes on from them.

    Unstable phonons are refused.
    """
    q_mesh = as_mesh(q_mesh, "q_mesh")
    couplings = _on_meshes(dynamics, q_mesh, temperature, adds_chi, scheduler)
    _check_soft_modes(couplings)
    if mesh_check:
        check_meshes(couplings, dynamics, q_mesh, temperature, adds_chi=adds_chi, scheduler=scheduler)
    return couplings


def check_meshes(
    couplings: ModeCouplings,
    dynamics: Dynamics,
    q_mesh: Mesh,
    temperature: float,
    *,
    adds_chi: bool = True,
    scheduler: Scheduler = HERE,
) -> OnFinerMeshes:
    """λ and ω_log on finer meshes, with a warning if they differ from `couplings`.

    The other arguments are those from which `mode_couplings` gave that.
    """
    mesh = dynamics.response.mesh
    finer_k, finer_q = finer_meshes(dynamics.response.model, mesh, q_mesh)
    check = MeshCheck(mesh, finer_k)
    with located(f"on the finer meshes of mesh_check, {finer_k} k and {finer_q} q"):
        finer = check.on_finer(lambda k: _on_meshes(dynamics.on_mesh(k), finer_q, temperature, adds_chi, scheduler))
    check.compare("λ", couplings.coupling, finer.coupling, _TOLERANCE)
    check.compare("ω_log", couplings.omega_log, finer.omega_log, _TOLERANCE)
    check.warn(temperature, f"That is with {finer_q} q. Use a finer `mesh` and `q_mesh`, or a higher temperature.")
    return OnFinerMeshes(finer_k, finer_q, finer.coupling, finer.omega_log)


def _on_meshes(
    dynamics: Dynamics, q_mesh: Mesh, temperature: float, adds_chi: bool, scheduler: Scheduler
) -> ModeCouplings:
    response = dynamics.response
    require_q_mesh(q_mesh)
    coupling_cost(response.model, response.mesh, q_mesh, temperature, adds_chi=adds_chi).require()
    dos = float(response.occupied(temperature)[1].sum() / response.mesh.size)
    if dos < _LEAST_DOS:
        raise InputError(
            "there are no states at the Fermi level, so the model is no metal, or the mesh misses its Fermi surface. "
            "Check model.electrons, or use a finer mesh or a higher temperature."
        )

    modes = mode_weights(dynamics, q_mesh, temperature, adds_chi=adds_chi, scheduler=scheduler)
    squares = modes.squares[1:]  # (q, mode), without Γ
    weights = modes.weights[1:]
    energies = signed_energies(squares)
    _require_stable(energies, weights, q_mesh.points[1:])
    _check_zone_centre(modes.zone_centre, dynamics.short.masses)
    is_stable = energies > 0
    if not is_stable.all():
        warn(f"{(~is_stable).sum()} modes that do not couple have ω² just below zero, and were left out.")
    strengths = weights[is_stable] / (squares[is_stable] * dos * len(squares))
    if not strengths.sum() > 0:
        raise InputError("no phonon of this q mesh couples to the Fermi surface. Check the coupling, and the meshes.")
    return ModeCouplings(energies[is_stable], strengths, dos)


def _require_stable(energies: Array, weights: Array, q: Array) -> None:
    """The energies, in eV, and the weights on the Fermi surface are (n_q, mode)."""
    couples = weights > _UNCOUPLED * weights.max()
    is_unstable = (energies < -_NOISE) | ((energies <= 0) & couples)
    if is_unstable.any():
        point, mode = np.unravel_index(np.where(is_unstable, energies, np.inf).argmin(), energies.shape)
        raise InputError(
            f"the phonons are unstable: at q = {q[point].round(4).tolist()} one has ω² < 0 "
            f"({1e3 * energies[point, mode]:.3g} meV), so the crystal distorts first. Use the `cdw` task, or a higher "
            "temperature."
        )


def _check_zone_centre(matrix: Array, masses: Array) -> None:
    """Γ is left out of λ, but an optical mode that is unstable there still distorts the crystal."""
    shifts = np.kron(np.sqrt(masses / masses.sum())[:, None], np.eye(3))  # (3n, 3), the uniform ones
    optical = np.eye(len(matrix)) - shifts @ shifts.T
    lowest = float(signed_energies(np.linalg.eigvalsh(optical @ matrix @ optical))[0])
    if lowest < -_NOISE:
        warn(f"An optical phonon is unstable at Γ ({1e3 * lowest:.3g} meV), so the crystal distorts first.")


def _check_soft_modes(couplings: ModeCouplings) -> None:
    limit = _SOFT * couplings.energies.max()
    share = couplings.strengths[couplings.energies < limit].sum() / couplings.coupling
    if share > _SOFT_SHARE:
        warn(
            f"Modes below {1e3 * limit:.2g} meV give {share:.0%} of λ, which goes as 1/ω². They are nearly unstable, "
            "or the coupling does not vanish for a uniform shift of the crystal."
        )
