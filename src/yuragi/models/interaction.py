"""On-site interactions between electrons."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from yuragi._types import Array
from yuragi.errors import InputError, suggest, warn
from yuragi.models.arguments import is_number
from yuragi.models.harmonics import is_harmonic
from yuragi.models.tight_binding import TightBinding

Strength = float | Mapping[str, float]

LARGEST_STRENGTH = 40.0  # eV; more than the unscreened repulsion in a 4f shell

_INVARIANT = 1e-8  # relative; a smaller change under an operation is rounding
_MOST_LISTED = 12  # orbitals in a message


@dataclass(frozen=True, eq=False)
class Shell:
    """H = ½ Σ u_ijkl c†_iσ c†_jσ' c_lσ' c_kσ among some orbitals of one site."""

    orbitals: tuple[int, ...]  # indices into the model's orbitals
    u: Array  # (n, n, n, n), eV

    def __post_init__(self) -> None:
        u = np.array(self.u)
        if u.shape != (len(self.orbitals),) * 4 or not np.isfinite(u).all():
            raise InputError("u must be finite, with four axes as long as the list of orbitals.")
        if not np.allclose(u, u.transpose(1, 0, 3, 2)) or not np.allclose(u, u.transpose(2, 3, 0, 1).conj()):
            raise InputError("the interaction must be Hermitian, with u_ijkl = u_jilk = conj(u_klij).")
        u = u.astype(complex) if u.imag.any() else u.real.astype(float)
        u.flags.writeable = False
        vars(self).update(u=u, orbitals=tuple(map(int, self.orbitals)))


@dataclass(frozen=True, eq=False)
class Interaction:
    """One shell for each site that has an interaction. Other orbitals are free."""

    shells: tuple[Shell, ...]

    @property
    def orbitals(self) -> Array:
        """The interacting orbitals, shell by shell."""
        return np.array([orbital for shell in self.shells for orbital in shell.orbitals], int)

    @property
    def is_real(self) -> bool:
        return not any(np.iscomplexobj(shell.u) for shell in self.shells)

    def require_fit(self, model: TightBinding, made_for: TightBinding | None = None) -> None:
        """Refuse a model whose orbitals these shells cannot be meant for.

        made_for: the model whose orbitals the shells count, if it is known. It must have the same ones.
        """
        if made_for is not None and made_for.labels != model.labels:
            raise InputError(
                f"this interaction is among {_listed(made_for.labels)}, but the model has {_listed(model.labels)}. "
                "Give U for the model's own orbitals."
            )
        orbitals = self.orbitals.tolist()
        for orbital in orbitals:
            if not 0 <= orbital < model.size:
                raise InputError(
                    f"this interaction acts on orbital {orbital}, but those of the model run from 0 to "
                    f"{model.size - 1}. Make it for this model."
                )
        if len(set(orbitals)) < len(orbitals):
            raise InputError("this interaction lists an orbital twice. Give one shell for each site.")
        for shell in self.shells:
            if len({model.orbitals[orbital].site for orbital in shell.orbitals}) > 1:
                labels = [model.labels[orbital] for orbital in shell.orbitals]
                raise InputError(
                    f"a shell of this interaction joins {_listed(labels)}, which are not on one site. Make it for this "
                    "model."
                )

    def is_invariant(self, matrix: Array) -> bool:
        """Whether a real orthogonal change of all the model's orbitals leaves the interaction as it is."""
        return all(self._has_image(shell, matrix) for shell in self.shells)

    def _has_image(self, shell: Shell, matrix: Array) -> bool:
        """Whether the change takes this shell's orbitals wholly into those of one shell, and its u into that one's."""
        blocks = [matrix[np.ix_(other.orbitals, shell.orbitals)] for other in self.shells]
        nearest = int(np.argmax([np.abs(block).sum() for block in blocks]))
        image = self.shells[nearest]
        block = blocks[nearest]
        if image.u.shape != shell.u.shape or abs((block**2).sum() - len(block)) > _INVARIANT:
            return False
        u = shell.u
        for _ in range(4):  # each pass turns the first index, and moves it to the end
            u = u.reshape(len(block), -1).T @ block.T
        return bool(np.abs(u.ravel() - image.u.ravel()).max() <= _INVARIANT * np.abs(shell.u).max())


def _listed(labels: Sequence[str]) -> str:
    return ", ".join([*labels[:_MOST_LISTED], "…"] if len(labels) > _MOST_LISTED else labels)


