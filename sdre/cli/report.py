"""What a command has to say, and how it ended."""

import json
import sys
from dataclasses import dataclass
from typing import Any

from sdre.files.tables import as_text

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


@dataclass(frozen=True)
class Report:
    """Text for people or data for programs, on standard output; a problem, on standard error."""

    text: str = ""
    data: dict[str, Any] | None = None
    status: int = DONE
    problem: str = ""

    def show(self, as_json: bool) -> None:
        """Print it. The problem comes last, where the eye falls."""
        try:
            if as_json and self.data is not None:
                print(json.dumps(self.data, indent=2), flush=True)
            elif self.text:
                print(self.text, flush=True)
        finally:
            if self.problem:
                label = "" if self.status == INTERRUPTED else "error: "
                print(f"sdre: {label}{as_text(self.problem)}", file=sys.stderr)
