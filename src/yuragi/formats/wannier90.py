"""Tight-binding models from and to the files of one Wannier90 run."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, warn
from yuragi.files import write_text
from yuragi.formats.hopping_files import Table
from yuragi.formats.wannier_run import WannierRun
from yuragi.models import inferred_geometry, sites
from yuragi.models.hopping_pattern import strays
from yuragi.models.idealisation import idealised
from yuragi.models.images import WannierMesh, largest_change, shared_among_images, spread_of_hoppings
from yuragi.models.spinors import check_not_spinors
from yuragi.models.structure import MARKER, Structure
from yuragi.models.symmetry import with_symmetric_markers
from yuragi.models.symmetry_search import WANNIER_NOISE
from yuragi.models.tight_binding import Orbital, TightBinding, warn_of_units

_CENTRE_NOISE = 0.05  # Å; how far from their ideal places Wannier centres may lie, where they alone make the sites
_IDEALISED_CELL = 0.05  # Å; how far the cell of a structure that is given may lie from that of the run
_WANNIER90_TIE = 1e-5  # Å; bonds that differ by less are equally short to Wannier90
_DOUBTFUL_BANDS = 0.05  # eV; a change between the points of the mesh that shows the mesh to be too coarse
_COMPARED_POINTS = 32  # random wave vectors, at which that change is sought
_ROUNDING = 2e-6  # eV; of `_hr.dat`


class WannierModels(NamedTuple):
    """Two models with the same orbitals and the same bands on the mesh of the run."""

    symmetric: TightBinding  # each hopping shared among its shortest images between the sites
    as_written: TightBinding  # as Wannier90 would interpolate it


def read_wannier90(
    seedname: str | PathLike[str],
    *,
    orbitals: Sequence[str] | None = None,
    structure: Structure | None = None,
    electrons: float | None = None,
    check_spinors: bool = True,
    zone_centred: bool = False,
    as_written: bool = False,
    idealise: bool | float | None = True,
) -> TightBinding:
    """The model of a Wannier90 run, with each hopping shared among its images so that the crystal's symmetry is kept.

    seedname: the run's seedname, its folder, or any one of its files. Only the Hamiltonian is required.
    orbitals: a name `"site:name"` for each function, in file order.
    structure: takes the place of the one in the files.
    electrons: per cell, of both spins.
    check_spinors: refuse functions that turn out to include spin.
    zone_centred: keep the hoppings as `_hr.dat` lists them, with no `_wsvec.dat` applied or rebuilt.
    as_written: follow `_wsvec.dat` and `use_ws_distance` as Wannier90 would, even where that breaks the symmetry.
    idealise: how far the atoms of the files may be moved to gain symmetry, in Å; False leaves them.
    """
    models = read_models(
        Path(seedname),
        orbitals=orbitals,
        structure=structure,
        check_spinors=check_spinors,
        zone_centred=zone_centred,
        idealise=idealise,
    )
    return (models.as_written if as_written else models.symmetric).with_electrons(electrons)


def read_models(
    seedname: Path,
    *,
    orbitals: Sequence[str] | None,
    structure: Structure | None,
    check_spinors: bool,
    zone_centred: bool,
    idealise: bool | float | None,
) -> WannierModels:
    """Both forms of the model, from one reading. The arguments are those of `read_wannier90`."""
    run = WannierRun.read(seedname)
    name = run.table.path.name
    mesh = None if zone_centred else run.mesh()
    follows_file = "_wsvec.dat" in run.files and not zone_centred
    if follows_file and mesh and not np.allclose(mesh.phases(np.eye(3)), 1):
        warn(f"The mesh of {name} misses Γ, and `_wsvec.dat` lacks the phases that this needs. It was rebuilt.")
        follows_file = False
    table = run.with_listed_images() if follows_file else run.table

    model = _unplaced(run, table, structure, mesh)
    warn_of_units(model, name)
    if check_spinors:
        check_not_spinors(model, table.path, WANNIER_NOISE, vouched=".win" in run.files)
        run.warn_if_one_spin()
    model = _placed(model, run, structure, orbitals, idealise, may_recount=not zone_centred)
    if (real := sites.with_real_orbitals(model, WANNIER_NOISE)) is not model:
        warn(f"The functions of {name} carry arbitrary phases. They were removed, so the hoppings are real.")
        model = real

    if model.structure.is_placeholder or (model.sites < 0).any():
        if zone_centred:
            return WannierModels(model, model)
        return _with_inferred_sites(model, mesh, name, follows_file=follows_file)
    models = WannierModels(model, model)
    if mesh:
        is_shared = len(table.values) > len(run.table.values)
        models = _with_shared_images(model, mesh, run, follows_file=follows_file, is_shared=is_shared)
    cure = "Raise model.idealise, or give the ideal [structure]."
    inferred_geometry.warn_of_hidden_symmetry(models.symmetric, name, cure)
    return models


def read_unchanged(seedname: Path, *, zone_centred: bool = False) -> tuple[Array, Array, Array | None]:
    """The cells and hoppings in the gauge of the files, which a coupling from EPW shares; and the cell, if given.

    zone_centred: keep the hoppings as `_hr.dat` lists them, as EPW does with `use_ws = .false.`.
    """
    run = WannierRun.read(seedname)
    return *(run.table if zone_centred else run.with_listed_images()).hermitian(), run.cell


def _unplaced(run: WannierRun, table: Table, structure: Structure | None, mesh: WannierMesh | None) -> TightBinding:
    """The hoppings on their lattice, with the names of the projections and no sites."""
    cells, hoppings = table.hermitian()
    if structure and run.cell is not None and np.abs(structure.cell - run.cell).max() > _IDEALISED_CELL:
        raise InputError(f"the cell of [structure] is not that of {table.path.name}. Give the same, or leave it out.")
    cell = structure.cell if structure else run.cell
    if cell is None:
        lattice = inferred_geometry.placeholder_structure(cells, hoppings, mesh)
    else:
        with located(table.path):
            lattice = Structure(cell, np.zeros(3), ("A",))
    names = [name for _, name in run.setup.projections]
    if len(names) != table.size:
        names = [f"w{a}" for a in range(1, table.size + 1)]
    return TightBinding(lattice, tuple(Orbital(None, name) for name in names), cells, hoppings)


def _placed(
    model: TightBinding,
    run: WannierRun,
    structure: Structure | None,
    orbitals: Sequence[str] | None,
    idealise: bool | float | None,
    *,
    may_recount: bool,
) -> TightBinding:
    """The model with its functions named and on their sites, as far as the centres, projections or names tell."""
    name, cell = run.table.path.name, model.structure.cell
    centres, atoms, may_be_images = None, structure, True
    if model.structure.is_placeholder:
        warn(
            f"{name} comes with no lattice. Its symmetry is inferred from the hoppings; lengths, angles and the names "
            "of k-points are nominal. Put the run's `.win` or `.wout` beside it."
        )
    else:
        centres, listed_atoms, may_be_images = run.centres_and_atoms(cell)
        atoms = structure or (listed_atoms and idealised(listed_atoms, idealise, "model"))
        model = replace(model, structure=atoms or model.structure)

    if centres is not None:
        model = sites.place_orbitals(model, centres @ np.linalg.inv(cell), atoms)
    elif not model.structure.is_placeholder and len(run.setup.projections) == model.size:
        model = sites.place_orbitals(model, np.array([centre for centre, _ in run.setup.projections]), atoms)
        if len(set(model.sites)) > 1:
            warn(f"With no `_centres.xyz` or `.wout`, each function of {name} is put where its projection is.")
    elif atoms is None and orbitals:
        model = replace(model, structure=replace(model.structure, is_placeholder=True))  # the labels make the sites
    if (model.sites < 0).all() and not orbitals:
        model = sites.on_only_site(model, atoms)
    with located("orbitals"):
        model = sites.name_orbitals(model, orbitals) if orbitals else sites.with_distinct_names(model)
    if model.structure.is_placeholder or (model.sites < 0).any():
        return model

    if atoms is None:
        tolerance = _CENTRE_NOISE if idealise is True or idealise is None else idealise
        model = replace(model, structure=idealised(model.structure, tolerance, "model"))
    elif idealise is not False:
        with located(name):
            model = replace(model, structure=with_symmetric_markers(model.structure))
    if may_recount and (may_be_images or centres is None):
        offsets = strays(model, model.structure.positions[model.sites])
        model = inferred_geometry.recounted(model, offsets, name)
    return model


def _with_shared_images(
    model: TightBinding, mesh: WannierMesh, run: WannierRun, *, follows_file: bool, is_shared: bool
) -> WannierModels:
    """Share the hoppings among the images between the sites. `is_shared`: a `_wsvec.dat` has done so once."""
    name, positions = run.table.path.name, model.structure.positions[model.sites]
    shared = shared_among_images(model, mesh, positions)
    change = largest_change(model, shared)
    if change < _ROUNDING:
        return WannierModels(model, model)
    if is_shared and spread_of_hoppings(model, positions) > 1.25 * spread_of_hoppings(shared, positions):
        warn(
            f"The `_wsvec.dat` of {name} puts hoppings on bonds that are far from the shortest between these sites. It "
            "was followed, but the centres may be those of other cells or of another run."
        )
        return WannierModels(model, model)
    text = (
        f"The hoppings of {name} were shared among their shortest images, from the {mesh} mesh and the sites. That "
        f"moves up to {1e3 * change:.3g} meV of a hopping, and no band on that mesh."
    )
    if follows_file or not run.setup.use_ws_distance:
        note("images", f"{text} `bands` shows the files as Wannier90 would, without this.")
        models = WannierModels(shared, model)
    else:
        note("images", f"There is no `_wsvec.dat`. {text}")
        models = WannierModels(shared, _between_centres(shared, mesh, run))
    _warn_if_images_matter(models, mesh, name)
    return models


def _warn_if_images_matter(models: WannierModels, mesh: WannierMesh, name: str) -> None:
    """Both choices of images are sound, so where their bands differ neither can be trusted."""
    if models.symmetric is models.as_written:
        return
    k = np.random.default_rng(0).random((_COMPARED_POINTS, 3))
    difference = np.abs(models.symmetric.energies(k) - models.as_written.energies(k)).max()
    if difference > _DOUBTFUL_BANDS:
        warn(
            f"Between the points of its {mesh} mesh, the bands of {name} move by up to {difference:.2g} eV with the "
            "choice of images: Wannier90's, or those that keep the symmetry. A finer Wannier mesh removes the doubt."
        )


def _between_centres(shared: TightBinding, mesh: WannierMesh, run: WannierRun) -> TightBinding:
    """Wannier90 measures bonds between centres, and so picks other images where those lie far from their sites."""
    cell, positions = shared.structure.cell, shared.structure.positions[shared.sites]
    if run.cell is None or (centres := run.centres_and_atoms(cell)[0]) is None:
        return shared
    apart = centres @ np.linalg.inv(cell) - positions
    apart -= np.rint(apart)
    if np.linalg.norm(apart @ cell, axis=1).max() < _CENTRE_NOISE:
        return shared
    note("images", "The centres lie off their sites. `bands` takes the images between them, as Wannier90 would.")
    return shared_among_images(shared, mesh, positions + apart, _WANNIER90_TIE)


def _with_inferred_sites(
    model: TightBinding, mesh: WannierMesh | None, name: str, *, follows_file: bool
) -> WannierModels:
    """Where the files do not place the functions, the hoppings do; that suffices for symmetry, but not for bands."""
    model, symmetric = inferred_geometry.with_inferred_sites(model, mesh, name)
    if mesh and not follows_file and model.size > 1:
        warn(
            f"{name} has no `_wsvec.dat`, and no centres to rebuild it from. If its functions lie on several sites, "
            f"the bands between the points of its {mesh} mesh are less exact than Wannier90's."
        )
    return WannierModels(symmetric, model)


def write_wannier90(model: TightBinding, seedname: str | PathLike[str]) -> list[Path]:
    """Write `_hr.dat` and, if the lattice is known, the `.win` and `_centres.xyz` that place its functions."""
    stem = str(seedname).removesuffix("_hr.dat")
    if stale := [
        ending for ending in ("_wsvec.dat", "_tb.dat") if any(Path(stem + ending + z).exists() for z in ("", ".gz"))
    ]:
        raise InputError(f"{stem}{stale[0]} would be read together with the new files. Choose another seedname.")
    texts = wannier90_texts(model)
    for ending, text in texts.items():
        write_text(Path(stem + ending), text)
    return [Path(stem + ending) for ending in texts]


def wannier90_texts(model: TightBinding) -> dict[str, str]:
    """The files of `write_wannier90`, by their endings."""
    structure, n = model.structure, model.size
    hr = [" written by yuragi", f"{n:12d}", f"{len(model.cells):12d}"]
    hr += ["    1" * len(model.cells[start : start + 15]) for start in range(0, len(model.cells), 15)]
    for cell, matrix in zip(model.cells, model.hoppings, strict=True):
        hr += [
            "".join(f" {i:4d}" for i in (*cell, a + 1, b + 1)) + _columns([matrix[a, b].real, matrix[a, b].imag])
            for b in range(n)
            for a in range(n)
        ]
    texts = {"_hr.dat": hr}
    if not structure.is_placeholder:
        atoms = [
            f"{label:6}{_columns(xyz)}"
            for label, element, xyz in zip(structure.labels, structure.elements, structure.xyz, strict=True)
            if element != MARKER
        ]
        texts[".win"] = [f"num_wann = {n}", "begin unit_cell_cart", "ang", *map(_columns, structure.cell)]
        texts[".win"] += ["end unit_cell_cart", "begin atoms_cart", "ang", *atoms, "end atoms_cart"]
        if (model.sites >= 0).all():
            centres = [f"{MARKER:6}{_columns(xyz)}" for xyz in structure.xyz[model.sites]]
            texts["_centres.xyz"] = [str(n + len(atoms)), " ".join(model.labels), *centres, *atoms]
    return {ending: "\n".join(lines) + "\n" for ending, lines in texts.items()}


def _columns(values: Sequence[float] | Array) -> str:
    return "".join(f" {value:19.14f}" for value in values)
