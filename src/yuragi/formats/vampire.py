"""VAMPIRE's `input`, material and unit-cell files. It counts each bond once, as we do, in joules.

The model is built in four stages, each in its own module, which shows its part of the files:

    the unit cell and its bonds     vampire_cells from a .ucf file, or vampire_lattices from the `input`
    the sample                      vampire_sample: its surfaces and layers, and the host material of each site
    the spins                       vampire_materials: what each host puts on its sites
    the couplings                   vampire_couplings: the bonds between those spins, in eV
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.files import read_text
from yuragi.formats.spin_bonds import existing
from yuragi.formats.tb2j_runs import meaningful_matrices
from yuragi.formats.vampire_cells import UnitCell, read_unit_cell
from yuragi.formats.vampire_couplings import couplings_between
from yuragi.formats.vampire_files import RunFiles, files_of_run
from yuragi.formats.vampire_input import FIELDS, Settings, account_for_input, read_input, read_materials
from yuragi.formats.vampire_lattices import built_in_cell
from yuragi.formats.vampire_materials import Occupant, name_of, occupants
from yuragi.formats.vampire_sample import NO_MATERIAL, sample_cell
from yuragi.models.spins import Spin, SpinModel
from yuragi.models.structure import Structure, numbered

_SOURCE = "VAMPIRE: H = −Σ J e_i·e_j, each bond once, unit spins, joules"
_FIELD_SWEEPS = ("hysteresis-loop", "static-hysteresis-loop", "partial-hysteresis-loop", "field-sweep")
_DIRECTION_DECIMALS = 15  # so that the cosine of 90° is exactly zero


def read_vampire(path: Path, is_input: bool = False) -> SpinModel:
    """The spin model of a VAMPIRE run, in our convention.

    path: the `input`, the .mat or the .ucf file; the others are found beside it.
    is_input: whether it is the `input`, which may have any name.
    """
    files = files_of_run(path, is_input)
    note("VAMPIRE", f"The model is that of {', '.join(file.name for file in files if file)}.")
    settings = read_input(files.input) if files.input else Settings()
    account_for_input(settings)
    unit_cell, materials = _read_cell_and_materials(files, settings, path)

    unit_cell, hosts = sample_cell(unit_cell, materials, settings, files)
    names = ["X" if host == NO_MATERIAL else name_of(materials, host) for host in hosts]
    with located(path):
        structure = Structure(unit_cell.cell, unit_cell.positions, numbered(names))
    spins, spin_materials = _place_spins(hosts, materials, has_mat_file=files.materials is not None)
    couplings = couplings_between(spins, spin_materials, unit_cell, materials, settings)
    model = couplings.model(structure, spins, _SOURCE, files.unit_cell or files.materials or path)
    return replace(model, field=_field(settings))


def _read_cell_and_materials(files: RunFiles, settings: Settings, path: Path) -> tuple[UnitCell, list[Settings]]:
    """The unit cell and the settings of each material, checked against each other. `path` is for messages."""
    unit_cell = read_unit_cell(files.unit_cell) if files.unit_cell else built_in_cell(settings, files.input or path)
    if files.materials:
        materials = read_materials(files.materials)
    elif unit_cell.is_normalised:
        raise InputError(f"{path}: normalised couplings need the .mat file. Put it beside this one.")
    else:  # the bonds are energies, which is all that a model needs
        materials = [Settings() for _ in range(unit_cell.categories.max(initial=0) + 1)]

    if files.unit_cell and files.materials:
        _check_materials(unit_cell, materials, files.materials)
    if files.unit_cell and unit_cell.is_from_tb2j:
        unit_cell = _from_tb2j(unit_cell, materials, files.unit_cell)
    with located(files.unit_cell or files.input):
        unit_cell.plain_structure()  # refuses a cell that has no inverse
    return unit_cell, materials


def _check_materials(unit_cell: UnitCell, materials: list[Settings], mat_path: Path) -> None:
    """Refuse a .mat file that says nothing of a material in the .ucf file."""
    for category in np.unique(unit_cell.categories):
        if category >= len(materials) or not materials[category].entries:
            raise InputError(f"{mat_path}: material[{category + 1}] is missing. Use the files of one model.")


def _from_tb2j(unit_cell: UnitCell, materials: list[Settings], path: Path) -> UnitCell:
    """Without the parts of the tensors that mean nothing, and with a warning of the faults of TB2J's writer."""
    # The header of exchange.out may say whether the run was merged. TB2J puts that file one folder up.
    exchange_out = existing(path.parent / "exchange.out") or existing(path.resolve().parent.parent / "exchange.out")
    header = read_text(exchange_out).partition("Cell (")[0] if exchange_out else ""
    if unit_cell.is_old_form:
        warn(f"Old versions of TB2J wrote {path.name} with half the couplings that it needs. Prefer its exchange.out.")
    anisotropies = {material.word("uniaxial-anisotropy-constant") for material in materials}
    if len(anisotropies) > 1:  # if all are the same, the fault does no harm
        warn(f"Beside {path.name}, TB2J gives each material the anisotropy of the one before. Prefer its exchange.out.")

    directions = np.array([_first_direction(material) for material in materials])  # (n_materials, 3)
    moments = directions[unit_cell.categories[unit_cell.bonds.ends]]  # (n_bonds, 2, 3)
    return unit_cell._replace(matrices=meaningful_matrices(path.name, header, unit_cell.matrices, moments))


