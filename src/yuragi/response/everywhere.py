"""The response at every wave vector of a mesh at once.

The Fermi function is a sum over poles z, so each sum over k is a convolution of Green's functions: a product in real
space. That takes N log N steps in place of N².
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft

from yuragi._types import Array
from yuragi.models.electron_lattice import TwoCentre
from yuragi.models.mesh import Mesh, MeshLike, as_mesh
from yuragi.numerics.fermi import fermi_poles
from yuragi.numerics.machine import in_parallel, threads_for
from yuragi.progress import announce
from yuragi.response.costs import Sizes, pole_count, poles_cost
from yuragi.response.susceptibility import Response


class _Solved(NamedTuple):
    temperature: float
    q_mesh: Mesh
    chi: Array


# The last χ of each response is kept, since a search for Tc starts where the tables were made.
_latest: WeakKeyDictionary[Response, _Solved] = WeakKeyDictionary()


def _to_space(mesh: Mesh, values: Array) -> Array:
    """Along the last axis, in place if it can be."""
    boxed = values.reshape(-1, *mesh.shape)
    threads = threads_for(values.size)
    axes = [i for i, n in enumerate(mesh.shape, 1) if n > 1] or [1]
    return fft.fftn(boxed, axes=axes, norm="forward", overwrite_x=True, workers=threads).reshape(values.shape)


def _to_zone(mesh: Mesh, values: Array) -> Array:
    return fft.ifftn(values.reshape(-1, *mesh.shape), axes=(1, 2, 3), norm="forward").reshape(values.shape)


def _reach(response: Response, temperature: float) -> float:
    """Of the bands from μ, in kT."""
    return max(float(np.abs(response.energies - response.mu(temperature)).max()) / temperature, 1e-9)


def poles(response: Response, temperature: float) -> Iterator[tuple[complex, float]]:
    """z and w with [f(a) − f(b)]/(a − b) = Σ w/(z − a)(z − b) + c.c."""
    mu = response.mu(temperature)
    reach = _reach(response, temperature)
    poles_cost(reach).require()
    for pole, weight in zip(*fermi_poles(reach), strict=True):
        yield mu + 1j * pole * temperature, weight * temperature


def bare_everywhere(
    response: Response, temperature: float, bands: Array | slice = slice(None), *, mesh_check: bool = True
) -> tuple[Array, Array]:
    """χ₀ in 1/eV and the nesting function in 1/eV², each (N,), at every q of the response's own mesh.

    temperature: in eV.
    bands: the indices of those that count.
    mesh_check: warn if the mesh is too coarse for the temperature, which is told at the peak of χ₀.
    """
    mesh = response.mesh
    energies = response.energies[:, bands]
    total = np.zeros(mesh.size, complex)
    for z, weight in poles(response, temperature):
        green = _to_space(mesh, (1 / (z - energies)).sum(axis=1))
        total += weight * green * green[mesh.negatives]
    chi0 = -2 * _to_zone(mesh, total).real
    if mesh_check:
        peak = chi0.argmax()
        response.check_bare(chi0[peak], mesh.points[peak], temperature, bands)

    bell = _to_space(mesh, response.occupied(temperature, energies)[1].sum(axis=1))  # of −f′
    return chi0, _to_zone(mesh, np.abs(bell) ** 2).real


class _Convolution:
    """Σ_kmn u_m(k + q) v_n(k) g_x* g_y for a two-centre coupling, g_x = D_x(k) + D_x(k + q)†.

    The rows of all D_x that are not zero are stacked; row α belongs to the displacement x and the orbital a. One
    matrix [A; DA] u [A; DA]† then holds G, DG, GD† and DGD†.
    """

    def __init__(self, response: Response, coupling: TwoCentre) -> None:
        self.mesh = response.mesh
        self.states = response.states.transpose(1, 2, 0)  # A, (orbital, band, k)
        self.moves, self.orbitals = np.nonzero(np.abs(coupling.terms).max(axis=(0, 1, 4)) > 1e-12)
        self.size = len(self.states) + len(self.moves)
        self.pulled = []  # DA, (row, band, k): for the hopping, and then for the overlap if there is one
        for terms in coupling.terms:
            rows = self.mesh.evaluate(coupling.cells, terms[:, self.moves, self.orbitals])
            self.pulled.append(np.ascontiguousarray((rows @ response.states).transpose(1, 2, 0)))
        self.total = np.zeros((len(coupling.moves), len(coupling.moves), self.mesh.size), complex)

    def vertex(self, z: complex) -> Array:
        """DA for the coupling ξ − zη."""
        return self.pulled[0] - z * self.pulled[1] if len(self.pulled) > 1 else self.pulled[0]

    def matrix(self, left: Array, weights: Array, right: Array, out: Array | None = None) -> Array:
        """[A; left] weights [A; right]† in real space, (size, size, N), for `weights` of each state, (k, band)."""
        from yuragi.response.kernels import product  # Numba is slow to start, and most lists of q do without it

        first, second = np.empty((2, self.size, *self.states.shape[1:]), complex)
        np.concatenate([self.states, left], out=first)
        np.concatenate([self.states, right], out=second)
        first *= np.ascontiguousarray(weights.T)
        np.conjugate(second, out=second)
        out = np.empty((self.size, self.size, self.mesh.size), complex) if out is None else out
        in_parallel(lambda part: product(first, second, out, part.start, part.stop), self.mesh.size, out.size)
        return _to_space(self.mesh, out)

    def add(self, factor: float, upper: Array, lower: Array) -> None:
        """`upper` is at k + q, with x on its left; `lower` is at k, with x on its right."""
        from yuragi.response.kernels import add_convolution

        add_convolution(factor, upper, lower, self.mesh.negatives, self.orbitals.copy(), self.moves.copy(), self.total)

    def add_overlap_terms(self, energies: Array, total_weight: float) -> None:
        """With overlap h(E)/f(E) is quadratic, which leaves −½(ξ*η + η*ξ) + [½(a + b) − 2Σw] η*η beside the poles."""
        xi, eta = self.pulled
        ones = np.ones_like(energies)
        self.add(-0.5, self.matrix(xi, ones, eta), self.matrix(eta, ones, xi))
        plain = self.matrix(eta, ones, eta)
        weighted = self.matrix(eta, energies - 2 * total_weight, eta)
        self.add(0.25, plain, weighted)
        self.add(0.25, weighted, plain)

    def result(self) -> Array:
        """The sum at every q, (N, moves, moves)."""
        return _to_zone(self.mesh, self.total).transpose(2, 0, 1)


def _places(response: Response, q_mesh: Mesh, pole_number: float) -> Array | None:
    """Where the points of `q_mesh` are in the response's, if the convolution applies and is the faster way.

    Either way, it first refuses a mesh of q that is too large.
    """
    mesh = response.mesh
    sizes = Sizes(response.model, mesh)
    convolves = response.smearing == "fermi-dirac" and sizes.can_convolve(q_mesh)
    sizes.zone(q_mesh, pole_number, f"χ on every q of {q_mesh}", convolves=convolves).require()
    if not convolves:
        return None
    return mesh.index(np.rint(q_mesh.points @ np.linalg.inv(mesh.axes) * mesh.shape).astype(int))


def _one_by_one(response: Response, q_mesh: Mesh, matrix_at: Callable[[Array], Array]) -> Array:
    """A (3n, 3n) matrix at each q in turn. With time reversal, that at −q is the conjugate."""
    matrices = np.zeros((q_mesh.size, response.size, response.size), complex)
    for index, (q, opposite) in enumerate(zip(q_mesh.points, q_mesh.negatives, strict=True)):
        announce("Susceptibility", index / q_mesh.size, f"{q_mesh.size} wave vectors")
        is_known = opposite < index and response.model.is_real
        matrices[index] = matrices[opposite].conj() if is_known else matrix_at(q)
    return matrices


def chi_everywhere(
    response: Response, temperature: float, q_mesh: MeshLike | None = None, *, mesh_check: bool = True
) -> Array:
    """χ in eV/Å², (N_q, 3n, 3n), on every point of a mesh of q.

    response: the electrons on their mesh of k.
    temperature: in eV.
    q_mesh: by default, that of k.
    mesh_check: warn if the k mesh is too coarse for the temperature, which is told at the q where χ is largest.
    """
    q_mesh = response.mesh if q_mesh is None else as_mesh(q_mesh, "q_mesh")
    last = _latest.get(response)
    if last is None or last.temperature != temperature or last.q_mesh is not q_mesh:
        last = _latest[response] = _Solved(temperature, q_mesh, _chi_everywhere(response, temperature, q_mesh))
    chi = last.chi.copy()
    if mesh_check:
        peak = np.abs(chi).max(axis=(1, 2)).argmax()
        response.check_chi(chi[peak], q_mesh.points[peak], temperature)
    return chi


def _chi_everywhere(response: Response, temperature: float, q_mesh: Mesh) -> Array:
    coupling = response.model.coupling
    places = _places(response, q_mesh, pole_count(_reach(response, temperature)))
    if places is None or not isinstance(coupling, TwoCentre):
        return _one_by_one(response, q_mesh, lambda q: response.chi(q, temperature, mesh_check=False))
    sums = _Convolution(response, coupling)
    all_poles = list(poles(response, temperature))
    green = None  # each pole uses the memory of the last
    for number, (z, weight) in enumerate(all_poles):
        announce("Susceptibility", number / len(all_poles), f"all of {response.mesh}")
        green = sums.matrix(sums.vertex(z), 1 / (z - response.energies), sums.vertex(z.conjugate()), green)
        sums.add(weight, green, green)
    if len(sums.pulled) > 1:
        sums.add_overlap_terms(response.energies, sum(weight for _, weight in all_poles))
    half = sums.result()[places]  # the poles below the real axis give its adjoint
    chi = response.in_full(2 * (half + half.conj().swapaxes(1, 2)))
    chi[0] += response.fermi_shift(temperature)
    return chi


def fermi_surface_everywhere(response: Response, temperature: float, q_mesh: Mesh) -> Array:
    """`Response.on_fermi_surface` on a mesh."""
    coupling = response.model.coupling
    places = _places(response, q_mesh, 1)
    if places is None or not isinstance(coupling, TwoCentre):
        return _one_by_one(response, q_mesh, lambda q: response.on_fermi_surface(q, temperature))
    sums = _Convolution(response, coupling)
    vertex = sums.vertex(response.mu(temperature))
    bell = sums.matrix(vertex, response.occupied(temperature)[1], vertex)
    sums.add(1.0, bell, bell)
    return response.in_full(sums.result()[places])
