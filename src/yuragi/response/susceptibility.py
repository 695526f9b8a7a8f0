"""How the electrons answer a displacement of the atoms, at given wave vectors.

χ_xy(q) = (2/N) Σ_kmn [h(a) − h(b)]/(a − b),   h(E) = f(E) g_x(E)* g_y(E),   g(E) = ξ − Eη

a and b are the energies at k + q and k; ξ and η are the changes of the hopping and of the overlap between those states.
"""

import sys
from functools import cached_property
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, suggest
from yuragi.models.arguments import check_temperature, require_kind
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.folding import into_cell
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.models.phonons import Phonons
from yuragi.numerics.fermi import SMEARINGS, smeared, smeared_potential
from yuragi.numerics.limits import Cost
from yuragi.numerics.machine import in_parallel
from yuragi.response.costs import FEW_CELLS, Sizes, kept_bytes
from yuragi.response.resolution import MeshWatch
from yuragi.response.second_order import second_order

_FEW_BANDS = 5  # up to here, our loops beat BLAS
_WORTH_LOADING = 5e7  # elements of the coupling on which they win back the second that Numba takes to start
_BLOCK = 2**16  # elements of the coupling that are rotated at once, and stay in the cache
_GRAM_BLOCK = 2048  # columns of a product that stay in the cache
_KEPT_CHI = 64  # matrices; searches and their checks come back to the same q and temperature

_elements_made = 0  # by this process, so that a sweep of small jobs gains too


def _kernels_pay(elements: int) -> bool:
    """Whether to make these elements of the coupling with the compiled loops."""
    global _elements_made
    _elements_made += elements
    return _elements_made > _WORTH_LOADING or "yuragi.response.kernels" in sys.modules


class Scattering(NamedTuple):
    """What does not depend on the temperature."""

    energies: Array  # at k + q, (N, n)
    g: Array  # (moves, N n n), at the mean of the two energies
    eta: Array | None  # the same of the overlap, if there is one


class _Slopes(NamedTuple):
    """Of the Fermi function between the energies a at k + q and b at k. All broadcast to (N, n, n)."""

    between: Array  # L = [f(a) − f(b)]/(a − b), which is f′ at a = b
    above: Array  # f(a)
    below: Array  # f(b)


def _key_of(q: Array) -> tuple[float, ...]:
    """The same for wave vectors that differ by a reciprocal one."""
    return tuple(into_cell(q).tolist())


def blocks_of(share: slice, length: int) -> list[slice]:
    """A range in blocks of this length, or of 1 if it is 0."""
    length = max(length, 1)
    return [slice(start, min(start + length, share.stop)) for start in range(share.start, share.stop, length)]


def _gram(left: Array, right: Array, weights: Array) -> Array:
    """Σ_e left_xe* w_e right_ye, in blocks that stay in cache."""
    parts = blocks_of(slice(0, left.shape[1]), _GRAM_BLOCK)
    weights = weights.ravel()
    return np.sum([(left[:, part].conj() * weights[part]) @ right[:, part].T for part in parts], axis=0)