def _first_direction(material: Settings) -> Array:
    """The unit vector, (3,), along which a material's spins start; z if it names none."""
    setting = material.last("initial-spin-direction")
    if setting is None or setting.value == "random":
        return np.array([0, 0, 1])
    return setting.direction()


def _place_spins(hosts: Array, materials: list[Settings], has_mat_file: bool) -> tuple[list[Spin], Array]:
    """The spins, site by site, and the material of each, (n_spins,).

    hosts: the material that fills each site, (n_sites,). An alloy puts several spins on one, and NO_MATERIAL none.
    """
    occupants_by_host = {}
    for host in set(hosts.tolist()) - {NO_MATERIAL}:
        if has_mat_file:
            occupants_by_host[host] = occupants(materials, host)
        else:  # its moment is not known, and is not given VAMPIRE's default
            occupants_by_host[host] = [Occupant(host, Spin(0, name_of(materials, host)))]

    spins = []
    spin_materials = []
    for site, host in enumerate(hosts):
        for occupant in occupants_by_host.get(host, []):
            spins.append(occupant.spin._replace(site=site))
            spin_materials.append(occupant.material)
    return spins, np.array(spin_materials, int)


def _field(settings: Settings) -> tuple[float, ...]:
    """The applied field, Cartesian, in tesla. One that the program sweeps is no part of the model."""
    strength = settings.number("sim:applied-field-strength", 0, FIELDS)
    if not strength or settings.word("sim:program") in _FIELD_SWEEPS:
        return (0.0, 0.0, 0.0)
    direction = _field_direction(settings).round(_DIRECTION_DECIMALS)
    note("VAMPIRE", f"The model has the field of {strength:g} T in `input`. `spins.field` replaces it.")
    return tuple((strength * direction).tolist())


def _field_direction(settings: Settings) -> Array:
    """The unit vector, (3,), from a vector or from two angles, whichever is given last."""
    vector_key = "sim:applied-field-unit-vector"
    azimuth_key = "sim:applied-field-angle-theta"
    polar_key = "sim:applied-field-angle-phi"  # VAMPIRE's phi is measured from z
    last = settings.last(vector_key, azimuth_key, polar_key)
    if last and last.key == vector_key:
        return last.direction()
    azimuth = np.radians(settings.number(azimuth_key, 0))
    polar = np.radians(settings.number(polar_key, 0))
    return np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
