"""Compile C for this machine, and keep the libraries in a cache by their contents."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

from solvers.matrices.native.build import SUFFIX, BuildError, find_compiler
from solvers.support.errors import InputError

# A product and a sum may be fused. Nothing is reordered, and NaN keeps its meaning.
FLAGS = ("-std=c99", "-O2", "-ffp-contract=fast", "-fno-math-errno", "-fPIC", "-shared")
# The cache keeps this many libraries, the latest used. Each has about 100 kB.
MOST_CACHED = 500


def compiler() -> tuple[str, ...]:
    """The compiler's command, or an `InputError` that says how to get one."""
    try:
        return tuple(find_compiler())
    except BuildError as error:
        raise InputError(
            f"compiled=True needs a C compiler, but {error}. On Debian or Ubuntu run `apt install "
            "gcc`, on macOS `xcode-select --install`, and on Windows install MinGW-w64"
        ) from None


def run_compiler(command: Sequence[str], sources: Sequence[Path], output: Path) -> None:
    done = subprocess.run([*command, *sources, "-o", output, "-lm"], capture_output=True)
    if done.returncode != 0 or not output.exists():
        said = done.stderr.decode(errors="replace")[-2000:]
        raise InputError(f"{command[0]} could not compile the generated C:\n{said}")


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sdre", "compiled")


def load_library(text: str) -> ctypes.CDLL:
    """The library of this source, which is built only if no process has done so before.

    The options in the variable CFLAGS come last, and so overrule ours.
    """
    return _loaded(text, compiler(), tuple(os.environ.get("CFLAGS", "").split()))


@lru_cache(64)
def _loaded(text: str, command: tuple[str, ...], more: tuple[str, ...]) -> ctypes.CDLL:
    tuning, machine = _machine(command)
    command = (*command, *FLAGS, *tuning, *more)
    key = hashlib.sha256(repr((text, command, machine)).encode()).hexdigest()[:32]
    # A cache that is missing, read-only or not executable only costs time.
    with suppress(OSError, RuntimeError):
        folder = cache_folder()
        if library := _cached(folder, key):
            return library
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = _built(text, command, Path(scratch))
            path = draft.replace(folder / _name(key, draft))  # Atomic, so others may do the same.
        _prune(folder)
        return ctypes.CDLL(str(path))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        return ctypes.CDLL(str(_built(text, command, Path(scratch))))


@cache
def _machine(command: tuple[str, ...]) -> tuple[tuple[str, ...], bytes]:
    """The options for this processor, and the macros that tell it and the compiler from others."""
    for tuning in (("-march=native",), ()):
        probe = [*command, *tuning, "-dM", "-E", "-x", "c", "-"]
        done = subprocess.run(probe, input=b"", capture_output=True)
        if done.returncode == 0:
            break
    return tuning, b"".join(sorted(done.stdout.splitlines()))


def _built(text: str, command: Sequence[str], folder: Path) -> Path:
    source, library = folder / "unit.c", folder / f"unit{SUFFIX}"
    source.write_text(text, "ascii")
    run_compiler(command, [source], library)
    return library


def _name(key: str, library: Path) -> str:
    """It has the library's own digest too, since loading a damaged one can crash the process."""
    return f"{key}-{hashlib.sha256(library.read_bytes()).hexdigest()[:16]}{SUFFIX}"


def _cached(folder: Path, key: str) -> ctypes.CDLL | None:
    for path in folder.glob(f"{key}-*{SUFFIX}"):
        if path.name == _name(key, path):
            with suppress(OSError):
                os.utime(path)
            return ctypes.CDLL(str(path))
    return None


def _prune(folder: Path) -> None:
    with suppress(OSError):  # Another process may be pruning too.
        paths = sorted(folder.glob(f"*-*{SUFFIX}"), key=lambda path: path.stat().st_mtime)
        for path in paths[:-MOST_CACHED]:
            path.unlink()