class Response:
    """The bands on a mesh, solved once. Temperatures are in eV, or are the width of another smearing.

    model: the electrons, with their number and their coupling.
    mesh: of k.
    smearing: "fermi-dirac"; or "gaussian", "cold" or "methfessel-paxton", to repeat what a DFT run had.

    `bare` and `chi` warn if the mesh is too coarse for the temperature; `resolution.py` says how they tell.
    """

    def __init__(self, model: ElectronLattice, mesh: MeshLike, smearing: str = "fermi-dirac") -> None:
        require_kind("model", model, ElectronLattice, "an ElectronLattice, like `ElectronLattice(model)`")
        mesh = as_mesh(mesh)
        if smearing not in SMEARINGS:
            raise InputError(f"smearing: `{smearing}` is not known. {suggest(smearing, SMEARINGS)}")
        if model.hamiltonian.electrons is None:
            raise InputError("model.electrons: this key is required. Count both spins, per cell.")
        sizes = Sizes(model, mesh)
        Cost(f"the mesh {mesh}", "Use a coarser one.", sizes.memory, sizes.bands_seconds).require()
        self.model = model
        self.mesh = mesh
        self.smearing = smearing
        self.size = 3 * len(model.structure.labels)  # of χ
        self.energies, self.states = self._bands(mesh.points)  # (k, band) in eV, and (k, orbital, band)
        self._mu: dict[float, float] = {}  # by temperature
        self._occupied: dict[float, tuple[Array, Array]] = {}  # at the last temperature alone
        self._last_slopes: tuple[Array, float, _Slopes] | None = None  # with their energies and temperature
        self._kept: dict[tuple[float, ...], Scattering] = {}
        self._kept_bytes = kept_bytes()
        self._known_chi: dict[tuple[float, ...], Array] = {}
        self._bare_watch = MeshWatch("χ0")
        self._chi_watch = MeshWatch("χ")

    @property
    def finer_mesh(self) -> Mesh:
        """About half as fine again along the axes on which the electrons hop."""
        return self.mesh.finer(self.model.hamiltonian.cells)

    @cached_property
    def finer(self) -> "Response":
        """The same electrons on `finer_mesh`, against which results are checked."""
        finer = Response(self.model, self.finer_mesh, self.smearing)
        finer._kept_bytes = 0  # a check stays with one q at a time
        return finer

    def forget(self) -> None:
        """Free the finer mesh and the couplings that were kept. They are made again if they are needed."""
        vars(self).pop("finer", None)
        self._kept.clear()

    def _bands(self, k: Array) -> tuple[Array, Array]:
        n = self.model.hamiltonian.size
        energies = np.empty((len(k), n))
        states = np.empty((len(k), n, n), complex)

        def solve(part: slice) -> None:
            energies[part], states[part] = self.model.bands(k[part])

        in_parallel(solve, len(k), 10 * states.size)
        return energies, states

    def mu(self, temperature: float) -> float:
        """The chemical potential in eV, for the model's electrons on this mesh."""
        if temperature not in self._mu:
            check_temperature(temperature)
            weights = np.full(self.mesh.size, 1 / self.mesh.size)
            electrons = self.model.hamiltonian.electrons or 0.0
            self._mu[temperature] = smeared_potential(self.energies, weights, electrons, temperature, self.smearing)
        return self._mu[temperature]

    def occupied(self, temperature: float, energies: Array | None = None) -> tuple[Array, Array]:
        """f and −f′, by default of the bands on the mesh."""
        if energies is not None:
            return smeared(energies - self.mu(temperature), temperature, self.smearing)
        if temperature not in self._occupied:
            self._occupied = {temperature: self.occupied(temperature, self.energies)}
        return self._occupied[temperature]

    def _shifted(self, q: Array) -> tuple[Array, Array]:
        """The bands at k + q; on the mesh, they are those at k in another order."""
        steps = (q % 1) @ np.linalg.inv(self.mesh.axes) * self.mesh.shape
        if np.abs(steps - np.rint(steps)).max() > 1e-7:
            return self._bands(self.mesh.points + q)
        indices = np.arange(self.mesh.size).reshape(self.mesh.shape)
        order = np.roll(indices, -np.rint(steps).astype(int), (0, 1, 2)).ravel()
        return self.energies[order], self.states[order]

    @cached_property
    def _phases(self) -> Array | None:
        """exp(2πi k·R) of the coupling, if its cells are so few that a product beats an FFT."""
        cells = self.model.coupling.cells if self.model.coupling else np.zeros((0, 3))
        return np.exp(2j * np.pi * self.mesh.points @ cells.T) if len(cells) < FEW_CELLS else None

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self.states.T)

    def scattering(self, q: Array) -> Scattering:
        """The bands at k + q, and the coupling between them and those at k. The latest few are kept."""
        key = _key_of(q)
        if key not in self._kept:
            # Room is made first, so that the oldest couplings and the newest are never held together.
            bytes_of_one = Sizes(self.model, self.mesh).couplings + self.energies.nbytes
            while self._kept and (len(self._kept) + 1) * bytes_of_one > self._kept_bytes:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = self._new_scattering(np.asarray(q, float))
        return self._kept[key]

    def _new_scattering(self, q: Array) -> Scattering:
        energies, states = self._shifted(q)
        coupling = self.model.coupling
        if not (coupling and len(coupling.moves)):
            return Scattering(energies, np.zeros((0, 0)), None)
        left = states.conj().swapaxes(1, 2)
        terms = coupling.at(q)
        g = self._between(left, coupling.cells, terms[0])  # ξ, so far
        if len(terms) == 1:
            return Scattering(energies, g, None)
        eta = self._between(left, coupling.cells, terms[1])
        g -= eta * ((energies[:, :, None] + self.energies[:, None]) / 2).ravel()
        return Scattering(energies, g, eta)

    def _between(self, left: Array, cells: Array, terms: Array) -> Array:
        """A(k + q)† V_x(k) A(k), (moves, N n n), from A(k + q)†, (N, n, n), and the terms of V, (R, moves, n, n)."""
        moves, n = terms.shape[1:3]
        if n <= _FEW_BANDS and _kernels_pay(moves * left.size):
            return self._between_by_kernels(left, cells, terms)
        terms = terms.swapaxes(1, 2).reshape(len(cells), -1)  # as (a, x, b), two products serve every x
        phases = self._phases
        on_mesh = self.mesh.evaluate(cells, terms) if phases is None else np.zeros(0)
        out = np.empty((moves, len(left), n, n), complex)

        def rotate(share: slice) -> None:
            for part in blocks_of(share, _BLOCK // (moves * n**2)):
                vertex = on_mesh[part] if phases is None else phases[part] @ terms
                half = vertex.reshape(-1, n * moves, n) @ self.states[part]
                whole = left[part] @ half.reshape(-1, n, moves * n)
                out[:, part] = whole.reshape(-1, n, moves, n).transpose(2, 0, 1, 3)

        in_parallel(rotate, len(left), out.size)
        return out.reshape(moves, -1)

    def _between_by_kernels(self, left: Array, cells: Array, terms: Array) -> Array:
        """The same by the compiled loops, which want k as the last axis."""
        from yuragi.response.kernels import product

        moves, n = terms.shape[1:3]
        flat = terms.reshape(len(cells), -1)
        vertices = self.mesh.evaluate(cells, flat).T.copy() if self._phases is None else flat.T @ self._phases.T
        half, out = np.empty((2, moves, n, n, len(left)), complex)
        rows = np.ascontiguousarray(left.transpose(1, 2, 0))
        for x, vertex in enumerate(vertices.reshape(out.shape)):
            product(self._columns, vertex, half[x], 0, len(left))
            product(rows, half[x], out[x], 0, len(left))
        return out.transpose(0, 3, 1, 2).reshape(moves, -1)

    def _slopes(self, energies: Array, temperature: float) -> _Slopes:
        """For these energies at k + q. The last are kept, since χ₀ and χ are usually asked for together."""
        if self._last_slopes:
            last_energies, last_temperature, slopes = self._last_slopes
            if last_energies is energies and last_temperature == temperature:
                return slopes
        above, bell = self.occupied(temperature, energies)
        below, _ = self.occupied(temperature)
        gaps = energies[:, :, None] - self.energies[:, None]
        between = np.repeat(-bell[:, :, None], gaps.shape[2], axis=2)  # f′, which stays where a = b
        np.divide(above[:, :, None] - below[:, None], gaps, out=between, where=np.abs(gaps) > 1e-8 * temperature)
        slopes = _Slopes(between, above[:, :, None], below[:, None])
        self._last_slopes = energies, temperature, slopes
        return slopes

    def bare(
        self, q: Array, temperature: float, bands: Array | slice = slice(None), *, mesh_check: bool = True
    ) -> tuple[float, float]:
        """χ₀ = −(1/N) Σ L in 1/eV, and the nesting function (1/N) Σ f′(a) f′(b) in 1/eV²; each per spin and cell.

        q: a reduced wave vector, (3,).
        temperature: in eV.
        bands: the indices of those that count.
        mesh_check: warn if a finer mesh changes χ₀.
        """
        energies = self.scattering(q).energies
        bell_above = self.occupied(temperature, energies)[1][:, bands]
        bell_below = self.occupied(temperature)[1][:, bands]
        nesting = np.sum(bell_above.T @ bell_below) / self.mesh.size
        chi0 = -self._slopes(energies, temperature).between[:, bands][:, :, bands].sum() / self.mesh.size
        if mesh_check:
            self.check_bare(chi0, q, temperature, bands)
        return chi0, nesting

    def check_bare(self, chi0: float, q: Array, temperature: float, bands: Array | slice) -> None:
        """Warn if a finer mesh would change this value of χ₀."""
        self._bare_watch.check(
            self, temperature, chi0, lambda finer: finer.bare(q, temperature, bands, mesh_check=False)[0]
        )

    def check_chi(self, chi: Array, q: Array, temperature: float) -> None:
        """Warn if a finer mesh would change this value of χ."""
        self._chi_watch.check(self, temperature, chi, lambda finer: finer.chi(q, temperature, mesh_check=False))

    def in_full(self, block: Array) -> Array:
        """Matrices over the displacements that couple, with zeros for the others."""
        moves = self.model.coupling.moves if self.model.coupling else np.zeros(0, int)
        full = np.zeros((*block.shape[:-2], self.size, self.size), complex)
        full[..., moves[:, None], moves] = block
        return full

    def chi(self, q: Array, temperature: float, *, mesh_check: bool = True) -> Array:
        """χ in eV/Å², for both spins, (3n, 3n). At q = 0 the number of electrons is fixed.

        q: a reduced wave vector, (3,).
        temperature: in eV.
        mesh_check: warn if a finer mesh changes it.
        """
        key = (*_key_of(q), temperature)
        if key not in self._known_chi:
            if len(self._known_chi) == _KEPT_CHI:
                del self._known_chi[next(iter(self._known_chi))]
            self._known_chi[key] = self._summed_chi(q, temperature)
        chi = self._known_chi[key].copy()
        if mesh_check and self.model.coupling and len(self.model.coupling.moves):
            self.check_chi(chi, q, temperature)
        return chi

    def _summed_chi(self, q: Array, temperature: float) -> Array:
        energies, g, eta = self.scattering(q)
        if not len(g):
            return self.in_full(g)
        slopes, above, below = self._slopes(energies, temperature)
        # This form has no cancellation, and is right where a = b.
        total = _gram(g, g, slopes)
        if eta is not None:
            mixed = _gram(g, eta, (above + below) / 2)
            spread = slopes * (energies[:, :, None] - self.energies[:, None]) ** 2 / 4
            total += _gram(eta, eta, spread) - mixed - mixed.conj().T
        chi = self.in_full(2 * total / self.mesh.size)
        if np.abs(q - np.rint(q)).max() < 1e-9:
            chi += self.fermi_shift(temperature)
        return chi

    def fermi_shift(self, temperature: float) -> Array:
        """What a fixed number of electrons adds to χ(0)."""
        g = self.scattering(np.zeros(3)).g
        bell = self.occupied(temperature)[1]
        pull = np.einsum("xknn,kn->x", g.reshape(len(g), *self.states.shape), bell).real
        return self.in_full(2 * np.outer(pull, pull) / (self.mesh.size * max(bell.sum(), 1e-200)))

    def on_fermi_surface(self, q: Array, temperature: float) -> Array:
        """(1/N) Σ f′(a) f′(b) g_x(μ)* g_y(μ), in 1/Å² per spin."""
        energies, g, eta = self.scattering(q)
        if eta is not None:
            g = g + eta * ((energies[:, :, None] + self.energies[:, None]) / 2 - self.mu(temperature)).ravel()
        weights = self.occupied(temperature, energies)[1][:, :, None] * self.occupied(temperature)[1][:, None]
        return self.in_full(g.conj() @ (g * weights.ravel()).T / self.mesh.size)

    def springs(self, temperature: float) -> Phonons:
        """D2, from the second derivatives of the integrals, at a temperature in eV. Its masses mean nothing."""
        if self.model.bonds is None:
            raise InputError("the second-order term needs Slater-Koster bonds.")
        return second_order(self.model.bonds, self.mesh, self.energies, self.states, self.occupied(temperature)[0])
