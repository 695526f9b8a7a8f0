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

from yuragi.errors import ConvergenceError, InputError
from yuragi.progress import announce

OUTPUT = "output"
PACKAGES = {"pw.x": "quantum-espresso", "pw2wannier90.x": "quantum-espresso", "wannier90.x": "wannier90"}

# One thread, since the engines gain from MPI and not from threads; and glibc keeps freed memory, which saves a fifth.
_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_ENVIRONMENT |= {"MALLOC_MMAP_THRESHOLD_": "2000000000", "MALLOC_TRIM_THRESHOLD_": "4000000000"}

_dry: ContextVar[bool] = ContextVar("dry", default=False)


class PendingError(Exception):
    """Inside `without_running`, an engine would have to run."""


@contextmanager
def without_running() -> Iterator[None]:
    token = _dry.set(True)
    try:
        yield
    finally:
        _dry.reset(token)


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "yuragi" / "engines"


def require_program(name: str) -> str:
    if path := shutil.which(name):
        return path
    cure = f"On Debian or Ubuntu: apt-get install {PACKAGES[name]}" if name in PACKAGES else "Install it"
    raise InputError(f"{name} is not on the PATH. {cure}.")


def run(
    cache: Path,
    command: Sequence[str],
    files: Mapping[str, str],
    fault: Callable[[Path], str | None],
    *,
    launcher: Sequence[str] = (),
    links: Mapping[str, Path] | None = None,
    copies: Mapping[str, Path] | None = None,
    identity: object = None,
) -> Path:
    """The folder of a finished run. `fault` reads it, and gives the engine's own words if it failed.

    Linked and copied files do not enter the hash, so `identity` must stand for them.
    """
    import fcntl

    digest = hashlib.sha256(json.dumps([command, files, identity], sort_keys=True).encode()).hexdigest()
    folder = cache.absolute() / f"{command[0].removesuffix('.x')}-{digest[:20]}"
    if (folder / "finished").exists():
        return folder
    if _dry.get():
        raise PendingError(command[0])
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with folder.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # another job may be at the same run
            if (folder / "finished").exists():
                return folder
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            for name in *files, *(links or ()), *(copies or ()):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            for name, text in files.items():
                (folder / name).write_text(text)
            for name, source in (links or {}).items():
                (folder / name).symlink_to(source.absolute())
            for name, source in (copies or {}).items():
                shutil.copyfile(source, folder / name)
            status = _execute([*launcher, require_program(command[0]), *command[1:]], folder, command[0])
            if message := fault(folder) or (status and f"exit status {status}: {last_words(folder / OUTPUT)}"):
                raise ConvergenceError(f'{command[0]} failed: "{message}". Its files are in {folder}.')
            (folder / "finished").touch()
    except OSError as error:
        raise InputError(
            f"{error.filename or cache}: {error.strerror}. Free some space, or give another `cache`."
        ) from None
    return folder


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
