"""What speaks against a collinear state, or against linear spin waves about it."""

import numpy as np

from yuragi.errors import collect_notes, warn
from yuragi.magnetism.anisotropy import easiest_direction
from yuragi.magnetism.magnons import SpinWaves
from yuragi.magnetism.ordering import MeanField, listed, mean_field
from yuragi.magnetism.patterns import collinear_arms, collinear_order, energy_per_spin, least_energy
from yuragi.models.spins import SpinModel

_MOST_LOSS = 0.5  # of a spin's length; the square lattice with S = ½, for which the theory is good, loses 0.39
_GAPLESS = 1e-5  # of the top of the bands
_NOISE = 1e-7  # of the strongest coupling; a state that lies lower by less does not count


def check_state(waves: SpinWaves) -> None:
    """Refuses a state that is unstable, and warns if another lies lower or the linear theory fails."""
    model = waves.given
    is_gapless = waves.edges.gap < _GAPLESS * waves.edges.top  # the search for the edges refuses an unstable state
    _warn_of_zero_point(waves, is_gapless)
    _warn_of_short_spins(model)

    order = waves.order  # of the isotropic J alone
    if order is None and model.exchange.any():
        order = mean_field(model)
    if is_gapless and order and order.landscape.is_degenerate:
        warn("The spins are frustrated: this state is one of many with the same energy, and its zero modes show that.")
    # With isotropic J alone, a stable collinear state has the least energy of all, collinear or not.
    if model.is_anisotropic or any(model.field):
        noise = _NOISE * np.abs(model.matrices).max()
        _warn_of_easier_direction(waves, noise)
        _warn_of_other_order(waves, order, noise)


def _warn_of_zero_point(waves: SpinWaves, is_gapless: bool) -> None:
    dimension = waves.given.dimension
    loss = waves.zero_point_loss.max()
    is_antiferromagnet = loss > 1e-3 and abs(waves.signs @ waves.model.lengths("spin-wave theory")) < 1e-6
    diverges = dimension < 2 and is_gapless and is_antiferromagnet  # which a sum over a mesh does not show
    if loss > _MOST_LOSS or diverges:
        share = f"some {round(loss, 1):.0%}" if loss < 0.95 and dimension > 1 else "much or all"
        warn(f"Zero-point motion takes {share} of the ordered moment, so linear spin waves are a poor guide here.")


def _warn_of_short_spins(model: SpinModel) -> None:
    """For S = ½ every single-ion term is a constant, and below S = 2 so is a cubic one."""
    for spin in dict.fromkeys(spin._replace(site=0) for spin in model.spins):
        length = spin.length or 0.0
        if (length <= 0.5 and not spin.anisotropy.is_zero) or (length <= 1.5 and any(spin.anisotropy.cubic)):
            warn(
                f"The single-ion anisotropy of {spin.species} is taken classically. For a quantum spin {length:g}, "
                "such a term is a constant and opens no gap."
            )


def _warn_of_easier_direction(waves: SpinWaves, noise: float) -> None:
    """Tries the same pattern along its easiest direction."""
    if waves.is_easiest:
        return
    energy = energy_per_spin(waves.model, waves.signs)
    easiest = easiest_direction(energy)
    gain = energy(waves.direction) - energy(easiest)
    if gain > noise:
        warn(f"This state is metastable: along {listed(easiest)} it lies lower by {1e3 * gain:.2g} meV per spin.")


def _warn_of_other_order(waves: SpinWaves, order: MeanField | None, noise: float) -> None:
    """Tries what mean field ranks first; `order` is of J alone."""
    model = waves.given
    # A D across the spins does not touch their waves, though it may twist the ground state.
    has_twist = not np.allclose(model.tensors, model.tensors.swapaxes(1, 2), rtol=0, atol=noise)
    favoured = mean_field(model, anisotropic=True) if has_twist else order
    if favoured and not len(collinear_arms(favoured)):
        warn(
            f"The couplings favour a spiral with q = {listed(favoured.q)}. This collinear state is stable against "
            "small tilts, but may not be the ground state."
        )
    elif order and not waves.order and len(collinear_arms(order)):
        with collect_notes():  # they would be of a state that is not the result's
            supercell, signs = collinear_order(model, order)
        gain = least_energy(model, waves.supercell, waves.signs) - least_energy(model, supercell, signs)
        if gain > noise:
            warn(
                f"This state is metastable: the pattern {signs.tolist()} in the supercell {supercell.matrix.tolist()} "
                f"lies lower by {1e3 * gain:.2g} meV per spin."
            )
