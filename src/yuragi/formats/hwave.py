"""The Wannier90-like input files of H-wave."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from yuragi._types import PathName
from yuragi.errors import InputError, located, warn
from yuragi.formats.hopping_files import read_hr
from yuragi.formats.text import Lines
from yuragi.models import sites
from yuragi.models.interaction import Interaction, Shell
from yuragi.models.structure import Structure
from yuragi.models.symmetry_search import EXACT
from yuragi.models.tight_binding import Orbital, TightBinding


def read_hwave(
    transfer: PathName,
    geometry: PathName | None = None,
    *,
    orbitals: Sequence[str] | None = None,
    structure: Structure | None = None,
    electrons: float | None = None,
    check_spinors: bool = True,
) -> TightBinding:
    """The model of a Transfer file. Orbitals with one position in the Geometry file share a site."""
    table = read_hr(Path(transfer), sparse=True)
    table.require_hermitian()
    cells, hoppings = table.hermitian()
    unplaced = tuple(Orbital(None, f"w{a}") for a in range(1, table.size + 1))
    model = TightBinding(structure or sites.placeholder_structure(cells, hoppings), unplaced, cells, hoppings)
    if check_spinors:
        sites.refuse_spinors(model, transfer, 10 * EXACT)
    if geometry is not None:
        lines = Lines(Path(geometry))
        cell = lines.table(3, 3, "the lattice vectors")
        count = int(lines.integers(1, "the number of orbitals", least=1)[0])
        if count != table.size:
            spin = " Spin-orbit models, with two spin states to an orbital, are not supported." * (
                2 * count == table.size
            )
            raise InputError(
                f"{lines.where(-1)}: {count} orbitals, but {transfer} has {table.size}. They must agree.{spin}"
            )
        centres = lines.table(count, 3, "the fractional positions of the orbitals")
        if structure and np.abs(structure.cell - cell).max() > 0.01:
            raise InputError(f"the cell of [structure] is not that of {geometry}. Give the same, or leave it out.")
        with located(geometry):
            lattice = Structure(cell, np.zeros(3), ("A",))
        model = sites.place_orbitals(TightBinding(lattice, unplaced, cells, hoppings), centres, structure)
    elif structure is None:
        warn(f"{Path(transfer).name} comes with no geometry, so lengths, angles and the names of k-points are nominal.")
    with located("orbitals"):
        if orbitals:
            model = sites.name_orbitals(model, orbitals)
        elif geometry is None:
            model = sites.on_only_site(model, structure)
    return model.with_electrons(electrons)


def read_hwave_interaction(model: TightBinding, *paths: PathName) -> Interaction:
    """The density-density interaction of CoulombIntra and CoulombInter files: U on the diagonal, U' off it."""
    strengths = np.zeros((model.size, model.size))
    for path in paths:
        table = read_hr(Path(path), sparse=True)
        if table.size != model.size:
            raise InputError(f"{path}: {table.size} orbitals, but the model has {model.size}. They must agree.")
        a, b = table.indices[:, 3:].T
        apart = table.indices[:, :3].any(axis=1) | (model.sites[a] != model.sites[b]) | (model.sites[a] < 0)
        if (off_site := apart & (table.values != 0)).any():
            raise InputError(
                f"{path}:{table.lines[off_site][0]}: "
                "this is an off-site interaction, and FLEX here treats on-site ones "
                "only. Remove such lines; orbitals share a site if the geometry file gives them one position."
            )
        table.require_hermitian()
        cells, matrices = table.hermitian()
        strengths += matrices[len(cells) // 2].real
    shells = []
    for site in dict.fromkeys(model.sites[strengths.any(axis=1)]):
        members = np.flatnonzero((model.sites == site) & strengths.any(axis=1))
        a, b = np.indices((len(members),) * 2)
        u = np.zeros((len(members),) * 4)
        u[a, b, a, b] = strengths[np.ix_(members, members)]
        shells.append(Shell(tuple(members), u))
    if not shells:
        raise InputError(f"{paths[0]}: every interaction in it is zero. Give U in [interaction] instead.")
    return Interaction(tuple(shells))
