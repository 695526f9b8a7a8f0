"""On which of its images each hopping of a Wannier90 run is put, and what the user is told of that.

A run on a mesh knows a hopping only up to a lattice vector of the mesh's supercell. Every choice among these images
gives the same bands on the mesh, and other bands between its points. Wannier90 takes the shortest bonds between the
centres, whose noise may break a tie that symmetry demands. Here they are measured between the sites, which keeps it.
"""

from typing import NamedTuple

import numpy as np

from yuragi.errors import note, warn
from yuragi.formats.wannier_run import WannierRun
from yuragi.models import inferred_geometry
from yuragi.models.images import WannierMesh, largest_change, shared_among_images, spread_of_hoppings
from yuragi.models.tight_binding import TightBinding

CENTRE_NOISE = 0.05  # Å; how far from their ideal places Wannier centres may lie, where they alone make the sites

_WANNIER90_TIE = 1e-5  # Å; bonds that differ by less are equally short to Wannier90
_FAR_LONGER = 1.25  # the bonds of a `_wsvec.dat` over the shortest; more than a choice among near ties explains
_DOUBTFUL_BANDS = 0.05  # eV; a change between the points of the mesh that shows the mesh to be too coarse
_COMPARED_POINTS = 32  # random wave vectors, at which that change is sought
_ROUNDING = 2e-6  # eV; of `_hr.dat`


class WannierModels(NamedTuple):
    """Two models with the same orbitals and the same bands on the mesh of the run."""

    symmetric: TightBinding  # each hopping shared among its shortest images between the sites
    as_written: TightBinding  # as Wannier90 would interpolate it


def with_shared_images(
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


def with_inferred_sites(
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
