"""Running an engine. Each run has a folder named by the hash of its inputs, so that none is made twice."""

import hashlib
import json
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

import numpy as np

from yuragi._context import holding
from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.progress import announce

OUTPUT = "output"
PACKAGES = dict.fromkeys(("pw.x", "pw2wannier90.x", "projwfc.x", "hp.x"), "quantum-espresso")
PACKAGES |= {"wannier90.x": "wannier90", "elk": "elk-lapw"}

Value = TypeVar("Value")
Spreader = Callable[[Sequence[Callable[[], Value]], str], list[Value]]

# One thread, since the engines gain from MPI and not from threads; and glibc keeps freed memory, which saves a fifth.
_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_ENVIRONMENT |= {"MALLOC_MMAP_THRESHOLD_": "2000000000", "MALLOC_TRIM_THRESHOLD_": "4000000000"}

_dry: ContextVar[bool] = ContextVar("dry", default=False)
_spreader: ContextVar[Spreader | None] = ContextVar("spreader", default=None)


class PendingError(Exception):
    """Inside `without_running`, an engine would have to run."""


@contextmanager
def without_running() -> Iterator[None]:
    with holding(_dry, True):
        yield


@contextmanager
def spread_by(spreader: Spreader | None) -> Iterator[None]:
    """Inside, `together` hands its works and their name to `spreader`."""
    with holding(_spreader, spreader):
        yield


def together(works: Sequence[Callable[[], Value]], name: str) -> list[Value]:
    """Independent works, at once if there are workers. Each must be picklable, and need no file that another leaves."""
    spreader = _spreader.get()
    return spreader(works, name) if spreader and len(works) > 1 else [work() for work in works]


def with_fallback(first: Callable[[], Value], second: Callable[[], Value], program: str, remedy: str) -> Value:
    """If the second attempt is stored, the first is known to fail and is not made again."""
    try:
        with without_running():
            found = second()
    except PendingError:
        try:
            return first()
        except ConvergenceError:
            found = second()
    warn(f"{program} converged only at its second attempt, with {remedy}.")
    return found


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


def _once(cache: Path, name: str, identity: object, make: Callable[[Path], object]) -> Path:
    """The folder that `make` has filled, now or earlier."""
    import fcntl

    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    folder = cache.absolute() / f"{name.removesuffix('.x')}-{digest[:20]}"
    if (folder / "finished").exists():
        return folder
    if _dry.get():
        raise PendingError(name)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with folder.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # another job may be at the same run
            if not (folder / "finished").exists():
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir()
                make(folder)
                (folder / "finished").touch()
    except OSError as error:
        raise InputError(
            f"{error.filename or cache}: {error.strerror}. Free some space, or give another `cache`."
        ) from None
    return folder


def stored_array(cache: Path, name: str, identity: object, work: Callable[[], Array]) -> Array:
    return np.load(_once(cache, name, identity, lambda folder: np.save(folder / "values.npy", work())) / "values.npy")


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

    return _once(cache, command[0], [command, files, identity], make)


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
