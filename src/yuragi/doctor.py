"""What this machine offers: extras, engines and pseudopotentials."""

from importlib.util import find_spec

from yuragi.first_principles.pseudopotentials import default_folder, listing
from yuragi.first_principles.runs import PACKAGES, default_cache, find_program

_EXTRAS = {
    "cluster": ("distributed", "dask_jobqueue"),
    "phonons": ("phonopy",),
    "nuclei": ("pyscf", "periodictable", "phonopy"),
}


def findings() -> dict[str, str]:
    lines = {
        f"extra {name}": "installed"
        if all(map(find_spec, modules))
        else f'missing; in the checkout, run: pip install ".[{name}]"'
        for name, modules in _EXTRAS.items()
    }
    lines |= {name: find_program(name) or f"missing; apt-get install {package}" for name, package in PACKAGES.items()}
    elements = listing(folder := default_folder())
    lines["pseudopotentials"] = (
        f"{', '.join(elements) or 'none'} in {folder}" if folder else "ESPRESSO_PSEUDO is not set"
    )
    return lines | {"engine runs are kept in": str(default_cache())}
