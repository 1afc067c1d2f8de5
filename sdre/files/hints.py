"""Messages that name the nearest right word."""

import difflib
from collections.abc import Collection, Iterable

_LONGEST_QUOTE = 60


def suggest(word: str, choices: Iterable[str]) -> str:
    """The nearest choice as a question, or all the choices if none is near."""
    choices = list(choices)
    if question := did_you_mean(word, choices):
        return question
    return f"choose from {', '.join(choices)}" if choices else "there are none to choose from"


def did_you_mean(word: str, choices: Collection[str]) -> str:
    """The nearest choice as a question, or "" if none is near."""
    same = [choice for choice in choices if choice.lower() == word.lower()]
    near = same or difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean '{near[0]}'?" if near else ""


def quote(value: object) -> str:
    """A user's value, short enough for a one-line message."""
    if value is None:
        return "nothing"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."
