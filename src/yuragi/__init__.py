"""As this material cools, what does it do, and at what temperature?"""

from typing import TYPE_CHECKING, Any

from yuragi._version import __version__
from yuragi.errors import ConvergenceError, InputError, YuragiWarning

if TYPE_CHECKING:
    from yuragi.api import Result, check, load, run

__all__ = ["ConvergenceError", "InputError", "Result", "YuragiWarning", "__version__", "check", "load", "run"]


def __getattr__(name: str) -> Any:
    """NumPy and the rest are imported on first use, so that the command line starts at once."""
    if name not in __all__:
        raise AttributeError(f"module 'yuragi' has no attribute {name!r}")
    from yuragi import api

    return getattr(api, name)
