"""Spin models from and to the files of TB2J, UppASD and VAMPIRE.

This module finds a run's file and tells its format. The modules named after each program show what its files look like.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from yuragi._types import PathName
from yuragi.errors import InputError, note
from yuragi.files import read_text, write_text
from yuragi.formats.spin_bonds import existing
from yuragi.formats.tb2j import read_tb2j_text
from yuragi.formats.tb2j_xml import read_tb2j_xml
from yuragi.formats.uppasd import read_uppasd
from yuragi.formats.uppasd_writer import uppasd_texts
from yuragi.formats.vampire import read_vampire
from yuragi.formats.vampire_writer import vampire_texts
from yuragi.models.idealisation import idealised
from yuragi.models.spin_sizes import warn_of_sizes
from yuragi.models.spins import SpinModel

WRITERS = {"uppasd": uppasd_texts, "vampire": vampire_texts}

# Where a run's folder keeps its model, the most complete form first.
_IN_A_FOLDER = ("exchange.out", "inpsd.dat", "exchange.xml", "TB2J_results/exchange.out", "Multibinit/exchange.xml")
_MOST_IDEALISED = 200  # sites; the search for the symmetry of a larger cell would take longer than the reading

# What gives each format away in its text.
_TB2J_XML = "<System_definition"
_TB2J_TEXT = re.compile(r"(?m)^\s*Cell\s+\(Angstrom\)")
_UPPASD_INPUT = re.compile(r"(?im)^\s*(posfile|momfile|ncell)[\s:]")
_VAMPIRE_INPUT = re.compile(r"(?m)^\s*material\s*:\s*(unit-cell-)?file\s*=")
_VAMPIRE_CELL = re.compile(r"(\s*#.*\n)*(\s*[-+.\deE]+(?=\s)){12}")  # comments, three lengths and three vectors
_CIF = re.compile(r"(?m)^\s*_atom_site")

# And in its name.
_UCF_NAME = re.compile(r"(?i)\.ucf(\.gz|\.xz)?$")
_UCF_OR_MAT_NAME = re.compile(r"(?i)\.(ucf|mat)(\.gz|\.xz)?$")


def read_spins(path: PathName, idealise: bool | float | None = True) -> SpinModel:
    """The spin model of a TB2J, UppASD or VAMPIRE run, with its couplings in our convention.

    path: one of the run's files, whose format is told from its content, or the run's folder.
    idealise: the tolerance in Å within which the structure is given its exact symmetry; True for the default; False to
        leave it as it is. The bonds and their values stay as the file gives them.
    """
    path = Path(path)
    if path.is_dir():
        path = _file_in(path)
    model = _read_file(path)
    warn_of_sizes(model)
    if len(model.structure.labels) > _MOST_IDEALISED and idealise in (True, None):
        note("spins", "A cell of this many sites is left as it is. To idealise it, give `idealise` a tolerance.")
        return model
    structure = idealised(model.structure, idealise, "spins", has_fixed_bonds=True)
    # Bonds name the cells of their sites, so no site may move to another cell.
    cells_moved = np.rint(structure.positions - model.structure.positions)  # (n_sites, 3)
    structure = replace(structure, positions=structure.positions - cells_moved)
    return replace(model, structure=structure)


def _file_in(folder: Path) -> Path:
    """The file to read in a run's folder. A note names it, and those passed over."""
    paths = _main_files(folder) or [_only_ucf(folder)]
    chosen, *passed_over = (str(path.relative_to(folder)) for path in paths)
    if passed_over:
        note("folder", f"Of the folder, {chosen} was read, and not {' or '.join(passed_over)}.")
    else:
        note("folder", f"Of the folder, {chosen} was read.")
    return paths[0]


def _main_files(folder: Path) -> list[Path]:
    """Those of the folder's files that have a program's fixed name, the best first."""
    paths = [path for name in _IN_A_FOLDER if (path := existing(folder / name))]
    vampire_input = existing(folder / "input")
    if vampire_input and _VAMPIRE_INPUT.search(read_text(vampire_input)):  # any program may call a file `input`
        paths.append(vampire_input)
    return paths


def _only_ucf(folder: Path) -> Path:
    paths = [path for path in folder.iterdir() if _UCF_NAME.search(path.name)]
    if len(paths) != 1:
        raise InputError(
            f"{folder}: this folder holds no exchange.out of TB2J, inpsd.dat of UppASD, or `input` or single .ucf "
            "of VAMPIRE. Give the folder of one run, or its file."
        )
    return paths[0]


def _read_file(path: Path) -> SpinModel:
    """By the reader of the first format that fits."""
    text = read_text(path)
    if _TB2J_XML in text:
        return read_tb2j_xml(path)
    if _TB2J_TEXT.search(text):
        return read_tb2j_text(path)
    if path.name.startswith("inpsd") or _UPPASD_INPUT.search(text):
        return read_uppasd(path)
    if _VAMPIRE_INPUT.search(text):
        return read_vampire(path, is_input=True)
    if path.suffix in (".ucf", ".exch") and existing(path.with_suffix(".exch")):
        raise InputError(f"{path}: this is what TB2J writes for TomASD, which holds no cell. Give its exchange.out.")
    if _UCF_OR_MAT_NAME.search(path.name) or _VAMPIRE_CELL.match(text):
        return read_vampire(path)
    if _CIF.search(text):
        raise InputError(
            f"{path}: a CIF file holds no couplings. Give it as structure.file, and write out `couplings`."
        )
    raise InputError(
        f"{path}: this is no file of couplings that is known. Give TB2J's exchange.out or exchange.xml, UppASD's "
        "inpsd.dat, or VAMPIRE's `input` or .ucf."
    )


def _write(texts: dict[str, str], folder: Path) -> list[Path]:
    """The paths of the texts, each written into the folder under its name."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        write_text(folder / name, text)
    return [folder / name for name in texts]


def write_uppasd(model: SpinModel, folder: PathName) -> list[Path]:
    """The paths of inpsd.dat, first in the list, and of the files that it names, written into the folder."""
    return _write(uppasd_texts(model), Path(folder))


def write_vampire(model: SpinModel, folder: PathName) -> list[Path]:
    """The paths of model.ucf and model.mat, written into the folder beside an `input` that runs them."""
    unit_cell, materials, _input = _write(vampire_texts(model), Path(folder))
    return [unit_cell, materials]
