"""The normal state with spin and charge fluctuations: self-consistent (FLEX), or on the bare bands (RPA)."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh
from yuragi.models.symmetry import Symmetry
from yuragi.models.symmetry_search import find_symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import require_memory
from yuragi.numerics.machine import use_threads
from yuragi.numerics.matsubara import MatsubaraBasis
from yuragi.superconductivity.costs import Sizes
from yuragi.superconductivity.equations import Equations, Unphysical, spectral_range
from yuragi.superconductivity.fields import in_time
from yuragi.superconductivity.lattice import Lattice, usable_symmetry
from yuragi.superconductivity.level_shifts import report_level_shifts
from yuragi.superconductivity.resolution import (
    Resolution,
    finer_mesh_advice,
    measure_resolution,
    warn_if_coarse,
    warn_if_flat,
)
from yuragi.superconductivity.self_consistency import Iterate, Loop, State, Step, without_fluctuations
from yuragi.superconductivity.settings import FlexSettings
from yuragi.superconductivity.vertices import instability
from yuragi.superconductivity.warm_start import WarmStart
from yuragi.units import KELVIN

NEAR_ORDER = 0.995  # above this Stoner factor, the peak of χ is usually narrower than the mesh
_LOOSE = 1e-3  # above this tolerance, λ may be off by a few per cent


class Ordered(InputError):
    """RPA's Stoner or charge factor has reached 1. `mesh_may_be_cause` if a finer mesh might bring it below."""

    def __init__(self, message: str, mesh_may_be_cause: bool = False) -> None:
        super().__init__(message)
        self.mesh_may_be_cause = mesh_may_be_cause


@dataclass(frozen=True, eq=False)
class NormalState:
    """A solution at one temperature. Energies are in eV; matrices run over `interaction.orbitals`, in that order."""

    equations: Equations = field(repr=False)
    iterate: Iterate = field(repr=False)
    history: tuple[Step, ...] = field(repr=False)
    strategy: str  # what made it converge
    method: str = "flex"  # or "rpa"

    @property
    def lattice(self) -> Lattice:
        return self.equations.lattice

    @property
    def basis(self) -> MatsubaraBasis:
        return self.equations.basis

    @property
    def settings(self) -> FlexSettings:
        return self.equations.settings

    @property
    def temperature(self) -> float:
        return self.basis.temperature

    @property
    def frequencies(self) -> Array:
        """The sampled fermionic frequencies ω > 0, from πT up."""
        return self.basis.fermions.frequencies

    @property
    def mu(self) -> float:
        """On the scale of the Hamiltonian; it includes the Hartree-Fock shift if that term is kept."""
        return float(self.iterate.state.mu)

    @property
    def occupations(self) -> Array:
        """Electrons in each of the model's orbitals, both spins."""
        return 2 * np.diag(self.iterate.density).real

    @cached_property
    def _spin_peak(self) -> tuple[float, int]:
        return instability(self.iterate.bubble[..., 0], self.lattice.vertices.spin)

    @property
    def stoner(self) -> float:
        """α = max_q max eig[χ⁰(q, 0) S]. Magnetic order sets in where it reaches 1."""
        return self._spin_peak[0]

    @property
    def stoner_q(self) -> Array:
        """A reduced wave vector at which α is reached."""
        return self.lattice.mesh.points[self.lattice.wedge.points[self._spin_peak[1]]]

    @cached_property
    def charge_factor(self) -> float:
        """max_q max eig[−χ⁰(q, 0) C], the same for charge and orbital order."""
        return instability(self.iterate.bubble[..., 0], -self.lattice.vertices.charge)[0]

    @cached_property
    def basis_error(self) -> float:
        """The weight of the last Matsubara basis functions in G, relative to the first."""
        green = self.lattice.restricted(self.iterate.green)
        return self.basis.truncation(in_time(green, self.basis.fermions.to_time))

    @cached_property
    def resolution(self) -> Resolution:
        """How well the mesh resolves this solution, direction by direction."""
        return measure_resolution(self.lattice, self.iterate, self.temperature, self.method)

    @property
    def mesh_coarseness(self) -> float:
        """The estimated error of the mesh, over what is safe. Above 1, λ may be off by 5 % or α by 0.02."""
        return self.resolution.coarseness

    @property
    def sizes(self) -> Sizes:
        """The lengths of its arrays, from which the cost of further work follows."""
        lattice, tolerance = self.lattice, self.settings.tolerance
        return Sizes.of(lattice.model, lattice.interaction, lattice.mesh, lattice.symmetry, self.temperature, tolerance)

    def green(self) -> Array:
        """G(k, iω) on the mesh and on all the model's orbitals, (N, n, n, ω), in 1/eV."""
        return self.lattice.all_orbitals.on_mesh(self.iterate.green)

    def self_energy(self) -> Array:
        """Σ(k, iω) on the mesh, (N, n, n, ω), with its Hartree-Fock term."""
        return self.lattice.orbitals.on_mesh(self.iterate.state.dynamic + self.iterate.state.static[..., None])

    def spin_susceptibility(self) -> Array:
        """The static χˢ_aa,bb(q), (N, n, n), in 1/eV per cell and spin, with no site positions in the phase."""
        vertices, bubble = self.lattice.vertices, self.iterate.bubble[..., 0]
        chi = vertices.spin_susceptibility(bubble)
        diagonal = np.diag(vertices.pair)
        elements = np.array(np.meshgrid(diagonal, diagonal, indexing="ij")).reshape(2, -1)
        return self.lattice.pairs.unfolding(elements=elements)(chi[..., None]).reshape(-1, len(diagonal), len(diagonal))

    def at(self, temperature: float) -> "NormalState":
        """The same problem at another temperature, started from this solution."""
        with use_threads():
            return solve(self.method, self.lattice, temperature, self.settings, self.warm_start())

    def warm_start(self) -> WarmStart:
        """What a calculation at a nearby temperature, filling, interaction or mesh can start from."""
        state, lattice = self.iterate.state, self.lattice
        dynamic = lattice.orbitals.on_mesh(state.dynamic.astype(np.complex64))
        return WarmStart(lattice.mesh, lattice.model.labels, self.frequencies, dynamic, state.static, state.a, state.mu)


