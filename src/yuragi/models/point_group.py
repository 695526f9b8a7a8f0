"""Crystallographic point groups: their names, and their irreducible representations with Mulliken's labels."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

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
_ORDER_BY_TRACE = {3: 1, -1: 2, 0: 3, 1: 4, 2: 6}


@dataclass(frozen=True, eq=False)
class Irrep:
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
    code = np.random.default_rng(0).integers(1, 2**40, (3, 3))
    keys = np.einsum("gij,ij->g", rotations, code)
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], np.einsum("ghij,ij->gh", rotations[:, None] @ rotations, code))]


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
        return "S4" if len(self) == 4 and counts[-4] else next(name for name, own in _NAMES.items() if own == signature)

    def irreps(self, *, real: bool) -> list[Irrep]:
        """All irreducible representations. With `real`, complex-conjugate ones are joined, as time reversal does."""
        # A random matrix that commutes with the regular representation has irreducible eigenspaces.
        random = np.random.default_rng(0).normal(size=(2, len(self)))
        f = random[0] if real else random[0] + 1j * random[1]
        values, vectors = np.linalg.eigh((f + f[self.inverses].conj())[self.table[self.inverses]])
        found: dict[bytes, Irrep] = {}
        for space in np.split(vectors, np.flatnonzero(np.diff(values) > 1e-7) + 1, axis=1):
            if space.shape[1] > 1:  # let the first partner be even under a mirror or a half turn, like x and not x + y
                landmark = self._landmarks[1] or 0
                turn = space[self.table[landmark]].conj().T @ space
                space = space @ np.linalg.eigh(turn + turn.conj().T)[1][:, ::-1]
            matrices = space[self.table].conj().swapaxes(1, 2) @ space
            characters = np.einsum("gii->g", matrices)
            if (key := (np.round(characters, 4) + 0).tobytes()) not in found:
                found[key] = Irrep(self._label(characters), matrices, self._functions(characters))
        return sorted(found.values(), key=lambda irrep: (irrep.dimension, irrep.label))

    def _most_along(self, kind: int, direction: Array, among: Array | bool = True) -> int | None:
        """The operation of this type whose axis lies closest to `direction`, turning anticlockwise about it."""
        candidates = np.flatnonzero((self._types == kind) & among)
        if not len(candidates):
            return None
        direction, turned = direction / np.linalg.norm(direction), self.cartesian[candidates] * np.sign(kind)
        sense = (turned - turned.swapaxes(1, 2))[:, [2, 0, 1], [1, 2, 0]] @ (direction + np.array([2e-3, 1e-3, 0]))
        return int(candidates[np.argmax(np.abs(self._directions[candidates] @ direction) + 1e-3 * np.sign(sense))])

    @cached_property
    def _landmarks(self) -> tuple[int | None, int | None, int | None]:
        """The operations whose characters decide a label: the principal one, the one for 1 or 2, and σh."""
        a, b, c = self.axes / np.linalg.norm(self.axes, axis=1, keepdims=True)
        if self.name[0] in "TO":
            return self._most_along(3, a + b + c), self._most_along(4, c) or self._most_along(-4, c), None
        principal = next(filter(None, (self._most_along(kind, c) for kind in (6, 4, -4, 3, 2))), None)
        if principal is None:
            return None, None, self._most_along(-2, c)
        z = self._directions[principal]
        x, across = a if abs(a @ z) < 0.9 else b, np.abs(self._directions @ z) < 0.1
        secondary = self._most_along(2, x, across) or self._most_along(-2, np.cross(z, x), across)
        return principal, secondary, self._most_along(-2, z, ~across)

    def _label(self, characters: Array) -> str:
        principal, secondary, horizontal = self._landmarks
        dimension, turn = round(characters[0].real), characters[principal or 0]
        letter = "AET"[dimension - 1]
        if abs(turn.imag) > 0.1:
            letter = "1E" if turn.imag > 0 else "2E"
        elif dimension == 1 and turn.real < 0:
            letter = "B"
        if self.name in ("D2", "D2h"):
            halves = np.flatnonzero((self._types == 2) & (characters.real > 0))
            letter = (
                "A" if len(halves) == 3 else f"B{1 if halves[0] == principal else 3 if halves[0] == secondary else 2}"
            )
        elif "E" in letter:
            letter += "12"[int(turn.real < 0)] if self._types[principal or 0] == 6 else ""
        elif secondary:
            letter += "12"[int(characters[secondary].real < 0)]
        if -1 in self._types:
            return letter + "gu"[int(characters[self._types == -1][0].real < 0)]
        return letter + ("'" * (1 + int(characters[horizontal].real < 0)) if horizontal else "")

    @cached_property
    def _polynomials(self) -> list[dict[str, Array]]:
        """Named polynomials by degree, each at the images of a few points: (n_operations, n_points)."""
        x, y, z = np.moveaxis(np.random.default_rng(1).normal(size=(4, 3)) @ self.cartesian, -1, 0)
        d, f, g = x * x - y * y, x * (x * x - 3 * y * y), y * (3 * x * x - y * y)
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
        projector = characters.conj() * characters[0] / np.vdot(characters, characters)
        for degree in self._polynomials:
            if names := [name for name, own in degree.items() if np.abs(projector @ own - own[0]).max() < 1e-6]:
                return ", ".join(names)
        return ""
