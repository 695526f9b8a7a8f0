"""What `yuragi check` and a result say of a tight-binding model."""

from typing import Any

import numpy as np

from yuragi.errors import warn
from yuragi.models.changes import BandShape
from yuragi.models.symmetry import Symmetry
from yuragi.models.symmetry_search import EXACT
from yuragi.models.tight_binding import TightBinding
from yuragi.tables.model import ModelTable


def report_noise(symmetry: Symmetry) -> None:
    if symmetry.noise > EXACT:
        warn(
            f"Hoppings were changed by up to {1e3 * symmetry.noise:.2g} meV to make the symmetry {symmetry.group.name} "
            "exact. If the difference is physical, lower symmetry.tolerance."
        )


def shape_summary(shape: BandShape | None) -> dict[str, Any]:
    if shape is None:
        return {}
    hoppings = {f"t{i}_eV": t for i, t in enumerate(shape.hoppings, 1)}
    return {"delta_E_eV": shape.delta_E, "r": shape.r, "W_eV": shape.W} | hoppings


def model_summary(model: TightBinding, symmetry: Symmetry, table: ModelTable) -> dict[str, Any]:
    return shape_summary(table.shape(model)) | {
        "orbitals": list(model.labels),
        "electrons": table.electrons if table.spin else model.electrons,
        "dimension": model.dimension,
        "point_group": symmetry.group.name,
        "time_reversal": symmetry.time_reversal,
        "symmetry_noise_eV": symmetry.noise,
    }


def describe_model(model: TightBinding, symmetry: Symmetry, table: ModelTable) -> dict[str, str]:
    shape = [f"{key} = {value:.4g}" for key, value in shape_summary(table.shape(model)).items() if value is not None]
    structure = model.structure
    lengths = ", ".join(f"{length:.4g}" for length in np.linalg.norm(structure.cell, axis=1))
    levels = (
        f"{label} ({level:.4f} eV)" for label, level in zip(model.labels, np.diag(model.on_site).real, strict=True)
    )
    return {
        "cell": "not given" if structure.is_placeholder else f"{lengths} Å, space group {structure.space_group.symbol}",
        "sites": ", ".join(structure.labels),
        "orbitals": ", ".join(levels),
        "electrons": "not given"
        if model.electrons is None
        else f"{table.electrons:g} per cell, of spin {table.spin}"
        if table.spin
        else f"{model.electrons:g} per cell, both spins",
        "hoppings": f"{np.count_nonzero(model.hoppings)} {'real' if symmetry.time_reversal else 'complex'} elements in "
        f"{len(model.cells)} cells, {model.dimension}-dimensional",
        "point group": f"{symmetry.group.name}, to {1e3 * symmetry.noise:.2g} meV",
    } | ({"main band": ", ".join(shape)} if shape else {})
