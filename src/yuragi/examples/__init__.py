"""The shipped examples: job files, each described by its first line, and the data they read."""

import re
from pathlib import Path

from yuragi.errors import InputError, suggest

_HERE = Path(__file__).parent


def catalogue() -> dict[str, str]:
    return {path.stem: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for path in sorted(_HERE.glob("*.toml"))}


def copy(name: str, folder: Path) -> list[Path]:
    """Write the job file and its data into `folder`, and list them. A file that differs is never overwritten."""
    if name not in (names := catalogue()):
        raise InputError(f"there is no example `{name}`. {suggest(name, names)}")
    job = _HERE / f"{name}.toml"
    sources = [job]
    for stem in dict.fromkeys(re.findall(r'"(\w+/\w+)[."]', job.read_text("utf-8"))):
        sources += sorted(_HERE.glob(f"{stem}[._]*"))
    contents = {folder / source.relative_to(_HERE): source.read_bytes() for source in sources}
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists and differs from the example's. Move it away, or use another folder.")
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written ({error.strerror}). Use another folder.") from None
    return list(contents)
