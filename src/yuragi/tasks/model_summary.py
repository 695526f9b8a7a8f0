"""What `yuragi check` and a result say of a tight-binding model."""

from typing import Any

import numpy as np

from yuragi.models.changes import BandShape
from yuragi.models.structure import Structure
from yuragi.models.symmetry import Symmetry
from yuragi.models.tight_binding import TightBinding
from yuragi.tables.model import ModelTable


def shape_summary(shape: BandShape | None) -> dict[str, Any]:
    if shape is None:
        return {}
    t1, t2, t3 = shape.hoppings
    return {"delta_E_eV": shape.delta_E, "r": shape.r, "W_eV": shape.W, "t1_eV": t1, "t2_eV": t2, "t3_eV": t3}


def model_summary(model: TightBinding, symmetry: Symmetry, table: ModelTable) -> dict[str, Any]:
    """The stored keys under `model`."""
    return shape_summary(table.shape(model)) | {
        "orbitals": list(model.labels),
        "electrons": table.electrons if table.spin else model.electrons,
        "dimension": model.dimension,
        "point_group": symmetry.group.name,
        "time_reversal": symmetry.time_reversal,
        "symmetry_noise_eV": symmetry.noise,
    }


def describe_model(model: TightBinding, symmetry: Symmetry, table: ModelTable) -> dict[str, str]:
    """The lines of `yuragi check`."""
    levels = zip(model.labels, np.diag(model.on_site).real, strict=True)
    elements = f"{np.count_nonzero(model.hoppings)} {'real' if symmetry.time_reversal else 'complex'} elements"
    facts = {
        "cell": _cell_in_words(model.structure),
        "sites": ", ".join(model.structure.labels),
        "orbitals": ", ".join(f"{label} ({level:.4f} eV)" for label, level in levels),
        "electrons": _filling_in_words(model, table),
        "hoppings": f"{elements} in {len(model.cells)} cells, {model.dimension}-dimensional",
        "point group": f"{symmetry.group.name}, to {1e3 * symmetry.noise:.2g} meV",
    }
    if shape := shape_summary(table.shape(model)):
        facts["main band"] = ", ".join(f"{key} = {value:.4g}" for key, value in shape.items() if value is not None)
    return facts


def _cell_in_words(structure: Structure) -> str:
    if structure.is_placeholder:
        return "not given"
    lengths = ", ".join(f"{length:.4g}" for length in np.linalg.norm(structure.cell, axis=1))
    return f"{lengths} Å, space group {structure.space_group.symbol}"


def _filling_in_words(model: TightBinding, table: ModelTable) -> str:
    if model.electrons is None:
        return "not given"
    if table.spin:
        return f"{table.electrons:g} per cell, of spin {table.spin}"
    return f"{model.electrons:g} per cell, both spins"
