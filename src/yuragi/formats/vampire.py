"""VAMPIRE's `input`, material and unit-cell files. It counts each bond once, as we do, in joules."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.files import read_text
from yuragi.formats.spin_bonds import Couplings, existing, split_isotropic
from yuragi.formats.spin_samples import cut_sample, finite_directions, report_boundaries
from yuragi.formats.tb2j_runs import meaningful_matrices
from yuragi.formats.vampire_cells import UnitCell, read_unit_cell
from yuragi.formats.vampire_input import (
    FIELDS,
    LENGTHS,
    Settings,
    account_for_input,
    is_shape,
    read_input,
    read_materials,
)
from yuragi.formats.vampire_lattices import built_in_cell
from yuragi.formats.vampire_materials import exchange_constants, kitaev_constants, name_of, occupants
from yuragi.models.bonds import Bonds
from yuragi.models.spins import Spin, SpinModel
from yuragi.models.structure import Structure, numbered

_SOURCE = "VAMPIRE: H = −Σ J e_i·e_j, each bond once, unit spins, joules"
_BULK_FROM = 16  # cells; VAMPIRE's samples are open unless they say otherwise, and one this thick stands for the bulk
_MOST_STACKED = 1000  # sites in a cell that spans layers of several materials
_FIELD_SWEEPS = ("hysteresis-loop", "static-hysteresis-loop", "partial-hysteresis-loop", "field-sweep")
_NO_MATERIAL = -1


class _Files(NamedTuple):
    input: Path | None
    materials: Path | None
    unit_cell: Path | None


def _has_ending(path: Path, ending: str) -> bool:
    return path.name.lower().removesuffix(".gz").removesuffix(".xz").endswith(ending)


def _beside(path: Path, ending: str) -> Path | None:
    """The file with this ending and the same stem, or else the only one with this ending."""
    candidates = sorted(file for file in path.parent.iterdir() if _has_ending(file, ending))
    namesakes = [file for file in candidates if file.name.split(".")[0] == path.name.split(".")[0]]
    if len(namesakes or candidates) > 1:
        raise InputError(f"{path}: several {ending} files lie beside it. Give the right one the same name.")
    return next(iter(namesakes or candidates), None)


def _named_by(path: Path) -> _Files:
    settings = read_input(path)
    names = [settings.word(key).replace("\\", "/") for key in ("material:file", "material:unit-cell-file")]
    materials, unit_cell = (existing(path.parent / name) or path.parent / name if name else None for name in names)
    return _Files(path, materials, unit_cell)


def _files_with(path: Path, is_input: bool) -> _Files:
    """The files of the run that this one belongs to. An `input` beside it counts only if it names it."""
    if is_input:
        files = _named_by(path)
        if files.materials is None:
            raise InputError(f"{path}: `material:file` is missing. Name the .mat file there.")
        return files
    if (beside := existing(path.parent / "input")) and path in (files := _named_by(beside)) and files.materials:
        return files
    if not _has_ending(path, ".mat"):
        return _Files(None, _beside(path, ".mat"), path)
    if (unit_cell := _beside(path, ".ucf")) is None:
        raise InputError(
            f"{path}: the lattice is in VAMPIRE's `input` or in a .ucf file, and no such file beside this one belongs "
            "to it. Put one there."
        )
    return _Files(None, path, unit_cell)


def read_vampire(path: Path, is_input: bool = False) -> SpinModel:
    """From the `input`, the .mat or the .ucf file; the others are found beside it."""
    files = _files_with(path, is_input)
    note("VAMPIRE", f"The model is that of {', '.join(file.name for file in files if file)}.")
    settings = read_input(files.input) if files.input else Settings()
    account_for_input(settings)
    unit_cell = read_unit_cell(files.unit_cell) if files.unit_cell else built_in_cell(settings, files.input or path)
    if files.materials:
        materials = read_materials(files.materials)
    elif unit_cell.shells is None:
        materials = [Settings() for _ in range(unit_cell.categories.max(initial=0) + 1)]
    else:
        raise InputError(f"{path}: normalised couplings need the .mat file. Put it beside this one.")
    if files.unit_cell:
        _check_materials(unit_cell, materials, files)
        if unit_cell.is_from_tb2j:
            unit_cell = _from_tb2j(unit_cell, materials, files.unit_cell)

    with located(files.unit_cell or files.input):
        _plain_structure(unit_cell)  # refuses a cell that has no inverse
    unit_cell, hosts = _sample(unit_cell, materials, settings, files)
    names = [name_of(materials, host) if host != _NO_MATERIAL else "X" for host in hosts]
    with located(path):
        structure = Structure(unit_cell.cell, unit_cell.positions, numbered(names))
    if files.materials:
        by_host = {host: occupants(materials, host) for host in set(hosts.tolist()) - {_NO_MATERIAL}}
    else:
        by_host = {host: [(host, Spin(0, name_of(materials, host)))] for host in set(hosts.tolist())}
    placed = [
        (index, spin._replace(site=site)) for site, host in enumerate(hosts) for index, spin in by_host.get(host, [])
    ]
    spins = [spin for _, spin in placed]
    couplings = _couplings(unit_cell, spins, np.array([index for index, _ in placed], int), materials, settings)
    model = couplings.model(structure, spins, _SOURCE, files.unit_cell or files.materials or path)
    return replace(model, field=_field(settings))


def _plain_structure(unit_cell: UnitCell) -> Structure:
    return Structure(unit_cell.cell, unit_cell.positions, tuple(map(str, range(len(unit_cell.positions)))))


def _check_materials(unit_cell: UnitCell, materials: list[Settings], files: _Files) -> None:
    if files.materials is None:
        return
    for category in np.unique(unit_cell.categories):
        if category >= len(materials) or not materials[category].entries:
            raise InputError(f"{files.materials}: material[{category + 1}] is missing. Use the files of one model.")


def _from_tb2j(unit_cell: UnitCell, materials: list[Settings], path: Path) -> UnitCell:
    """Without the parts of the tensors that mean nothing, and with a warning of the faults of TB2J's writer."""
    record = existing(path.parent / "exchange.out") or existing(path.resolve().parent.parent / "exchange.out")
    header = read_text(record).partition("Cell (")[0] if record else ""
    if unit_cell.is_old_form:
        warn(f"Old versions of TB2J wrote {path.name} with half the couplings that it needs. Prefer its exchange.out.")
    if len({material.word("uniaxial-anisotropy-constant") for material in materials}) > 1:
        warn(f"Beside {path.name}, TB2J gives each material the anisotropy of the one before. Prefer its exchange.out.")
    starts = [material.last("initial-spin-direction") for material in materials]
    directions = np.array([start.direction() if start and start.value != "random" else (0, 0, 1) for start in starts])
    moments = directions[unit_cell.categories[unit_cell.bonds.ends]]
    return unit_cell._replace(matrices=meaningful_matrices(path.name, header, unit_cell.matrices, moments))


