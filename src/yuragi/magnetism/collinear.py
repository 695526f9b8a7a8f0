"""Spin waves in one call, and how the collinear state that they start from is chosen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, warn
from yuragi.magnetism.anisotropy import dipolar_tensors, easiest_direction
from yuragi.magnetism.magnons import SpinWaves, zone_cost
from yuragi.magnetism.ordering import MeanField, listed, mean_field
from yuragi.magnetism.patterns import collinear_order, energy_per_spin
from yuragi.magnetism.wave_checks import check_state
from yuragi.models.spins import SpinModel, require_spin_model, unit_vector
from yuragi.models.supercell import Supercell
from yuragi.models.tight_binding import gather_cells
from yuragi.models.zone import Corner, as_corners, padded

Numbers = Sequence[float] | Array

_OFF_AXIS = 0.02  # of the largest component; moments with no more across their axis are collinear
_AT_REST = 1e-6  # of the strongest coupling; a smaller torque is that of the search for the easiest direction


def spin_waves(
    model: SpinModel,
    pattern: Numbers | None = None,
    supercell: Supercell | Sequence[int] | Array | None = None,
    direction: Numbers | None = None,
    *,
    dipolar: bool = False,
    moments: Array | None = None,
    path: Sequence[Corner] | None = None,
) -> SpinWaves:
    """The linear spin waves about a collinear state. One that is unstable is refused, and a doubtful one warned of.

    model: with the S of each spin, from `SpinModel.with_properties`; or else with its moment, which is taken as 2S.
    pattern: a sign for each spin of `supercell`; by default both are mean field's.
    supercell: or its three counts, or its matrix; by default the model's cell.
    direction: of the spins with a positive sign, Cartesian; by default the easiest.
    dipolar: add the dipolar energy of a rigid turn, for a spherical sample, as a single-ion term.
    moments: those of a structure's file, (sites,) or (sites, 3). If every spin has one, they are the default state.
    path: the corners of the dispersion's, each a label and a reduced wave vector; by default the standard ones.
    """
    require_spin_model(model)
    model = model.completed()
    model.lengths("spin-wave theory")
    path = as_corners(path)
    if pattern is None:
        if supercell is not None:
            warn("`supercell` goes with a `pattern`, and is not used without one.")
            supercell = None
        pattern, direction = state_of_moments(model, moments, direction)
    waves = collinear_state(model, pattern, supercell, direction, dipolar=dipolar, path=path)
    check_state(waves)
    return waves


def require_path(corners: Sequence[Corner] | None) -> None:
    """Refuse corners that make no path."""
    as_corners(corners)


def state_of_moments(
    model: SpinModel, moments: Array | None, direction: Numbers | None
) -> tuple[Array | None, Numbers | None]:
    """The pattern that a file's moments give, if every spin has one; and their axis, unless a direction is given.

    moments: of each site of the structure, (sites,) or (sites, 3).
    """
    if moments is None:
        return None, direction
    sites = len(model.structure.labels)
    if np.shape(moments) not in ((sites,), (sites, 3)):
        raise InputError(f"moments: give a number or a vector for each of the structure's {sites} sites.")
    moments = np.asarray(moments)[model.sites]
    if not moments.reshape(model.size, -1).any(axis=1).all():
        return None, direction
    if moments.ndim == 1:
        return moments, direction
    axis = unit_vector(moments[0])
    if np.abs(np.cross(moments, axis)).max() > _OFF_AXIS * np.abs(moments).max():
        raise InputError("the file's moments are not collinear, and spin waves need that.")
    return moments @ axis, axis if direction is None else direction


def collinear_state(
    model: SpinModel,
    pattern: Numbers | None,
    supercell: Supercell | Sequence[int] | Array | None,
    direction: Numbers | None,
    *,
    dipolar: bool,
    path: Sequence[Corner] | None,
) -> SpinWaves:
    """As `spin_waves`, but before any work over the zone, so that the state is at rest and no more is known of it."""
    if model.is_random or model.kind == "ising":
        raise InputError(f"spin waves do not treat {'random alloys' if model.is_random else 'Ising spins'}.")
    order = None
    if pattern is None:
        order = _isotropic_order(model)
        supercell, pattern = collinear_order(model, order)
    elif not isinstance(supercell, Supercell):
        supercell = Supercell(np.eye(3) if supercell is None else np.asarray(supercell))
    signs = _signs(model, supercell, pattern)

    magnetic = model.repeated(supercell)
    if dipolar:
        magnetic = _with_dipoles(magnetic, signs)
    axis = unit_vector(_easiest(magnetic, signs) if direction is None else direction)
    corners = [(label, padded(k)) for label, k in path] if path else None
    waves = SpinWaves(magnetic, supercell, signs, axis, order, direction is None, given=model, corners=corners)
    if waves.torque > _AT_REST * np.abs(model.matrices).max():
        raise InputError(
            f"the collinear state along {listed(waves.direction)} is not at rest: a torque of "
            f"{1e3 * waves.torque:.2g} meV would cant it, and canted states are not supported. Choose another "
            "`direction`, or leave out the tensors, D or field that cause it."
        )
    return waves


def _require_room(model: SpinModel, cells: int) -> None:
    """For a magnetic cell of so many of the model's, before it is made."""
    # The bonds of a large cell reach its six neighbours, or those of its layer or chain.
    reached = min(len(gather_cells(model.bonds.cells)[0]), 7)
    zone_cost(model.size * cells, reached).require()


def _isotropic_order(model: SpinModel) -> MeanField:
    _require_room(model, 1)
    if not model.exchange.any():
        raise InputError("there is no isotropic J to choose an order. Give its `pattern`.")
    return mean_field(model)


def _signs(model: SpinModel, supercell: Supercell, pattern: Numbers) -> Array:
    _require_room(model, supercell.size)
    size = model.size * supercell.size
    signs = np.sign(pattern).astype(int)
    if signs.shape != (size,) or not signs.all():
        raise InputError(f"the pattern needs 1 or −1 for each of the {size} spins of the cell.")
    return signs


def _easiest(model: SpinModel, signs: Array) -> Numbers:
    """The direction of least energy. Where all are equal in a field, only the one along it is at rest."""
    has_no_net_moment = not (signs @ model.zeeman).any()
    if any(model.field) and has_no_net_moment and not model.is_anisotropic:
        return model.field
    return easiest_direction(energy_per_spin(model, signs))


def _with_dipoles(model: SpinModel, signs: Array) -> SpinModel:
    if unknown := [spin.species for spin in model.spins if spin.moment is None]:
        raise InputError(f"the dipolar energy needs the moment of {unknown[0]}. Give it as `moment`.")
    moments = np.zeros(len(model.structure.labels))
    moments[model.sites] = signs * np.array([spin.moment for spin in model.spins])
    tensors = dipolar_tensors(model.structure, moments)
    spins = (spin._replace(anisotropy=spin.anisotropy.plus_quadratic(tensors[spin.site])) for spin in model.spins)
    return replace(model, spins=tuple(spins))
