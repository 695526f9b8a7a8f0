"""Anderson acceleration of a fixed-point iteration x ← f(x)."""

import numpy as np

from yuragi._types import Array


class Anderson:
    """Steps from the combination of the last `depth` + 1 iterates whose residual f(x) − x is least."""

    def __init__(self, depth: int, mixing: float) -> None:
        self.depth, self.mixing = depth, mixing
        self._overlaps = np.zeros((depth, depth))
        self._last: tuple[Array, Array] | None = None
        self._count = 0

    def forget(self) -> None:
        """Drop all history but the latest iterate."""
        self._count = 0

    def step(self, x: Array, residual: Array) -> Array:
        """The next iterate, from real vectors x and f(x) − x."""
        target = x + self.mixing * residual
        last, self._last = self._last, (residual, target)
        if last is None:
            # Differences between successive iterates, in rings: of the residual, and of the damped step's end.
            self._residuals, self._targets = np.empty((2, self.depth, len(x)))
            return target.copy()
        slot, self._count = self._count % self.depth, self._count + 1
        used = min(self._count, self.depth)
        np.subtract(residual, last[0], out=self._residuals[slot])
        np.subtract(target, last[1], out=self._targets[slot])
        self._overlaps[slot, :used] = self._overlaps[:used, slot] = self._residuals[:used] @ self._residuals[slot]
        norms = np.sqrt(np.diag(self._overlaps)[:used]) + 1e-100
        scaled = self._overlaps[:used, :used] / np.outer(norms, norms)
        weights = np.linalg.lstsq(scaled, self._residuals[:used] @ residual / norms, rcond=1e-12)[0] / norms
        return target - weights @ self._targets[:used]
