"""What a command has to say, and how it ended."""

import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sdre.files.tables import as_text

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
SIGNALLED = 128  # Plus the signal's number, as a shell has it.


@dataclass(frozen=True)
class Report:
    """Text for people or data for programs, on standard output; the rest on standard error."""

    text: str = ""
    data: dict[str, Any] | None = None
    status: int = DONE
    problem: str = ""
    warnings: Sequence[str] = ()


def line_start() -> str:
    """What clears the line of a progress bar, if standard error is a terminal."""
    return "\r\x1b[K" if sys.stderr.isatty() and sys.platform != "win32" else ""


class Terminal:
    """Prints each warning once, as it comes, and then the report."""

    def __init__(self) -> None:
        self._shown: set[str] = set()

    def warn(self, message: Warning | str, *details: object, **more: object) -> None:
        """Stands in for `warnings.showwarning`."""
        if (text := as_text(message)) not in self._shown:
            self._shown.add(text)
            print(f"{line_start()}sdre: warning: {text}", file=sys.stderr)

    def show(self, report: Report, as_json: bool = False) -> int:
        """Print a report, and return the exit status. A problem comes last, where the eye falls."""
        status = report.status
        for text in report.warnings:
            self.warn(text)
        try:
            if as_json and report.data is not None:
                print(json.dumps(report.data, indent=2), flush=True)
            elif report.text:
                print(report.text, flush=True)
        except BrokenPipeError:
            pass  # The reader has seen enough, as `head` does.
        except (OSError, ValueError) as error:
            folder = (report.data or {}).get("folder")
            saved = f"; the results are saved in {folder}" if folder else ""
            self._say(f"error: cannot write to standard output ({error}){saved}")
            status = status or FAILED
        if report.problem:
            self._say(report.problem if status > SIGNALLED else f"error: {report.problem}")
        return status

    def _say(self, text: str) -> None:
        print(f"sdre: {as_text(text)}", file=sys.stderr)
