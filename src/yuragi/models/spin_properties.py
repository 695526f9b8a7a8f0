"""What couplings do not tell of their spins: S, moments, anisotropy, a field and dilution, given by name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, located, note, suggest, warn
from yuragi.models.single_spin import Spin
from yuragi.models.spin_sizes import warn_of_sizes
from yuragi.models.structure import Structure

if TYPE_CHECKING:
    from yuragi.models.spins import SpinModel

PerName = float | Mapping[str, float] | None  # one value for all spins, or values by species or label
Substitutions = Mapping[str, Mapping[str, float]]  # for a species or label, the share that each other species takes
SpinKind = Literal["heisenberg", "ising"]

USUAL_G = 2.0


class AnisotropyTerm(NamedTuple):
    """K sin²θ + K4 sin⁴θ + K1 (x²y² + y²z² + z²x²) + K2 x²y²z², in eV for unit spins. K > 0 makes `axis` easy."""

    K: float = 0.0
    axis: Sequence[float] | Array | None = None  # Cartesian; θ is measured from it
    K4: float = 0.0
    K1: float = 0.0
    K2: float = 0.0
    site: str | None = None  # a species or label; by default the term is on every spin

    def require_axis(self) -> None:
        if (self.K or self.K4) and self.axis is None:
            raise InputError("K needs an `axis`, a Cartesian vector like [0, 0, 1].")


def spins_named(structure: Structure, spins: Sequence[Spin], name: str) -> list[int]:
    """The numbers of the spins of this species, or else of the first on each site that this label stands for."""
    of_species = [i for i, spin in enumerate(spins) if spin.species == name]
    named = of_species or _labelled(structure, spins, name)
    if named:
        return named
    labels = [structure.labels[spin.site] for spin in spins]
    file_labels = [alias for alias, members in structure.aliases.items() if set(members) & set(labels)]
    names = [*(spin.species for spin in spins), *file_labels, *labels]
    raise InputError(f"there is no spin `{name}`. {suggest(name, names)}")


def _labelled(structure: Structure, spins: Sequence[Spin], label: str) -> list[int]:
    if label not in structure.aliases and label not in structure.labels:
        return []
    first_on_site = {spin.site: i for i, spin in reversed(list(enumerate(spins)))}
    return [first_on_site[site] for site in structure.sites_named(label) if site in first_on_site]


def require_positive(values: Any) -> None:
    """Of an S or a moment: one number, or a table of them by name."""
    for number in values.values() if isinstance(values, Mapping) else [values]:
        is_number = isinstance(number, int | float | np.integer | np.floating) and not isinstance(number, bool)
        if not is_number or not 0 < number < 1e6:
            raise InputError(f"{number!r} is not a positive number. Give one, or a table like {{ Ni = 1 }}.")


def values_by_spin(structure: Structure, spins: Sequence[Spin], values: PerName) -> list[float | None]:
    """The value that each spin is given, or None. An atom overrules a file's label, and that a species."""
    if not isinstance(values, Mapping):
        return [values] * len(spins)
    species = {spin.species for spin in spins}
    named = {name: spins_named(structure, spins, name) for name in values}
    by_spin: list[float | None] = [None] * len(spins)
    for name in sorted(values, key=lambda name: (name not in species, -len(named[name]))):
        for i in named[name]:
            by_spin[i] = values[name]
    return by_spin


def substituted(structure: Structure, spins: Sequence[Spin], substitute: Substitutions) -> list[Spin]:
    """The spins with their fractions lowered, followed by those that take their place."""
    hosts = list(spins)
    guests = []
    for name, shares in substitute.items():
        if min(shares.values(), default=0) < 0 or sum(shares.values()) > 1 + 1e-12 or name in shares:
            raise InputError(f"`{name}` needs fractions of other species, from 0 to 1 and at most 1 together.")
        for i in spins_named(structure, spins, name):
            host = hosts[i]
            guests += [Spin(host.site, guest, host.fraction * share) for guest, share in shares.items()]
            hosts[i] = host._replace(fraction=host.fraction * max(1 - sum(shares.values()), 0.0))
    return hosts + guests


def diluted(model: "SpinModel", substitute: Substitutions) -> "SpinModel":
    """The model with some of its spins replaced at random by atoms that have none."""
    spins = substituted(model.structure, model.spins, substitute)
    guests = {spin.species for spin in spins[model.size :]}
    if magnetic := guests & {spin.species for spin in model.spins}:
        raise InputError(f"the couplings of {min(magnetic)} on another site are not known. Write out `couplings`.")
    kept = np.array([spin.fraction > 0 for spin in spins])[model.bonds.ends].all(axis=1)  # (bond,)
    thinned = model.of(
        model.structure, spins, model.bonds.take(kept), model.exchange[kept], model.tensors[kept], source=model.source
    )
    return replace(thinned, field=model.field, kind=model.kind)


