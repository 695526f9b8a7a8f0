"""A list of couplings in one line."""

_SHOWN = 5


def by_distance(couplings: list[float]) -> str:
    """The J of the first shells, which are given in meV."""
    shown = [f"{J:.4g}" for J in couplings[:_SHOWN]]
    if len(couplings) > _SHOWN:
        shown.append("…")
    return f"{', '.join(shown)} meV, by distance"
