"""Anisotropy constants from energies against direction, and the dipolar energy of a collinear order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from yuragi._types import Array
from yuragi.errors import InputError, note, suggest, warn
from yuragi.magnetism.fit_checks import check_fit
from yuragi.models.arguments import as_array, as_names, require_above_zero
from yuragi.models.bonds import bonds_within
from yuragi.models.site_names import by_breadth
from yuragi.models.spins import SingleIon, unit_vector
from yuragi.models.structure import NEIGHBOURS, Structure
from yuragi.models.supercell import as_supercell
from yuragi.numerics.ewald import ewald_dipoles
from yuragi.numerics.least_squares import LinearFit, fit_linear, require_rank
from yuragi.numerics.limits import Cost
from yuragi.units import DIPOLAR

TERMS = {
    "K": "K sin²θ",
    "K4": "K4 sin⁴θ",
    "K1": "K1 (x²y² + y²z² + z²x²)",
    "K2": "K2 x²y²z²",
}
SPHERICAL = (1 / 3, 1 / 3, 1 / 3)  # the demagnetising factors of a sphere

_FLAT = 1e-13  # energies whose range is below this share of their size differ by rounding
_AS_LOW = 1e-9  # of the range; directions whose energies differ by less are equally easy
_HARDER = 0.02  # of the range; a direction that lies this far above the easiest is another one
_COLLINEAR = 0.02  # of the largest moment, which the others may have across its axis
_COMPENSATED = 1e-3  # of the sum of the moments' sizes; a smaller net moment is none
_CLOSEST_MOMENTS = 1.2  # Å; a shorter distance shows that the lengths are not the true ones


def _fibonacci_sphere(count: int) -> Array:
    """Unit vectors that are spread evenly, (count, 3)."""
    turns = np.arange(count) + 0.5
    z = 1 - 2 * turns / count
    angles = np.pi * (1 + 5**0.5) * turns
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z])


def _low_index_directions() -> Array:
    """Those like [001], [110] and [111], (26, 3): the simplest first, and of those the positive ones, led by z."""

    def complexity(step: list[int]) -> tuple[int, bool, bool]:
        return sum(map(abs, step)), min(step) < 0, step[::-1] < [1, 0, 0]

    return np.array([unit_vector(step) for step in sorted(NEIGHBOURS[1:].tolist(), key=complexity)])


_SPHERE = _fibonacci_sphere(120)
_LOW_INDEX = _low_index_directions()


def direction_at(theta: Array | float, phi: Array | float) -> Array:
    """Unit vectors, (..., 3), at these angles from z and from x, in degrees."""
    polar, azimuth = np.broadcast_arrays(np.radians(theta), np.radians(phi))
    return np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], axis=-1)


class AnisotropyFit(NamedTuple):
    """The `constants` that fit energies against direction, for the cell whose energies were given."""

    terms: tuple[str, ...]
    fit: LinearFit  # eV
    anisotropy: SingleIon  # the sum of the terms

    @property
    def constants(self) -> dict[str, float]:
        """In eV, by term."""
        return dict(zip(self.terms, self.fit.values.tolist(), strict=True))

    @property
    def errors(self) -> dict[str, float] | None:
        """One standard deviation in eV, by term; None if nothing tells the noise."""
        return None if self.fit.errors is None else dict(zip(self.terms, self.fit.errors.tolist(), strict=True))

    @property
    def easy_direction(self) -> Array:
        """A Cartesian unit vector of lowest energy."""
        return easy_direction(self.anisotropy)

    @property
    def easy(self) -> str:
        """Whether that direction is an "axis", one of a "plane" or a "cone", or as good as "everywhere" else."""
        return name_easy_directions(self.anisotropy)


def single_ion(constants: dict[str, float], axis: Sequence[float] | Array = (0, 0, 1)) -> SingleIon:
    """The sum of some of the TERMS, up to a constant; θ is measured from `axis`."""
    uniaxial = SingleIon().plus_uniaxial(constants.get("K", 0.0), axis, constants.get("K4", 0.0))
    return uniaxial.plus_cubic(constants.get("K1", 0.0), constants.get("K2", 0.0))


def fit_anisotropy(
    directions: Array,
    energies: Array,
    terms: Sequence[str],
    axis: Sequence[float] | Array = (0, 0, 1),
    *,
    energy_error: float | None = None,
) -> AnisotropyFit:
    """The constants of some TERMS in eV, with their errors. A fit that is untested, poor or loose is warned of.

    directions: Cartesian, (n, 3), of any length.
    energies, energy_error: in eV, (n,), and the noise of one.
    terms: among "K", "K4", "K1" and "K2".
    axis: from which θ is measured.
    """
    terms = tuple(dict.fromkeys(as_names(terms)))
    design = design_of(directions, terms, axis)
    energies = as_array("energies", energies, (len(design),), "one for each direction, in eV")
    if energy_error:
        require_above_zero("energy_error", energy_error, "eV")
    offsets = np.ones((len(design), 1))
    fit = fit_linear(design, offsets, energies, energy_error)
    check_fit(fit, design, offsets, terms, energy_error, data="energies", cure="the `axis` and the `terms`")
    constants = dict(zip(terms, fit.values.tolist(), strict=True))
    if fit.errors is not None and (np.abs(fit.values) >= 2 * fit.errors).any():
        _warn_of_undecided_direction(constants, fit.errors, axis)
    return AnisotropyFit(terms, fit, single_ion(constants, axis))


def design_of(directions: Array, terms: Sequence[str], axis: Sequence[float] | Array) -> Array:
    """∂E/∂K, (direction, term). Directions that do not fix every term are refused, whatever their energies."""
    directions = as_array("directions", directions, (None, 3), "a list of Cartesian vectors")
    terms = tuple(dict.fromkeys(as_names(terms)))
    for term in terms:
        if term not in TERMS:
            raise InputError(f"terms: there is no `{term}`. {suggest(term, TERMS)}")
    unit_vectors = np.array([unit_vector(direction) for direction in directions])
    design = np.column_stack([single_ion({term: 1.0}, axis).energy(unit_vectors) for term in terms])
    require_rank(design, np.ones((len(design), 1)), terms, "Add other directions, or fit fewer terms.")
    return design


def _warn_of_undecided_direction(constants: dict[str, float], errors: Array, axis: Sequence[float] | Array) -> None:
    """Moves each constant by twice its error, and asks whether the easy direction is still as good as any."""
    easy = easy_direction(single_ion(constants, axis))
    for (term, value), error in zip(constants.items(), errors, strict=True):
        if error <= 1e-6 * abs(value):  # an exact fit
            continue
        for moved in value - 2 * error, value + 2 * error:
            other = single_ion(constants | {term: moved}, axis)
            rival = easy_direction(other)
            if other.energy(easy) - other.energy(rival) > _HARDER * np.ptp(other.energy(_SPHERE)):
                warn(
                    f"The errors leave the easy direction open: with {term} = {1e3 * moved:.3g} meV, two errors away, "
                    f"it is {(rival.round(3) + 0.0).tolist()}."
                )
                return


def easy_direction(anisotropy: SingleIon) -> Array:
    """A unit vector of lowest energy."""
    return easiest_direction(lambda e: float(anisotropy.energy(e)))


def name_easy_directions(anisotropy: SingleIon) -> str:
    """Whether the lowest energy lies on an "axis" or a few, in a "plane", on a "cone", or "everywhere".

    Energies are held against the anisotropy's own range, so the weakest axis is an axis.
    """
    energies = anisotropy.energy(_SPHERE)
    if np.ptp(energies) <= _FLAT * np.abs(energies).max():
        return "everywhere"
    easy = easy_direction(anisotropy)
    # A plane or a cone needs an axis of rotation, which is one of the quadratic or the quartic term.
    for axis in [*np.linalg.eigh(anisotropy.matrix).eigenvectors.T, unit_vector(anisotropy.quartic[1:])]:
        turned = Rotation.from_rotvec(np.outer([0.3, 0.7, 1.9], axis)).apply(easy)  # by angles of no symmetry
        is_free = np.abs(anisotropy.energy(turned) - anisotropy.energy(easy)).max() < _AS_LOW * np.ptp(energies)
        if is_free and abs(easy @ axis) < 1 - 1e-6:
            return "plane" if abs(easy @ axis) < 1e-4 else "cone"
    return "axis"


def easiest_direction(energy: Callable[[Array], float]) -> Array:
    """The unit vector of lowest energy; one of low index if that is as good."""
    # The points of symmetry are stationary, so the search starts beside them.
    trials = np.vstack([_SPHERE, _LOW_INDEX + 1e-2 * _SPHERE[17]])
    trials /= np.linalg.norm(trials, axis=1, keepdims=True)
    values = np.array([energy(trial) for trial in trials])
    span = np.ptp(values)
    if span <= _FLAT * np.abs(values).max():
        return _LOW_INDEX[0].copy()
    search = minimize(
        lambda vector: (energy(unit_vector(vector)) - values.min()) / span,
        trials[values.argmin()],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-15},
    )
    lowest = unit_vector(search.x)
    as_low = energy(lowest) + _AS_LOW * span
    return next((direction.copy() for direction in _LOW_INDEX if energy(direction) < as_low), lowest)


def dipolar_cost(moments: int) -> Cost:
    what = f"dipolar: the Ewald sum of {moments} moments"
    return Cost(what, "Use the smallest cell that holds the order.", 5e3 * moments**1.5, 1e-5 * moments**2)


def dipolar_tensors(structure: Structure, moments: Array, demagnetising: Sequence[float] = SPHERICAL) -> Array:
    """A_i in eV, (n_sites, 3, 3), such that moments μ_i e have the dipolar energy Σ_i e·A_i e per cell.

    moments: signed, in μ_B, (n_sites,).
    demagnetising: the sample's factors along x, y and z. They act on the sum of the moments alone.
    """
    sites = np.flatnonzero(moments)
    dipolar_cost(len(sites)).require()
    if abs(moments.sum()) > _COMPENSATED * np.abs(moments).sum():
        factors = ", ".join(f"{factor:.3g}" for factor in demagnetising)
        note("dipolar", f"with a net moment, the energy depends on the sample; its demagnetising factors are {factors}")
    if len(bonds_within(structure, sites.tolist(), sites.tolist(), _CLOSEST_MOMENTS).ends):
        raise InputError(
            f"two moments are less than {_CLOSEST_MOMENTS} Å apart. The dipolar energy needs the true lengths, in Å."
        )
    # A_i = (μ₀/4π) (μ_i/2) [Σ_j μ_j (1 − 3 r̂r̂)/r³ + 4π N Σ_j μ_j / V]
    sums = ewald_dipoles(structure.cell, structure.positions[sites], moments[sites])
    sums += 4 * np.pi / abs(np.linalg.det(structure.cell)) * moments.sum() * np.diag(demagnetising)
    tensors = np.zeros((len(moments), 3, 3))
    tensors[sites] = DIPOLAR / 2 * moments[sites, None, None] * sums
    return tensors


Moments = Mapping[str, float] | Array | Sequence[float] | Sequence[Sequence[float]]


class DipolarAnisotropy(NamedTuple):
    """The dipolar energy per moment of a collinear order, as all its moments turn together."""

    energies: Array  # eV, (3,), along the principal axes, ascending
    axes: Array  # (3, 3), Cartesian unit vectors as rows
    anisotropy: SingleIon  # the same for any direction

    @property
    def K(self) -> float:
        """The hardest direction less the easiest, in eV."""
        return float(self.energies[-1] - self.energies[0])


def dipolar_anisotropy(
    structure: Structure,
    moments: Moments,
    *,
    supercell: Array | Sequence[int] | Sequence[Sequence[int]] | None = None,
    demagnetising: Sequence[float] = SPHERICAL,
) -> DipolarAnisotropy:
    """The dipolar energy per moment of a collinear order, along its principal axes.

    moments: in μB; a signed number or a vector for each site, or signed numbers by element or label.
    supercell: three counts or three rows. The moments are then those of its sites.
    demagnetising: the sample's factors along x, y and z; (0, 0, 1) is a film.
    """
    return CollinearSample.of(structure, moments, supercell, demagnetising).dipolar_anisotropy()


@dataclass(frozen=True, eq=False)
class CollinearSample:
    """The arguments of `dipolar_anisotropy`, checked."""

    structure: Structure  # the magnetic cell
    moments: Array  # (site,), signed, μB
    demagnetising: tuple[float, ...]

    @classmethod
    def of(
        cls,
        structure: Structure,
        moments: Moments | None,
        supercell: Array | Sequence[int] | Sequence[Sequence[int]] | None,
        demagnetising: Sequence[float],
    ) -> "CollinearSample":
        if supercell is not None:
            structure = as_supercell(supercell).repeat(structure)
        on_sites = _on_sites(moments, structure)
        if len(demagnetising) != 3 or abs(sum(demagnetising) - 1) > 1e-2:  # 0.333 stands for a third
            raise InputError("the demagnetising factors must add up to 1, like [0, 0, 1] for a film.")
        return cls(structure, on_sites if on_sites.ndim == 1 else _along_their_axis(on_sites), tuple(demagnetising))

    @property
    def count(self) -> int:
        """Of the moments in the cell."""
        return int(np.count_nonzero(self.moments))

    def dipolar_anisotropy(self) -> DipolarAnisotropy:
        tensors = dipolar_tensors(self.structure, self.moments, self.demagnetising)
        per_moment = SingleIon().plus_quadratic(tensors.sum(axis=0) / self.count)
        in_meV, columns = np.linalg.eigh(1e3 * per_moment.matrix)  # in an easy plane, rounding chooses the axes
        largest_components = columns[np.abs(columns).argmax(axis=0), range(3)]
        return DipolarAnisotropy(in_meV / 1e3, (columns * np.sign(largest_components)).T, per_moment)


def _on_sites(moments: Moments | None, structure: Structure) -> Array:
    """(site,) or (site, 3)."""
    on_sites = np.zeros(len(structure.labels))
    if isinstance(moments, Mapping):
        for sites, moment in by_breadth(structure, moments):
            on_sites[sites] = moment
    elif moments is not None:
        on_sites = np.array(moments, float)
    if len(on_sites) != len(structure.labels) or not on_sites.any():
        raise InputError(f"give `moments` in μB, with their signs, for each of the {len(structure.labels)} sites.")
    return on_sites


def _along_their_axis(vectors: Array) -> Array:
    """Signed sizes, (site,), of collinear vectors, (site, 3)."""
    axis = unit_vector(vectors[np.linalg.norm(vectors, axis=1).argmax()])
    if np.abs(np.cross(vectors, axis)).max() > _COLLINEAR * np.abs(vectors).max():
        raise InputError("the moments are not collinear, and only collinear orders are supported.")
    return vectors @ axis
