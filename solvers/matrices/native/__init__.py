"""Optional compiled kernels, taken up once they have become worth their loading time.

Every caller has a NumPy path, which runs until then, and for good without numba. The first process
that wants the kernels starts another to compile them, and carries on. SDRE_KERNELS=off never uses
them, and SDRE_KERNELS=now loads or compiles them at the first chance.
"""

import hashlib
import importlib.machinery
import importlib.util
import math
import os
import platform
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from solvers.support.arguments import check_choice
from solvers.support.errors import InputError

SOURCE, NAME = Path(__file__).with_name("kernels"), "sdre_kernels"
# About how long loading takes. It pays once the kernels would have saved as much.
LOADING_SECONDS = 0.4
# A compiler that has not finished in this time has died.
COMPILING_SECONDS = 600
COMPILE = f"import sys; sys.path.insert(0, '.'); import {NAME}; open('ready', 'w').close()"


class _State:
    module: ModuleType | None = None
    # The seconds to be forgone before the next attempt to load.
    patience: float | None = None
    compiler: subprocess.Popen[bytes] | None = None


def compiled(saving: float) -> ModuleType | None:
    """The kernels, or None for now. They would save the caller about `saving` seconds."""
    if _State.module is None:
        if _State.patience is None:
            _State.patience = {"auto": LOADING_SECONDS, "now": 0.0, "off": math.inf}[_mode()]
        _State.patience -= saving
        if _State.patience <= 0:
            _State.patience = math.inf
            _take_up(may_compile=True)
    return _State.module


def preload() -> None:
    """Load the kernels if they are ready, so that a loop in real time never pauses for them."""
    if _State.module is None and _mode() != "off":
        _take_up(may_compile=False)


def _mode() -> str:
    mode = os.environ.get("SDRE_KERNELS") or "auto"
    check_choice("SDRE_KERNELS", mode, ("auto", "now", "off"))
    return mode


def _take_up(may_compile: bool) -> None:
    numba = importlib.util.find_spec("numba")
    is_installed = numba is not None and numba.origin is not None
    if _mode() == "now":
        if not is_installed:
            raise InputError("SDRE_KERNELS=now needs numba; install the extra 'compiled'")
        _State.module = _load(_folder(numba))
    elif is_installed and (folder := _folder(numba)):
        # A numba that does not fit this NumPy, or a damaged cache, leaves the NumPy path in place.
        with suppress(Exception):
            if (folder / "ready").exists():
                _State.module = _load(folder)
            elif may_compile:
                _start_compiler(folder)
                _State.patience = LOADING_SECONDS


def _folder(numba: importlib.machinery.ModuleSpec | None) -> Path | None:
    """A folder of the user's cache with a copy of the source, beside which numba keeps its code.

    So a read-only install works, and what is compiled never outlives what it was compiled from.
    """
    assert numba is not None and numba.origin is not None
    with suppress(OSError, RuntimeError):
        sources = {path.name: path.read_bytes() for path in sorted(SOURCE.glob("*.py"))}
        setting = (numba.origin, os.stat(numba.origin).st_mtime, sys.version, platform.machine())
        key = hashlib.sha256(repr((sources, setting)).encode()).hexdigest()[:16]
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sdre", key)
        for name, source in sources.items():
            if not (copy := folder / NAME / name).exists():
                copy.parent.mkdir(parents=True, exist_ok=True)
                draft = folder / f"draft-{os.getpid()}"
                draft.write_bytes(source)
                draft.replace(copy)
        return folder
    return None


def _load(folder: Path | None) -> ModuleType:
    """Import the copy in this folder, or with None the source itself."""
    package = SOURCE if folder is None else folder / NAME
    spec = importlib.util.spec_from_file_location(NAME, package / "__init__.py")
    assert spec is not None and spec.loader is not None
    module = sys.modules[NAME] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if folder is not None and not (folder / "ready").exists():
        (folder / "ready").touch()
    return module


def _start_compiler(folder: Path) -> None:
    """Compile in another process, unless one is at it already."""
    lock = folder / "compiling"
    if getattr(sys, "frozen", False) or _State.compiler is not None:
        return
    if lock.exists() and time.time() - lock.stat().st_mtime < COMPILING_SECONDS:
        return
    lock.touch()
    quiet = subprocess.DEVNULL
    _State.compiler = subprocess.Popen(
        [sys.executable, "-c", COMPILE], cwd=folder, stdin=quiet, stdout=quiet, stderr=quiet
    )
