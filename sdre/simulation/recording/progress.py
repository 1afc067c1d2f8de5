"""Progress on standard error: a bar on a terminal, and a few plain lines in a log."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sdre.files.streams import TolerantStream

TIME = "t = {n:.4g} of {total:g}"
# A log gets a line for each tenth of the way, but not for one that took less than this.
_STAGES = 10
_QUIET_SECONDS = 5.0


@contextmanager
def progress(
    name: str, t_final: float, enabled: bool, position: str = TIME
) -> Iterator[Callable[[float], None]]:
    """Yield `report(t)`, which is cheap and never raises. `position` words t as n of total."""
    stream = TolerantStream(sys.stderr)
    if not enabled:
        yield lambda t: None
    elif stream.isatty() or "ipykernel" in sys.modules:  # A notebook redraws a line too.
        from tqdm import tqdm

        layout = "{desc:<12} {percentage:3.0f}%|{bar}| " + position + " [{elapsed}]"
        with tqdm(
            total=t_final, desc=name, bar_format=layout, miniters=0, file=stream, **_size(stream)
        ) as bar:

            def draw(t: float) -> None:
                bar.n = min(t, t_final)
                bar.update(0)

            yield draw
    else:
        started = written = time.monotonic()
        stage = 0

        def log(t: float) -> None:
            nonlocal stage, written
            reached, now = int(_STAGES * (t / t_final)), time.monotonic()
            if reached > stage and (reached >= _STAGES or now - written >= _QUIET_SECONDS):
                stage, written = reached, now
                where = position.format(n=t, total=t_final)
                line = f"{name:<12} {t / t_final:4.0%}  {where} after {now - started:.0f} s"
                print(line, file=stream, flush=True)

        yield log


def _size(stream: TolerantStream) -> dict[str, Any]:
    """Follow the window. Where a terminal gives its size as 0, tqdm would draw nothing."""
    with suppress(OSError, ValueError, AttributeError):
        if all(os.get_terminal_size(stream.fileno())):
            return {"dynamic_ncols": True}
    return {"ncols": 79, "nrows": 24}