def kanamori(
    model: TightBinding,
    U: Strength,
    J: Strength = 0.0,
    U_prime: Strength | None = None,
    J_prime: Strength | None = None,
) -> Interaction:
    """Kanamori's interaction: u_aaaa = U, u_abab = U', u_abba = J and u_aabb = J' on each site.

    model: whose orbitals interact. Those with no U are free.
    U, J, U_prime, J_prime: in eV; by default U' = U − 2J and J' = J. Each is one number, or a table keyed by `"*"`,
        element, site label or `"label:orbital"`, where the more specific key wins. Between two orbitals the mean of
        their values holds.
    """
    if (model.sites < 0).any():
        raise InputError(
            "the files do not say which site each orbital is on, and an on-site interaction needs that. Put the "
            '`_centres.xyz` and `.win` files beside the Hamiltonian, or list model.orbitals = ["Fe:dxz", …].'
        )
    # Each has a value for every orbital, which is NaN where none is given.
    intra = _per_orbital(model, U)
    hund = np.nan_to_num(_per_orbital(model, J))
    inter = _per_orbital(model, U_prime)
    pair = _per_orbital(model, J_prime)
    for name, strengths in {"U": intra, "J": hund, "U_prime": inter, "J_prime": pair}.items():
        warn_of_unit(name, np.nan_to_num(strengths))
    is_derived = np.isnan(inter)
    inter = np.where(is_derived, intra - 2 * hund, inter)
    pair = np.where(np.isnan(pair), hund, pair)

    interacts = ~np.isnan(intra)
    if not interacts.any():
        raise InputError("no orbital has a U. Give one number for all sites, or one for a label.")
    attracts_by_default = is_derived & (inter < 0) & (intra >= 0)
    shells = []
    for site in dict.fromkeys(model.sites[interacts]):
        members = np.flatnonzero((model.sites == site) & interacts)
        if len(members) > 1 and attracts_by_default[members].any():
            warn(f"U' = U − 2J is negative on {model.structure.labels[site]}. Give U_prime if that is not meant.")
        u = _kanamori_tensor(intra[members], inter[members], hund[members], pair[members])
        shells.append(Shell(tuple(members), u))
    return Interaction(tuple(shells))


def _kanamori_tensor(intra: Array, inter: Array, hund: Array, pair: Array) -> Array:
    """u, (n, n, n, n), from U, U', J and J' of each of the n orbitals of a site."""
    count = len(intra)
    a, b = np.indices((count, count))
    u = np.zeros((count,) * 4)
    u[a, b, a, b] = (inter[a] + inter[b]) / 2
    u[a, b, b, a] = (hund[a] + hund[b]) / 2
    u[a, a, b, b] = (pair[a] + pair[b]) / 2
    same = np.arange(count)
    u[same, same, same, same] = intra
    return u


def warn_of_unit(name: str, strengths: Array) -> None:
    """Warn if an interaction is so large that it is hardly in eV."""
    largest = np.ravel(strengths)[np.abs(strengths).argmax()]
    if abs(largest) > LARGEST_STRENGTH:
        warn(
            f"{name} = {largest:g} eV is more than any atom has. Check the unit: a bare number is in eV, and "
            f'another is written like "{largest:g} meV".'
        )


def _per_orbital(model: TightBinding, strength: Strength | None) -> Array:
    """A value for each orbital; NaN where none is given."""
    if strength is None:
        return np.full(model.size, np.nan)
    table = strength if isinstance(strength, Mapping) else {"*": strength}
    for value in table.values():
        if not is_number(value):
            raise InputError(f'{value!r} is no interaction. Give one number in eV, or a table like {{"Cu": 3.0}}.')
    keys_of_orbitals = [_keys_of(model, orbital) for orbital in range(model.size)]
    known = [key for keys in keys_of_orbitals for key in keys]
    for key in table:
        if key not in known:
            raise InputError(f"no orbital of the model belongs to `{key}`. {suggest(key, known)}")
    return np.array([next((table[key] for key in keys if key in table), np.nan) for keys in keys_of_orbitals], float)


def _keys_of(model: TightBinding, orbital: int) -> list[str]:
    """All that stand for an orbital, the most specific first: like "Cu1:dz2", "Cu:d", "Cu" and "*"."""
    name = model.orbitals[orbital].name
    places = model.structure.names_of(model.sites[orbital])
    keys = [f"{place}:{name}" for place in places]
    if is_harmonic(name):
        keys += [f"{place}:{name[0]}" for place in places]  # its shell
    return [*keys, *places, "*"]
