"""`--verbose`: the solvers' log, on standard error."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from sdre.cli.report import line_start
from solvers.support.log import LOGGER


@contextmanager
def showing_log(verbosity: int) -> Iterator[None]:
    """Show nothing for 0, INFO for 1, and DEBUG for more."""
    if not verbosity:
        yield
        return
    handler, level = logging.StreamHandler(sys.stderr), LOGGER.level
    handler.setFormatter(logging.Formatter(f"{line_start()}sdre: %(message)s"))
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
