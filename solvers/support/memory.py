"""Refuse work that cannot fit in memory, and keep the allocator out of hot loops."""

import ctypes
import functools
import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from solvers.support.errors import InputError

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Where the system does not say how much it has, it is taken for a laptop.
UNKNOWN_MEMORY = 8 * 2**30
# The largest block that glibc adapts its thresholds to.
LARGEST_HINT = 31 * 2**20


@functools.cache
def total_memory() -> int:
    """Bytes of physical memory, or the container's limit if that is less."""
    total = _physical_memory() or UNKNOWN_MEMORY
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def _physical_memory() -> int:
    """Bytes, or 0 if the system does not say."""
    try:
        if sys.platform == "win32":
            # MEMORYSTATUSEX: its own length in the first word, and the total in the second.
            status = (ctypes.c_uint64 * 8)(64)
            return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else 0
        return max(os.sysconf("SC_PAGE_SIZE"), 0) * max(os.sysconf("SC_PHYS_PAGES"), 0)
    except (AttributeError, ValueError, OSError):
        return 0


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `InputError` if `n_bytes` is more than this machine has."""
    if n_bytes > total_memory():
        # An integer from a user may be too large for a float.
        needed = f"about {n_bytes / 1e9:.3g} GB" if n_bytes < 1e30 else "more than 1e21 GB"
        has = "has" if _physical_memory() else "does not say what it has, so is taken to have"
        raise InputError(
            f"{what} needs {needed} of memory, and this machine {has} "
            f"{total_memory() / 1e9:.3g} GB; {remedy}"
        )


def keep_freed_memory(n_bytes: int) -> None:
    """Let temporaries of this total size reuse their pages, which saves a third of a band solve.

    glibc hands freed memory back to the system beyond twice the largest block freed so far, and
    every page then faults in anew. Freeing one untouched block raises that limit, at no cost.
    """
    np.empty(min(n_bytes, LARGEST_HINT), dtype=np.uint8)
