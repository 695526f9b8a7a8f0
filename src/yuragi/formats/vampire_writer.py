"""A spin model as VAMPIRE's unit-cell, material and `input` files. Their lines are shown in their readers."""

import re

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError
from yuragi.formats.spin_bonds import box_counts, columns, moments_to_write, uniaxial_part
from yuragi.models.spins import Spin, SpinModel
from yuragi.units import JOULE, KELVIN

_UNCOUPLED_SIDE = 3  # cells, along a direction that no bond crosses
_TEMPERATURE_STEPS = 25


def vampire_texts(model: SpinModel) -> dict[str, str]:
    """The text of each file, by its name. Spins that are alike are one material."""
    has_shared_sites = len(set(model.sites)) < model.size
    if model.kind == "ising" or has_shared_sites:
        raise InputError("Ising spins and two kinds of spin on one site cannot be written for VAMPIRE.")
    model = model.wrapped()
    without_sites = [spin._replace(site=0) for spin in model.spins]
    materials = list(dict.fromkeys(without_sites))  # each once, in their order
    spin_materials = [materials.index(spin) for spin in without_sites]

    moments = moments_to_write(model)
    material_lines = [f"material:num-materials = {len(materials)}"]
    for number, spin in enumerate(materials, 1):
        moment = moments[without_sites.index(spin)]
        settings = _material_keys(spin, moment) | {"unit-cell-category": str(number)}
        material_lines += [f"material[{number}]:{key} = {text}" for key, text in settings.items()]
    files = {
        "model.ucf": _unit_cell_lines(model, spin_materials),
        "model.mat": material_lines,
        "input": _input_lines(model),
    }
    return {name: "\n".join(lines) + "\n" for name, lines in files.items()}


def _vector(components: Array) -> str:
    """Like "0,0,1"."""
    return columns(components).replace(" ", ",")


def _material_keys(spin: Spin, moment: float) -> dict[str, str]:
    """The settings of a spin's material, for a moment in μ_B. Energies are in joules."""
    k, axis = uniaxial_part(spin, "VAMPIRE")
    keys = {
        "material-name": re.sub(r"[^A-Za-z0-9]", "_", spin.species),
        "atomic-spin-moment": f"{moment:.12g} !muB",
        "density": columns([spin.fraction]),
        "uniaxial-anisotropy-constant": columns([-k / JOULE]),  # VAMPIRE's energy is −k (e·n)²
        "uniaxial-anisotropy-direction": _vector(axis),
    }
    for order, constant in zip(("fourth", "sixth"), spin.anisotropy.cubic, strict=True):
        if constant:
            keys[f"{order}-order-cubic-anisotropy-constant"] = columns([constant / JOULE])
    return keys


def _unit_cell_lines(model: SpinModel, spin_materials: list[int]) -> list[str]:
    """The .ucf file, with one atom for each spin. Its materials count from 0."""
    cell = model.structure.cell
    lengths = np.linalg.norm(cell, axis=1)
    lines = ["# Size of the cell in angstroms, then its shape", columns(lengths)]
    lines += [columns(direction) for direction in cell / lengths[:, None]]

    lines += ["# Atoms: number, position, material", f"{model.size} {max(spin_materials) + 1}"]
    for atom, position in enumerate(model.structure.positions[model.sites]):
        lines.append(columns([atom, *position, spin_materials[atom], 0, 0]))  # we use neither of the last two columns

    if model.tensors.any():
        bond_type = "tensorial"
        joules = model.matrices.reshape(-1, 9) / JOULE
    else:
        bond_type = "isotropic"
        joules = model.exchange[:, None] / JOULE
    lines += ["# Bonds: number, atoms, cell, joules", f"{len(joules)} {bond_type}"]
    for bond, atoms_and_cell in enumerate(model.bonds.rows):
        lines.append(columns([bond, *atoms_and_cell, *joules[bond]]))
    return lines


def _highest_temperature(model: SpinModel) -> float:
    """In kelvin, a bound on the mean-field temperature: a third of the most coupling that any one spin has."""
    strengths = np.linalg.norm(model.matrices, 2, axis=(1, 2))  # (n_bonds,), eV
    totals = np.bincount(model.bonds.ends[:, 0], strengths)  # (n_spins,)
    return totals.max() / 3 / KELVIN


def _input_lines(model: SpinModel) -> list[str]:
    """A periodic sample, heated up to a bound on the mean-field temperature."""
    reaches = np.abs(model.bonds.cells).max(axis=0)  # (3,), in cells
    counts = np.where(reaches > 0, box_counts(reaches), _UNCOUPLED_SIDE)
    # VAMPIRE rounds a periodic side up to whole cells, so half a cell less is safe from rounding errors.
    sizes = (counts - 0.5) * np.linalg.norm(model.structure.cell, axis=1)  # (3,), Å
    hottest = _highest_temperature(model)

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
        f"sim:temperature-increment = {hottest / _TEMPERATURE_STEPS:.2g}",
        "sim:equilibration-time-steps = 20000",
        "sim:loop-time-steps = 20000",
        "sim:time-steps-increment = 1",
        "output:temperature",
        "output:mean-magnetisation-length",
        "output:material-mean-magnetisation-length",
    ]
