"""What this machine offers: extras, engines and pseudopotentials."""

from importlib.util import find_spec

from yuragi.first_principles.pseudopotentials import default_folder, listing
from yuragi.first_principles.runs import PACKAGES, default_cache, find_program

# The modules that each extra brings.
_EXTRAS = {
    "cluster": ("distributed", "dask_jobqueue"),
    "phonons": ("phonopy",),
    "nuclei": ("pyscf", "periodictable", "phonopy"),
}


def findings() -> dict[str, str]:
    """The lines of `yuragi doctor`, by topic: where each thing is, or how to get it."""
    lines = {}
    for extra, modules in _EXTRAS.items():
        is_installed = all(map(find_spec, modules))
        cure = f'in the checkout, run: pip install ".[{extra}]"'
        lines[f"extra {extra}"] = "installed" if is_installed else f"missing; {cure}"
    for program, package in PACKAGES.items():
        lines[program] = find_program(program) or f"missing; apt-get install {package}"
    lines["pseudopotentials"] = _pseudopotentials()
    lines["engine runs are kept in"] = str(default_cache())
    return lines


def _pseudopotentials() -> str:
    folder = default_folder()
    if folder is None:
        return "ESPRESSO_PSEUDO is not set"
    return f"{', '.join(listing(folder)) or 'none'} in {folder}"
