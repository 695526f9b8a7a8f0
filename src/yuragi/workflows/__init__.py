"""What joins two solvers, or a solver and an engine. Each is a function from models to a typed result."""

import importlib
from typing import Any

# The module of each public name. It is imported on first use, so that a job loads only the solvers that it needs.
_HOMES: dict[str, str] = {
    # From a crystal to its electrons.
    "WannierElectrons": "wannier",
    "electrons_from_atoms": "wannier",
    # From a crystal to its magnetism.
    "AnisotropyFromAtoms": "anisotropy",
    "ExchangeFromAtoms": "exchange",
    "RkkyOrder": "rkky",
    "anisotropy_from_atoms": "anisotropy",
    "exchange_from_atoms": "exchange",
    "rkky_order": "rkky",
    # Electrons and the lattice.
    "bands_to_fit": "engine_bands",
    "CrystalSpectrum": "phonon_pairing",
    "spectrum_of_crystal": "phonon_pairing",
    "compare_smearings": "phonon_pairing",
    # Crystals at rest, and quantum nuclei.
    "fit_energy_volume_file": "energy_volume",
}

__all__ = sorted(_HOMES)


def __dir__() -> list[str]:
    """So that `help` and the completion of names find what has not been imported yet."""
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'yuragi.workflows' has no attribute {name!r}")
    return getattr(importlib.import_module(f"yuragi.workflows.{_HOMES[name]}"), name)
