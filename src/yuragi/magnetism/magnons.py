"""Linear spin waves about a collinear state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.magnetism.anisotropy import dipolar_tensors, easiest_direction
from yuragi.magnetism.ordering import mean_field
from yuragi.models.mesh import Mesh
from yuragi.models.spins import SingleIon, SpinModel, unit_vector
from yuragi.models.supercell import Supercell, match_sites
from yuragi.models.tight_binding import fourier_sum, sum_terms


def collinear_order(model: SpinModel) -> tuple[Supercell, Array]:
    """The order that mean field ranks first: the smallest supercell that holds it, and the sign of each spin there."""
    order = mean_field(model)
    arms = order.landscape.arms
    halves = arms[np.abs(2 * arms - np.rint(2 * arms)).max(axis=1) < 1e-6]
    if not len(halves):
        raise InputError(
            f"the couplings favour a spiral with q = {order.q.round(4).tolist()}, and spin waves are for collinear "
            "orders only. If anisotropy holds one, give its `pattern`."
        )
    matrix, odd = np.eye(3, dtype=int), np.flatnonzero(np.rint(2 * order.given @ halves[0]) % 2)
    if len(odd):
        matrix[odd, odd[0]] += 1
    supercell = Supercell(matrix).compact(model.structure.cell)
    large, small = model.repeated(supercell), order.model
    points = large.structure.positions[large.sites] @ supercell.matrix @ order.given
    spins, cells, _ = match_sites(small.structure.cell, points, small.structure.positions[small.sites])
    values, patterns = order.modes(halves[0])
    leading = patterns[values > values[0] * (1 - 1e-6), :, 0]
    mixed = np.exp(1j * np.arange(1, len(leading) + 1)) @ leading  # no sublattice of a degenerate set is left out
    mixed = (mixed * np.exp(-1j * np.angle(mixed[np.abs(mixed).argmax()]))).real
    signs = np.where(mixed[spins] * np.cos(2 * np.pi * cells @ halves[0]) < 0, -1, 1)
    couplings = large.fourier(np.zeros(3))[0].real * (1 - np.eye(large.size))
    while (gains := signs * (couplings @ signs)).min() < -1e-9 * np.abs(couplings).max():
        signs[gains.argmin()] *= -1  # a spin that the mode leaves out follows its neighbours
    return supercell, signs * signs[0]


@dataclass(frozen=True, eq=False)
class SpinWaves:
    """The moments point along ±`direction` and precess by ħS de/dt = e × ∂H/∂e; a wave goes as exp(2πi q·R − iωt)."""

    model: SpinModel  # in the magnetic cell
    supercell: Supercell  # that cell, in the one given
    signs: Array
    direction: Array

    @cached_property
    def _frames(self) -> Array:
        """Right-handed axes u, v, n of each spin as rows, (n, 3, 3)."""
        u = null_space(self.direction[None])[:, 0]
        return np.array([[u, sign * np.cross(self.direction, u), sign * self.direction] for sign in self.signs])

    @cached_property
    def _expansion(self) -> tuple[Array, Array, Array]:
        """In the tilts along u and v: the cells and terms of the Hessian, (n_R, 2n, 2n), and the gradient, (n, 2)."""
        model, frames, ends = self.model, self._frames, self.model.bonds.ends
        local = frames[ends[:, 0]] @ model.matrices @ frames[ends[:, 1]].swapaxes(1, 2)
        fields = np.einsum("aij,aj->ai", frames, model.zeeman)
        np.add.at(fields, ends[:, 0], local[:, :, 2])
        slopes, curvatures = map(
            np.array, zip(*map(_derivatives, (s.anisotropy for s in model.spins), frames), strict=True)
        )
        blocks = np.vstack([-local[:, :2, :2], fields[:, 2, None, None] * np.eye(2) + curvatures])
        pairs = np.vstack([ends, np.arange(model.size)[:, None] * [1, 1]])
        cells = np.vstack([model.bonds.cells, np.zeros((model.size, 3), int)]).repeat(4, axis=0)
        rows, columns = 2 * pairs.T[..., None, None] + np.indices((2, 2))[:, None]
        return *sum_terms(cells, rows, columns, blocks, 2 * model.size), slopes - fields[:, :2]

    def energies(self, q: Array) -> Array:
        """ħω in eV, ascending, (n_q, spins of the magnetic cell), at wave vectors reduced in the cell as given."""
        return self._energies(np.reshape(q, (-1, 3)) @ self.supercell.matrix.T)

    def _energies(self, q: Array) -> Array:
        values, vectors = np.linalg.eigh(fourier_sum(q, *self._expansion[:2]))
        if values.min() < -1e-7 * (scale := np.abs(self._expansion[1]).max()):
            worst = np.linalg.solve(self.supercell.matrix, q[values[:, 0].argmin()])
            raise InputError(
                f"this collinear state is unstable: a wave with q = {(worst.round(3) + 0.0).tolist()} lowers its "
                "energy. Give another `pattern` or `direction`; spirals and canted states are not supported."
            )
        # ħω are the positive eigenvalues of iΩM/S. In Hermitian form, through √M, a Goldstone mode needs no care.
        root = vectors * np.sqrt(np.where(values > 1e-13 * scale, values, 0))[:, None]
        turn = np.kron(np.diag(1 / self.model.lengths("spin-wave theory")), [[0, -1j], [1j, 0]])
        return np.linalg.eigvalsh(root.conj().swapaxes(1, 2) @ turn @ root)[:, self.model.size :].clip(0)

    @cached_property
    def zone(self) -> Array:
        """The energies on a mesh over the whole zone."""
        free = self.model.bonds.cells.any(axis=0)
        count = 2 * max(min(round((3e4 / self.model.size**2) ** (1 / max(free.sum(), 1)) / 2), 60), 1)
        return self._energies(Mesh(tuple(np.where(free, count, 1))).points)

    @property
    def exchange_field(self) -> float | None:
        """μ H_E in eV: the mean pull of the opposite spins. None for a ferromagnet."""
        opposite = self.signs[self.model.bonds.ends].prod(axis=1) < 0
        return float(-self.model.exchange[opposite].sum() / self.model.size) if opposite.any() else None


def _derivatives(anisotropy: SingleIon, frame: Array) -> tuple[Array, Array]:
    """The gradient and Hessian of E_an in the two tilts."""

    def slope(tilt: Array) -> Array:
        tilts = tilt + 1e-20j * np.eye(2)  # a complex step differentiates exactly
        e = np.column_stack([tilts, np.sqrt(1 - (tilts**2).sum(axis=1))]) @ frame
        return anisotropy.energy(e).imag * 1e20

    hessian = np.array([slope(step) - slope(-step) for step in 1e-5 * np.eye(2)]) / 2e-5
    return slope(np.zeros(2)), (hessian + hessian.T) / 2


def spin_waves(
    model: SpinModel,
    pattern: Sequence[float] | Array | None = None,
    supercell: Supercell | None = None,
    direction: Sequence[float] | Array | None = None,
    *,
    dipolar: bool = False,
) -> SpinWaves:
    """`pattern` has a sign for each spin of `supercell`; by default both are found, and so is the easiest direction.

    `dipolar` adds the dipolar energy of a rigid turn, for a spherical sample, as a single-ion term.
    """
    if model.is_random or model.kind == "ising":
        raise InputError(f"spin waves do not treat {'random alloys' if model.is_random else 'Ising spins'}.")
    if pattern is None:
        supercell, pattern = collinear_order(model)
    supercell = supercell or Supercell(np.eye(3))
    model, signs = model.repeated(supercell), np.sign(pattern).astype(int)
    if len(signs) != model.size or not signs.all():
        raise InputError(f"the pattern needs 1 or −1 for each of the {model.size} spins of the cell.")
    if dipolar:
        if unknown := [spin.species for spin in model.spins if spin.moment is None]:
            raise InputError(f"the dipolar energy needs the moment of {unknown[0]}. Give it as `moment`.")
        moments = np.zeros(len(model.structure.labels))
        moments[model.sites] = signs * np.array([spin.moment for spin in model.spins])
        tensors = dipolar_tensors(model.structure, moments)
        spins = (spin._replace(anisotropy=spin.anisotropy.plus_quadratic(tensors[spin.site])) for spin in model.spins)
        model = replace(model, spins=tuple(spins))
    if direction is None:
        only_field = any(model.field) and not model.is_anisotropic and not (signs @ model.zeeman).any()
        direction = model.field if only_field else easiest_direction(lambda e: model.energy(signs[:, None] * e))
    waves = SpinWaves(model, supercell, signs, unit_vector(direction))
    if (torque := np.abs(waves._expansion[2]).max()) > 1e-6 * np.abs(model.matrices).max():
        raise InputError(
            f"the collinear state along {waves.direction.round(3).tolist()} is not at rest: a torque of "
            f"{1e3 * torque:.2g} meV would cant it, and canted states are not supported. Choose another `direction`, "
            "or leave out the tensors, D or field that cause it."
        )
    waves.zone  # noqa: B018  (refuses an unstable state)
    return waves
