"""Running an engine. Each run has a folder named by the hash of its inputs, so that none is made twice."""

import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from yuragi._types import Array
from yuragi.errors import ConvergenceError, InputError, warn
from yuragi.progress import announce
from yuragi.steps.store import Store

OUTPUT = "output"  # the file, in a run's folder, that has all that the program printed

# Debian's package for each program.
PACKAGES = {
    "pw.x": "quantum-espresso",
    "pw2wannier90.x": "quantum-espresso",
    "projwfc.x": "quantum-espresso",
    "hp.x": "quantum-espresso",
    "wannier90.x": "wannier90",
    "elk": "elk-lapw",
}

# One thread, since the engines gain from MPI and not from threads; and glibc keeps freed memory, which saves a fifth.
_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_ENVIRONMENT |= {"MALLOC_MMAP_THRESHOLD_": "2000000000", "MALLOC_TRIM_THRESHOLD_": "4000000000"}

_LONGEST_QUOTE = 300  # characters of a program's words in a message


@dataclass(frozen=True, eq=False)
class Invocation:
    """A program with all its inputs. The `command`, the `files` and the `identity` name its folder in the cache."""

    cache: Path
    command: Sequence[str]  # the program and its arguments
    files: Mapping[str, str]  # the text of each input, by its name
    fault: Callable[[Path], str | None]  # reads the folder, and gives the program's own words if it failed
    _: KW_ONLY
    launcher: Sequence[str] = ()  # the words in front of the command
    copies: Mapping[str, Path] = field(default_factory=dict)  # files to start from, by their places in the folder
    before: Callable[[Path], None] | None = None  # writes further files into the folder
    discard: Sequence[str] = ()  # patterns of the files that are deleted afterwards
    identity: object = None  # stands for the `copies` and for what `before` writes, in JSON's types

    @property
    def _key(self) -> tuple[str, object]:
        return self.command[0].removesuffix(".x"), [self.command, self.files, self.identity]

    @property
    def is_finished(self) -> bool:
        """Whether the cache holds a run of it that ended well."""
        return Store(self.cache).has_files(*self._key)

    def run(self) -> Path:
        """The folder of its finished run, made now or earlier. A run that fails raises a ConvergenceError."""
        return Store(self.cache).folder_of_files(*self._key, self._make)

    def _make(self, folder: Path) -> None:
        self._write_inputs(folder)
        program, *arguments = self.command
        status = _execute([*self.launcher, require_program(program), *arguments], folder, program)
        for pattern in self.discard:
            for path in list(folder.glob(pattern)):
                path.unlink()
        message = self.fault(folder)
        if status and not message:
            message = f"exit status {status}: {last_words(folder / OUTPUT)}"
        if message:
            raise ConvergenceError(f'{program} failed: "{message}". Its files are in {folder}.')

    def _write_inputs(self, folder: Path) -> None:
        for name in *self.files, *self.copies:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, text in self.files.items():
            (folder / name).write_text(text)
        for name, source in self.copies.items():
            shutil.copyfile(source, folder / name)
        if self.before:
            self.before(folder)


def run(
    cache: Path, command: Sequence[str], files: Mapping[str, str], fault: Callable[[Path], str | None], **options: Any
) -> Path:
    """The folder of a finished run. The arguments are those of `Invocation`."""
    return Invocation(cache, command, files, fault, **options).run()


def with_fallback(first: Invocation, second: Invocation, program: str, remedy: str) -> Path:
    """The folder of the first attempt, or else of the second, with a warning.

    program, remedy: for that warning, like "pw.x" and "gentler mixing".
    """
    if not second.is_finished:  # if it is, the first is known to fail
        with suppress(ConvergenceError):
            return first.run()
    folder = second.run()
    warn(f"{program} converged only at its second attempt, with {remedy}.")
    return folder


def is_complete(folder: Path) -> bool:
    """Whether a run's folder has the store's mark. One that was emptied, or whose run was killed, does not."""
    return (folder / "finished").exists()


def default_cache() -> Path:
    """Where runs are kept unless an engine is given another `cache`."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "yuragi" / "engines"


def find_program(name: str) -> str | None:
    """Its path, or None if it is not on the PATH."""
    if name == "elk":  # Debian's `elk` is another program
        return shutil.which("elk-lapw") or shutil.which("elk")
    return shutil.which(name)


def require_program(name: str) -> str:
    """Its path. One that is missing is refused, with the way to install it."""
    if path := find_program(name):
        return path
    cure = f"On Debian or Ubuntu: apt-get install {PACKAGES[name]}" if name in PACKAGES else "Install it"
    raise InputError(f"{name} is not on the PATH. {cure}.")


def stored_array(cache: Path, name: str, identity: object, work: Callable[[], Array]) -> Array:
    """The array that `work` gives, kept beside the runs. `identity` is all that decides it, in JSON's types."""
    folder = Store(cache).folder_of_files(name, identity, lambda folder: np.save(folder / "values.npy", work()))
    return np.load(folder / "values.npy")


def last_words(path: Path, count: int = 3) -> str:
    """The last lines of a file that are not blank, as one; empty if there is no file."""
    text = path.read_text(errors="replace") if path.exists() else ""
    lines = [line for line in text.split("\n") if line.strip()]
    words = " ".join(lines[-count:]).split()
    return " ".join(words)[-_LONGEST_QUOTE:]


def quoted(text: str) -> str:
    """The start of a program's words, on one line."""
    return " ".join(text.split())[:_LONGEST_QUOTE]


def _execute(command: list[str], folder: Path, name: str) -> int:
    """The exit status. Each second, the last line of the output goes to the progress bar under this `name`."""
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
        if process.returncode is None:  # interrupted
            _stop(process)


def _stop(process: "subprocess.Popen[bytes]") -> None:
    """End a program and its children. A launcher gets a moment to stop its ranks."""
    with suppress(ProcessLookupError, subprocess.TimeoutExpired):
        os.killpg(process.pid, signal.SIGTERM)
        process.wait(3)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
