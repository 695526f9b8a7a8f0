"""Tight-binding models from and to the files of one Wannier90 run, which `wannier_run` lists and reads.

A model is made in three stages:

1. The hoppings are put on their lattice, or on a placeholder if no file gives one.
2. Each function is named and put on a site. This stage and the first are in `wannier_sites`.
3. Each hopping is shared among its shortest images between those sites.

A run on a mesh knows a hopping only up to a lattice vector of the mesh's supercell. Every choice among these images
gives the same bands on the mesh, and other bands between its points. Wannier90 takes the shortest bonds between the
centres, whose noise may break a tie that symmetry demands. Here they are measured between the sites, which keeps it.
"""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, note, warn
from yuragi.files import write_text
from yuragi.formats.wannier_run import PACKED, WannierRun
from yuragi.formats.wannier_sites import CENTRE_NOISE, has_real_sites, placed_model, unplaced_model
from yuragi.formats.wannier_writer import centres_lines, hr_lines, win_lines
from yuragi.models import inferred_geometry, sites
from yuragi.models.images import WannierMesh, largest_change, shared_among_images, spread_of_hoppings
from yuragi.models.spinors import check_not_spinors
from yuragi.models.structure import Structure
from yuragi.models.symmetry_search import WANNIER_NOISE
from yuragi.models.tight_binding import TightBinding, warn_of_units

_WANNIER90_TIE = 1e-5  # Å; bonds that differ by less are equally short to Wannier90
_FAR_LONGER = 1.25  # the bonds of a `_wsvec.dat` over the shortest; more than a choice among near ties explains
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
    follows_wsvec = not zone_centred and _has_usable_wsvec(run, mesh)
    table = run.with_listed_images() if follows_wsvec else run.table

    model = unplaced_model(run, table, structure, mesh)
    warn_of_units(model, name)
    if check_spinors:
        check_not_spinors(model, table.path, WANNIER_NOISE, vouched=".win" in run.files)
        run.warn_if_one_spin()
    model = placed_model(model, run, structure, orbitals, idealise, may_recount=not zone_centred)
    model = _without_phases(model, name)

    models = WannierModels(model, model)
    if not has_real_sites(model):
        return models if zone_centred else _with_inferred_sites(model, mesh, name, follows_wsvec=follows_wsvec)
    if mesh:
        is_shared = len(table.values) > len(run.table.values)
        models = _with_shared_images(model, mesh, run, follows_wsvec=follows_wsvec, is_shared=is_shared)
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


def _without_phases(model: TightBinding, name: str) -> TightBinding:
    real_model = sites.with_real_orbitals(model, WANNIER_NOISE)
    if real_model is not model:
        warn(f"The functions of {name} carry arbitrary phases. They were removed, so the hoppings are real.")
    return real_model


def _with_shared_images(
    model: TightBinding, mesh: WannierMesh, run: WannierRun, *, follows_wsvec: bool, is_shared: bool
) -> WannierModels:
    """Both forms of a model whose functions are all on sites.

    follows_wsvec: the model's hoppings lie where a `_wsvec.dat` puts them.
    is_shared: that file has split at least one of them.
    """
    name = run.table.path.name
    positions = model.structure.positions[model.sites]  # (function, 3), fractional
    shared = shared_among_images(model, mesh, positions)
    change = largest_change(model, shared)
    if change < _ROUNDING:
        return WannierModels(model, model)
    if is_shared and spread_of_hoppings(model, positions) > _FAR_LONGER * spread_of_hoppings(shared, positions):
        warn(
            f"The `_wsvec.dat` of {name} puts hoppings on bonds that are far from the shortest between these sites. It "
            "was followed, but the centres may be those of other cells or of another run."
        )
        return WannierModels(model, model)

    what_moved = (
        f"The hoppings of {name} were shared among their shortest images, from the {mesh} mesh and the sites. That "
        f"moves up to {1e3 * change:.3g} meV of a hopping, and no band on that mesh."
    )
    if follows_wsvec or not run.setup.use_ws_distance:
        note("images", f"{what_moved} `bands` shows the files as Wannier90 would, without this.")
        models = WannierModels(symmetric=shared, as_written=model)
    else:
        note("images", f"There is no `_wsvec.dat`. {what_moved}")
        models = WannierModels(symmetric=shared, as_written=_between_centres(shared, mesh, run))
    _warn_if_images_matter(models, mesh, name)
    return models


def _between_centres(shared: TightBinding, mesh: WannierMesh, run: WannierRun) -> TightBinding:
    """Wannier90 measures bonds between centres, and so picks other images where those lie far from their sites."""
    cell = shared.structure.cell
    centres = None if run.cell is None else run.geometry(cell).centres
    if centres is None:
        return shared
    positions = shared.structure.positions[shared.sites]  # (function, 3), fractional
    off_site = centres @ np.linalg.inv(cell) - positions
    off_site -= np.rint(off_site)
    if np.linalg.norm(off_site @ cell, axis=1).max() < CENTRE_NOISE:
        return shared
    note("images", "The centres lie off their sites. `bands` takes the images between them, as Wannier90 would.")
    return shared_among_images(shared, mesh, positions + off_site, _WANNIER90_TIE)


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


def _with_inferred_sites(
    model: TightBinding, mesh: WannierMesh | None, name: str, *, follows_wsvec: bool
) -> WannierModels:
    """Both forms of a model whose functions the files do not place, from the Hamiltonian's file of this `name`.

    The hoppings then place them. That suffices for the symmetry, but not for the bands.
    """
    as_written, symmetric = inferred_geometry.with_inferred_sites(model, mesh, name)
    if mesh and not follows_wsvec and model.size > 1:
        warn(
            f"{name} has no `_wsvec.dat`, and no centres to rebuild it from. If its functions lie on several sites, "
            f"the bands between the points of its {mesh} mesh are less exact than Wannier90's."
        )
    return WannierModels(symmetric, as_written)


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
    if has_real_sites(model):
        files["_centres.xyz"] = centres_lines(model)
    return {ending: "\n".join(lines) + "\n" for ending, lines in files.items()}
