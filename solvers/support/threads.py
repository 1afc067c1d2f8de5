"""Limit BLAS threads, which slow small blocks down, and run independent tasks in parallel."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_THREAD_VARIABLES = ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")


class _Limit:
    """The thread count is global, so overlapping limits share one record of the old value."""

    lock = threading.Lock()
    holders = 0
    restore: Callable[[], None]


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def available_threads() -> int:
    """As many as BLAS may use now, so that OMP_NUM_THREADS and its like bind us too."""
    if counts := [library["num_threads"] for library in _blas().info()]:
        return min(counts)
    # Apple's Accelerate does not show itself, so its variables are read in its place.
    limits = (os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_VARIABLES)
    return min([available_cores(), *(int(n) for n in limits if n.isdecimal() and int(n))])


def available_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def single_threaded(when: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread, and restore it after."""
    if not when:
        yield
        return
    with _Limit.lock:
        if _Limit.holders == 0:
            _Limit.restore = _blas().limit(limits=1).restore_original_limits
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if _Limit.holders == 0:
                _Limit.restore()


def run_both(first: Callable[[], T], second: Callable[[], T], stop: threading.Event) -> tuple[T, T]:
    """Run two tasks side by side. If the first fails or is interrupted, `stop` is set.

    A task that sees `stop` should end by raising.
    """
    with single_threaded(), ThreadPoolExecutor(1) as pool:
        pending = pool.submit(second)
        try:
            return first(), pending.result()
        except BaseException:
            stop.set()
            raise
