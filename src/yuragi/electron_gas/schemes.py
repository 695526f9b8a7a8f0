"""The schemes by name: what each takes, where it holds, and what it is known to get wrong."""

from typing import Any

from yuragi.errors import InputError

SCHEMES = "hartree-fock", "g0w0", "gw0", "gw", "gisc", "gw-gamma"  # those with a self-energy
RESPONSE_ONLY = "rpa", "tddft"
WARD = "gisc", "gw-gamma"  # with Ward's vertex
AT_ZERO = (*RESPONSE_ONLY, "hartree-fock", "g0w0")  # these can be solved at T = 0
DEFAULT_KERNELS = {"tddft": "kaplan-kukkonen", "gw-gamma": "richardson-ashcroft"}

# The grids are fixed, and serve these ranges.
RS_RANGE = 0.5, 8.0
THETA_RANGE = 0.01, 1.0
SURE_RS = 6.0  # beyond, the Ward schemes are far from Monte Carlo, and need a start from a lower rs

_WARD_FAULTS = (
    "A(p, ω) has a small false peak near ε + a(p) − μ, and negative weight between it and the main peak.",
    "The Fermi surface shrinks a little, against Luttinger's theorem.",
    "Beyond rs ≈ 3, z is too small and the mass too large.",
    "μ_c from Dyson's equation differs from that from the energy.",
)
KNOWN_FAULTS: dict[str, tuple[str, ...]] = {
    "hartree-fock": ("The effective mass vanishes as T → 0.",),
    "g0w0": ("The particle number is not conserved.", "Its vertex is 1, where the Ward identity asks for 1/z."),
    "gw0": ("Its vertex is 1, where the Ward identity asks for 1/z.", "Its two routes to μ_c differ."),
    "gw": ("Its vertex is 1, and its bubble GG breaks the Ward identity and the f-sum rule.",),
    "gisc": _WARD_FAULTS,
    "gw-gamma": (*_WARD_FAULTS, "The compressibility of its response is put in by the kernel, and is no prediction."),
}


def require_supported(rs: float, theta: float | None) -> None:
    """`theta` is T/EF; None if it is not to be checked."""
    if not RS_RANGE[0] <= rs <= RS_RANGE[1]:
        raise InputError(f"rs: {rs:g} is outside the supported range, {RS_RANGE[0]:g} to {RS_RANGE[1]:g}.")
    coldest, hottest = THETA_RANGE
    if theta is not None and not 0.999 * coldest <= theta <= 1.001 * hottest:  # an end, typed in K with a few digits
        raise InputError(
            f"temperature: {theta:.3g} of the Fermi energy is outside the supported range, {coldest:g} to "
            f"{hottest:g} of it. Zero is for rpa, tddft, hartree-fock and g0w0 only."
        )


def require_no_kernel(scheme: str, kernel: Any) -> None:
    if kernel is not None:
        raise InputError(f"kernel: {scheme} has none. Remove it, or use gw-gamma or tddft.")
