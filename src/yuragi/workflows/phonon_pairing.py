"""From a crystal, or from the α²F of another program, to the isotropic Eliashberg equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from yuragi.errors import ConvergenceError, InputError, collect_warnings
from yuragi.formats.alpha2f import Curve, warn_if_smearings_differ
from yuragi.models.arguments import is_number, require_kind
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.numerics.limits import Cost, require_all
from yuragi.response.crystal import Crystal, ShortRange
from yuragi.response.line_widths import (
    OnFinerMeshes,
    check_meshes,
    coupling_cost,
    finer_meshes,
    mode_couplings,
    require_q_mesh,
)
from yuragi.steps import HERE, Scheduler
from yuragi.superconductivity.isotropic import Eliashberg
from yuragi.superconductivity.isotropic_pairing import IsotropicPairing
from yuragi.superconductivity.phonon_spectrum import PhononSpectrum
from yuragi.units import KELVIN


@dataclass(frozen=True, eq=False)
class CrystalSpectrum:
    """The phonons of a crystal with their shares of λ, and what they were made from."""

    spectrum: PhononSpectrum
    dos: float  # at the Fermi level, per eV, spin and cell
    short: ShortRange  # the force constants before χ is added, with any springs that were fitted
    finer: OnFinerMeshes | None  # λ and ω_log on finer meshes, if they were tried


class Smearing(NamedTuple):
    """What α²F gives at one smearing. Both energies are in eV, and are None if it is unstable or negative."""

    curve: Curve  # it has the file, the column, the smearing and λ
    omega_log: float | None
    tc: float | None  # also None if none is found


def coupled_model(crystal: Crystal) -> ElectronLattice:
    """The crystal's electrons. One that lacks their coupling or force constants is refused."""
    if not (crystal.model and crystal.model.coupling and crystal.phonons):
        raise InputError(f"phonons: this task {crystal.why_no_softening()}")
    return crystal.model


def spectrum_costs(crystal: Crystal, mesh: Mesh, q_mesh: Mesh, temperature: float, *, mesh_check: bool) -> list[Cost]:
    """Of each stage of `spectrum_of_crystal`."""
    model = coupled_model(crystal)
    first = coupling_cost(model, mesh, q_mesh, temperature, adds_chi=crystal.adds_chi)
    costs = [first]
    if mesh_check:
        check = coupling_cost(model, *finer_meshes(model, mesh, q_mesh), temperature, adds_chi=crystal.adds_chi)
        # The first meshes' arrays are still held.
        costs.append(replace(check, what=f"{check.what}, for mesh_check,", memory=check.memory + first.memory / 2))
    if crystal.screening and crystal.phonons:  # its χ takes about what λ would on the same meshes
        run = crystal.screening
        chi = coupling_cost(model, run.mesh, crystal.phonons.mesh or run.mesh, run.temperature)
        cure = "Give the mesh of the run that made the force constants."
        costs.append(replace(chi, what=f"phonons.screening.mesh: χ on {run.mesh}", cure=cure))
    return costs


def spectrum_of_crystal(
    crystal: Crystal,
    mesh: MeshLike,
    temperature: float,
    *,
    q_mesh: MeshLike | None = None,
    mesh_check: bool = True,
    scheduler: Scheduler = HERE,
) -> CrystalSpectrum:
    """The α²F of a crystal, as `solve_isotropic` takes it, with χ counted once.

    crystal: with its electrons, their coupling and its force constants.
    mesh: of k.
    temperature: in eV. It smears the Fermi surface, and χ is taken at it.
    q_mesh: of the phonons, by default `mesh`. Γ is left out.
    mesh_check: repeat the sum on meshes half as fine again, and warn if λ or ω_log changes.
    scheduler: keeps the wave vectors that are done, so that a killed call goes on from them.

    Unstable phonons are refused.
    """
    require_kind("crystal", crystal, Crystal, "one from `Crystal.of(model, phonons)`")
    mesh = as_mesh(mesh)
    q_mesh = mesh if q_mesh is None else as_mesh(q_mesh, "q_mesh")
    require_q_mesh(q_mesh)
    if not (is_number(temperature) and temperature > 0):
        raise InputError("temperature: it smears the Fermi surface, so it must be above zero. Give it in eV.")
    require_all(spectrum_costs(crystal, mesh, q_mesh, temperature, mesh_check=mesh_check))
    short = crystal.short_range(mesh)
    dynamics = crystal.dynamics(mesh, short)
    adds_chi = crystal.adds_chi
    couplings = mode_couplings(dynamics, q_mesh, temperature, adds_chi=adds_chi, mesh_check=False, scheduler=scheduler)
    finer = None
    if mesh_check:
        finer = check_meshes(couplings, dynamics, q_mesh, temperature, adds_chi=adds_chi, scheduler=scheduler)
    return CrystalSpectrum(PhononSpectrum(couplings.energies, couplings.strengths), couplings.dos, short, finer)


def compare_smearings(pairing: IsotropicPairing, chosen: Curve, curves: Sequence[Curve]) -> list[Smearing]:
    """λ, ω_log and Tc at each smearing of a file, with a warning if λ or Tc depends on it.

    pairing: the solution of the chosen one. Its μ* and cutoff serve for all, so that only the smearing differs.
    chosen, curves: as `yuragi.formats.read_smearings` gives them.
    """
    smearings = [_solved(curve, pairing.mu_star, pairing.cutoff) for curve in curves]
    warn_if_smearings_differ(chosen, curves, [(smearing.tc or 0.0) / KELVIN for smearing in smearings])
    return smearings


def _solved(curve: Curve, mu_star: float, cutoff: float) -> Smearing:
    with collect_warnings():  # of a spectrum that is only compared
        try:
            spectrum = PhononSpectrum.from_alpha2f(curve.energies, curve.values)
        except InputError:  # it is unstable or negative
            return Smearing(curve, None, None)
        try:
            tc = Eliashberg(spectrum, mu_star, cutoff).tc
        except ConvergenceError:
            tc = None
    return Smearing(curve, spectrum.omega_log, tc)