def _sample(
    unit_cell: UnitCell, materials: list[Settings], settings: Settings, files: _Files
) -> tuple[UnitCell, Array]:
    """The cell that spans the sample's thin directions and its layers, and the material on each of its sites."""
    ranges = [(material.number("minimum-height", 0), material.number("maximum-height", 1)) for material in materials]
    has_layers = any(heights != (0, 1) for heights in ranges)
    if files.input is None:
        if has_layers:
            raise InputError(f"{files.materials}: layers need the size of the sample. Give VAMPIRE's `input`.")
        return unit_cell, _hosts(unit_cell, materials, settings, np.zeros(len(unit_cell.positions)))

    size = "dimensions:system-size"
    lengths = np.linalg.norm(unit_cell.cell, axis=1)
    sizes = np.array([settings.number(f"{size} {size}-{axis}", 77, LENGTHS) for axis in "xyz"])
    if sizes.min() <= 0 or (sizes > 1e9 * lengths).any():
        raise InputError(f"{files.input}: the size of the system must be three positive lengths. Correct it.")
    counts = np.ceil(sizes / lengths).astype(int)
    axes = settings.word("create:periodic-boundaries") or "xyz" if "create:periodic-boundaries" in settings else ""
    is_periodic = np.array([axis in axes or f"create:periodic-boundaries-{axis}" in settings for axis in "xyz"])
    extents = np.where(is_periodic, counts, sizes / lengths)  # in cells; a periodic side is rounded up
    is_open = ~is_periodic
    is_finite = finite_directions(counts, is_open, len(unit_cell.positions))
    is_spanned = is_finite | [False, False, has_layers]
    is_finite = is_spanned & is_open
    repeats = np.where(is_spanned, counts, 1)
    if has_layers and len(unit_cell.positions) * np.prod(repeats, dtype=float) > _MOST_STACKED:
        raise InputError(f"{files.input}: its layers need a cell of over {_MOST_STACKED} sites. Give a thinner sample.")
    report_boundaries(str(files.input), counts, is_open, is_finite, _BULK_FROM)

    sample = cut_sample(_plain_structure(unit_cell), unit_cell.bonds, repeats, is_finite)
    in_cells = sample.structure.xyz @ np.linalg.inv(unit_cell.cell) + 1e-9  # an atom on the far face is outside
    bonds = sample.parent_bonds
    stack = unit_cell._replace(
        cell=sample.structure.cell,
        positions=sample.structure.positions,
        categories=unit_cell.categories[sample.parent_sites],
        bonds=sample.bonds,
        matrices=unit_cell.matrices[bonds],
        shells=None if unit_cell.shells is None else unit_cell.shells[bonds],
        places=unit_cell.places[bonds],
    )
    hosts = _hosts(stack, materials, settings, in_cells[:, 2] / extents[2] * has_layers)
    return stack, np.where((in_cells < extents)[:, is_finite].all(axis=1), hosts, _NO_MATERIAL)