def solve_flex(
    model: TightBinding,
    interaction: Interaction,
    mesh: Mesh,
    temperature: float,
    settings: FlexSettings | None = None,
    *,
    symmetry: Symmetry | None = None,
    start: WarmStart | None = None,
) -> NormalState:
    """Solve the FLEX equations at `temperature` (eV). By default the model's exact symmetry is found and used."""
    settings = settings or FlexSettings()
    with use_threads():
        lattice = prepare("flex", model, interaction, mesh, temperature, settings, symmetry)
        return _converge(lattice, temperature, settings, start)


def solve_rpa(
    model: TightBinding,
    interaction: Interaction,
    mesh: Mesh,
    temperature: float,
    settings: FlexSettings | None = None,
    *,
    symmetry: Symmetry | None = None,
) -> NormalState:
    """The ladders on the bare bands, or on Hartree-Fock bands if `settings` are given and ask for that term."""
    settings = settings or FlexSettings(hartree_fock="none")
    with use_threads():
        lattice = prepare("rpa", model, interaction, mesh, temperature, settings, symmetry)
        return _random_phase(lattice, temperature, settings)


def prepare(
    method: str,
    model: TightBinding,
    interaction: Interaction,
    mesh: Mesh,
    temperature: float,
    settings: FlexSettings,
    symmetry: Symmetry | None,
) -> Lattice:
    """Everything that solutions by "flex" or "rpa" at `temperature` and above share."""
    if not 0 < temperature < np.inf:
        raise InputError(f"the temperature must be positive, not {temperature:g} eV.")
    require_memory(200 * mesh.size, f"mesh: a mesh of {mesh}", "Use a coarser mesh.")  # its indices alone
    symmetry = usable_symmetry(symmetry or find_symmetry(model), interaction, mesh)
    Sizes.of(model, interaction, mesh, symmetry, temperature, settings.tolerance).normal_state(method).require()
    warn_if_flat(mesh, model)
    return Lattice(model, interaction, mesh, symmetry)


def solve(
    method: str, lattice: Lattice, temperature: float, settings: FlexSettings, start: WarmStart | None = None
) -> NormalState:
    """Solve by "flex" or "rpa" on a prepared lattice."""
    if method == "rpa":
        return _random_phase(lattice, temperature, settings)
    return _converge(lattice, temperature, settings, start)


def _equations(lattice: Lattice, temperature: float, settings: FlexSettings) -> Equations:
    if (omega_max := spectral_range(lattice, settings)) > 1e7 * temperature:
        cure = "Check its unit, or lower flex.omega_max." if settings.omega_max else "Check its unit."
        raise InputError(f"the temperature is below 1e-7 of the spectral range, {omega_max:.3g} eV. {cure}")
    return Equations(lattice, MatsubaraBasis(temperature, omega_max, settings.tolerance), settings)


def _converge(
    lattice: Lattice, temperature: float, settings: FlexSettings, start: WarmStart | None = None
) -> NormalState:
    """A basis that proves too narrow is widened, unless its range was given."""
    loop = Loop(_equations(lattice, temperature, settings))
    seed = start.fitted_to(lattice, loop.equations.basis) if start else None
    solution, strategy = loop.solve(seed and State(*seed))
    if solution is None:
        reached = NormalState(loop.equations, loop.last, tuple(loop.history), strategy) if loop.last else None
        raise ConvergenceError(_advice(loop) + _doubt_of_mesh(reached), reached)
    state = NormalState(loop.equations, solution, tuple(loop.history), strategy)
    if _basis_is_narrow(state) and settings.omega_max is None:
        wider = replace(settings, omega_max=3 * state.basis.omega_max)
        return _converge(lattice, temperature, wider, state.warm_start())
    return vet(state)


