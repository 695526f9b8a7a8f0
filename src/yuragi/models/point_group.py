"""Crystallographic point groups: their names, and their irreducible representations with Mulliken's labels."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from yuragi._types import Array

# The operations that tell the 32 groups apart: how many are C2, C3, C4, C6, inversions and mirrors.
_NAMES = {
    "C1": (0, 0, 0, 0, 0, 0), "Ci": (0, 0, 0, 0, 1, 0), "C2": (1, 0, 0, 0, 0, 0), "Cs": (0, 0, 0, 0, 0, 1),
    "C2h": (1, 0, 0, 0, 1, 1), "D2": (3, 0, 0, 0, 0, 0), "C2v": (1, 0, 0, 0, 0, 2), "D2h": (3, 0, 0, 0, 1, 3),
    "C4": (1, 0, 2, 0, 0, 0), "C4h": (1, 0, 2, 0, 1, 1), "D4": (5, 0, 2, 0, 0, 0), "C4v": (1, 0, 2, 0, 0, 4),
    "D2d": (3, 0, 0, 0, 0, 2), "D4h": (5, 0, 2, 0, 1, 5), "C3": (0, 2, 0, 0, 0, 0), "S6": (0, 2, 0, 0, 1, 0),
    "D3": (3, 2, 0, 0, 0, 0), "C3v": (0, 2, 0, 0, 0, 3), "D3d": (3, 2, 0, 0, 1, 3), "C6": (1, 2, 0, 2, 0, 0),
    "C3h": (0, 2, 0, 0, 0, 1), "C6h": (1, 2, 0, 2, 1, 1), "D6": (7, 2, 0, 2, 0, 0), "C6v": (1, 2, 0, 2, 0, 6),
    "D3h": (3, 2, 0, 0, 0, 4), "D6h": (7, 2, 0, 2, 1, 7), "T": (3, 8, 0, 0, 0, 0), "Th": (3, 8, 0, 0, 1, 3),
    "O": (9, 8, 6, 0, 0, 0), "Td": (3, 8, 0, 0, 0, 6), "Oh": (9, 8, 6, 0, 1, 9),
}  # fmt: skip
_ORDER_BY_TRACE = {3: 1, -1: 2, 0: 3, 1: 4, 2: 6}  # of a proper rotation
_SAME_EIGENVALUE = 1e-7  # those of a random matrix are far apart, unless symmetry makes them equal
_COMPLEX = 0.1  # the imaginary part of a character is zero, or at least sin 60°
_TIE_BREAK = np.array([2e-3, 1e-3, 0])  # gives a sense of turning also to an axis across the direction asked for


class _Landmarks(NamedTuple):
    """The operations whose characters decide a label, each by its number; None if the group has no such one."""

    principal: int | None  # the highest rotation, for A or B
    secondary: int | None  # a half turn or a mirror across it, for 1 or 2
    horizontal: int | None  # σh, for ′ or ″


@dataclass(frozen=True, eq=False)
class Irrep:
    """An irreducible representation."""

    label: str  # such as "B1g", "E'", or "1Eu" and "2Eu" for a complex-conjugate pair
    matrices: Array  # (n_operations, dimension, dimension), unitary
    functions: str  # the lowest polynomials in Cartesian x, y, z that belong to it; "" if none is simple

    @property
    def dimension(self) -> int:
        return self.matrices.shape[1]

    @property
    def characters(self) -> Array:
        return np.einsum("gii->g", self.matrices)


def multiplication_table(rotations: Array) -> Array:
    """table[g, h] is the place of the product gh among the integer matrices."""
    # A random sum of its entries tells each matrix from the others.
    code = np.random.default_rng(0).integers(1, 2**40, (3, 3))
    keys = np.einsum("gij,ij->g", rotations, code)
    order = np.argsort(keys)
    keys_of_products = np.einsum("ghij,ij->gh", rotations[:, None] @ rotations, code)
    return order[np.searchsorted(keys[order], keys_of_products)]


@dataclass(frozen=True, eq=False)
class PointGroup:
    """Labels refer to the conventional axes: B1g of D4h is even under the half turn about a, like x² − y²."""

    rotations: Array  # (n, 3, 3), integer, on fractional coordinates; the identity first
    cartesian: Array  # (n, 3, 3), the same as orthogonal matrices
    axes: Array  # (3, 3), the conventional a, b, c as Cartesian rows

    def __len__(self) -> int:
        return len(self.rotations)

    @cached_property
    def table(self) -> Array:
        return multiplication_table(self.rotations)

    @cached_property
    def inverses(self) -> Array:
        """The number of each operation's inverse: their product is the identity, which has the number 0."""
        return self.table.argmin(axis=1)

    @cached_property
    def _types(self) -> Array:
        """n for a rotation by 1/n of a turn, and −n for the same followed by inversion."""
        signs = np.rint(np.linalg.det(self.cartesian)).astype(int)
        return signs * np.array([_ORDER_BY_TRACE[trace] for trace in signs * np.einsum("gii->g", self.rotations)])

    @cached_property
    def _directions(self) -> Array:
        """The axis of each operation, or the normal of a mirror."""
        proper = self.cartesian * np.sign(self._types)[:, None, None]
        return np.linalg.eigh(proper + proper.swapaxes(1, 2))[1][:, :, -1]

    @cached_property
    def name(self) -> str:
        """The Schoenflies symbol."""
        counts = Counter(self._types.tolist())
        signature = tuple(counts[kind] for kind in (2, 3, 4, 6, -1, -2))
        if len(self) == 4 and counts[-4]:  # it has the counts of C2
            return "S4"
        return next(name for name, listed in _NAMES.items() if listed == signature)

    def irreps(self, *, real: bool) -> list[Irrep]:
        """All irreducible representations. With `real`, complex-conjugate ones are joined, as time reversal does."""
        # A random matrix that commutes with the regular representation has irreducible eigenspaces.
        random = np.random.default_rng(0).normal(size=(2, len(self)))
        f = random[0] if real else random[0] + 1j * random[1]
        values, vectors = np.linalg.eigh((f + f[self.inverses].conj())[self.table[self.inverses]])
        found: dict[bytes, Irrep] = {}
        for space in np.split(vectors, np.flatnonzero(np.diff(values) > _SAME_EIGENVALUE) + 1, axis=1):
            if space.shape[1] > 1:  # let the first partner be even under a mirror or a half turn, like x and not x + y
                landmark = self._landmarks.secondary or 0
                turn = space[self.table[landmark]].conj().T @ space
                space = space @ np.linalg.eigh(turn + turn.conj().T)[1][:, ::-1]
            matrices = space[self.table].conj().swapaxes(1, 2) @ space
            characters = np.einsum("gii->g", matrices)
            key = (np.round(characters, 4) + 0).tobytes()  # adding 0 turns −0 into 0
            if key not in found:
                found[key] = Irrep(self._label(characters), matrices, self._functions(characters))
        return sorted(found.values(), key=lambda irrep: (irrep.dimension, irrep.label))

    def _most_along(self, kind: int, direction: Array, among: Array | bool = True) -> int | None:
        """The operation of this type whose axis lies closest to `direction`, turning anticlockwise about it."""
        candidates = np.flatnonzero((self._types == kind) & among)
        if not len(candidates):
            return None
        direction = direction / np.linalg.norm(direction)
        proper = self.cartesian[candidates] * np.sign(kind)
        # The antisymmetric part of a rotation is the vector about which it turns anticlockwise.
        axial = (proper - proper.swapaxes(1, 2))[:, [2, 0, 1], [1, 2, 0]]
        sense = np.sign(axial @ (direction + _TIE_BREAK))
        alignment = np.abs(self._directions[candidates] @ direction)
        return int(candidates[np.argmax(alignment + 1e-3 * sense)])  # the sense only parts equal alignments

    @cached_property
    def _landmarks(self) -> _Landmarks:
        a, b, c = self.axes / np.linalg.norm(self.axes, axis=1, keepdims=True)
        if self.name[0] in "TO":  # cubic
            return _Landmarks(self._most_along(3, a + b + c), self._most_along(4, c) or self._most_along(-4, c), None)
        principal = next(filter(None, (self._most_along(kind, c) for kind in (6, 4, -4, 3, 2))), None)
        if principal is None:
            return _Landmarks(None, None, self._most_along(-2, c))
        z = self._directions[principal]
        x = a if abs(a @ z) < 0.9 else b  # an axis that is not along z
        is_across = np.abs(self._directions @ z) < 0.1
        secondary = self._most_along(2, x, is_across) or self._most_along(-2, np.cross(z, x), is_across)
        return _Landmarks(principal, secondary, self._most_along(-2, z, ~is_across))

    def _label(self, characters: Array) -> str:
        """Mulliken's: a letter with any number, and then g or u, or else primes."""
        stem = self._orthorhombic_stem(characters) if self.name in ("D2", "D2h") else self._stem(characters)
        if -1 in self._types:
            is_odd = characters[self._types == -1][0].real < 0
            return stem + ("u" if is_odd else "g")
        if horizontal := self._landmarks.horizontal:
            return stem + ("''" if characters[horizontal].real < 0 else "'")
        return stem

    def _stem(self, characters: Array) -> str:
        principal, secondary, _ = self._landmarks
        dimension = round(characters[0].real)
        turn = characters[principal or 0]
        letter = "AET"[dimension - 1]
        if abs(turn.imag) > _COMPLEX:
            letter = "1E" if turn.imag > 0 else "2E"
        elif dimension == 1 and turn.real < 0:
            letter = "B"

        if "E" in letter:
            if self._types[principal or 0] == 6:  # only hexagonal groups have two
                letter += "2" if turn.real < 0 else "1"
        elif secondary:
            letter += "2" if characters[secondary].real < 0 else "1"
        return letter

    def _orthorhombic_stem(self, characters: Array) -> str:
        """No half turn is the principal one: B1, B2 and B3 are even under that about z, y and x."""
        even_half_turns = np.flatnonzero((self._types == 2) & (characters.real > 0))
        if len(even_half_turns) == 3:
            return "A"
        if even_half_turns[0] == self._landmarks.principal:
            return "B1"
        return "B3" if even_half_turns[0] == self._landmarks.secondary else "B2"

    @cached_property
    def _polynomials(self) -> list[dict[str, Array]]:
        """Named polynomials by degree, each at the images of a few points: (n_operations, n_points)."""
        x, y, z = np.moveaxis(np.random.default_rng(1).normal(size=(4, 3)) @ self.cartesian, -1, 0)
        d = x * x - y * y  # goes as cos 2φ
        f = x * (x * x - 3 * y * y)  # cos 3φ
        g = y * (3 * x * x - y * y)  # sin 3φ
        return [
            {"1": np.ones_like(x)},
            {"x": x, "y": y, "z": z},
            {"x²−y²": d, "xy": x * y, "xz": x * z, "yz": y * z, "3z²−r²": 2 * z * z - x * x - y * y},
            {"xyz": x * y * z, "z(x²−y²)": z * d, "x(x²−3y²)": f, "y(3x²−y²)": g},
            {"xy(x²−y²)": x * y * d, "xz(x²−3y²)": z * f, "yz(3x²−y²)": z * g},
            {"xyz(x²−y²)": x * y * z * d},
            {"xy(x²−3y²)(3x²−y²)": f * g},
        ]

    def _functions(self, characters: Array) -> str:
        """The polynomials of the lowest degree that the projector on this representation leaves as they are."""
        projector = characters.conj() * characters[0] / np.vdot(characters, characters)
        for degree in self._polynomials:
            names = [name for name, images in degree.items() if np.abs(projector @ images - images[0]).max() < 1e-6]
            if names:
                return ", ".join(names)
        return ""
