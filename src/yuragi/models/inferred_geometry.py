"""A lattice and sites for a model whose files give none, and a check of those that a file does give."""

from dataclasses import replace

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


def placeholder_structure(cells: Array, hoppings: Array, mesh: WannierMesh | None = None) -> Structure:
    """A lattice for hoppings that came without one, with every rotation that their bands nearly have."""
    return Structure(nominal_cell(cells, hoppings, mesh), np.zeros((1, 3)), ("A",), is_placeholder=True)


def with_inferred_sites(
    model: TightBinding, mesh: WannierMesh | None, source: str
) -> tuple[TightBinding, TightBinding]:
    """The model with each site's orbitals counted in one cell; and the same with its hoppings on symmetric images.

    mesh: the one on which the model was made, if that is known. Without it the two models are one.
    source: the file to name.
    """
    patterns = likely_patterns(model, recount=True)
    listed = pattern = patterns[0]
    if len(patterns) > 1 or (mesh and model.size > 1):
        search = search_patterns(patterns, WANNIER_NOISE)
        listed = pattern = search.pattern or listed
        if mesh:
            search = _unfolded(model, mesh, search)
            pattern = search.pattern or listed
            _warn_if_folded(pattern.model, search, mesh, source)
    if pattern.offsets is not None and (model.sites >= 0).all():
        model = recounted(model, pattern.offsets, source)
    elif pattern.offsets is not None:  # with no sites there is no interaction, for which alone the cells matter
        note("sites", f"Some functions of {source} were counted in another cell, which keeps the bands.")
        model = model.relabelled(pattern.offsets)
    if model.structure.is_placeholder and (model.sites >= 0).all():
        by_site = np.zeros_like(model.structure.positions)
        by_site[model.sites] = pattern.symmetric_positions[pattern.sites]
        model = replace(model, structure=replace(model.structure, positions=by_site))
        if len(by_site) > 1:
            places = (f"{label} at {_rounded(x)}" for label, x in zip(model.structure.labels, by_site, strict=True))
            note("sites", f"The hoppings of {source} put {', '.join(places)}.")
    if pattern is listed:
        return model, model
    shared = replace(pattern.model, structure=model.structure)
    note(
        "images",
        f"The hoppings of {source} were shared among their images, from the {mesh} mesh and the inferred sites. That "
        f"moves up to {1e3 * largest_change(model, shared):.3g} meV of a hopping, and no band on that mesh. `bands` "
        "shows the files without this.",
    )
    return model, shared


def _unfolded(model: TightBinding, mesh: WannierMesh, listed: Search) -> Search:
    """The symmetry of the hoppings on their shortest images, if they are more symmetric there, or far shorter."""
    rotations = len(np.unique(model.structure.space_group.rotations, axis=0))
    if model.size > _MOST_UNFOLDED:
        return listed
    sites = np.unique(model.sites, return_inverse=True)[1] if (model.sites >= 0).all() else np.arange(model.size)
    folded = Pattern(model, sites)
    # The springs mislead where a strong bond is listed on the wrong side, so there is a second start.
    trials = [_settled(folded, mesh, start) for start in (folded.positions, folded.stacked_positions())]
    rough, positions = min(trials, key=lambda trial: round(spread_of_hoppings(*trial), 3))
    is_shorter = spread_of_hoppings(rough, positions) < 0.9 * spread_of_hoppings(model, positions)
    if len(listed.group) == rotations and not is_shorter:
        return listed

    best = search_patterns(_shared_patterns(rough, mesh), WANNIER_NOISE)
    # A broken tie pulls the sites towards the image that it chose, and so stays broken. Wider ties undo that.
    cell = model.structure.cell
    shortest_vector = np.linalg.norm(reduced_basis(cell) @ cell, axis=1).min()
    for tie in _WIDE_TIES:
        if len(best.group) == rotations:
            break
        blurred = shared_among_images(model, mesh, positions, tie * shortest_vector)
        if promising := [each for each in _shared_patterns(blurred, mesh) if len(each.maps) > len(best.group)]:
            best = max(best, search_patterns(promising, WANNIER_NOISE), key=lambda search: len(search.group))
    if len(best.group) != len(listed.group):
        return max(best, listed, key=lambda search: len(search.group))
    return best if is_shorter or best.nearest_miss < listed.nearest_miss / 2 < np.inf else listed


def _shared_patterns(rough: TightBinding, mesh: WannierMesh) -> list[Pattern]:
    """The likely groupings into sites, each with its hoppings shared between those sites; the most symmetric first."""
    patterns = []
    for pattern in likely_patterns(rough, recount=True)[:4]:
        for _ in range(2):
            shared = shared_among_images(pattern.model, mesh, pattern.symmetric_positions[pattern.sites], _NOMINAL_TIE)
            pattern = Pattern(shared, pattern.sites, pattern.offsets)
        patterns.append(pattern)
    return sorted(patterns, key=lambda pattern: -len(pattern.maps))


def _settled(folded: Pattern, mesh: WannierMesh, start: Array) -> tuple[TightBinding, Array]:
    """The hoppings on their shortest images and the positions of the orbitals, each of which decides the other."""
    nudge = np.outer(np.linspace(0, 0.02, len(start)), [1, 0.7, 0.4])  # off the tie that a mesh of two points sets up
    positions = start + nudge
    for _ in range(3):
        shared = shared_among_images(folded.model, mesh, positions[folded.sites], _NOMINAL_TIE)
        positions = Pattern(shared, folded.sites).positions
    return shared, positions[folded.sites]


def _warn_if_folded(model: TightBinding, search: Search, mesh: WannierMesh, source: str) -> None:
    """Warn of rotations that the bands have on the mesh alone, which is more than `find_symmetry` can see."""
    rotations = np.array([operation.rotation for operation in search.group])
    if count_hidden_rotations(model, rotations, LOOSE, mesh) > count_hidden_rotations(model, rotations, LOOSE):
        warn(
            f"On their {mesh} mesh the bands of {source} have more symmetry than could be restored between its points. "
            "Put the run's `.wout`, or its `.win` and `_centres.xyz`, beside it."
        )


def _rounded(position: Array) -> str:
    return f"({', '.join(f'{x:g}' for x in position.round(3) + 0.0)})"


def recounted(model: TightBinding, offsets: Array, source: str) -> TightBinding:
    """The model with each orbital counted in the cell where its hoppings put it, `offsets` (n_orb, 3) away."""
    if not offsets.any():
        return model
    warn(
        f"The hoppings of {source} put some functions in another cell than their site. They were counted in that "
        "cell, which keeps the bands, and decides which functions interact on one site. The run's `.wout` would tell."
    )
    return model.relabelled(offsets)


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