def _hosts(unit_cell: UnitCell, materials: list[Settings], settings: Settings, heights: Array) -> Array:
    """The material on each site, from its category and its height as a share of the sample's."""
    categories = unit_cell.categories
    wanted = [material.number("unit-cell-category", 1) - 1 for material in materials]
    by_height = settings.is_on("create:select-material-by-height") or any(map(is_shape, settings.entries))
    if not (by_height or any(material.last("minimum-height", "maximum-height") for material in materials)):
        hosts = np.where(categories < len(materials), categories, _NO_MATERIAL)
        is_for_version_7 = settings.entries and not (unit_cell.is_old_form or unit_cell.is_from_tb2j)
        if is_for_version_7 and (unclaimed := set(hosts) - {_NO_MATERIAL, 0, *wanted}):
            warn(
                f"No material has `unit-cell-category = {min(unclaimed) + 1}`. Its atoms were kept, as in VAMPIRE 6; "
                "VAMPIRE 7 leaves them out."
            )
    else:
        hosts = np.full(len(categories), _NO_MATERIAL)
        for index, material in enumerate(materials):  # the last that fits takes the site
            lowest, highest = material.number("minimum-height", 0), material.number("maximum-height", 1)
            hosts[(categories == wanted[index]) & (lowest <= heights) & (heights < highest)] = index
    if empty := set(categories) - set(categories[hosts != _NO_MATERIAL]):
        warn(f"No material fills the sites of `unit-cell-category` {min(empty) + 1}. As in VAMPIRE 7, they are empty.")
    return hosts


