"""What a saved run needs to be made again."""

import hashlib
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdre.files import yaml_text
from sdre.files.output import free_name

SCENARIO_FILE = "scenario.yaml"
INPUTS = "inputs"


@dataclass(frozen=True)
class Bundle:
    """A scenario with copies of the files that it needs, by their names relative to it."""

    settings: dict[str, Any]
    files: dict[str, bytes]

    def write(self, folder: Path) -> Path:
        """Unpack into a folder, and return the scenario file. A file in the way is renamed."""
        text = yaml_text.dump(self.settings).encode()
        for name, contents in (self.files | {SCENARIO_FILE: text}).items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if os.path.lexists(path) and not (path.is_file() and path.read_bytes() == contents):
                path.rename(free_name(path.with_name(f"{path.stem}-kept{path.suffix}")))
            if not path.exists():
                path.write_bytes(contents)
        return folder / SCENARIO_FILE

    def digests(self) -> dict[str, str]:
        """By these, the copies are later told from a user's own files and edits."""
        return {name: _digest(contents) for name, contents in self.files.items()}


def carry_over(old: Path, new: Path, copies: dict[str, str]) -> None:
    """Copy inputs/ from one run's folder to another's, but for the `copies` that are unchanged."""

    def ours(parent: str, names: list[str]) -> list[str]:
        paths = {Path(parent, name).relative_to(old).as_posix(): name for name in names}
        return [
            name
            for path, name in paths.items()
            if path in copies and (old / path).is_file()
            if _digest((old / path).read_bytes()) == copies[path]
        ]

    if (old / INPUTS).is_dir():
        shutil.copytree(old / INPUTS, new / INPUTS, symlinks=True, ignore=ours)
        for folder in sorted({p for name in copies for p in Path(name).parents[:-1]}, reverse=True):
            if (new / folder).is_dir() and not any((new / folder).iterdir()):
                (new / folder).rmdir()


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()
