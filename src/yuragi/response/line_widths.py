"""Eliashberg's function from the coupling: α²F(ω) = ½ Σ_qν λ_qν ω_qν δ(ω − ω_qν) / N_q."""

from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_warnings, located, warn
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh
from yuragi.models.phonons import signed_energies
from yuragi.numerics.limits import Cost
from yuragi.response.costs import Sizes, band_width, pole_count
from yuragi.response.dynamics import Dynamics
from yuragi.response.everywhere import fermi_surface_everywhere
from yuragi.response.resolution import unwatched

_NOISE = 1e-3  # eV; an uncoupled mode may be this unstable, as interpolated flexural ones often are
_TOLERANCE = 0.02  # of λ and ω_log against the meshes, relative

# Modes below this fraction of the highest energy should give no more than this share of λ.
_SOFT = 0.03
_SOFT_SHARE = 0.1


class ModeCouplings(NamedTuple):
    """Each stable mode of a mesh, Γ's apart, with its share of λ."""

    energies: Array  # ħω, eV
    strengths: Array  # they add up to λ
    dos: float  # at μ, per eV, spin and cell


class MeshCheck(NamedTuple):
    """λ and ω_log on the meshes that were asked for, and then on finer ones."""

    finer: tuple[Mesh, Mesh]  # of k and of q
    couplings: tuple[float, float]
    omega_logs: tuple[float, float]  # eV


def coupling_cost(
    model: ElectronLattice, mesh: Mesh, q_mesh: Mesh, temperature: float, *, adds_chi: bool = True
) -> Cost:
    """Of `mode_couplings` on these meshes of k and q at a temperature in eV, without the check on finer ones."""
    sizes = Sizes(model, mesh)
    what = f"mesh: λ on {mesh} k and {q_mesh} q"
    if sizes.can_convolve(q_mesh):  # the Fermi surface takes as much as one more pole of χ
        sums = sizes.zone(q_mesh, 1 + adds_chi * pole_count(band_width(model) / temperature), what)
    else:
        sums = sizes.zone(q_mesh, 0, what, passes=1 + adds_chi)
    modes_seconds = 2e-7 * q_mesh.size * (3 * len(model.structure.labels)) ** 2
    seconds = sizes.bands_seconds + sums.seconds + modes_seconds
    return Cost(what, "Use a coarser `mesh` or `q_mesh`.", sums.memory, seconds)


def finer_meshes(model: ElectronLattice, mesh: Mesh, q_mesh: Mesh) -> tuple[Mesh, Mesh]:
    """Those of k and q on which λ is checked."""
    return mesh.finer(model.hamiltonian.cells), q_mesh.finer(model.hamiltonian.cells)


def _check_zone_centre(matrix: Array, masses: Array) -> None:
    """Γ is left out of λ, but an optical mode that is unstable there still distorts the crystal."""
    shifts = np.kron(np.sqrt(masses / masses.sum())[:, None], np.eye(3))  # (3n, 3), the uniform ones
    optical = np.eye(len(matrix)) - shifts @ shifts.T
    lowest = float(signed_energies(np.linalg.eigvalsh(optical @ matrix @ optical))[0])
    if lowest < -_NOISE:
        warn(f"An optical phonon is unstable at Γ ({1e3 * lowest:.3g} meV), so the crystal distorts first.")


