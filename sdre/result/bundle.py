"""What a saved run needs to be made again."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdre.files import yaml_text

SCENARIO_FILE = "scenario.yaml"
INPUTS = "inputs"


@dataclass(frozen=True)
class Bundle:
    """A scenario with copies of the files that it needs, by their names relative to it."""

    settings: dict[str, Any]
    files: dict[str, bytes]

    def write(self, folder: Path) -> Path:
        """Unpack into a folder, and return the scenario file."""
        text = yaml_text.dump(self.settings).encode()
        for name, contents in (self.files | {SCENARIO_FILE: text}).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(contents)
        return folder / SCENARIO_FILE
