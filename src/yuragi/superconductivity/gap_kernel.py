"""The linearised Eliashberg kernel, applied to every irreducible representation and both spin channels at once.

    F(k) = G(k) Δ(k) Gᵀ(−k),      (KΔ)_ab(r, τ) = −Σ_cd V_ac,db(r, τ) F_cd(r, τ) − δ_r0 δ(τ) Σ_cd u_abcd F_cd(0, 0)

K commutes with the point group and with the exchange of the two electrons. So trial gaps of different symmetry can
be added up, sent through one pair of FFTs, and projected apart again.

A gap of a d-dimensional representation is held as its d partner functions on the wedge, at ω > 0; Pauli's principle,
Δ_ab(k, iω) = ±Δ_ba(−k, −iω), gives the rest. Stacks of gaps have the shape (channel, partner, wedge, n, n, ω).
"""

from functools import cached_property

import numpy as np

from yuragi._types import Array
from yuragi.numerics.jit import kernel
from yuragi.numerics.matsubara import MatsubaraBasis
from yuragi.numerics.stacks import ladder_sums, sandwich, transform
from yuragi.superconductivity.fields import AT_MINUS_R, Fourier, Product, column_of, from_parts, to_parts
from yuragi.superconductivity.lattice import Lattice
from yuragi.superconductivity.wedge import Rotation

CHANNELS = ("singlet", "triplet")


