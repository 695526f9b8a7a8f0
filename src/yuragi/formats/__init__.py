"""The files of other programs, to and from models."""

from yuragi.formats.hwave import read_hwave, read_hwave_interaction
from yuragi.formats.structures import read_structure
from yuragi.formats.wannier90 import read_wannier90, write_wannier90

__all__ = ["read_hwave", "read_hwave_interaction", "read_structure", "read_wannier90", "write_wannier90"]
