"""The lattice of a Wannier90 run's model, and the name and the site of each of its functions.

A function is placed by the first of these that is known: its centre, its projection, the user's name for it, or that
the cell has one atom only. What is still unplaced then is left to `inferred_geometry`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from yuragi.errors import InputError, located, warn
from yuragi.formats.hopping_files import Table
from yuragi.formats.wannier_run import Geometry, WannierRun
from yuragi.models import inferred_geometry, sites
from yuragi.models.hopping_pattern import strays
from yuragi.models.idealisation import idealised
from yuragi.models.images import WannierMesh
from yuragi.models.structure import Structure
from yuragi.models.symmetry import with_symmetric_markers
from yuragi.models.tight_binding import TightBinding

CENTRE_NOISE = 0.05  # Å; how far from their ideal places Wannier centres may lie, where they alone make the sites
_IDEALISED_CELL = 0.05  # Å; how far the cell of a structure that is given may lie from that of the run


def unplaced_model(
    run: WannierRun, table: Table, structure: Structure | None, mesh: WannierMesh | None
) -> TightBinding:
    """The hoppings on their lattice, with the names of the projections and no sites.

    table: the run's own, or that with its `_wsvec.dat` applied.
    structure: the user's, whose cell takes the place of the run's.
    """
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


def placed_model(
    model: TightBinding,
    run: WannierRun,
    structure: Structure | None,
    orbitals: Sequence[str] | None,
    idealise: bool | float | None,
    *,
    may_recount: bool,
) -> TightBinding:
    """The model with its functions named and on their sites, as far as the centres, projections or names tell.

    structure, orbitals, idealise: as for `read_wannier90`.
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
    if not has_real_sites(model):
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


def has_real_sites(model: TightBinding) -> bool:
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
