"""Tight-binding models from and to the files of one Wannier90 run, which `wannier_run` lists and reads.

A model is made in three stages:

1. The hoppings are put on their lattice, or on a placeholder if no file gives one.
2. Each function is named and put on a site, by its centre, its projection or the user's name for it.
3. Each hopping is shared among its shortest images between those sites, in `wannier_images`.
"""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, warn
from yuragi.files import write_text
from yuragi.formats.hopping_files import Table
from yuragi.formats.wannier_images import CENTRE_NOISE, WannierModels, with_inferred_sites, with_shared_images
from yuragi.formats.wannier_run import PACKED, Geometry, WannierRun
from yuragi.formats.wannier_writer import centres_lines, hr_lines, win_lines
from yuragi.models import inferred_geometry, sites
from yuragi.models.hopping_pattern import strays
from yuragi.models.idealisation import idealised
from yuragi.models.images import WannierMesh
from yuragi.models.spinors import check_not_spinors
from yuragi.models.structure import Structure
from yuragi.models.symmetry import with_symmetric_markers
from yuragi.models.symmetry_search import WANNIER_NOISE
from yuragi.models.tight_binding import TightBinding, warn_of_units

_IDEALISED_CELL = 0.05  # Å; how far the cell of a structure that is given may lie from that of the run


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
    follows_wsvec = not zone_centred and _has_usable_wsvec(run, mesh)
    table = run.with_listed_images() if follows_wsvec else run.table

    model = _unplaced(run, table, structure, mesh)
    warn_of_units(model, name)
    if check_spinors:
        check_not_spinors(model, table.path, WANNIER_NOISE, vouched=".win" in run.files)
        run.warn_if_one_spin()
    model = _placed(model, run, structure, orbitals, idealise, may_recount=not zone_centred)
    model = _without_phases(model, name)

    models = WannierModels(model, model)
    if not _has_real_sites(model):
        return models if zone_centred else with_inferred_sites(model, mesh, name, follows_wsvec=follows_wsvec)
    if mesh:
        is_shared = len(table.values) > len(run.table.values)
        models = with_shared_images(model, mesh, run, follows_wsvec=follows_wsvec, is_shared=is_shared)
    cure = "Raise model.idealise, or give the ideal [structure]."
    inferred_geometry.warn_of_hidden_symmetry(models.symmetric, name, cure)
    return models


def read_unchanged(seedname: Path, *, zone_centred: bool = False) -> tuple[Array, Array, Array | None]:
    """The cells R, (cell, 3), the hoppings t(R), (cell, n, n), eV, and the lattice vectors, (3, 3), Å, if given.

    They are in the gauge of the files, which a coupling from EPW shares.

    zone_centred: keep the hoppings as `_hr.dat` lists them, as EPW does with `use_ws = .false.`.
    """
    run = WannierRun.read(seedname)
    table = run.table if zone_centred else run.with_listed_images()
    cells, hoppings = table.hermitian()
    return cells, hoppings, run.cell


def _has_usable_wsvec(run: WannierRun, mesh: WannierMesh | None) -> bool:
    if "_wsvec.dat" not in run.files:
        return False
    if mesh and not np.allclose(mesh.phases(np.eye(3)), 1):
        name = run.table.path.name
        warn(f"The mesh of {name} misses Γ, and `_wsvec.dat` lacks the phases that this needs. It was rebuilt.")
        return False
    return True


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
            lattice = sites.bare_lattice(cell)
    names = [projection.name for projection in run.setup.projections]
    if len(names) != table.size:
        names = sites.numbered_names(table.size)
    return TightBinding(lattice, sites.unplaced_orbitals(names), cells, hoppings)


