"""What a piece of work will take, and whether this machine can give it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from yuragi.errors import InputError, warn

HOUR = 3600.0
DAY = 24 * HOUR
YEAR = 365 * DAY

INTERPRETER = 2.5e8  # bytes that Python and the libraries hold before any work
_ALWAYS_FITS = 2e7  # bytes; so little is not worth asking the system about


@dataclass(frozen=True)
class Cost:
    """One stage of a calculation, estimated from its sizes alone, so that nothing large is made to learn it.

    what: the stage, led by the key that sets its size, like "mesh: a mesh of 64×64".
    cure: a sentence that says how to make it cheaper.
    memory: bytes at its peak, beyond the interpreter's own.
    seconds: on one core of a laptop, good to a factor of about three.
    is_spread: it runs on many cores or machines, whose limits are not known here.
    """

    what: str
    cure: str
    memory: float = 0.0
    seconds: float = 0.0
    is_spread: bool = False

    def require(self) -> None:
        """Refuse what cannot fit or would never end, and warn of what takes hours."""
        duration = f"about {format_seconds(self.seconds)} on one core"
        if not self.is_spread:
            require_memory(self.memory, self.what, self.cure)
            if self.seconds > YEAR:
                raise InputError(f"{self.what} would take {duration}. {self.cure}")
        if self.seconds > HOUR:
            warn(f"{self.what} takes hours: {duration}. {self.cure}", at_once=True)


def require_all(stages: Sequence[Cost]) -> None:
    """Each stage must fit. Several that are short may take hours together, and then the longest is named."""
    for stage in stages:
        stage.require()
    longest = max(stages, key=lambda stage: stage.seconds, default=None)
    if longest and longest.seconds <= HOUR:
        total = sum(stage.seconds for stage in stages)
        replace(longest, what=f"{longest.what}, with the rest of the job,", seconds=total).require()


def memory_limit() -> int:
    """Bytes that work may take: the machine's, or less if a container, a batch system or `ulimit` says so."""
    return min(psutil.virtual_memory().total, *_group_limits(), *_left_by_ulimit())


def _group_limits() -> list[int]:
    """Of this process's control groups and those above them, in either version of the layout."""
    root, membership = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
    limits = [2**62]
    for line in membership.read_text().splitlines() if membership.is_file() else []:
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        for folder in (group, *group.parents):
            for file in (root / folder / "memory.max", root / "memory" / folder / "memory.limit_in_bytes"):
                if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdecimal():
                    limits.append(int(text))
    return limits


def _left_by_ulimit() -> list[int]:
    """`ulimit -v` and `-d` count what is mapped, and the libraries map far more than they touch."""
    try:
        import resource
    except ImportError:  # Windows has no such limits
        return []
    used = psutil.Process().memory_info()
    taken = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", used.rss)}
    caps = {kind: resource.getrlimit(kind)[0] for kind in taken}
    return [max(cap - taken[kind], 0) for kind, cap in caps.items() if cap != resource.RLIM_INFINITY]


def require_memory(needed: float, what: str, cure: str) -> None:
    """Refuse, before anything large is allocated, work that cannot fit."""
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        holder = "`ulimit` leaves" if any(left <= 1.01 * limit for left in _left_by_ulimit()) else "this machine has"
        raise InputError(
            f"{what} needs about {format_bytes(needed)} of memory, and {holder} {format_bytes(limit)}. {cure}"
        )


def format_bytes(count: float) -> str:
    if count < 1e9:
        return f"{count / 1e6:.0f} MB"
    return f"{count / 1e9:,.1f} GB" if count < 1e15 else f"{count / 1e9:.1e} GB"


def format_seconds(seconds: float) -> str:
    """To two digits, in the largest unit of which there are at least two."""
    for length, name in ((YEAR, "years"), (DAY, "days"), (HOUR, "hours"), (60.0, "minutes")):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.2g}'):g} {name}"
    return f"{max(seconds, 1):.0f} s"
