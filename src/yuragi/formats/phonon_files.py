"""Force constants from the files of Quantum ESPRESSO or phonopy, told apart by their content."""

import re
from pathlib import Path

from yuragi._types import Array, PathName
from yuragi.errors import InputError
from yuragi.files import read_text
from yuragi.formats.espresso_phonons import read_dyn, read_ifc
from yuragi.formats.phonopy_files import read_force_constants, read_phonopy_yaml
from yuragi.models.phonons import Phonons
from yuragi.models.structure import Structure
from yuragi.models.supercell import Supercell


def read_phonons(
    path: PathName, *, unit_cell: Structure | None = None, supercell: Supercell | None = None, cell: Array | None = None
) -> Phonons:
    """FORCE_CONSTANTS needs `unit_cell` and `supercell`. For phonopy's files, `cell` chooses the primitive cell."""
    path = Path(path)
    if not path.exists() and Path(f"{path}0").exists():
        path = Path(f"{path}0")
    text = read_text(path).lstrip()
    words = text.partition("\n")[0].split()
    if re.search(r"(?m)^(phonopy|supercell_matrix):", text):
        return read_phonopy_yaml(path, cell)
    if text.startswith("Dynamical matrix file"):
        return read_dyn(path.with_name(re.sub(r"\d+(?=(\.gz)?$)", "0", path.name)))
    if len(words) == 9:
        return read_ifc(path)
    if len(words) == 3 and all(word.isdecimal() for word in words):
        return read_dyn(path)
    if len(words) in (1, 2) and all(word.isdecimal() for word in words):
        if unit_cell is None or supercell is None:
            raise InputError(
                f"{path}: FORCE_CONSTANTS holds no cell. Give `unit_cell`, the file that phonopy had, and `supercell`."
            )
        return read_force_constants(path, unit_cell, supercell, cell)
    raise InputError(
        f"{path}: this is no file of force constants that is known. Give that of q2r.x or the dyn0 of ph.x, both as "
        "text, or phonopy's YAML file or FORCE_CONSTANTS."
    )