def _placed(
    model: TightBinding,
    run: WannierRun,
    structure: Structure | None,
    orbitals: Sequence[str] | None,
    idealise: bool | float | None,
    *,
    may_recount: bool,
) -> TightBinding:
    """The model with its functions named and on their sites, as far as the centres, projections or names tell.

    may_recount: a function may be counted in another cell than its site's, if its hoppings put it there.
    """
    name = run.table.path.name
    if model.structure.is_placeholder:
        warn(
            f"{name} comes with no lattice. Its symmetry is inferred from the hoppings; lengths, angles and the names "
            "of k-points are nominal. Put the run's `.win` or `.wout` beside it."
        )
        geometry = Geometry(centres=None, atoms=structure, may_be_images=True)
    else:
        geometry = run.geometry(model.structure.cell)
        atoms = structure
        if atoms is None and geometry.atoms:
            atoms = idealised(geometry.atoms, idealise, "model")
        geometry = geometry._replace(atoms=atoms)
        model = _on_sites(model, geometry, run)

    model = _named(model, geometry.atoms, orbitals)
    if not _has_real_sites(model):
        return model
    model = replace(model, structure=_with_ideal_sites(model.structure, geometry.atoms, idealise, name))
    cells_are_in_doubt = geometry.may_be_images or geometry.centres is None
    if may_recount and cells_are_in_doubt:
        offsets = strays(model, model.structure.positions[model.sites])
        model = inferred_geometry.recounted(model, offsets, name)
    return model


def _on_sites(model: TightBinding, geometry: Geometry, run: WannierRun) -> TightBinding:
    """The model among its atoms, with each function at its centre, or else at its projection, or else unplaced."""
    to_fractional = np.linalg.inv(model.structure.cell)
    model = replace(model, structure=geometry.atoms or model.structure)
    if geometry.centres is not None:
        return sites.place_orbitals(model, geometry.centres @ to_fractional, geometry.atoms)
    projections = run.setup.projections
    if model.structure.is_placeholder or len(projections) != model.size:
        return model
    model = sites.place_orbitals(model, np.array([projection.centre for projection in projections]), geometry.atoms)
    if len(set(model.sites)) > 1:
        name = run.table.path.name
        warn(f"With no `_centres.xyz` or `.wout`, each function of {name} is put where its projection is.")
    return model


def _named(model: TightBinding, atoms: Structure | None, orbitals: Sequence[str] | None) -> TightBinding:
    """The model with the user's names, which also place the functions that no file has; or else with distinct ones."""
    is_unplaced = (model.sites < 0).all()
    if not orbitals:
        return sites.with_distinct_names(sites.on_only_site(model, atoms) if is_unplaced else model)
    if is_unplaced and atoms is None:
        model = replace(model, structure=replace(model.structure, is_placeholder=True))  # the labels make the sites
    with located("orbitals"):
        return sites.name_orbitals(model, orbitals)


def _has_real_sites(model: TightBinding) -> bool:
    """Whether every function is on a site whose position means something."""
    return not model.structure.is_placeholder and bool((model.sites >= 0).all())


def _with_ideal_sites(
    placed: Structure, atoms: Structure | None, idealise: bool | float | None, name: str
) -> Structure:
    """The structure with the sites that Wannier centres made moved to symmetric places. Atoms are there already."""
    if atoms is None:
        tolerance = CENTRE_NOISE if idealise is True or idealise is None else idealise
        return idealised(placed, tolerance, "model")
    if idealise is False:
        return placed
    with located(name):
        return with_symmetric_markers(placed)


def _without_phases(model: TightBinding, name: str) -> TightBinding:
    real_model = sites.with_real_orbitals(model, WANNIER_NOISE)
    if real_model is not model:
        warn(f"The functions of {name} carry arbitrary phases. They were removed, so the hoppings are real.")
    return real_model


def write_wannier90(model: TightBinding, seedname: str | PathLike[str]) -> list[Path]:
    """Write `_hr.dat` and, if the lattice is known, the `.win` and `_centres.xyz` that place its functions.

    seedname: the path of the files without their endings. The paths that were written come back.
    """
    stem = str(seedname).removesuffix("_hr.dat")
    for ending in ("_wsvec.dat", "_tb.dat"):
        if any(Path(stem + ending + packed).exists() for packed in PACKED):
            raise InputError(f"{stem}{ending} would be read together with the new files. Choose another seedname.")
    paths = []
    for ending, text in wannier90_texts(model).items():
        paths.append(Path(stem + ending))
        write_text(paths[-1], text)
    return paths


def wannier90_texts(model: TightBinding) -> dict[str, str]:
    """The texts of the files of `write_wannier90`, by their endings."""
    files = {"_hr.dat": hr_lines(model)}
    if not model.structure.is_placeholder:
        files[".win"] = win_lines(model)
    if _has_real_sites(model):
        files["_centres.xyz"] = centres_lines(model)
    return {ending: "\n".join(lines) + "\n" for ending, lines in files.items()}
