"""The command line: parse, call the command, and turn what happened into an exit status."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

from sdre.cli.parser import build_parser
from sdre.cli.report import BAD_INPUT, FAILED, INTERRUPTED, Report


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Messages hold mathematical signs.
    options = build_parser().parse_args(arguments)
    try:
        # Standard output is for the report alone, whatever a user's plant prints.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            report = _call(options)
    except KeyboardInterrupt as interrupt:
        report = Report(status=INTERRUPTED, problem=str(interrupt) or "interrupted")
    try:
        report.show(getattr(options, "json", False))
    except BrokenPipeError:  # The reader has seen enough, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return report.status


def _call(options: Any) -> Report:
    from sdre.cli.commands import COMMANDS
    from solvers.errors import InputError, SdreError

    try:
        return COMMANDS[options.command](options)
    except SdreError as error:
        status = BAD_INPUT if isinstance(error, InputError) else FAILED
        return Report(status=status, problem=str(error))
    except MemoryError as error:
        return Report(status=FAILED, problem=f"out of memory ({error}); try a smaller size")


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"sdre: warning: {message}", file=sys.stderr)
