"""Collinear patterns, which are a sign for each spin: the one that mean field suggests, and the energy of any."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note
from yuragi.magnetism.anisotropy import easiest_direction
from yuragi.magnetism.ordering import MeanField, listed
from yuragi.models.spins import SpinModel
from yuragi.models.supercell import Supercell, match_sites


def collinear_arms(order: MeanField) -> Array:
    """Those that are half of a reciprocal lattice vector, (n, 3)."""
    arms = order.landscape.arms
    return arms[np.abs(2 * arms - np.rint(2 * arms)).max(axis=1) < 1e-6]


def collinear_order(model: SpinModel, order: MeanField) -> tuple[Supercell, Array]:
    """The smallest supercell of a model that holds its isotropic mean-field order, and the sign of each spin there."""
    arms = collinear_arms(order)
    if not len(arms):
        raise InputError(
            f"the couplings favour a spiral with q = {listed(order.q)}, and spin waves are for collinear "
            "orders only. If anisotropy holds one, give its `pattern`."
        )
    q = arms[0]
    temperatures, patterns = order.modes(q)
    leading = patterns[temperatures > temperatures[0] * (1 - 1e-6), :, 0]  # (mode, spin of the primitive cell)
    if len(arms) * len(leading) > 1:
        note("state", "one of several that order together; a sample may hold them all, as domains")
    mixed = np.exp(1j * np.arange(1, len(leading) + 1)) @ leading  # no sublattice of a degenerate set is left out
    amplitudes = (mixed * np.exp(-1j * np.angle(mixed[np.abs(mixed).argmax()]))).real

    supercell = _holding(order.given @ q).compact(model.structure.cell)
    large = model.repeated(supercell)
    primitive = order.model
    points = large.structure.positions[large.sites] @ supercell.matrix @ order.given
    spins, cells, _ = match_sites(primitive.structure.cell, points, primitive.structure.positions[primitive.sites])
    signs = _relaxed(large, np.where(amplitudes[spins] * np.cos(2 * np.pi * cells @ q) < 0, -1, 1))

    # With D, reversing the state exchanges q and −q. A net spin then says which is meant, whatever site comes first.
    net = float(signs @ large.lengths("spin-wave theory")) if model.tensors.any() else 0.0
    return supercell, signs * (int(np.sign(net)) if abs(net) > 1e-6 else signs[0])


def _holding(q: Array) -> Supercell:
    """The lattice vectors R with exp(2πi q·R) = 1, for a q whose components are whole or half."""
    matrix = np.eye(3, dtype=int)
    reversing = np.flatnonzero(np.rint(2 * q) % 2)  # the axes along which a step reverses the spins
    if len(reversing):
        matrix[reversing, reversing[0]] += 1
    return Supercell(matrix)


def _relaxed(model: SpinModel, signs: Array) -> Array:
    """With spins reversed while that lowers the energy. One that the mode leaves out thus follows its neighbours."""
    couplings = model.fourier(np.zeros(3))[0].real * (1 - np.eye(model.size))
    signs = signs.copy()
    while True:
        alignments = signs * (couplings @ signs)  # of each spin with its field
        if alignments.min() >= -1e-9 * np.abs(couplings).max():
            return signs
        signs[alignments.argmin()] *= -1


def energy_per_spin(model: SpinModel, signs: Array) -> Callable[[Array], float]:
    """In eV, against the unit vector along which the spins with a positive sign point."""
    pairs = np.tensordot(signs[model.bonds.ends].prod(axis=1), model.matrices, 1) / 2
    zeeman = signs @ model.zeeman
    counts = Counter(spin.anisotropy for spin in model.spins if not spin.anisotropy.is_zero)

    def energy(e: Array) -> float:
        single_ion = sum(count * anisotropy.energy(e) for anisotropy, count in counts.items())
        return float(single_ion - e @ pairs @ e - zeeman @ e) / model.size

    return energy


def least_energy(model: SpinModel, supercell: Supercell, signs: Array) -> float:
    """Of a pattern in a supercell, along its easiest direction, in eV per spin."""
    energy = energy_per_spin(model.repeated(supercell), signs)
    return energy(easiest_direction(energy))
