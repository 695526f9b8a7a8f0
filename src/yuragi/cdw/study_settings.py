"""What `study_cdw` is asked for, and what of that it refuses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from yuragi._types import Array
from yuragi.cdw.transition import require_a_wave
from yuragi.errors import InputError, located, warn
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh
from yuragi.models.supercell import Supercell
from yuragi.models.zone import Corner, padded
from yuragi.response.crystal import Crystal

_FARTHEST_Q = 1000  # in reciprocal lattice vectors


@dataclass(frozen=True, eq=False)
class OrderSettings:
    """How the ordered phase is sought."""

    supercell: Supercell
    exact: bool = False  # the Slater-Koster bonds are followed exactly, and not to first order in the displacements
    random_starts: int = 2  # random patterns that are relaxed, beside the single-Q and multiple-Q ones
    seed: int = 0


@dataclass(frozen=True, eq=False)
class CdwSettings:
    """What to compute. The fields are the keys of the `cdw` task, with temperatures in eV."""

    mesh: Mesh | None = None  # of k; it and `temperature` are required if the crystal has electrons
    temperature: float | None = None
    # Reduced wave vectors, or "all" for every point of the mesh. That is the default, unless there is a `path`.
    q: Array | Sequence[Sequence[float]] | Literal["all"] | None = None
    path: Sequence[Corner] | None = None  # each a label and a reduced wave vector; with "all", the standard ones
    find_tc: bool = False
    calibrate: float | None = None  # χ is scaled so that the pure crystal orders at this temperature
    temperatures: Sequence[float] = ()  # at which the phonons are taken too; by default, around Tc if that is found
    chi0_bands: Sequence[int] = ()  # those of χ₀ and the nesting function, counted from 1; by default all
    mesh_check: bool = True  # repeat what matters most on a finer mesh
    ordered: OrderSettings | None = None

    def __post_init__(self) -> None:
        if isinstance(self.q, str) and self.q != "all":
            raise InputError('q: give a list of wave vectors, like [[0.5, 0, 0]], or "all".')
        corners = np.reshape([k for _, k in self.corners or []], (-1, 3))
        if not np.abs(np.vstack([self.listed, corners])).max(initial=0) <= _FARTHEST_Q:
            raise InputError(f"q, path: a component is over {_FARTHEST_Q}. Give them in reciprocal lattice vectors.")
        if len(corners) and not np.ptp(corners, axis=0).any():
            raise InputError("path: its corners are all the same point. Give different ones.")
        for key in "temperature", "calibrate", "temperatures":
            given = getattr(self, key)
            if given is not None and not all(0 < temperature < np.inf for temperature in np.atleast_1d(given)):
                raise InputError(f"{key}: it must be above zero, in eV, not {given}.")

    @cached_property
    def listed(self) -> Array:
        """The wave vectors of `q`, (n, 3); there are none if it is no list."""
        if self.q is None or isinstance(self.q, str):
            return np.zeros((0, 3))
        if not all(np.ndim(point) == 1 and 1 <= len(point) <= 3 for point in self.q):
            raise InputError('q: give a list of wave vectors, like [[0.5, 0, 0]], or "all".')
        return np.array([padded(point) for point in self.q], float).reshape(-1, 3)

    @property
    def corners(self) -> list[Corner] | None:
        """Those of `path`, each with three components."""
        return [(label, padded(k)) for label, k in self.path] if self.path else None

    @property
    def has_zone(self) -> bool:
        """Whether every q is asked for."""
        return isinstance(self.q, str) or not (len(self.listed) or self.path)

    @property
    def bands(self) -> Array | slice:
        """The indices of `chi0_bands`."""
        return np.unique(self.chi0_bands) - 1 if len(self.chi0_bands) else slice(None)

    def check(self, crystal: Crystal) -> None:
        """Refuse what this crystal cannot give."""
        needs_softening = {
            "find_tc": self.find_tc,
            "calibrate": self.calibrate,
            "temperatures": len(self.temperatures),
            "ordered": self.ordered,
        }
        for key, is_asked in needs_softening.items():
            if is_asked and not crystal.adds_chi:
                raise InputError(f"{key}: this {crystal.why_no_softening()}")
        if (self.find_tc or self.calibrate) and len(self.listed):
            require_a_wave(self.listed)
        if crystal.model:
            self._check_electrons(crystal.model)
        if crystal.phonons and crystal.has_coupling and not crystal.adds_chi:
            warn("The force constants hold χ already, so the phonons are shown as given, whatever the temperature.")

    def _check_electrons(self, model: ElectronLattice) -> None:
        for key in "temperature", "mesh":
            if getattr(self, key) is None:
                raise InputError(f"{key}: this is required for a crystal with electrons. Add it.")
        if not all(1 <= band <= model.hamiltonian.size for band in self.chi0_bands):
            raise InputError(f"chi0_bands: the model has {model.hamiltonian.size} bands, counted from 1.")
        if self.ordered is None:
            return
        with located("ordered"):
            if self.ordered.supercell.size == 1:
                raise InputError("the supercell must be larger than the cell.")
            is_calibrated = self.calibrate or model.calibration != 1
            if self.ordered.exact and (model.bonds is None or is_calibrated):
                raise InputError('expansion = "exact" needs Slater-Koster bonds, and no calibration. Use "linear".')