def _couplings(
    unit_cell: UnitCell, spins: list[Spin], spin_materials: Array, materials: list[Settings], settings: Settings
) -> Couplings:
    """Each bond of the cell, once for every pair of spins that may occupy its ends."""
    on_site: list[list[int]] = [[] for _ in unit_cell.positions]
    for index, spin in enumerate(spins):
        on_site[spin.site].append(index)
    pairs = enumerate(unit_cell.bonds.ends.tolist())
    rows = np.array([(bond, a, b) for bond, (i, j) in pairs for a in on_site[i] for b in on_site[j]], int).reshape(
        -1, 3
    )
    parents, ends = rows[:, 0], rows[:, 1:]
    matrices = unit_cell.matrices[parents]
    if unit_cell.shells is None:
        if any(key.startswith("exchange-matrix") for material in materials for key in material.entries):
            note("VAMPIRE", "The .ucf file gives its bonds in joules, so `exchange-matrix` is not used.")
    else:
        constants = _exchange_factor(settings) * exchange_constants(materials)
        shells = np.minimum(unit_cell.shells[parents], constants.shape[2] - 1)
        if constants[:, :, shells.max(initial=0) + 1 :].any():
            warn(
                "The .mat file gives `exchange-matrix` for shells that VAMPIRE does not reach, and they were left out. "
                "They need `exchange:function = shell` and an `exchange:interaction-range`."
            )
        matrices = matrices * constants[*spin_materials[ends].T, shells][:, None]
    if (kitaev := kitaev_constants(materials)).any():
        matrices = matrices - kitaev[*spin_materials[ends].T, None, None] * _along_bonds(unit_cell, settings)[parents]
    bonds = Bonds(ends, unit_cell.bonds.cells[parents])
    couplings = Couplings(bonds, *split_isotropic(matrices), unit_cell.places[parents])
    if (repeated := np.flatnonzero(bonds.find(bonds) != np.arange(len(ends)))).size:
        warn(f"{couplings.places[repeated[0]]}: this bond is listed again. As in VAMPIRE, the two add up.")
        return couplings.summed()
    return couplings


def _along_bonds(unit_cell: UnitCell, settings: Settings) -> Array:
    """n nᵀ for the direction n of each bond that the Kitaev term reaches, and zero for the others, (bond, 3, 3)."""
    if unit_cell.shells is None or (unit_cell.cell * (1 - np.eye(3))).any():
        raise InputError(
            f"{unit_cell.places[0]}: VAMPIRE's `kitaev-constant` works only with `normalised-` bonds in an orthogonal "
            "cell. Remove it, and put the term into `tensorial` bonds."
        )
    vectors = unit_cell.bonds.vectors(_plain_structure(unit_cell))
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    reach = settings.number("exchange:kitaev-cutoff-range", 2.6, LENGTHS)
    if not (lengths <= reach).any():
        warn(f"No bond lies within `exchange:kitaev-cutoff-range`, {reach:g} Å, so `kitaev-constant` does nothing.")
    elif lengths.max() > (1 - 1e-9) * reach:
        warn(
            f"Some bonds lie beyond `exchange:kitaev-cutoff-range`, {reach:g} Å, and were given no Kitaev term. "
            "VAMPIRE 7 gives each that of the bond before it, so its own results will differ."
        )
    directions = np.divide(vectors, lengths, out=np.zeros_like(vectors), where=(lengths > 0) & (lengths <= reach))
    return directions[:, :, None] * directions[:, None]


def _exchange_factor(settings: Settings) -> float:
    """`ab-initio` doubles each `exchange-matrix`, but only those that VAMPIRE reads after it."""
    if not settings.is_on("exchange:ab-initio"):
        return 1
    switch = settings.entries["exchange:ab-initio"]
    if switch.line < settings.entries["material:file"].line:
        note("VAMPIRE", "`exchange:ab-initio` doubles every `exchange-matrix`.")
        return 2
    warn(f"{switch.where}: `exchange:ab-initio` comes after `material:file`, so as in VAMPIRE it does nothing.")
    return 1


def _field(settings: Settings) -> tuple[float, ...]:
    """In tesla."""
    strength = settings.number("sim:applied-field-strength", 0, FIELDS)
    if not strength or settings.word("sim:program") in _FIELD_SWEEPS:
        return (0.0, 0.0, 0.0)
    angles = "sim:applied-field-angle-theta", "sim:applied-field-angle-phi"
    setting = settings.last("sim:applied-field-unit-vector", *angles)
    if setting and setting.key not in angles:
        direction = setting.direction()
    else:
        azimuth, polar = np.radians([settings.number(key, 0) for key in angles])  # VAMPIRE's phi is measured from z
        direction = np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    note("VAMPIRE", f"The model has the field of {strength:g} T in `input`. `spins.field` replaces it.")
    return tuple((strength * direction.round(15)).tolist())
