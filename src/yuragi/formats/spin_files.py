"""Spin models from and to the files of TB2J, UppASD and VAMPIRE."""

import re
from pathlib import Path

from yuragi._types import PathName
from yuragi.errors import InputError
from yuragi.files import read_text, write_text
from yuragi.formats.tb2j import read_tb2j_text, read_tb2j_xml
from yuragi.formats.uppasd import read_uppasd, uppasd_texts
from yuragi.formats.vampire import read_vampire, vampire_texts
from yuragi.models.spins import SpinModel

WRITERS = {"uppasd": uppasd_texts, "vampire": vampire_texts}


def read_spins(path: PathName) -> SpinModel:
    """The format is told from the content, and the couplings are converted to our convention."""
    path = Path(path)
    text = read_text(path)
    if "<System_definition" in text:
        return read_tb2j_xml(path)
    if re.search(r"(?m)^\s*Cell\s+\(Angstrom\)", text):
        return read_tb2j_text(path)
    if re.search(r"(?im)^\s*posfile\s", text):
        return read_uppasd(path)
    if re.search(r"(?i)\.(ucf|mat)(\.gz)?$", path.name) or re.match(r"(\s*#.*\n)*(\s*[-+.\deE]+(?=\s)){12}", text):
        return read_vampire(path)
    if re.search(r"(?m)^\s*_atom_site", text):
        raise InputError(
            f"{path}: a CIF file holds no couplings. Give it as structure.file, and write out `couplings`."
        )
    raise InputError(
        f"{path}: this is no file of couplings that is known. Give TB2J's exchange.out or exchange.xml, UppASD's "
        "inpsd.dat, or VAMPIRE's .ucf."
    )


def _write(texts: dict[str, str], folder: Path) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        write_text(folder / name, text)
    return [folder / name for name in texts]


def write_uppasd(model: SpinModel, folder: PathName) -> list[Path]:
    """inpsd.dat, first in the list, and the files that it names."""
    return _write(uppasd_texts(model), Path(folder))


def write_vampire(model: SpinModel, folder: PathName) -> list[Path]:
    """model.ucf and model.mat."""
    return _write(vampire_texts(model), Path(folder))
