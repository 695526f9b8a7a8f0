"""When the temperature and the order that mean field gives for a model are not to be trusted."""

import numpy as np

from yuragi.errors import warn
from yuragi.magnetism.landscape import RIVAL
from yuragi.magnetism.ordering import listed, mean_field
from yuragi.models.spins import SpinModel
from yuragi.units import KELVIN

_SETTLED = 0.05  # the relative change of the mean-field temperature that a better model may bring


def caution_of_mean_field(model: SpinModel) -> None:
    """Warns where the mean-field temperature of a model is not even a fair upper estimate."""
    if model.dimension < 3:
        dimensions = ("no dimensions", "one dimension", "two dimensions")[model.dimension]
        warn(
            f"The spins are coupled in {dimensions}, where mean field overrates Tc badly, or predicts one that does "
            "not exist."
        )
    if model.is_random:
        # Bonds count by their strength. Lattices with nearest neighbours alone fall apart at 2 to 3 for each spin.
        weights = model.fractions[model.bonds.ends].prod(axis=1)
        strengths = np.linalg.norm(model.matrices, axis=(1, 2))
        neighbours = (weights @ strengths) ** 2 / (weights @ strengths**2) / model.fractions.sum()
        if neighbours < 3:
            warn(
                f"A spin of this alloy has only {neighbours:.2g} magnetic neighbours, near or below the threshold of "
                "percolation. Mean field averages over the sites, and predicts an order that may not exist."
            )


def compare_orders(model: SpinModel, better: SpinModel, change: str, cure: str) -> tuple[float, float]:
    """The mean-field temperatures of a model and of a better one in the same cell, in eV. Warns if their orders differ.

    change: what makes the second better, like "On the finer mesh".
    cure: a sentence.
    """
    first, second = mean_field(model), mean_field(better)
    if second.temperature_at(first.q) < (1 - RIVAL) * second.temperature:
        warn(f"{change}, the spins order with q = {listed(second.q)} and not {listed(first.q)}. {cure}")
    elif abs(second.temperature - first.temperature) > _SETTLED * first.temperature:
        warn(
            f"{change}, the mean-field Tc goes from {first.temperature / KELVIN:.3g} K to "
            f"{second.temperature / KELVIN:.3g} K. {cure}"
        )
    return first.temperature, second.temperature