def _random_phase(lattice: Lattice, temperature: float, settings: FlexSettings) -> NormalState:
    if settings.particle_particle or settings.subtract_static:
        raise InputError("particle_particle and subtract_static change the self-energy, and RPA has none. Use FLEX.")
    equations = _equations(lattice, temperature, settings)
    try:
        solution = without_fluctuations(equations)
    except Unphysical as error:
        raise ConvergenceError(f"the Hartree-Fock bands did not converge: {error}. Try a higher temperature.") from None
    state = NormalState(equations, solution, (Step(solution.residual, solution.alpha),), "none needed", "rpa")
    if not solution.converged:
        message = 'the Hartree-Fock bands did not converge. Try hartree_fock = "none".'
        raise ConvergenceError(message + _doubt_of_mesh(state), state)
    if solution.alpha >= 1:
        raise _ordered(state)
    return vet(state)


def _basis_is_narrow(state: NormalState) -> bool:
    return state.basis_error > 10 * max(state.settings.tolerance, 1e-10)


def _leading_kind(state: NormalState) -> str:
    return "Stoner" if state.stoner >= state.charge_factor else "charge"


def _ordered(state: NormalState) -> Ordered:
    """The refusal of an RPA state whose ladder diverges."""
    alpha = state.iterate.alpha
    fault = f"RPA cannot treat an ordered state: the {_leading_kind(state)} factor is {alpha:.3f}, and must be below 1."
    cure = f"less than {1 / alpha:.3f} of this interaction, a higher temperature, or FLEX."
    if state.resolution.may_fake_order:
        return Ordered(f"{fault} {_blame_of_mesh(state)} If it stays, use {cure}", mesh_may_be_cause=True)
    return Ordered(f"{fault} Use {cure}")


def _doubt_of_mesh(state: NormalState | None) -> str:
    """To follow the message of a failure; empty if the mesh resolves the last state."""
    return f" {_blame_of_mesh(state)}" if state and state.mesh_coarseness > 1 else ""


def _blame_of_mesh(state: NormalState) -> str:
    mesh, kelvin = state.lattice.mesh, state.temperature / KELVIN
    return f"The mesh, {mesh}, may be the cause at {kelvin:.4g} K. {finer_mesh_advice(mesh, state.resolution)}"


def _advice(loop: Loop) -> str:
    passes, best = len(loop.history), min((step.residual for step in loop.history), default=np.inf)
    said = f"FLEX did not converge in {passes} passes; the residual came down to {best:.1e} at best."
    if loop.last:
        said += f" At the last pass the Stoner factor was {loop.last.alpha:.4f}."
    more = "a larger flex.max_iterations, " if passes >= loop.settings.max_iterations else ""
    return f"{said} Try {more}a higher temperature, a smaller U, a finer mesh, or another flex.hartree_fock."


def vet(state: NormalState) -> NormalState:
    """The same state. It is refused if it is no solution, and warned of if it may not mean what it seems."""
    lattice, equations, iterate = state.lattice, state.equations, state.iterate
    if state.settings.particle_particle:
        phi = equations.pair_bubble(equations.in_space(iterate.green))
        if (factor := instability(phi[..., 0], -lattice.vertices.pairing)[0]) > 0.98:
            message = f"the particle-particle ladder diverges (its factor is {factor:.3f}): the attraction has paired"
            message += " the electrons. Try a higher temperature or a weaker attraction."
            raise ConvergenceError(message + _doubt_of_mesh(state), state)
    warn_if_coarse(lattice.mesh, state.temperature, state.resolution)
    if _basis_is_narrow(state):
        warn(f"The Matsubara basis holds G only to {state.basis_error:.0e}. Raise flex.omega_max.")
    if state.settings.tolerance > _LOOSE:
        warn(f"With flex.tolerance above {_LOOSE:g}, λ may be off by a few per cent. Lower it for a final result.")
    if iterate.alpha > NEAR_ORDER:
        warn(
            f"The {_leading_kind(state)} factor is above {NEAR_ORDER}. "
            "A finite mesh keeps it below 1 even where the crystal would order, "
            "so check the result on a finer mesh."
        )
    if iterate.acausality > 1e-2:
        warn("The self-energy is not causal: Im Σ > 0 at some points. These conventions fail for this model.")
    if state.settings.hartree_fock == "full":
        report_level_shifts(lattice, iterate.state.static, state.temperature)
    return state
