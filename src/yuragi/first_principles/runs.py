"""Running an engine. Each run has a folder named by the hash of its inputs, so that none is made twice."""

import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.progress import announce
from yuragi.steps.store import Store

OUTPUT = "output"
PACKAGES = dict.fromkeys(("pw.x", "pw2wannier90.x", "projwfc.x", "hp.x"), "quantum-espresso")
PACKAGES |= {"wannier90.x": "wannier90", "elk": "elk-lapw"}

Value = TypeVar("Value")

# One thread, since the engines gain from MPI and not from threads; and glibc keeps freed memory, which saves a fifth.
_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_ENVIRONMENT |= {"MALLOC_MMAP_THRESHOLD_": "2000000000", "MALLOC_TRIM_THRESHOLD_": "4000000000"}


def with_fallback(
    cache: Path, identity: object, first: Callable[[], Value], second: Callable[[], Value], program: str, remedy: str
) -> Value:
    """The value of the first attempt, or else of the second. Once only the second has worked, the first is spared.

    identity: all that decides the first attempt, in JSON's types.
    """
    store = Store(cache)
    if store.place_of_files("second-attempt", identity).exists():
        value = second()
    else:
        try:
            return first()
        except ConvergenceError:
            value = second()
        store.folder_of_files("second-attempt", identity, lambda folder: None)
    warn(f"{program} converged only at its second attempt, with {remedy}.")
    return value


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "yuragi" / "engines"


def find_program(name: str) -> str | None:
    return shutil.which("elk-lapw" if name == "elk" else name) or shutil.which(
        name
    )  # Debian's `elk` is another program


def require_program(name: str) -> str:
    if path := find_program(name):
        return path
    cure = f"On Debian or Ubuntu: apt-get install {PACKAGES[name]}" if name in PACKAGES else "Install it"
    raise InputError(f"{name} is not on the PATH. {cure}.")


def stored_array(cache: Path, name: str, identity: object, work: Callable[[], Array]) -> Array:
    folder = Store(cache).folder_of_files(name, identity, lambda folder: np.save(folder / "values.npy", work()))
    return np.load(folder / "values.npy")


def run(
    cache: Path,
    command: Sequence[str],
    files: Mapping[str, str],
    fault: Callable[[Path], str | None],
    *,
    launcher: Sequence[str] = (),
    copies: Mapping[str, Path] | None = None,
    before: Callable[[Path], None] | None = None,
    discard: Sequence[str] = (),
    identity: object = None,
) -> Path:
    """The folder of a finished run. `fault` reads it, and gives the engine's own words if it failed.

    Files that are copied, or written by `before` do not enter the hash, so `identity` must stand for them.
    Those that match `discard` are deleted afterwards.
    """

    def make(folder: Path) -> None:
        for name in *files, *(copies or ()):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text)
        for name, source in (copies or {}).items():
            shutil.copyfile(source, folder / name)
        if before:
            before(folder)
        status = _execute([*launcher, require_program(command[0]), *command[1:]], folder, command[0])
        for path in [path for pattern in discard for path in folder.glob(pattern)]:
            path.unlink()
        if message := fault(folder) or (status and f"exit status {status}: {last_words(folder / OUTPUT)}"):
            raise ConvergenceError(f'{command[0]} failed: "{message}". Its files are in {folder}.')

    return Store(cache).folder_of_files(command[0].removesuffix(".x"), [command, files, identity], make)


def last_words(path: Path, count: int = 3) -> str:
    lines = path.read_text(errors="replace").split("\n") if path.exists() else []
    return " ".join(" ".join([line for line in lines if line.strip()][-count:]).split())[-300:]


def _execute(command: list[str], folder: Path, name: str) -> int:
    began = time.perf_counter()
    if shutil.which("setpriv"):  # the engine then ends even if we are killed
        command = ["setpriv", "--pdeathsig", "TERM", *command]
    with (folder / OUTPUT).open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=_ENVIRONMENT | dict(os.environ),
            start_new_session=True,
        )
    try:
        while True:
            with suppress(subprocess.TimeoutExpired):
                return process.wait(1)
            announce(name, 0, f"{time.perf_counter() - began:.0f} s: {last_words(folder / OUTPUT, 1)[:60]}")
    finally:
        if process.returncode is None:  # interrupted: a launcher gets a moment to stop its ranks
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGTERM)
                process.wait(3)
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
