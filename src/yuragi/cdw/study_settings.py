"""What `study_cdw` is asked for, and what of that it refuses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from yuragi._types import Array
from yuragi.cdw.transition import require_a_wave
from yuragi.errors import InputError, located, warn
from yuragi.models.arguments import require_above_zero, require_kind
from yuragi.models.electron_lattice import ElectronLattice
from yuragi.models.mesh import Mesh, as_mesh
from yuragi.models.supercell import Supercell, as_supercell
from yuragi.models.zone import Corner, as_corners, padded
from yuragi.response.crystal import Crystal

_FARTHEST_Q = 1000  # in reciprocal lattice vectors


@dataclass(frozen=True, eq=False)
class OrderSettings:
    """How the ordered phase is sought.

    supercell: or its three counts, or its matrix.
    exact: the Slater-Koster bonds are followed exactly, and not to first order in the displacements.
    random_starts, seed: how many random patterns are relaxed beside the single-Q and multiple-Q ones, and which.
    """

    supercell: Supercell
    exact: bool = False
    random_starts: int = 2
    seed: int = 0

    def __post_init__(self) -> None:
        vars(self).update(supercell=as_supercell(self.supercell))
        if self.random_starts < 0 or self.seed < 0:
            raise InputError("ordered: `random_starts` and `seed` cannot be negative.")


@dataclass(frozen=True, eq=False)
class CdwSettings:
    """What to compute. The fields are the keys of the `cdw` task, with temperatures in eV.

    mesh, temperature: of the electrons. Both are required if the crystal has any.
    q: reduced wave vectors, or "all" for every point of the mesh. That is the default, unless there is a `path`.
    path: its corners, each a label and a reduced wave vector; with "all", the standard ones.
    find_tc: search for the temperature at which the first phonon softens.
    calibrate: χ is scaled so that the pure crystal orders at this temperature.
    temperatures: at which the phonons are taken too; by default, around Tc if that is found.
    chi0_bands: those of χ₀ and the nesting function, counted from 1; by default all.
    mesh_check: repeat what matters most on a finer mesh.
    ordered: `OrderSettings(supercell)` adds the ordered phase.
    """

    mesh: Mesh | None = None
    temperature: float | None = None
    q: Array | Sequence[Sequence[float]] | Literal["all"] | None = None
    path: Sequence[Corner] | None = None
    find_tc: bool = False
    calibrate: float | None = None
    temperatures: Sequence[float] = ()
    chi0_bands: Sequence[int] = ()
    mesh_check: bool = True
    ordered: OrderSettings | None = None

    def __post_init__(self) -> None:
        require_kind("ordered", self.ordered, OrderSettings | None, "OrderSettings(supercell), or None")
        if self.mesh is not None:
            vars(self).update(mesh=as_mesh(self.mesh))
        if isinstance(self.q, str) and self.q != "all":
            raise InputError('q: give a list of wave vectors, like [[0.5, 0, 0]], or "all".')
        corners = np.reshape([k for _, k in self.corners or []], (-1, 3))
        if not np.abs(np.vstack([self.listed, corners])).max(initial=0) <= _FARTHEST_Q:
            raise InputError(f"q, path: a component is over {_FARTHEST_Q}. Give them in reciprocal lattice vectors.")
        for key in "temperature", "calibrate":
            if getattr(self, key) is not None:
                require_above_zero(key, getattr(self, key), "eV")
        require_kind("temperatures", self.temperatures, Sequence | np.ndarray, "a list of them, in eV")
        for temperature in self.temperatures:
            require_above_zero("temperatures", temperature, "eV")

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
        return as_corners(self.path)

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
        require_kind("crystal", crystal, Crystal, "one from `Crystal.of(model, phonons)`")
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
