"""Ctrl-C, a batch system's SIGTERM and a closed terminal: all stop the work, and none loses it."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_STOPS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
# A closing terminal signals twice, and so does an impatient user. Saving must not be cut short.
_GRACE_SECONDS = 5.0


@contextmanager
def stopping_gently() -> Iterator[list[int]]:
    """Let every stop signal raise `KeyboardInterrupt`. Yield the list of those that have.

    One that is ignored, as under nohup, or that has the caller's own handler, is left as it is.
    """
    received: list[int] = []
    ignore_until = 0.0

    def stop(number: int, frame: object) -> None:
        nonlocal ignore_until
        if time.monotonic() < ignore_until:
            return
        ignore_until = time.monotonic() + _GRACE_SECONDS
        received.append(number)
        if number == signal.SIGINT:
            raise KeyboardInterrupt
        raise KeyboardInterrupt(f"interrupted by {signal.Signals(number).name}")

    defaults = (signal.SIG_DFL, signal.default_int_handler)
    with _handling([number for number in _STOPS if signal.getsignal(number) in defaults], stop):
        yield received


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold the stop signals back until the block ends."""
    held: list[int] = []
    # A handler of None was set outside Python, and could not be put back.
    ours = [number for number in _STOPS if signal.getsignal(number) not in (None, signal.SIG_IGN)]
    with _handling(ours, lambda number, _: held.append(number)):
        yield
    for number in dict.fromkeys(held):
        signal.raise_signal(number)


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = ()
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
