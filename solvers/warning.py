"""Warnings: issued to Python, and kept for the run or the controller that caused them."""

import inspect
import warnings
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

OUR_FOLDERS = tuple(
    str(Path(__file__).parents[1] / name / "_")[:-1] for name in ("sdre", "models", "solvers")
)


class SdreWarning(UserWarning):
    """There is an answer, but it may not be what was meant, or not as accurate as was asked."""


class WarningLog:
    """While entered, it keeps each warning's text, and a topic that it holds is not repeated."""

    def __init__(self) -> None:
        self.topics: dict[str, str] = {}

    @property
    def texts(self) -> list[str]:
        return list(self.topics.values())

    def __enter__(self) -> "WarningLog":
        _ACTIVE.set((*_ACTIVE.get(), self))
        return self

    def __exit__(self, *_: object) -> None:
        _ACTIVE.set(_ACTIVE.get()[:-1])


_ACTIVE: ContextVar[tuple[WarningLog, ...]] = ContextVar("warning logs", default=())


def warn(text: str, topic: str | None = None) -> None:
    """Issue an `SdreWarning` at the user's line. Give a `topic` if the text varies along a run."""
    topic, logs = topic or text, _ACTIVE.get()
    known = any(topic in log.topics for log in logs)
    for log in logs:
        log.topics.setdefault(topic, text)
    if not known:
        warnings.warn(text, SdreWarning, stacklevel=_depth_of_our_frames())


def _depth_of_our_frames() -> int:
    """The stack level, seen from `warn`, of the first caller outside sdre."""
    frame: FrameType | None = inspect.currentframe()
    depth = 0
    while frame is not None and frame.f_code.co_filename.startswith(OUR_FOLDERS):
        frame, depth = frame.f_back, depth + 1
    return depth
