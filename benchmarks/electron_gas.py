"""GWΓ beside the same design in plain NumPy: the same grids, basis, start and tolerance, with no compiled code."""

import numpy as np
from measuring import isolated, peak_megabytes, table, timed
from scipy.interpolate import CubicSpline

import yuragi
from yuragi.electron_gas import Gas, local_field, solve_gas
from yuragi.electron_gas.grids import Grids, grids_for
from yuragi.electron_gas.self_energy import converge
from yuragi.electron_gas.theory import Theory


class PlainGrids(Grids):
    """Builds the tensor M[p, p′, τ] at every step, one p at a time."""

    def __init__(self) -> None:
        super().__init__(0.01, 8, 24.0)
        rule, self.rules = self.panels.refined(self.p, 1e-5), []
        for i in range(len(self.p)):
            plain, fine = rule.plain[i].repeat(self.panels.order), slice(rule.starts[i], rule.starts[i + 1])
            spread = self.panels.interpolation(rule.nodes[fine]) * rule.spread[fine].sum(axis=1, keepdims=True)
            self.rules.append(
                (np.append(self.p[plain], rule.nodes[fine]), np.vstack([np.diag(self.panels.weights)[plain], spread]))
            )

    def fold(self, screening: np.ndarray, green: np.ndarray, *, ward: bool) -> tuple[np.ndarray, np.ndarray]:
        spline, lowest = CubicSpline(np.log(self.q), 4 * np.pi * screening).antiderivative(), np.log(self.q[0])

        def integral(q: np.ndarray) -> np.ndarray:
            x = np.log(q)
            return spline(x.clip(lowest)) + np.outer(np.minimum(x - lowest, 0), 4 * np.pi * screening[0])

        tensor = np.empty((len(self.p), *green.shape))
        for i, (p, (others, weights)) in enumerate(zip(self.p, self.rules, strict=True)):
            kernel = (integral(p + others) - integral(np.abs(p - others))) * (others / (4 * np.pi**2 * p))[:, None]
            if ward:
                kernel = -kernel / (1j * self.nu + (others**2 - p**2)[:, None] / 2)
            tensor[i] = weights.T @ self.to_time(kernel, bosonic=True)
        return np.einsum("ijt,jt->it", tensor, green), tensor.sum(axis=1) @ self._ends[:, 0]


def measured(whose: str) -> tuple[float, float, float]:
    def work() -> float:
        grids_for.cache_clear()
        if whose == "job":
            return yuragi.run({"task": "electron-gas", "rs": 4}).summary["z"]
        if whose == "ours":
            return solve_gas(4).quasiparticle.z
        theory = Theory(Gas(4), PlainGrids(), "gw-gamma", local_field("richardson-ashcroft"), False)
        return converge(theory, 1e-6, 200).quasiparticle.z

    work()
    return *timed(work, 5), peak_megabytes()


def electron_gas() -> None:
    names = {
        "plain": "plain NumPy",
        "ours": "`solve_gas`",
        "job": "the whole job: two more densities, spectra and response",
    }
    found = {name: isolated(measured, whose) for whose, name in names.items()}
    table(
        ("GWΓ at rs = 4, set-up included", "s", "ratio", "z", "peak MB"),
        *((name, s, found["plain NumPy"][0] / s, f"{z:.6f}", peak) for name, (s, z, peak) in found.items()),
    )
