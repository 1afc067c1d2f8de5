"""The command line: parse, call the command, and turn what happened into an exit status."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import replace

from sdre.cli.parser import parse_arguments
from sdre.cli.report import BAD_INPUT, FAILED, INTERRUPTED, SIGNALLED, Report, Terminal
from sdre.files.signals import stopping_gently
from sdre.files.streams import TolerantStream


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    with _standard_streams(), stopping_gently() as signals, warnings.catch_warnings():
        terminal = Terminal()
        warnings.showwarning = terminal.warn
        try:
            with redirect_stdout(io.StringIO()) as printed:
                options = parse_arguments(sys.argv[1:] if arguments is None else arguments)
        except SystemExit as stop:  # Help, the version, or a mistake.
            return terminal.show(Report(printed.getvalue().rstrip(), status=int(stop.code or 0)))
        try:
            # Standard output is for the report alone, whatever a user's plant prints.
            with redirect_stdout(sys.stderr):
                report = _call(options)
        except KeyboardInterrupt as interrupt:
            report = Report(status=INTERRUPTED, problem=str(interrupt) or "interrupted")
        if report.status == INTERRUPTED and signals:
            report = replace(report, status=SIGNALLED + signals[-1])
        try:
            return terminal.show(report, getattr(options, "json", False))
        except KeyboardInterrupt:  # While waiting for a pager, say.
            return SIGNALLED + signals[-1] if signals else INTERRUPTED


def _call(options: Namespace) -> Report:
    from sdre.cli.commands import COMMANDS
    from sdre.cli.verbose import showing_log
    from solvers.support.errors import InputError, SdreError

    try:
        with showing_log(getattr(options, "verbose", 0)):
            return COMMANDS[options.command](options)
    except (SdreError, Warning) as error:  # Python's -W error raises a warning.
        status = BAD_INPUT if isinstance(error, InputError) else FAILED
        return Report(status=status, problem=str(error))
    except MemoryError as error:
        return Report(status=FAILED, problem=f"out of memory ({error}); try a smaller size")


@contextmanager
def _standard_streams() -> Iterator[None]:
    """Streams that are closed or full raise nothing, neither in the work nor as Python exits."""
    # The number of a closed stream would go to the next file opened, and its text into that file.
    while (nowhere := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(nowhere, True)
    streams = [item for item in (sys.stdout, sys.stderr) if isinstance(item, io.TextIOWrapper)]
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")  # Messages hold mathematical signs.
    try:
        with redirect_stderr(TolerantStream(sys.stderr)):
            yield
    finally:
        for stream in streams:
            try:
                stream.flush()
            except (OSError, ValueError):
                with suppress(OSError, ValueError):
                    os.dup2(nowhere, stream.fileno())
        os.close(nowhere)