class SpinProperties(NamedTuple):
    """The arguments of `SpinModel.with_properties`."""

    S: PerName = None
    moment: PerName = None
    g: float = USUAL_G
    anisotropy: Sequence[AnisotropyTerm] = ()
    field: Sequence[float] | Array | None = None
    kind: SpinKind | None = None
    substitute: Substitutions | None = None

    def applied_to(self, model: "SpinModel", *, keeps_stated: bool = False) -> "SpinModel":
        """The model, diluted and then dressed."""
        if self.substitute:
            with located("substitute"):
                model = diluted(model, self.substitute)
        return self.dress(model, keeps_stated=keeps_stated)

    def dress(self, model: "SpinModel", *, keeps_stated: bool = False) -> "SpinModel":
        """The model, which has its substitutions already, with all the other properties.

        keeps_stated: its S and moments are each a file's own statement, so that a new value of one leaves the other.
        """
        self._require_sound()
        lengths = self._by_spin(model, "S", self.S)
        moments = self._by_spin(model, "moment", self.moment)
        spins = []
        for spin, length, moment in zip(model.spins, lengths, moments, strict=True):
            if spin.length and spin.moment and not keeps_stated:
                spin = _resized(spin, length, moment, self.g)
            else:
                spin = _completed(spin, length or spin.length, moment or spin.moment, self.g)
            spins.append(spin)
        for number, term in enumerate(self.anisotropy):
            with located(f"anisotropy[{number}]"):
                spins = _with_term(model.structure, spins, term)
        field = model.field if self.field is None else tuple(map(float, self.field))
        model = replace(model, spins=tuple(spins), kind=self.kind or model.kind, field=field)
        if self.anisotropy:
            warn_of_sizes(model)
        return model

    def _require_sound(self) -> None:
        if not 0 < self.g < math.inf:
            raise InputError(f"g: {self.g!r} is not a positive number. Give one, like 2.")
        if self.kind not in (None, "heisenberg", "ising"):
            raise InputError(f'kind: `{self.kind}` is not known. Give "heisenberg" or "ising".')
        if self.field is not None and (np.shape(self.field) != (3,) or not np.isfinite(self.field).all()):
            raise InputError("field: give three Cartesian components in tesla, like (0, 0, 2).")

    def _by_spin(self, model: "SpinModel", key: str, values: PerName) -> list[float | None]:
        with located(key):
            if values is not None:
                require_positive(values)
            if isinstance(values, Mapping):
                # A species may have lost its spin, with its couplings or its share. To name it is no mistake.
                guests = {guest for shares in (self.substitute or {}).values() for guest in shares}
                idle = {*model.structure.species, *guests} - {spin.species for spin in model.spins}
                values = {name: value for name, value in values.items() if name not in idle}
            return values_by_spin(model.structure, model.spins, values)


def _completed(spin: Spin, length: float | None, moment: float | None, g: float) -> Spin:
    """With this S and this moment. If one is missing, it follows from μ = gS."""
    if length and not moment:
        moment = g * length
    elif moment and not length:
        length = moment / g
    return spin._replace(length=length or None, moment=moment or None)


def _resized(spin: Spin, length: float | None, moment: float | None, g: float) -> Spin:
    """For a spin that has both S and a moment: where just one of them is given anew, the other follows."""
    if length and moment:
        return spin._replace(length=length, moment=moment)
    assert spin.length and spin.moment
    has_new_g = g != USUAL_G and not math.isclose(spin.moment, g * spin.length)
    if not length and not moment:
        if has_new_g:
            warn(f"`g` is not used for {spin.species}, which has both S and a moment. Give one of them with it.")
        return spin
    is_unchanged = length == spin.length or moment == spin.moment
    if is_unchanged and not has_new_g:
        return spin
    resized = _completed(spin, length, moment, g)
    note(
        "moments",
        f"{spin.species} had S = {spin.length:.4g} and {spin.moment:.4g} μB. By μ = gS with g = {g:.4g}, it has "
        f"S = {resized.length:.4g} and {resized.moment:.4g} μB. The couplings are for unit spins, and stay.",
    )
    return resized


def _with_term(structure: Structure, spins: Sequence[Spin], term: AnisotropyTerm) -> list[Spin]:
    term.require_axis()
    axis = (0, 0, 1) if term.axis is None else term.axis
    changed = list(spins)
    for i in range(len(spins)) if term.site is None else spins_named(structure, spins, term.site):
        anisotropy = spins[i].anisotropy.plus_uniaxial(term.K, axis, term.K4).plus_cubic(term.K1, term.K2)
        changed[i] = spins[i]._replace(anisotropy=anisotropy)
    return changed
