"""The normal state with spin and charge fluctuations: self-consistent (FLEX), or on the bare bands (RPA)."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError
from yuragi.models.arguments import check_temperature, require_kind
from yuragi.models.interaction import Interaction
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.models.symmetry import Symmetry
from yuragi.models.symmetry_search import find_symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.numerics.limits import require_memory
from yuragi.numerics.machine import use_threads
from yuragi.numerics.matsubara import MatsubaraBasis
from yuragi.superconductivity.costs import INDEX_BYTES, Sizes
from yuragi.superconductivity.equations import Equations, Unphysical, spectral_range
from yuragi.superconductivity.fields import in_time
from yuragi.superconductivity.lattice import Lattice, usable_symmetry
from yuragi.superconductivity.resolution import (
    Resolution,
    measure_resolution,
    warn_if_flat,
)
from yuragi.superconductivity.self_consistency import Iterate, Loop, State, Step, without_fluctuations
from yuragi.superconductivity.settings import FlexSettings, default_settings
from yuragi.superconductivity.vertices import Instability, instability
from yuragi.superconductivity.vetting import advice_on_failure, basis_is_narrow, doubt_of_mesh, refusal_of_order, vet
from yuragi.superconductivity.warm_start import WarmStart

_WIDENING = 3  # the factor on the spectral range of a basis that G does not fit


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
    def _spin_peak(self) -> Instability:
        return instability(self.iterate.bubble[..., 0], self.lattice.vertices.spin)

    @property
    def stoner(self) -> float:
        """α = max_q max eig[χ⁰(q, 0) S]. Magnetic order sets in where it reaches 1."""
        return self._spin_peak.factor

    @property
    def stoner_q(self) -> Array:
        """A reduced wave vector at which α is reached, (3,), with components in [0, 1)."""
        return self.lattice.mesh.points[self.lattice.wedge.points[self._spin_peak.point]]

    @cached_property
    def charge_factor(self) -> float:
        """max_q max eig[−χ⁰(q, 0) C], the same for charge and orbital order."""
        return instability(self.iterate.bubble[..., 0], -self.lattice.vertices.charge).factor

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
        lattice = self.lattice
        tolerance = self.settings.tolerance
        return Sizes.of(lattice.model, lattice.interaction, lattice.mesh, lattice.symmetry, self.temperature, tolerance)

    def green(self) -> Array:
        """G(k, iω) on the mesh and on all the model's orbitals, (N, n, n, ω), in 1/eV."""
        return self.lattice.all_orbitals.on_mesh(self.iterate.green)

    def self_energy(self) -> Array:
        """Σ(k, iω) on the mesh, (N, n, n, ω), with its Hartree-Fock term."""
        return self.lattice.orbitals.on_mesh(self.iterate.state.self_energy())

    def spin_susceptibility(self) -> Array:
        """The static χˢ_aa,bb(q), (N, n, n), in 1/eV per cell and spin, with no site positions in the phase."""
        vertices = self.lattice.vertices
        chi = vertices.spin_susceptibility(self.iterate.bubble[..., 0])  # (wedge, pair, pair)
        diagonal = np.diag(vertices.pair)  # the pairs (aa)
        elements = np.array(np.meshgrid(diagonal, diagonal, indexing="ij")).reshape(2, -1)
        on_mesh = self.lattice.pairs.unfolding(elements=elements)(chi[..., None])
        return on_mesh.reshape(-1, len(diagonal), len(diagonal))

    def at(self, temperature: float) -> "NormalState":
        """The same problem at another temperature, in eV, started from this solution."""
        with use_threads():
            return solve(self.method, self.lattice, temperature, self.settings, self.warm_start())

    def warm_start(self) -> WarmStart:
        """What a calculation at a nearby temperature, filling, interaction or mesh can start from."""
        state = self.iterate.state
        lattice = self.lattice
        dynamic = lattice.orbitals.on_mesh(state.dynamic.astype(np.complex64))
        return WarmStart(lattice.mesh, lattice.model.labels, self.frequencies, dynamic, state.static, state.a, state.mu)


