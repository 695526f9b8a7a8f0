"""How a spin model is described, stored and written, by every task that has one."""

from typing import Any, Literal

import numpy as np

from yuragi.errors import located
from yuragi.formats.spin_bonds import dm_vectors
from yuragi.formats.spin_files import WRITERS
from yuragi.models.bonds import shell_numbers
from yuragi.models.spins import HAMILTONIAN, Spin, SpinModel
from yuragi.record import Variable

Formats = list[Literal["uppasd", "vampire"]]


def written(model: SpinModel, formats: Formats) -> dict[str, str]:
    with located("write"):
        return {name: text for kind in formats for name, text in WRITERS[kind](model).items()}


def shell_rows(model: SpinModel) -> list[dict[str, Any]]:
    """For each pair of species and each distance, the mean J and how far its bonds differ."""
    species = np.array([spin.species for spin in model.spins])[model.bonds.ends]
    lengths, rows = model.site_bonds.lengths(model.structure), []
    twist = np.linalg.norm(dm_vectors(model.tensors), axis=1)
    for first, second in sorted({tuple(sorted(pair)) for pair in species.tolist()}):
        own = np.flatnonzero((species == [first, second]).all(axis=1))
        shells = shell_numbers(lengths[own])
        for chosen in (own[shells == shell] for shell in np.unique(shells)):
            J, count = 1e3 * model.exchange[chosen], len(chosen) / len(set(model.bonds.ends[chosen, 0]))
            row = {"pair": f"{first}-{second}", "distance_A": lengths[chosen].mean(), "neighbours": count}
            row |= {"J_meV": J.mean(), "spread_meV": np.ptp(J)}
            rows.append(row | ({"D_meV": 1e3 * twist[chosen].mean()} if twist.any() else {}))
    return rows


def conventions(model: SpinModel) -> dict[str, Any]:
    return {"hamiltonian": HAMILTONIAN} | ({"given_as": model.source} if model.source != HAMILTONIAN else {})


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
    rows = shell_rows(model)
    shells = "; ".join(f"{row['pair']} at {row['distance_A']:.4g} Å: {row['J_meV']:.4g}" for row in rows[:8])
    facts = conventions(model) | model_summary(model) | {"J, meV": shells + "; …" * (len(rows) > 8)}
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
