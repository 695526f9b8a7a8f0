"""A model as the lines of Wannier90's files. `hopping_files` and `win` show what those look like."""

from collections.abc import Iterable
from itertools import product

from yuragi.formats.hopping_files import DEGENERACIES_PER_LINE
from yuragi.models.structure import MARKER, Structure
from yuragi.models.tight_binding import TightBinding


def hr_lines(model: TightBinding) -> list[str]:
    """The lines of `_hr.dat`. A model's hoppings are shared among their images already, so every degeneracy is 1."""
    cell_count = len(model.cells)
    lines = [" written by yuragi", f"{model.size:12d}", f"{cell_count:12d}"]
    for written in range(0, cell_count, DEGENERACIES_PER_LINE):
        lines.append("    1" * min(DEGENERACIES_PER_LINE, cell_count - written))
    for cell, matrix in zip(model.cells, model.hoppings, strict=True):
        for n, m in product(range(model.size), repeat=2):  # m runs fastest, as in Fortran
            indices = "".join(f" {index:4d}" for index in (*cell, m + 1, n + 1))
            lines.append(indices + _columns([matrix[m, n].real, matrix[m, n].imag]))
    return lines


def win_lines(model: TightBinding) -> list[str]:
    """The lines of a `.win` with the cell and the atoms."""
    structure = model.structure
    cell_block = ["begin unit_cell_cart", "ang", *map(_columns, structure.cell), "end unit_cell_cart"]
    atoms_block = ["begin atoms_cart", "ang", *_atom_lines(structure), "end atoms_cart"]
    return [f"num_wann = {model.size}", *cell_block, *atoms_block]


def centres_lines(model: TightBinding) -> list[str]:
    """The lines of `_centres.xyz`, with each function's centre on its site, and the functions' names as the title."""
    centres = [f"{MARKER:6}{_columns(xyz)}" for xyz in model.structure.xyz[model.sites]]
    atoms = _atom_lines(model.structure)
    return [str(len(centres) + len(atoms)), " ".join(model.labels), *centres, *atoms]


def _atom_lines(structure: Structure) -> list[str]:
    """Each atom's label and Cartesian position, in Å. A marker between atoms is left out."""
    sites = zip(structure.labels, structure.elements, structure.xyz, strict=True)
    return [f"{label:6}{_columns(xyz)}" for label, element, xyz in sites if element != MARKER]


def _columns(numbers: Iterable[float]) -> str:
    return "".join(f" {number:19.14f}" for number in numbers)