def solve_flex(
    model: TightBinding,
    interaction: Interaction,
    mesh: MeshLike,
    temperature: float,
    settings: FlexSettings | None = None,
    *,
    symmetry: Symmetry | None = None,
    start: WarmStart | None = None,
) -> NormalState:
    """The self-consistent normal state.

    model, interaction: the electrons with their filling, and the interaction among their orbitals.
    mesh: of k and q.
    temperature: in eV.
    settings: the conventions and tolerances.
    symmetry: by default the model's exact one.
    start: `warm_start()` of a similar solution.
    """
    settings = settings or FlexSettings()
    with use_threads():
        lattice = prepare("flex", model, interaction, as_mesh(mesh), temperature, settings, symmetry)
        return _converge(lattice, temperature, settings, start)


def solve_rpa(
    model: TightBinding,
    interaction: Interaction,
    mesh: MeshLike,
    temperature: float,
    settings: FlexSettings | None = None,
    *,
    symmetry: Symmetry | None = None,
) -> NormalState:
    """The ladders on the bare bands, or on Hartree-Fock bands if `settings` are given and ask for that term.

    The arguments are those of `solve_flex`. A Stoner or charge factor of 1 or more is refused.
    """
    settings = settings or default_settings("rpa")
    with use_threads():
        lattice = prepare("rpa", model, interaction, as_mesh(mesh), temperature, settings, symmetry)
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
    require_models(model, interaction)
    check_temperature(temperature)
    require_memory(INDEX_BYTES * mesh.size, f"mesh: a mesh of {mesh}", "Use a coarser mesh.")
    symmetry = usable_symmetry(symmetry or find_symmetry(model), interaction, mesh)
    Sizes.of(model, interaction, mesh, symmetry, temperature, settings.tolerance).normal_state(method).require()
    warn_if_flat(mesh, model)
    return Lattice(model, interaction, mesh, symmetry)


def require_models(model: TightBinding, interaction: Interaction) -> None:
    require_kind("model", model, TightBinding, "a TightBinding, such as that of `from_hoppings` or `read_wannier90`")
    require_kind("interaction", interaction, Interaction, "one like `kanamori(model, U=3.0)`")


def solve(
    method: str, lattice: Lattice, temperature: float, settings: FlexSettings, start: WarmStart | None = None
) -> NormalState:
    """Solve by "flex" or "rpa" on a prepared lattice."""
    if method == "rpa":
        return _random_phase(lattice, temperature, settings)
    return _converge(lattice, temperature, settings, start)


def equations_at(lattice: Lattice, temperature: float, settings: FlexSettings) -> Equations:
    omega_max = spectral_range(lattice, settings)
    if omega_max > 1e7 * temperature:
        cure = "Check its unit, or lower flex.omega_max." if settings.omega_max else "Check its unit."
        raise InputError(f"the temperature is below 1e-7 of the spectral range, {omega_max:.3g} eV. {cure}")
    return Equations(lattice, MatsubaraBasis(temperature, omega_max, settings.tolerance), settings)


def _converge(
    lattice: Lattice, temperature: float, settings: FlexSettings, start: WarmStart | None = None
) -> NormalState:
    """A basis that proves too narrow is widened, unless its range was given."""
    loop = Loop(equations_at(lattice, temperature, settings))
    seed = start.fitted_to(lattice, loop.equations.basis) if start else None
    solution, strategy = loop.solve(State(*seed) if seed else None)
    if solution is None:
        reached = NormalState(loop.equations, loop.last, tuple(loop.history), strategy) if loop.last else None
        raise ConvergenceError(advice_on_failure(loop) + doubt_of_mesh(reached), reached)
    state = NormalState(loop.equations, solution, tuple(loop.history), strategy)
    if basis_is_narrow(state) and settings.omega_max is None:
        wider = replace(settings, omega_max=_WIDENING * state.basis.omega_max)
        return _converge(lattice, temperature, wider, state.warm_start())
    return vet(state)


def _random_phase(lattice: Lattice, temperature: float, settings: FlexSettings) -> NormalState:
    if settings.particle_particle or settings.subtract_static:
        raise InputError("particle_particle and subtract_static change the self-energy, and RPA has none. Use FLEX.")
    equations = equations_at(lattice, temperature, settings)
    try:
        solution = without_fluctuations(equations)
    except Unphysical as error:
        raise ConvergenceError(f"the Hartree-Fock bands did not converge: {error}. Try a higher temperature.") from None
    state = NormalState(equations, solution, (Step(solution.residual, solution.alpha),), "none needed", "rpa")
    if not solution.converged:
        message = 'the Hartree-Fock bands did not converge. Try hartree_fock = "none".'
        raise ConvergenceError(message + doubt_of_mesh(state), state)
    if solution.alpha >= 1:
        raise refusal_of_order(state)
    return vet(state)
