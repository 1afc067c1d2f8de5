"""Warnings: issued to Python, and kept for the run or the controller that caused them."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import NamedTuple

OUR_FOLDERS = tuple(
    str(Path(__file__).parents[2] / name / "_")[:-1] for name in ("sdre", "models", "solvers")
)
# A topic is warned of again when it has become this many times worse.
FAR_WORSE = 10.0


class SdreWarning(UserWarning):
    """There is an answer, but it may not be what was meant, or not as accurate as was asked.

    Examples
    --------
    A filter makes every doubt an error. This angle is rounded, so it is not quite π:

    >>> import sdre
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sdre.SdreWarning)
    ...     sdre.trim(sdre.CartPole(), [0, 3.1416, 0, 0])  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    SdreWarning: ...
    """


class Entry(NamedTuple):
    """The arguments of a call of `warn`."""

    text: str
    topic: str
    severity: float


class WarningLog:
    """While entered, it records every warning. A topic is repeated only if it gets far worse."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._worst: dict[str, float] = {}

    def add(self, entry: Entry) -> None:
        if self.is_new(entry.topic, entry.severity):
            self.entries.append(entry)
            self._worst[entry.topic] = entry.severity

    def is_new(self, topic: str, severity: float) -> bool:
        return topic not in self._worst or severity > FAR_WORSE * self._worst[topic]

    def forget(self, subject: str) -> None:
        """Let the topics that start with `subject` be warned of again."""
        self._worst = {key: v for key, v in self._worst.items() if not key.startswith(subject)}

    def __setstate__(self, state: dict[str, object]) -> None:
        # A released log has `topics` in their place, and is empty.
        vars(self).update(vars(WarningLog()) | state)

    @property
    def texts(self) -> list[str]:
        return [entry.text for entry in self.entries]

    def __enter__(self) -> "WarningLog":
        _ACTIVE.set((*_ACTIVE.get(), self))
        return self

    def __exit__(self, *_: object) -> None:
        _ACTIVE.set(_ACTIVE.get()[:-1])


_ACTIVE: ContextVar[tuple[WarningLog, ...]] = ContextVar("warning logs", default=())
_MUTED = ContextVar("muted", default=False)


def warn(text: str, topic: str | None = None, severity: float = 0.0) -> None:
    """Issue an `SdreWarning` at the user's line.

    Give a `topic` if the text varies along a run, and the size of the fault as its `severity`.
    """
    if _MUTED.get():
        return
    topic = topic or text
    should_issue = is_new(topic, severity)
    for log in _ACTIVE.get():
        log.add(Entry(text, topic, float(severity)))
    if should_issue:
        warnings.warn(text, SdreWarning, stacklevel=_depth_of_our_frames())


@contextmanager
def muted() -> Iterator[None]:
    """Drop the warnings of a computation whose result the user never gets."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def is_new(topic: str, severity: float) -> bool:
    """Whether `warn` would issue such a warning now."""
    return all(log.is_new(topic, severity) for log in _ACTIVE.get())


def _depth_of_our_frames() -> int:
    """The stack level, seen from `warn`, of the first caller outside sdre."""
    frame: FrameType | None = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_code.co_filename.startswith(OUR_FOLDERS):
        frame, depth = frame.f_back, depth + 1
    return depth
