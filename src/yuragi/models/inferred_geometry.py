"""A lattice and sites for a model whose files give none, and a check of those that a file does give."""

from dataclasses import replace

import numpy as np

from yuragi._types import Array
from yuragi.errors import note, warn
from yuragi.models.band_symmetry import LOOSE, count_hidden_rotations, nominal_cell
from yuragi.models.hopping_pattern import Pattern, likely_patterns
from yuragi.models.images import WannierMesh, largest_change, shared_among_images
from yuragi.models.structure import MARKER, Structure
from yuragi.models.tight_binding import TightBinding

_FOLDED = 0.1  # of the dispersion; a missing `_wsvec.dat` takes this much of the bands' symmetry
_CLEAR = 2e-3  # of the dispersion; bands that differ by less are symmetric
_NOMINAL_TIE = 1e-4  # in units of the shortest lattice vector
_LOW_SYMMETRY = 16  # a crystal with fewer rotations, the inversion added, may be a distorted form of another


def placeholder_structure(cells: Array, hoppings: Array, *, is_folded: bool = False) -> Structure:
    """A lattice for hoppings that came without one, with every rotation that their bands nearly have.

    is_folded: they come from a mesh, and may be on the wrong images.
    """
    cell = nominal_cell(cells, hoppings, _FOLDED if is_folded else LOOSE)
    return Structure(cell, np.zeros((1, 3)), ("A",), is_placeholder=True)


def with_inferred_sites(
    model: TightBinding, mesh: WannierMesh | None, source: str
) -> tuple[TightBinding, TightBinding]:
    """The model with each site's orbitals counted in one cell; and the same with its hoppings on symmetric images.

    mesh: the one on which the model was made, if that is known. Without it the two models are one.
    source: the file to name.
    """
    pattern = likely_patterns(model, recount=True)[0]
    if pattern.model is not model:
        _warn_of_recount(source)
    model, positions = pattern.model, pattern.symmetric_positions
    if model.structure.is_placeholder and (model.sites >= 0).all():
        by_site = np.zeros_like(model.structure.positions)
        by_site[model.sites] = positions[pattern.sites]
        model = replace(model, structure=replace(model.structure, positions=by_site))
        if len(by_site) > 1:
            places = (f"{label} at {_rounded(x)}" for label, x in zip(model.structure.labels, by_site, strict=True))
            note("sites", f"The hoppings of {source} put {', '.join(places)}.")
    if mesh is None or _misfit(pattern) < 1e-4:
        return model, model
    shared = shared_among_images(model, mesh, positions[pattern.sites], _NOMINAL_TIE)
    after = Pattern(shared, pattern.sites)
    if len(after.maps) < len(pattern.maps) or _misfit(after) > _misfit(pattern) / 2:
        return model, model
    note(
        "images",
        f"The hoppings of {source} were shared among their images, from the {mesh} mesh and the inferred sites. That "
        f"moves up to {1e3 * largest_change(model, shared):.3g} meV of a hopping, and no band on that mesh. `bands` "
        "shows the files without this.",
    )
    return model, shared


def _misfit(pattern: Pattern) -> float:
    return max(maps[0].misfit for maps in pattern.maps)


def _rounded(position: Array) -> str:
    return f"({', '.join(f'{x:g}' for x in position.round(3) + 0.0)})"


def recounted(model: TightBinding, offsets: Array, source: str) -> TightBinding:
    """The model with each orbital counted in the cell where its hoppings put it, `offsets` (n_orb, 3) away."""
    if not offsets.any():
        return model
    _warn_of_recount(source)
    return model.relabelled(offsets)


def _warn_of_recount(source: str) -> None:
    warn(
        f"The hoppings of {source} put some functions in another cell than their site. They were counted in that "
        "cell, which keeps the bands, and decides which functions interact on one site. The run's `.wout` would tell."
    )


def warn_of_hidden_symmetry(model: TightBinding, source: str, cure: str) -> None:
    """Warn if the bands have rotations that the structure lacks, and that no solver would therefore use."""
    structure = model.structure
    rotations = structure.space_group.rotations
    rotations = np.unique(np.concatenate([rotations, -rotations]), axis=0)
    has_atoms = any(element not in (None, MARKER) for element in structure.elements)
    if (has_atoms and len(rotations) >= _LOW_SYMMETRY) or model.dimension < 2:
        return

    if count := count_hidden_rotations(model, rotations, _CLEAR):
        warn(
            f"The bands of {source} have {count} rotations that its structure ({structure.space_group.symbol}) "
            f"lacks. They are not used, so degenerate gaps may be split, and labels differ. {cure}"
        )
