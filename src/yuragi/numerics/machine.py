"""The cores that a calculation may use."""

import ctypes
import os
import platform
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

_WORTH_A_THREAD = 400_000  # numbers touched; handing work to a thread costs about 0.1 ms

_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """What `use_threads` set, else OMP_NUM_THREADS, else the cores this process may run on (at most 8)."""
    if count := _threads.get():
        return count
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)


@contextmanager
def use_threads(count: int | None = None) -> Iterator[None]:
    """Run the block on `count` threads. BLAS is held to one: its idle threads would spin on the cores ours need."""
    token = _threads.set(count or thread_count())
    # Freeing one large block makes glibc keep later ones for reuse, rather than fault their pages in at every pass.
    np.empty(32 * 10**6, np.uint8)
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _threads.reset(token)


@cache
def keep_freed_memory() -> None:
    """Make glibc reuse large blocks even where the environment forbids it to, as dask's does for its workers."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        ctypes.CDLL(None).mallopt(top_pad, 2**26)  # a thread's heaps are 64 MB each, and would be unmapped when empty
        ctypes.CDLL(None).mallopt(trim_threshold, 2**28)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    return ThreadpoolController()


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, hence a pool per process."""
    return ThreadPoolExecutor(workers, thread_name_prefix="yuragi")


def threads_for(size: int) -> int:
    """How many threads pay off for work that touches about `size` numbers."""
    return max(1, min(thread_count(), size // _WORTH_A_THREAD + 1))


def in_parallel(work: Callable[[slice], object], length: int, size: int) -> None:
    """Call `work` on slices that cover range(length). It must release the GIL, as BLAS and our kernels do."""
    count = max(min(threads_for(size), length), 1)
    first, *others = (slice(length * i // count, length * (i + 1) // count) for i in range(count))
    running = [_pool(thread_count() - 1, os.getpid()).submit(work, part) for part in others]
    work(first)
    for future in running:
        future.result()


def each_in_parallel(tasks: Sequence[Callable[[], object]]) -> None:
    """Run tasks that release the GIL, each thread taking the next when it is free. List the longest first."""
    waiting = deque(tasks)

    def work(_: slice) -> None:
        try:
            while True:
                try:
                    task = waiting.popleft()
                except IndexError:
                    return
                task()
        finally:
            waiting.clear()  # after an error or Ctrl-C, the other threads start nothing more

    in_parallel(work, len(tasks), len(tasks) * _WORTH_A_THREAD)
