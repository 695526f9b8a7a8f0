"""The memory and time of one gas. The grids are nearly fixed, so these are measured figures, in seconds and bytes."""

from yuragi.electron_gas.schemes import WARD
from yuragi.numerics.limits import Cost

# Of one step of the self-consistency, with panels of order 8 at 0.01 EF. A hotter gas has smaller grids.
_STEP_SECONDS = {"hartree-fock": 0.002, "g0w0": 0.04, "gw0": 0.04, "gw": 0.05, "gisc": 0.06, "gw-gamma": 0.06}
_GRIDS_MEMORY = 1.2e8


def self_energy_cost(rs: float, scheme: str, *, order: int = 8, densities: int = 1) -> Cost:
    """Of solving at `densities` values near rs, with panels in p of this `order`."""
    steps = 8.0
    if scheme == "g0w0":
        steps = 1
    elif scheme in WARD:
        steps = 5 + 0.7 * rs**2
    pairs = (order / 8) ** 2  # of momenta
    seconds = pairs * (0.2 + densities * steps * _STEP_SECONDS[scheme])
    cure = "Lower the order of its panels." if order > 8 else "It cannot be made smaller."
    return Cost(f"scheme: the self-energy of {scheme}", cure, _GRIDS_MEMORY * pairs, seconds)


def spectra_cost(momenta: int, rs: float, broadening: float) -> Cost:
    """Of A(p, ω) at so many `momenta`. Each approximant is tested on energies half a `broadening` (EF) apart."""
    energies = 4 * (3 + rs**0.5) / min(broadening, 0.05)
    return Cost(f"spectra.momenta: {momenta} spectra", "List fewer.", 2e7, momenta * (0.03 + 1.5e-5 * energies))


def response_cost(transfers: int) -> Cost:
    """Of the sum rules, and of ε(q, ω) at so many wave vectors."""
    return Cost(f"response.q: {transfers} wave vectors", "List fewer.", 6e7, 0.2 + 0.06 * transfers)
