"""The collinear state that spin waves start from: how it is found, and what speaks against it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, collect_notes, note, warn
from yuragi.magnetism.anisotropy import dipolar_tensors, easiest_direction
from yuragi.magnetism.magnons import SpinWaves, zone_cost
from yuragi.magnetism.ordering import MeanField, listed, mean_field
from yuragi.models.spins import SpinModel, unit_vector
from yuragi.models.supercell import Supercell, match_sites
from yuragi.models.tight_binding import gather_cells

_MOST_LOSS = 0.5  # of a spin's length; the square lattice with S = ½, for which the theory is good, loses 0.39


def spin_waves(
    model: SpinModel,
    pattern: Sequence[float] | Array | None = None,
    supercell: Supercell | None = None,
    direction: Sequence[float] | Array | None = None,
    *,
    dipolar: bool = False,
) -> SpinWaves:
    """The linear spin waves about a collinear state. One that is unstable is refused, and a doubtful one warned of.

    pattern: a sign for each spin of `supercell`; by default both are mean field's.
    direction: of the spins with a positive sign, Cartesian; by default the easiest.
    dipolar: add the dipolar energy of a rigid turn, for a spherical sample, as a single-ion term.
    """
    waves = collinear_state(model, pattern, supercell, direction, dipolar=dipolar)
    check_state(waves, model)
    return waves


def collinear_state(
    model: SpinModel,
    pattern: Sequence[float] | Array | None,
    supercell: Supercell | None,
    direction: Sequence[float] | Array | None,
    *,
    dipolar: bool,
) -> SpinWaves:
    """As `spin_waves`, but before any work over the zone, so that the state is at rest and no more is known of it."""
    if model.is_random or model.kind == "ising":
        raise InputError(f"spin waves do not treat {'random alloys' if model.is_random else 'Ising spins'}.")
    # The bonds of a large cell reach its six neighbours, or those of its layer or chain.
    cell_count = min(len(gather_cells(model.bonds.cells)[0]), 7)
    order = None
    if pattern is None:
        zone_cost(model.size, cell_count).require()
        if not model.exchange.any():
            raise InputError("there is no isotropic J to choose an order. Give its `pattern`.")
        order = mean_field(model)
        supercell, pattern = collinear_order(model, order)
    supercell = supercell or Supercell(np.eye(3))
    size = model.size * supercell.size
    zone_cost(size, cell_count).require()
    signs = np.sign(pattern).astype(int)
    if len(signs) != size or not signs.all():
        raise InputError(f"the pattern needs 1 or −1 for each of the {size} spins of the cell.")

    model = model.repeated(supercell)
    if dipolar:
        model = _with_dipoles(model, signs)
    is_easiest = direction is None
    if direction is None:
        only_field = any(model.field) and not model.is_anisotropic and not (signs @ model.zeeman).any()
        direction = model.field if only_field else easiest_direction(_energy_per_spin(model, signs))
    waves = SpinWaves(model, supercell, signs, unit_vector(direction), order, is_easiest)
    if waves.torque > 1e-6 * np.abs(model.matrices).max():
        raise InputError(
            f"the collinear state along {listed(waves.direction)} is not at rest: a torque of "
            f"{1e3 * waves.torque:.2g} meV would cant it, and canted states are not supported. Choose another "
            "`direction`, or leave out the tensors, D or field that cause it."
        )
    return waves


def collinear_order(model: SpinModel, order: MeanField) -> tuple[Supercell, Array]:
    """The smallest supercell of a model that holds its isotropic mean-field order, and the sign of each spin there."""
    halves = _collinear_arms(order)
    if not len(halves):
        raise InputError(
            f"the couplings favour a spiral with q = {listed(order.q)}, and spin waves are for collinear "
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
    if len(halves) * len(leading) > 1:
        note("state", "one of several that order together; a sample may hold them all, as domains")
    mixed = np.exp(1j * np.arange(1, len(leading) + 1)) @ leading  # no sublattice of a degenerate set is left out
    mixed = (mixed * np.exp(-1j * np.angle(mixed[np.abs(mixed).argmax()]))).real
    signs = np.where(mixed[spins] * np.cos(2 * np.pi * cells @ halves[0]) < 0, -1, 1)
    couplings = large.fourier(np.zeros(3))[0].real * (1 - np.eye(large.size))
    while (gains := signs * (couplings @ signs)).min() < -1e-9 * np.abs(couplings).max():
        signs[gains.argmin()] *= -1  # a spin that the mode leaves out follows its neighbours
    # With D, reversing the state exchanges q and −q. A net spin then says which is meant, whatever site comes first.
    net = float(signs @ large.lengths("spin-wave theory")) if model.tensors.any() else 0.0
    return supercell, signs * (int(np.sign(net)) if abs(net) > 1e-6 else signs[0])


def _collinear_arms(order: MeanField) -> Array:
    """Those that are half of a reciprocal lattice vector, (n, 3)."""
    arms = order.landscape.arms
    return arms[np.abs(2 * arms - np.rint(2 * arms)).max(axis=1) < 1e-6]


def _with_dipoles(model: SpinModel, signs: Array) -> SpinModel:
    if unknown := [spin.species for spin in model.spins if spin.moment is None]:
        raise InputError(f"the dipolar energy needs the moment of {unknown[0]}. Give it as `moment`.")
    moments = np.zeros(len(model.structure.labels))
    moments[model.sites] = signs * np.array([spin.moment for spin in model.spins])
    tensors = dipolar_tensors(model.structure, moments)
    spins = (spin._replace(anisotropy=spin.anisotropy.plus_quadratic(tensors[spin.site])) for spin in model.spins)
    return replace(model, spins=tuple(spins))


def _energy_per_spin(model: SpinModel, signs: Array) -> Callable[[Array], float]:
    """In eV, against the unit vector along which the spins with a positive sign point."""
    pairs = np.tensordot(signs[model.bonds.ends].prod(axis=1), model.matrices, 1) / 2
    zeeman = signs @ model.zeeman
    counts = Counter(spin.anisotropy for spin in model.spins if not spin.anisotropy.is_zero)

    def energy(e: Array) -> float:
        single_ion = sum(count * anisotropy.energy(e) for anisotropy, count in counts.items())
        return float(single_ion - e @ pairs @ e - zeeman @ e) / model.size

    return energy


def check_state(waves: SpinWaves, model: SpinModel) -> None:
    """Refuses a state that is unstable, and warns if another lies lower or the linear theory fails.

    model: as it was given, in its own cell and with no dipolar term.
    """
    is_gapless = waves.edges.gap < 1e-5 * waves.edges.top
    loss = waves.zero_point_loss.max()
    is_antiferromagnet = loss > 1e-3 and abs(waves.signs @ waves.model.lengths("spin-wave theory")) < 1e-6
    if loss > _MOST_LOSS or (model.dimension < 2 and is_gapless and is_antiferromagnet):
        share = f"some {round(loss, 1):.0%}" if loss < 0.95 and model.dimension > 1 else "much or all"
        warn(f"Zero-point motion takes {share} of the ordered moment, so linear spin waves are a poor guide here.")

    for spin in model.spins:
        # For S = ½ every single-ion term is a constant, and below S = 2 so is a cubic one.
        length = spin.length or 0.0
        if (length <= 0.5 and not spin.anisotropy.is_zero) or (length <= 1.5 and any(spin.anisotropy.cubic)):
            warn(
                f"The single-ion anisotropy of {spin.species} is taken classically. For a quantum spin {length:g}, "
                "such a term is a constant and opens no gap."
            )

    order = waves.order or (mean_field(model) if model.exchange.any() else None)
    if is_gapless and order and order.landscape.is_degenerate:
        warn("The spins are frustrated: this state is one of many with the same energy, and its zero modes show that.")
    # With isotropic J alone, a stable collinear state has the least energy of all, collinear or not.
    if model.is_anisotropic or any(model.field):
        _warn_of_lower_states(waves, model, order)


def _warn_of_lower_states(waves: SpinWaves, model: SpinModel, order: MeanField | None) -> None:
    """Tries the same pattern along its easiest direction, and what mean field ranks first; `order` is of J alone."""
    noise = 1e-7 * np.abs(model.matrices).max()
    if not waves.is_easiest:
        energy = _energy_per_spin(waves.model, waves.signs)
        easiest = easiest_direction(energy)
        if (gain := energy(waves.direction) - energy(easiest)) > noise:
            warn(f"This state is metastable: along {listed(easiest)} it lies lower by {1e3 * gain:.2g} meV per spin.")

    # A D across the spins does not touch their waves, though it may twist the ground state.
    has_twist = not np.allclose(model.tensors, model.tensors.swapaxes(1, 2), rtol=0, atol=noise)
    favoured = mean_field(model, anisotropic=True) if has_twist else order
    if favoured and not len(_collinear_arms(favoured)):
        warn(
            f"The couplings favour a spiral with q = {listed(favoured.q)}. This collinear state is stable against "
            "small tilts, but may not be the ground state."
        )
    elif order and not waves.order and len(_collinear_arms(order)):
        with collect_notes():
            supercell, signs = collinear_order(model, order)
        gain = _least_energy(model, waves.supercell, waves.signs) - _least_energy(model, supercell, signs)
        if gain > noise:
            warn(
                f"This state is metastable: the pattern {signs.tolist()} in the supercell {supercell.matrix.tolist()} "
                f"lies lower by {1e3 * gain:.2g} meV per spin."
            )


def _least_energy(model: SpinModel, supercell: Supercell, signs: Array) -> float:
    energy = _energy_per_spin(model.repeated(supercell), signs)
    return energy(easiest_direction(energy))