class GapKernel:
    """Acts on gaps multiplied by `scale`, which makes K nearly symmetric, so that its eigenvalues converge fast.

    With time reversal K is real: a singlet Δ(k, iω) is Hermitian and a triplet i times Hermitian. Stacks then hold the
    real matrix Re + Im of the Hermitian one, and singlet and triplet travel together as one complex matrix.
    """

    def __init__(
        self, lattice: Lattice, basis: MatsubaraBasis, green: Array, bubble: Array, dtype: type = complex
    ) -> None:
        """`green` and `bubble` are G and χ⁰ on the wedge; `dtype` is the precision of all that follows."""
        self.lattice = lattice
        self.basis = basis
        self.real = lattice.real
        self._complex = np.dtype(dtype)
        self._float = np.finfo(dtype).dtype
        wedge = lattice.wedge

        green = lattice.restricted(green)
        spacing = np.gradient(basis.fermions.n.astype(float))  # how many frequencies each sample stands for
        weight = np.sum(np.abs(green) ** 2, axis=(1, 2)) * spacing * wedge.weights[:, None]
        self.scale = np.sqrt(weight / weight.sum())[:, None, None].astype(self._float)  # (wedge, 1, 1, ω)
        # F = left · Δ · right, where Gᵀ(−k, −iω) = G(−k, iω)*
        at_minus_k = lattice.orbitals.unfolding(lattice.mesh.negatives[wedge.points])(green).reshape(green.shape)
        self._left = (green / self.scale).astype(dtype)
        self._right: Array = at_minus_k.conj().astype(dtype)

        self._choose_sectors()
        self._fourier = Fourier(lattice.mesh, real=False)
        self._interaction = self._pairing_interaction(bubble)
        self._product = self._plan_product()

        # Real and imaginary parts at ω > 0, in turn, to and from τ; with complex hoppings, ω > 0 and then ω < 0.
        to_time, from_time = basis.fermions.to_time, basis.fermions.from_time
        if self.real:
            self._to_time = from_parts(to_time)
            self._from_time = to_parts(from_time)
        else:
            self._to_time = np.vstack([to_time, to_time.conj()])
            self._from_time = np.hstack([from_time, from_time.conj()])

    def _pairing_interaction(self, bubble: Array) -> Array:
        """V±(r, τ < β/2) at every r. A gap may be odd in r, so the half that serves the normal state will not do."""
        lattice = self.lattice
        v = ladder_sums(bubble, *lattice.vertices.pairing_channels()).astype(self._complex, copy=False)
        v = lattice.bosons.to_space(v, self.basis.bosons.to_time[:, : self.basis.half])
        if len(v) == lattice.mesh.size:
            return v
        rows, _ = lattice.fourier.rows(np.arange(lattice.mesh.size), in_space=True)
        return v[rows]

    def _choose_sectors(self) -> None:
        """The `irreps` that a gap may have, the `partners` of each in a stack, and the maps to the mesh and back."""
        mesh = self.lattice.mesh
        wedge = self.lattice.wedge
        rule = self.lattice.orbitals
        group = self.lattice.symmetry.group
        # Some operations do nothing here, like the mirror in the plane of a layer. One from each coset is enough.
        idle = rule.trivial & mesh.is_fixed_by(group.rotations)
        used, coset = np.unique(group.table[:, idle].min(axis=1), return_inverse=True)
        self.irreps = [
            irrep for irrep in group.irreps(real=self.real) if irrep.characters[idle].real.min() > irrep.dimension - 0.1
        ]
        sizes = [irrep.dimension for irrep in self.irreps]
        self.partners = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

        # Δ_1(gk) = U_g [Σ_i Γ_1i(g)* Δ_i(k)] U_g†, and back again Δ_i(k) = (d/|G|) Σ_g Γ_1i(g) U_g† Δ_1(gk) U_g.
        first_rows = np.hstack([irrep.matrices[used, 0] for irrep in self.irreps])
        dimensions = np.repeat(sizes, sizes)  # d, for each partner
        kind = self._float if self.real else self._complex
        self._spread = first_rows.conj().astype(kind)
        self._project = (first_rows * dimensions / len(used)).T.astype(kind)
        everywhere = np.arange(mesh.size)
        self._unfold = Rotation(rule, coset[wedge.operation] * len(wedge) + wedge.source, wedge.operation, everywhere)
        self._fold = rule.folding(used)

    def _plan_product(self) -> Product:
        """KF = −V₊F − V₋PF, with V± = (V_singlet ± V_triplet)/2 and (PF)_cd(r, τ) = −F_dc(−r, β−τ)."""
        vertices = self.lattice.vertices
        n = self.lattice.orbitals.size
        p, q = np.indices((len(vertices),) * 2).reshape(2, -1)
        a, c = vertices.first[p], vertices.second[p]
        d, b = vertices.first[q], vertices.second[q]
        # Tables of entries, as `fields` defines them. The columns of V₊ and V₋ alternate.
        v = self.lattice.bosons.entries[p, q]
        v_plus = v + 4 * column_of(v)
        v_minus = v_plus + 4
        f = 4 * np.arange(2 * n * n).reshape(n, n, 2)
        exchanged = f[d, c, ::-1] ^ AT_MINUS_R
        signs = np.array([-1.0, 1.0])[:, None, None]
        interactions = np.array([v_plus, v_minus])
        return Product(self._fourier, column_of(f[a, b]), interactions, np.array([f[c, d], exchanged]), signs)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (2, len(self._project), *self._left.shape)

    @property
    def dtype(self) -> np.dtype:
        return self._float if self.real else self._complex

    def __call__(self, gaps: Array) -> Array:
        """KΔ for a stack of gaps."""
        pairs = sandwich(self._left, self._joined(gaps).reshape(-1, *self._left.shape), self._right)
        return self._scattered(self._in_time(self._fourier.to_space(self._on_mesh(pairs))))

    def trial_gaps(self) -> Array:
        """A stack to start from. Scattering random pairs gives it the short range that true gaps have."""
        shape = (self.lattice.mesh.size, self._left.shape[1] ** 2, 2)
        random = np.random.default_rng(0).normal(size=(*shape, 2))
        amplitudes = random[..., 0] if self.real else random.view(complex)[..., 0]
        profiles = np.array([np.ones(self.basis.size), 1 - 2 * self.basis.times * self.basis.temperature])
        return self._scattered(transform(amplitudes.astype(self.dtype), profiles))

    def _scattered(self, f: Array) -> Array:
        """The stack of gaps that the pair amplitudes F(r, τ), (N, n², L), give rise to."""
        n = self.lattice.orbitals.size
        vertices = self.lattice.vertices
        gap = self._product(self._interaction, f, self.basis.half).reshape(f.shape)
        first_order = vertices.contract(vertices.pairing, (f[0] @ self.basis.at_equal_time).reshape(n, n))
        return self._projected(self._fourier.to_momentum(self._in_frequency(gap, -first_order)))

    def _projected(self, values: Array) -> Array:
        """The stack of the parts of Δ on the whole mesh, (N, channel, n², ω), that lie in each representation."""
        folded = self._fold(self._by_element(values)).reshape(len(self._spread), -1)
        gaps = (self._project @ folded.view(self._project.dtype)).view(self._complex)
        gaps = gaps.reshape(len(gaps), *self._left.shape[:3], -1, self.basis.half)
        return self._separated(np.moveaxis(gaps, -2, 0))

    def _by_element(self, values: Array) -> Array:
        return values.reshape(len(values), *self._left.shape[1:3], -1)

    def _on_mesh(self, gaps: Array, partners: slice = slice(None)) -> Array:
        """The sum of the gaps on the whole mesh, (N, n², channels × ω); with time reversal there is one channel."""
        weights = self._spread[:, partners]
        gaps = np.moveaxis(gaps.reshape(-1, weights.shape[1], *self._left.shape), 0, -2)
        by_partner = np.ascontiguousarray(gaps).reshape(len(gaps), -1).view(weights.dtype)
        spread = np.dot(weights, by_partner).view(self._complex)  # for each operation that is used
        return self._unfold(spread.reshape(len(spread) * len(self._left), *self._left.shape[1:3], -1))

    def _joined(self, gaps: Array) -> Array:
        """With time reversal, the complex matrices Δ_singlet + Δ_triplet."""
        if not self.real:
            return gaps
        out = np.empty(gaps.shape[1:], self._complex)
        _join(gaps[0], gaps[1], out)
        return out

    def _separated(self, gaps: Array) -> Array:
        """The reverse of `_joined`, times `scale`."""
        if not self.real:
            return gaps * self.scale
        out = np.empty(self.shape, self._float)
        _separate(gaps[0], self.scale[:, 0, 0], out[0], out[1])
        return out

    def _exchange(self, values: Array) -> Array:
        """X_ba(−r) for each X_ab(r), in an array (N, n², width); the same serves for k."""
        return self._by_element(values[self.lattice.mesh.negatives]).swapaxes(1, 2).reshape(values.shape)

    def _in_time(self, values: Array) -> Array:
        if self.real:
            return transform(values.view(self._float), self._to_time)
        singlet, triplet = np.split(values, 2, axis=2)
        return transform(np.concatenate([singlet + triplet, self._exchange(singlet - triplet)], axis=2), self._to_time)

    def _in_frequency(self, values: Array, constant: Array) -> Array:
        """`constant`, (n, n), is added at r = 0 and every frequency."""
        values = transform(values, self._from_time).view(self._complex)
        values[0] += constant.reshape(-1, 1)
        if self.real:
            return values
        positive = values[..., : self.basis.half]
        negative = self._exchange(values[..., self.basis.half :])
        return np.concatenate([positive + negative, positive - negative], axis=2) / 2

    def expanded(self, channel: int, sector: int, vector: Array) -> Array:
        """Δ(k, iω > 0) on the whole mesh, (N, n, n, ω), of the first partner of a gap in one sector."""
        gaps = np.zeros((2, self.irreps[sector].dimension, *self._left.shape), self.dtype)
        gaps[channel] = vector.reshape(gaps.shape[1:]) / self.scale
        values = self._by_element(self._on_mesh(self._joined(gaps), self.partners[sector]))
        return values if self.real else np.split(values, 2, axis=3)[channel]

    def even_share(self, channel: int, gap: Array) -> float:
        """The share of an `expanded` gap that is even in frequency, weighted by ‖G‖², between 0 and 1."""
        weighted = gap * self._metric
        # Δ(k, −iω) = ±Δᵀ(−k, iω), with the upper sign for a singlet.
        sign = 1 if CHANNELS[channel] == "singlet" else -1
        overlap = sign * np.vdot(weighted, weighted.take(self.lattice.mesh.negatives, 0).swapaxes(1, 2)).real
        return float(np.clip((1 + overlap / np.vdot(weighted, weighted).real) / 2, 0, 1))

    @cached_property
    def _metric(self) -> Array:
        wedge = self.lattice.wedge
        return (self.scale / np.sqrt(wedge.weights)[:, None, None, None]).astype(self._float)[wedge.source]


@kernel
def _join(singlet: Array, triplet: Array, out: Array) -> None:
    """H_s + i H_t from the real matrices Re H + Im H, whose symmetric part is Re H and antisymmetric part Im H."""
    for m, k, a, b in np.ndindex(out.shape[:4]):
        for w in range(out.shape[4]):
            s, t, s_t, t_t = (
                singlet[m, k, a, b, w],
                triplet[m, k, a, b, w],
                singlet[m, k, b, a, w],
                triplet[m, k, b, a, w],
            )
            out[m, k, a, b, w] = complex((s + s_t - t + t_t) / 2, (s - s_t + t + t_t) / 2)


@kernel
def _separate(joined: Array, scale: Array, singlet: Array, triplet: Array) -> None:
    for m, k, a, b in np.ndindex(joined.shape[:4]):
        for w in range(joined.shape[4]):
            z, z_t, half = joined[m, k, a, b, w], joined[m, k, b, a, w], scale[k, w] / 2
            singlet[m, k, a, b, w] = half * (z.real + z.imag + z_t.real - z_t.imag)
            triplet[m, k, a, b, w] = half * (z.imag - z.real + z_t.real + z_t.imag)
