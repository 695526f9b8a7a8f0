"""The files of other programs, to and from models."""

from yuragi.formats.alpha2f import read_alpha2f, read_smearings
from yuragi.formats.band_table import read_band_table
from yuragi.formats.epw import read_epw, read_epw_run
from yuragi.formats.hwave import read_hwave, read_hwave_interaction
from yuragi.formats.phonon_files import read_phonons
from yuragi.formats.skf import read_skf
from yuragi.formats.spin_files import read_spins, write_uppasd, write_vampire
from yuragi.formats.structures import read_magnetic_structure, read_structure
from yuragi.formats.wannier90 import read_wannier90, write_wannier90

__all__ = [
    "read_alpha2f",
    "read_band_table",
    "read_epw",
    "read_epw_run",
    "read_hwave",
    "read_hwave_interaction",
    "read_magnetic_structure",
    "read_phonons",
    "read_skf",
    "read_smearings",
    "read_spins",
    "read_structure",
    "read_wannier90",
    "write_uppasd",
    "write_vampire",
    "write_wannier90",
]
