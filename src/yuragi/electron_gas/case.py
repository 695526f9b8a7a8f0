"""What is asked of one gas: its density, temperature and scheme, and where its spectra and response are wanted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from yuragi.electron_gas.costs import response_cost, self_energy_cost, spectra_cost
from yuragi.electron_gas.local_fields import local_field
from yuragi.electron_gas.schemes import (
    AT_ZERO,
    DEFAULT_KERNELS,
    RESPONSE_ONLY,
    SCHEMES,
    require_no_kernel,
    require_supported,
)
from yuragi.errors import InputError, suggest
from yuragi.models.arguments import require_kind
from yuragi.numerics.limits import Cost

# The ranges that the grids serve.
MOMENTUM_RANGE = 0.0, 4.0  # over pF
BROADENING_RANGE = 0.005, 1.0  # over EF
WINDOW_RANGE = 0.2, 200.0  # the width of the spectra's energies, over EF
TRANSFER_RANGE = 0.02, 10.0  # over pF

_NO_REAL_FREQUENCIES = "hartree-fock", "gw"


def _require_within(key: str, values: Sequence[float], bounds: tuple[float, float]) -> None:
    low, high = bounds
    if np.ndim(values) != 1:
        raise InputError(f"{key}: give a list of values.")
    if not len(values) or not low <= np.min(values) <= np.max(values) <= high:
        raise InputError(f"{key}: give values from {low:g} to {high:g}.")


@dataclass(frozen=True)
class SpectraSettings:
    """Where A(p, ω) is computed.

    momenta: over pF.
    energies: the lowest and the highest, from μ, over EF; by default past the satellites.
    broadening: the distance from the real axis, over EF.
    """

    momenta: Sequence[float] = (0.0, 0.6, 1.0, 1.4)
    energies: Sequence[float] | None = None
    broadening: float = 0.02

    def __post_init__(self) -> None:
        _require_within("spectra.momenta", self.momenta, MOMENTUM_RANGE)
        _require_within("spectra.broadening", [self.broadening], BROADENING_RANGE)
        if self.energies is None:
            return
        narrowest, widest = WINDOW_RANGE
        if len(self.energies) != 2 or not narrowest <= self.energies[1] - self.energies[0] <= widest:
            raise InputError(
                f"spectra.energies: give the lowest and the highest, {narrowest:g} to {widest:g} apart, like [-5, 3]."
            )


@dataclass(frozen=True)
class ResponseSettings:
    """Where ε, the loss and S(q, ω) are computed.

    q: over pF.
    highest_energy: over EF; by default past the continuum.
    """

    q: Sequence[float] = (0.5, 1.0, 1.5, 2.0)
    highest_energy: float | None = None

    def __post_init__(self) -> None:
        _require_within("response.q", self.q, TRANSFER_RANGE)
        if self.highest_energy is not None and not self.highest_energy > 0:
            raise InputError("response.highest_energy: it must be positive.")


@dataclass(frozen=True, eq=False)
class GasCase:
    """One gas for `study_gas`. What its scheme cannot do is refused when the case is made.

    rs: the radius of one electron's sphere, in bohr.
    scheme: "rpa", "tddft", "hartree-fock", "g0w0", "gw0", "gw", "gisc" or "gw-gamma".
    theta: the temperature over EF.
    kernel: as for `local_field`; by default the scheme's own.
    subtract_occupation: from the kernel of gw-gamma; by default if it is known to hold that part.
    derivatives: solve two more densities, for the second route to μ_c and the compressibility.
    tolerance, max_iterations: of the iteration. The tolerance is the change of Σ, over EF.
    spectra, response: None for the defaults, if the scheme has them at real frequencies.
    """

    rs: float
    scheme: str = "gw-gamma"
    theta: float = 0.01
    kernel: Any = None
    subtract_occupation: bool | None = None
    derivatives: bool = True
    tolerance: float = 1e-06
    max_iterations: int = 200
    spectra: SpectraSettings | None = None
    response: ResponseSettings | None = None

    def __post_init__(self) -> None:
        if self.scheme not in (*RESPONSE_ONLY, *SCHEMES):
            raise InputError(
                f"scheme: `{self.scheme}` is not known. {suggest(self.scheme, (*RESPONSE_ONLY, *SCHEMES))}"
            )
        is_allowed_zero = self.theta == 0 and self.scheme in AT_ZERO
        require_supported(self.rs, None if is_allowed_zero else self.theta)
        if self.scheme not in DEFAULT_KERNELS:
            require_no_kernel(self.scheme, self.kernel)
        elif self.kernel is not None:
            local_field(self.kernel)  # which refuses a wrong one

        require_kind("spectra", self.spectra, SpectraSettings | None, "this package's SpectraSettings(), or None")
        require_kind("response", self.response, ResponseSettings | None, "ResponseSettings(), or None")
        if self.spectra and not self.has_spectra:
            raise InputError("spectra: they need g0w0 or a higher scheme, above 0 K. Remove the table, or use one.")
        if self.response and self.scheme in _NO_REAL_FREQUENCIES:
            raise InputError(
                f"response: {self.scheme} has none at real frequencies. Remove the table, or use gw-gamma."
            )
        if self.subtract_occupation is not None and self.scheme != "gw-gamma":
            raise InputError("subtract_occupation: it is for the kernel of gw-gamma. Remove it.")

    @property
    def has_spectra(self) -> bool:
        return self.theta > 0 and self.scheme not in (*RESPONSE_ONLY, "hartree-fock")

    @property
    def kernel_in_use(self) -> Any:
        """The given one, or else the scheme's default; None if the scheme has no kernel."""
        return DEFAULT_KERNELS.get(self.scheme) if self.kernel is None else self.kernel

    @property
    def kernel_name(self) -> str | None:
        return None if self.kernel_in_use is None else local_field(self.kernel_in_use).name

    def varied(
        self, *, rs: float | None = None, scheme: str | None = None, theta: float | None = None, kernel: Any = None
    ) -> "GasCase":
        """A case to compare with, in which the given values replace these.

        Another scheme takes its own default kernel, and leaves out the settings that it has no use for.
        """
        scheme = scheme or self.scheme
        if kernel is None and scheme == self.scheme:
            kernel = self.kernel
        bare = replace(
            self,
            rs=self.rs if rs is None else rs,
            scheme=scheme,
            theta=self.theta if theta is None else theta,
            kernel=kernel,
            subtract_occupation=self.subtract_occupation if scheme == "gw-gamma" else None,
            spectra=None,
            response=None if scheme in _NO_REAL_FREQUENCIES else self.response,
        )
        return replace(bare, spectra=self.spectra) if bare.has_spectra else bare

    def costs(self) -> list[Cost]:
        """The stages of `study_gas`."""
        costs = []
        if self.scheme not in RESPONSE_ONLY:
            costs.append(self_energy_cost(self.rs, self.scheme, densities=3 if self.derivatives else 1))
        if self.has_spectra:
            spectra = self.spectra or SpectraSettings()
            costs.append(spectra_cost(len(spectra.momenta), self.rs, spectra.broadening))
        if self.scheme != "hartree-fock":
            costs.append(response_cost(len((self.response or ResponseSettings()).q)))
        return costs
