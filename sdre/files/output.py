"""Output that appears whole or not at all, and never in place of something else unasked."""

import itertools
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from sdre.files.signals import uninterrupted
from solvers.support.errors import InputError

DEFAULT_PARENT = Path("runs")
# Windows takes these for devices, in any case and with any ending.
_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|(com|lpt)[0-9¹²³])(\..*)?")
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Destination:
    """A folder to write to.

    Attributes
    ----------
    path
        The folder.
    names
        Everything that may be written there. Other files in the folder are left alone. The first
        name marks a finished folder, so it is the last to arrive and the first to go.
    overwrite
        Whether those names may be replaced.
    """

    path: Path
    names: Sequence[str]
    overwrite: bool = False

    def check(self, *companions: str) -> None:
        """Refuse a folder that is taken or cannot be written, before any work is spent on it.

        Earlier output is known by the first name and its `companions`. Without them, a file that
        has one of our names is the user's own, and is never replaced.
        """
        _require_writable(self.path)
        if not (taken := self._taken()):
            return
        if not {self.names[0], *companions} <= set(taken):
            raise InputError(
                f"{self.path} holds a {taken[0]} that is not part of earlier output and would be "
                "lost; choose another folder"
            )
        if not self.overwrite:
            raise InputError(
                f"{self.path} already holds earlier output; choose another folder, or replace it "
                "with --overwrite (overwrite=True in Python)"
            )

    def publish(self, write: Callable[[Path], None]) -> Path:
        """Let `write` fill a hidden folder, then move the files into place. Return where.

        If another process has taken the folder since `check`, the next free name is used.
        """
        home = self.path if self.path.is_dir() else self.path.parent
        with _reporting(self.path), uninterrupted():
            home.mkdir(parents=True, exist_ok=True)
            staging = _hidden(home)
            staging.mkdir()
            try:
                write(staging)
                if self.path.is_dir() and (self.overwrite or not self._taken()):
                    self._swap_files(staging)
                    return self.path
                return _rename_to_free(staging, self.path)
            finally:
                shutil.rmtree(staging, ignore_errors=True)

    def _taken(self) -> list[str]:
        return [name for name in self.names if os.path.lexists(self.path / name)]

    def _swap_files(self, staging: Path) -> None:
        # The folder itself stays: it may be a mount point, or the user's working directory.
        earlier = _hidden(self.path)
        earlier.mkdir()
        arriving = [name for name in reversed(self.names) if (staging / name).exists()]
        moves = [(self.path / name, earlier / name) for name in self._taken()]
        moves += [(staging / name, self.path / name) for name in arriving]
        for done, (source, target) in enumerate(moves):
            try:
                source.rename(target)
            except OSError:
                for origin, moved in reversed(moves[:done]):
                    moved.rename(origin)
                earlier.rmdir()
                raise
        shutil.rmtree(earlier)


def default_folder(name: str) -> Path:
    """The first of runs/NAME, runs/NAME-2, ... that does not exist."""
    return free_name(DEFAULT_PARENT / safe_name(name))


def free_name(path: Path) -> Path:
    """The first of PATH, PATH-2, PATH-3, ... that does not exist."""
    numbered = (Path(f"{path.absolute()}-{number}") for number in itertools.count(2))
    found = next(item for item in itertools.chain([path], numbered) if not os.path.lexists(item))
    return path.with_name(found.name) if path.name else found


def safe_name(text: str) -> str:
    """Text as one short file name that every system accepts."""
    name = re.sub(r"[^\w.=+-]+", "_", text).encode()[:100].decode(errors="ignore").strip(".")
    return f"_{name}" if not name or is_device(name) else name


def is_device(name: str) -> bool:
    """Whether a file of this name could not exist on Windows."""
    return bool(_DEVICE.fullmatch(name))


def _require_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written or made. Nothing is left behind."""
    with _reporting(folder):
        folder = folder.absolute()
        existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise InputError(f"cannot write to {folder}: {existing} is not a folder")
        with tempfile.TemporaryDirectory(prefix=".sdre-", dir=existing) as trial:
            # Making the missing part shows a name that is too long or not allowed.
            missing = [part for part in folder.relative_to(existing).parts if part != ".."]
            Path(trial, *missing).mkdir(parents=True, exist_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path, which becomes `path` once it has been written without error."""
    temporary = _hidden(path.parent).with_suffix(path.suffix)
    try:
        with _reporting(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_json(path: Path, value: object) -> None:
    """Write plain data for people and programs to read."""
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")


def _hidden(folder: Path) -> Path:
    # Not tempfile's, whose files and folders only their owner may read.
    return folder / f".sdre-{uuid.uuid4().hex[:12]}"


def _rename_to_free(staging: Path, path: Path) -> Path:
    while True:
        target = free_name(path)
        try:
            return staging.rename(target)
        except OSError:
            if not os.path.lexists(target):
                raise


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {path}: {error.strerror or error}; choose another folder"
        ) from error
