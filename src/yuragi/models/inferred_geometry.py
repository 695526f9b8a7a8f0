"""A lattice and sites for a model whose files give none, and a check of those that a file does give.

The hoppings say roughly where their orbitals lie: `hopping_pattern` treats each bond as a spring. A model that was made
on a mesh adds a second unknown, since each hopping may be listed on any of its images in the mesh's supercell. Such a
model is called folded here. To unfold it, the positions and the shortest images between them are found in turns.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import note, warn
from yuragi.models.band_symmetry import LOOSE, count_hidden_rotations, nominal_cell
from yuragi.models.hopping_pattern import Pattern, likely_patterns
from yuragi.models.images import WannierMesh, largest_change, shared_among_images, spread_of_hoppings
from yuragi.models.structure import MARKER, Structure, reduced_basis
from yuragi.models.symmetry_search import WANNIER_NOISE, Search, search_patterns
from yuragi.models.tight_binding import TightBinding

_CLEAR = 2e-3  # of the dispersion; bands that differ by less are symmetric
_MOST_UNFOLDED = 40  # orbitals; with more, the search for their images would take minutes
_NOMINAL_TIE = 1e-4  # in units of the shortest lattice vector
_WIDE_TIES = (0.15, 0.4)  # likewise; they cover the error of positions that come from the hoppings
_LOW_SYMMETRY = 16  # a crystal with fewer rotations, the inversion added, may be a distorted form of another
_FAR_SHORTER = 0.9  # of the length of the bonds as listed; a gain like this is more than a choice among ties
_MOST_GROUPINGS = 4  # of the orbitals into sites, the likeliest first; each costs a search of its symmetry
_NUDGE = 0.02  # fractional; moves the orbitals off the tie that a mesh of two points sets up
_NUDGE_DIRECTION = (1, 0.7, 0.4)  # along no axis and no diagonal


class _Unfolding(NamedTuple):
    """Hoppings on their shortest images, and the positions between which they are shortest."""

    model: TightBinding
    positions: Array  # (orbital, 3), fractional

    @property
    def spread(self) -> float:
        """The root-mean-square length of the bonds, Å."""
        return spread_of_hoppings(self.model, self.positions)


def placeholder_structure(cells: Array, hoppings: Array, mesh: WannierMesh | None = None) -> Structure:
    """A lattice for hoppings that came without one, with every rotation that their bands nearly have.

    cells: the lattice vectors R, (cell, 3).
    hoppings: t(R), (cell, orbital, orbital), eV.
    mesh: the one on which they were made, if that is known.
    """
    return Structure(nominal_cell(cells, hoppings, mesh), np.zeros((1, 3)), ("A",), is_placeholder=True)


def with_inferred_sites(
    model: TightBinding, mesh: WannierMesh | None, source: str
) -> tuple[TightBinding, TightBinding]:
    """The model with each site's orbitals counted in one cell; and the same with its hoppings on symmetric images.

    mesh: the one on which the model was made, if that is known. Without it the two models are one.
    source: the file to name.
    """
    as_listed, best = _best_patterns(model, mesh, source)
    if best.offsets is not None:
        model = _in_cells_of_sites(model, best.offsets, source)
    if model.structure.is_placeholder and (model.sites >= 0).all():
        model = _with_positions_of(best, model, source)
    if best is as_listed:
        return model, model
    shared = replace(best.model, structure=model.structure)
    note(
        "images",
        f"The hoppings of {source} were shared among their images, from the {mesh} mesh and the inferred sites. That "
        f"moves up to {1e3 * largest_change(model, shared):.3g} meV of a hopping, and no band on that mesh. `bands` "
        "shows the files without this.",
    )
    return model, shared


def _best_patterns(model: TightBinding, mesh: WannierMesh | None, source: str) -> tuple[Pattern, Pattern]:
    """The best pattern of the hoppings as listed, and the best on any images: the same object, unless that gains."""
    patterns = likely_patterns(model, recount=True)
    may_be_folded = mesh is not None and model.size > 1
    if len(patterns) == 1 and not may_be_folded:
        return patterns[0], patterns[0]
    search = search_patterns(patterns, WANNIER_NOISE)
    as_listed = search.pattern or patterns[0]
    if mesh is None:
        return as_listed, as_listed
    search = _unfolded(model, mesh, search)
    best = search.pattern or as_listed
    _warn_if_folded(best.model, search, mesh, source)
    return as_listed, best


def _in_cells_of_sites(model: TightBinding, offsets: Array, source: str) -> TightBinding:
    """The model with each orbital counted `offsets`, (orbital, 3), away."""
    if (model.sites >= 0).all():
        return recounted(model, offsets, source)
    # With no sites there is no interaction, for which alone the cells matter. So a note is enough.
    note("sites", f"Some functions of {source} were counted in another cell, which keeps the bands.")
    return model.relabelled(offsets)


def _with_positions_of(pattern: Pattern, model: TightBinding, source: str) -> TightBinding:
    """The model with the sites of its placeholder moved to where the pattern has them."""
    structure = model.structure
    positions = np.zeros_like(structure.positions)  # (site, 3), fractional
    positions[model.sites] = pattern.symmetric_positions[pattern.sites]
    if len(positions) > 1:
        places = [f"{label} at {_rounded(x)}" for label, x in zip(structure.labels, positions, strict=True)]
        note("sites", f"The hoppings of {source} put {', '.join(places)}.")
    return replace(model, structure=replace(structure, positions=positions))


def _unfolded(model: TightBinding, mesh: WannierMesh, listed: Search) -> Search:
    """The symmetry of the hoppings on their shortest images, if they are more symmetric there, or far shorter.

    listed: the symmetry that they have as they are listed, which comes back otherwise.
    """
    most_rotations = len(np.unique(model.structure.space_group.rotations, axis=0))  # those of the structure
    if model.size > _MOST_UNFOLDED:
        return listed
    rough = _rough_unfolding(model, mesh)
    is_shorter = rough.spread < _FAR_SHORTER * spread_of_hoppings(model, rough.positions)
    if len(listed.group) == most_rotations and not is_shorter:
        return listed

    unfolded = _most_symmetric(model, mesh, rough, most_rotations)
    if len(unfolded.group) != len(listed.group):
        return max(unfolded, listed, key=lambda search: len(search.group))
    misses_by_less = unfolded.nearest_miss < listed.nearest_miss / 2 < np.inf  # it comes nearer to a larger group
    return unfolded if is_shorter or misses_by_less else listed


def _rough_unfolding(model: TightBinding, mesh: WannierMesh) -> _Unfolding:
    """The shortest bonds that can be found before any symmetry is known."""
    if (model.sites >= 0).all():
        _, sites = np.unique(model.sites, return_inverse=True)  # numbered with no gaps
    else:
        sites = np.arange(model.size)
    folded = Pattern(model, sites)
    # The springs mislead where a strong bond is listed on the wrong side, so there is a second start.
    trials = [_settled(folded, mesh, start) for start in (folded.positions, folded.stacked_positions())]
    return min(trials, key=lambda trial: round(trial.spread, 3))  # rounded, so that the first wins a tie


def _most_symmetric(model: TightBinding, mesh: WannierMesh, rough: _Unfolding, most_rotations: int) -> Search:
    """The largest group that the hoppings have on images near the rough ones. The search ends at `most_rotations`."""
    best = search_patterns(_shared_patterns(rough.model, mesh), WANNIER_NOISE)
    # A broken tie pulls the sites towards the image that it chose, and so stays broken. Wider ties undo that.
    cell = model.structure.cell
    shortest_vector = np.linalg.norm(reduced_basis(cell) @ cell, axis=1).min()
    for tie in _WIDE_TIES:
        if len(best.group) == most_rotations:
            break
        blurred = shared_among_images(model, mesh, rough.positions, tie * shortest_vector)
        promising = [pattern for pattern in _shared_patterns(blurred, mesh) if len(pattern.maps) > len(best.group)]
        if promising:
            best = max(best, search_patterns(promising, WANNIER_NOISE), key=lambda search: len(search.group))
    return best


def _shared_patterns(rough: TightBinding, mesh: WannierMesh) -> list[Pattern]:
    """The likely groupings into sites, each with its hoppings shared between those sites; the most symmetric first."""
    patterns = []
    for pattern in likely_patterns(rough, recount=True)[:_MOST_GROUPINGS]:
        for _ in range(2):  # the sharing moves the sites, so it is done once more
            positions = pattern.symmetric_positions[pattern.sites]  # (orbital, 3)
            shared = shared_among_images(pattern.model, mesh, positions, _NOMINAL_TIE)
            pattern = Pattern(shared, pattern.sites, pattern.offsets)
        patterns.append(pattern)
    return sorted(patterns, key=lambda pattern: -len(pattern.maps))


def _settled(folded: Pattern, mesh: WannierMesh, start: Array) -> _Unfolding:
    """The images and the positions, each of which decides the other, in turns from fractional `start`, (site, 3)."""
    positions = start + np.outer(np.linspace(0, _NUDGE, len(start)), _NUDGE_DIRECTION)
    for _ in range(3):
        shared = shared_among_images(folded.model, mesh, positions[folded.sites], _NOMINAL_TIE)
        positions = Pattern(shared, folded.sites).positions
    return _Unfolding(shared, positions[folded.sites])


def _warn_if_folded(model: TightBinding, search: Search, mesh: WannierMesh, source: str) -> None:
    """Warn of rotations that the bands have on the mesh alone, which is more than `find_symmetry` can see."""
    rotations = np.array([operation.rotation for operation in search.group])
    hidden_on_mesh = count_hidden_rotations(model, rotations, LOOSE, mesh)
    hidden_everywhere = count_hidden_rotations(model, rotations, LOOSE)
    if hidden_on_mesh > hidden_everywhere:
        warn(
            f"On their {mesh} mesh the bands of {source} have more symmetry than could be restored between its points. "
            "Put the run's `.wout`, or its `.win` and `_centres.xyz`, beside it."
        )


def _rounded(position: Array) -> str:
    """Like "(0.333, 0.667, 0)"."""
    coordinates = position.round(3) + 0.0  # adding zero turns −0 into 0
    return f"({', '.join(f'{x:g}' for x in coordinates)})"


def recounted(model: TightBinding, offsets: Array, source: str) -> TightBinding:
    """The model with each orbital counted in the cell where its hoppings put it, `offsets` (orbital, 3) away."""
    if not offsets.any():
        return model
    warn(
        f"The hoppings of {source} put some functions in another cell than their site. They were counted in that "
        "cell, which keeps the bands, and decides which functions interact on one site. The run's `.wout` would tell."
    )
    return model.relabelled(offsets)


def warn_of_hidden_symmetry(model: TightBinding, source: str, cure: str) -> None:
    """Warn if the bands have rotations that the structure lacks, and that no solver would therefore use.

    source: the file to name.
    cure: the sentence that ends the warning.
    """
    structure = model.structure
    rotations = structure.space_group.rotations
    rotations = np.unique(np.concatenate([rotations, -rotations]), axis=0)  # time reversal takes k to −k anyway
    has_atoms = any(element not in (None, MARKER) for element in structure.elements)
    if (has_atoms and len(rotations) >= _LOW_SYMMETRY) or model.dimension < 2:
        return

    if count := count_hidden_rotations(model, rotations, _CLEAR):
        warn(
            f"The bands of {source} have {count} rotations that its structure ({structure.space_group.symbol}) "
            f"lacks. They are not used, so degenerate gaps may be split, and labels differ. {cure}"
        )
