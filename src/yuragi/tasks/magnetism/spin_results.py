"""How a spin model is described, stored and written, by every task that has one."""

from typing import Any, Literal

import numpy as np

from yuragi._types import Array
from yuragi.errors import located
from yuragi.formats.spin_files import WRITERS
from yuragi.models.products import Products, add_moments
from yuragi.models.spins import HAMILTONIAN, Spin, SpinModel
from yuragi.record import Tree, Variable

Formats = list[Literal["uppasd", "vampire"]]

_SHELLS_SHOWN = 8


def written(model: SpinModel, formats: Formats) -> dict[str, str]:
    """The texts of the files that `write` asks for, by name."""
    with located("write"):
        return {name: text for kind in formats for name, text in WRITERS[kind](model).items()}


def product_trees(model: SpinModel, moments: Array | None) -> dict[str, Tree]:
    """The model and its structure, with the moments of its file, for later steps."""
    trees = Products(structure=model.structure, spins=model).to_trees()
    add_moments(trees["structure"], moments)
    return trees


def shell_rows(model: SpinModel) -> list[dict[str, Any]]:
    """For each pair of species and each distance, the mean J and how far its bonds differ."""
    shells = model.shells()
    has_twist = any(shell.D for shell in shells)
    rows = []
    for shell in shells:
        row = {
            "pair": "-".join(shell.pair),
            "distance_A": shell.distance,
            "neighbours": shell.neighbours,
            "J_meV": 1e3 * shell.J,
            "spread_meV": 1e3 * shell.spread,
        }
        if has_twist:
            row["D_meV"] = 1e3 * shell.D
        rows.append(row)
    return rows


def conventions(model: SpinModel) -> dict[str, Any]:
    """That of the results, and that of the input if it was another."""
    if model.source == HAMILTONIAN:
        return {"hamiltonian": HAMILTONIAN}
    return {"hamiltonian": HAMILTONIAN, "given_as": model.source}


def _spin_label(spin: Spin) -> str:
    """Like "Ni (S = 1, 2 μB)"."""
    traits = []
    if spin.fraction < 1:
        traits.append(f"on {spin.fraction:.4g} of its sites")
    if spin.length:
        traits.append(f"S = {spin.length:.4g}")
    if spin.moment:
        traits.append(f"{spin.moment:.4g} μB")
    return f"{spin.species} ({', '.join(traits)})" if traits else spin.species


def model_summary(model: SpinModel) -> dict[str, Any]:
    spins = dict.fromkeys(map(_spin_label, model.spins))
    terms = {"tensors": model.tensors.any(), "single-ion anisotropy": model.has_single_ion, "field": any(model.field)}
    return {
        "kind": model.kind,
        "spins": "; ".join(spins),
        "spins_per_cell": model.fractions.sum(),
        "bonds_per_cell": len(model.exchange) // 2,
        "dimension": model.dimension,
        "terms": ", ".join(["exchange", *(name for name, present in terms.items() if present)]),
    }


def describe_spins(model: SpinModel) -> dict[str, str]:
    """The rows of `yuragi check`."""
    shells = [f"{row['pair']} at {row['distance_A']:.4g} Å: {row['J_meV']:.4g}" for row in shell_rows(model)]
    if len(shells) > _SHELLS_SHOWN:
        shells[_SHELLS_SHOWN:] = ["…"]
    facts = conventions(model) | model_summary(model) | {"J, meV": "; ".join(shells)}
    # The notes on the table [spins] are printed under its name, and would take the place of that row.
    titles = {key: key.replace("_", " ") for key in facts} | {"spins": "spin species"}
    return {titles[key]: str(value) for key, value in facts.items()}


def bond_arrays(model: SpinModel) -> dict[str, Variable]:
    labels = np.array(model.structure.labels)[model.site_bonds.ends]
    return {
        "bond_from": Variable(("bond",), labels[:, 0]),
        "bond_to": Variable(("bond",), labels[:, 1]),
        "bond_cell": Variable(("bond", "axis"), model.bonds.cells, "", "of the second site"),
        "bond_J": Variable(("bond",), 1e3 * model.exchange, "meV", "each bond is listed in both directions"),
    }