def _on_meshes(dynamics: Dynamics, q_mesh: Mesh, temperature: float, adds_chi: bool) -> ModeCouplings:
    response, short = dynamics.response, dynamics.short
    if q_mesh.size == 1:
        raise InputError("q_mesh: it holds Γ alone, which is left out. Use a finer one.")
    coupling_cost(response.model, response.mesh, q_mesh, temperature, adds_chi=adds_chi).require()
    dos = float(response.occupied(temperature)[1].sum() / response.mesh.size)
    if dos < 1e-6:
        raise InputError(
            "there are no states at the Fermi level, so the model is no metal, or the mesh misses its Fermi surface. "
            "Check model.electrons, or use a finer mesh or a higher temperature."
        )

    with unwatched():  # λ itself is checked on finer meshes
        matrices = np.add(*dynamics.parts(q_mesh, temperature)) if adds_chi else short.per_mass(short.at(q_mesh.points))
    squares, modes = np.linalg.eigh(matrices[1:])  # (q, mode), (q, displacement, mode)
    energies = signed_energies(squares)
    surface = dynamics.scale * short.per_mass(fermi_surface_everywhere(response, temperature, q_mesh)[1:])
    weights = np.einsum("qxm,qxm->qm", modes.conj(), surface @ modes).real

    unstable = (energies < -_NOISE) | ((energies <= 0) & (weights > 1e-6 * weights.max()))
    if unstable.any():
        worst = np.unravel_index(np.where(unstable, energies, 1).argmin(), energies.shape)
        raise InputError(
            f"the phonons are unstable: at q = {q_mesh.points[1 + worst[0]].round(4).tolist()} one has ω² < 0 "
            f"({1e3 * energies[worst]:.3g} meV), so the crystal distorts first. Use the `cdw` task, or a higher "
            "temperature."
        )
    _check_zone_centre(matrices[0], short.masses)
    stable = energies > 0
    if not stable.all():
        warn(f"{(~stable).sum()} modes that do not couple have ω² just below zero, and were left out.")
    strengths = weights[stable] / (squares[stable] * dos * len(squares))
    if not strengths.sum() > 0:
        raise InputError("no phonon of this q mesh couples to the Fermi surface. Check the coupling, and the meshes.")
    return ModeCouplings(energies[stable], strengths, dos)


def _omega_log(couplings: ModeCouplings) -> float:
    return float(np.exp(couplings.strengths @ np.log(couplings.energies) / couplings.strengths.sum()))


def check_meshes(
    couplings: ModeCouplings, dynamics: Dynamics, q_mesh: Mesh, temperature: float, *, adds_chi: bool = True
) -> MeshCheck:
    """Repeat `mode_couplings`, which gave `couplings`, on finer meshes; and warn if λ or ω_log changes."""
    finer_k, finer_q = finer_meshes(dynamics.response.model, dynamics.response.mesh, q_mesh)
    with located(f"on the finer meshes of mesh_check, {finer_k} k and {finer_q} q"), collect_warnings():
        again = _on_meshes(dynamics.on_mesh(finer_k), finer_q, temperature, adds_chi)
    coupling, finer_coupling = float(couplings.strengths.sum()), float(again.strengths.sum())
    omega, finer_omega = _omega_log(couplings), _omega_log(again)
    cure = "Use a finer `mesh` and `q_mesh`, or a higher temperature."
    if abs(finer_coupling / coupling - 1) > _TOLERANCE:
        warn(f"λ is not converged: finer meshes give {finer_coupling:.4g} for {coupling:.4g}. {cure}")
    elif abs(finer_omega / omega - 1) > _TOLERANCE:
        warn(f"ω_log is not converged: finer meshes give {1e3 * finer_omega:.4g} meV for {1e3 * omega:.4g}. {cure}")
    return MeshCheck((finer_k, finer_q), (coupling, finer_coupling), (omega, finer_omega))


def mode_couplings(
    dynamics: Dynamics, q_mesh: Mesh, temperature: float, *, adds_chi: bool = True, mesh_check: bool = True
) -> ModeCouplings:
    """The energy of each mode and its share of λ_qν = Σ_kmn δ(ε_k) δ(ε_k+q) |g|² / (N N_F M ω²).

    dynamics: the force constants, and the electrons on their mesh of k.
    q_mesh: the phonons' mesh. Γ is left out.
    temperature: in eV. δ is −f′ at it, and χ is taken at it.
    adds_chi: whether χ softens the force constants. Those of a DFT run hold it already.
    mesh_check: whether to repeat the sum on finer meshes, and warn if it changes.

    Unstable phonons are refused.
    """
    couplings = _on_meshes(dynamics, q_mesh, temperature, adds_chi)
    soft = couplings.energies < _SOFT * couplings.energies.max()
    if (share := couplings.strengths[soft].sum() / couplings.strengths.sum()) > _SOFT_SHARE:
        warn(
            f"Modes below {1e3 * _SOFT * couplings.energies.max():.2g} meV give {share:.0%} of λ, which goes as 1/ω². "
            "They are nearly unstable, or the coupling does not vanish for a uniform shift of the crystal."
        )
    if mesh_check:
        check_meshes(couplings, dynamics, q_mesh, temperature, adds_chi=adds_chi)
    return couplings
