"""A spin model as VAMPIRE's unit-cell, material and `input` files."""

import re

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.formats.spin_bonds import columns, moments_to_write, uniaxial_part
from yuragi.models.spins import Spin, SpinModel
from yuragi.units import JOULE, KELVIN


def vampire_texts(model: SpinModel) -> dict[str, str]:
    """The text of each file, by its name. Spins that are alike are one material."""
    if model.kind == "ising" or len(set(model.sites)) < model.size:
        raise InputError("Ising spins and two kinds of spin on one site cannot be written for VAMPIRE.")
    model = model.wrapped()
    traits = [spin[1:] for spin in model.spins]
    kinds = list(dict.fromkeys(traits))
    moments = moments_to_write(model)
    materials = [f"material:num-materials = {len(kinds)}"]
    for count, spin in enumerate(map(traits.index, kinds), 1):
        keys = _material_keys(model.spins[spin], moments[spin]) | {"unit-cell-category": str(count)}
        materials += [f"material[{count}]:{key} = {value}" for key, value in keys.items()]
    files = {
        "model.ucf": _unit_cell_lines(model, [kinds.index(trait) for trait in traits]),
        "model.mat": materials,
        "input": _input_lines(model),
    }
    return {name: "\n".join(lines) + "\n" for name, lines in files.items()}


def _vector(values: Array) -> str:
    return columns(values).replace(" ", ",")


def _material_keys(spin: Spin, moment: float) -> dict[str, str]:
    k, axis = uniaxial_part(spin, "VAMPIRE")
    keys = {
        "material-name": re.sub(r"[^A-Za-z0-9]", "_", spin.species),
        "atomic-spin-moment": f"{moment:.12g} !muB",
        "density": columns([spin.fraction]),
        "uniaxial-anisotropy-constant": columns([-k / JOULE]),
        "uniaxial-anisotropy-direction": _vector(axis),
    }
    for order, constant in zip(("fourth", "sixth"), spin.anisotropy.cubic, strict=True):
        if constant:
            keys[f"{order}-order-cubic-anisotropy-constant"] = columns([constant / JOULE])
    return keys


def _unit_cell_lines(model: SpinModel, materials: list[int]) -> list[str]:
    cell, positions = model.structure.cell, model.structure.positions[model.sites]
    lengths = np.linalg.norm(cell, axis=1)
    has_tensors = bool(model.tensors.any())
    values = (model.matrices.reshape(-1, 9) if has_tensors else model.exchange[:, None]) / JOULE
    return [
        "# Size of the cell in angstroms, then its shape",
        columns(lengths),
        *map(columns, cell / lengths[:, None]),
        "# Atoms: number, position, material",
        f"{model.size} {max(materials) + 1}",
        *(columns([i, *positions[i], materials[i], 0, 0]) for i in range(model.size)),
        "# Bonds: number, atoms, cell, joules",
        f"{len(values)} {'tensorial' if has_tensors else 'isotropic'}",
        *(columns([i, *row, *values[i]]) for i, row in enumerate(model.bonds.rows)),
    ]


def _input_lines(model: SpinModel) -> list[str]:
    """A periodic sample, heated up to a bound on the mean-field temperature."""
    reaches = np.abs(model.bonds.cells).max(axis=0)
    counts = np.where(reaches > 0, np.maximum(12, 4 * reaches), 3)
    # VAMPIRE rounds a periodic side up to whole cells, so half a cell less is safe from rounding errors.
    sizes = (counts - 0.5) * np.linalg.norm(model.structure.cell, axis=1)
    strengths = np.bincount(model.bonds.ends[:, 0], np.linalg.norm(model.matrices, 2, axis=(1, 2)))
    hottest = strengths.max() / 3 / KELVIN
    lines = ["material:file = model.mat", "material:unit-cell-file = model.ucf"]
    lines += [f"create:periodic-boundaries-{axis}" for axis in "xyz"]
    lines += [f"dimensions:system-size-{axis} = {size:.6g} !A" for axis, size in zip("xyz", sizes, strict=True)]
    if strength := np.linalg.norm(model.field):
        lines.append(f"sim:applied-field-strength = {strength:.12g} !T")
        lines.append(f"sim:applied-field-unit-vector = {_vector(np.divide(model.field, strength))}")
    return [
        *lines,
        "sim:program = curie-temperature",
        "sim:integrator = llg-heun",  # Monte Carlo crashes in some builds of VAMPIRE 7
        "sim:time-step = 1e-16",
        "sim:minimum-temperature = 0",
        f"sim:maximum-temperature = {hottest:.3g}",
        f"sim:temperature-increment = {hottest / 25:.2g}",
        "sim:equilibration-time-steps = 20000",
        "sim:loop-time-steps = 20000",
        "sim:time-steps-increment = 1",
        "output:temperature",
        "output:mean-magnetisation-length",
        "output:material-mean-magnetisation-length",
    ]
