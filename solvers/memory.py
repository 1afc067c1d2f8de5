"""Refuse work that cannot fit in memory, and keep the allocator out of hot loops."""

import functools
import os
from pathlib import Path

import numpy as np

from solvers.errors import InputError

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Where the system does not say how much it has, only absurd sizes are refused.
UNKNOWN_MEMORY = 2**40
# The largest block that glibc adapts its thresholds to.
LARGEST_HINT = 31 * 2**20


@functools.cache
def total_memory() -> int:
    """Bytes of physical memory, or the container's limit if that is less."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = UNKNOWN_MEMORY
    for path in CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `InputError` if `n_bytes` is more than this machine has."""
    if n_bytes > total_memory():
        # An integer from a user may be too large for a float.
        needed = f"about {n_bytes / 1e9:.3g} GB" if n_bytes < 1e30 else "more than 1e21 GB"
        raise InputError(
            f"{what} needs {needed} of memory, and this machine has "
            f"{total_memory() / 1e9:.3g} GB; {remedy}"
        )


def keep_freed_memory(n_bytes: int) -> None:
    """Let temporaries of this total size reuse their pages, which saves a third of a band solve.

    glibc hands freed memory back to the system beyond twice the largest block freed so far, and
    every page then faults in anew. Freeing one untouched block raises that limit, at no cost.
    """
    np.empty(min(n_bytes, LARGEST_HINT), dtype=np.uint8)
