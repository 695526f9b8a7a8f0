"""Writing a structure as extended XYZ, which ASE and most viewers read."""

import io

from yuragi._types import Array
from yuragi.models.structure import Structure


def extended_xyz(structure: Structure, spins: Array | None) -> str:
    """The text of the file. `spins` has a number or a vector for each site, and becomes its initial moment."""
    import ase.io

    atoms, text = structure.to_ase(), io.StringIO()
    atoms.set_initial_magnetic_moments(spins)
    ase.io.write(text, atoms, format="extxyz")
    return text.getvalue()
