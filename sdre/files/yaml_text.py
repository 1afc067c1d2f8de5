"""YAML as plain data, with the line of every key and limits on what a file may ask for.

PyYAML only parses here. Its own constructor follows YAML 1.1, where `1e-3` is text, `010` is
eight and `1:30` is ninety, and it lets a repeated key win silently.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple, TypeVar, cast

import yaml

from solvers.support.errors import InputError

# Plain data, of the same structure going in and coming out.
Data = TypeVar("Data")

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
MAX_VALUES = 250_000  # Counted with aliases expanded.

_INTEGER = re.compile(r"[-+]?[0-9]+(_[0-9]+)*")
_REAL = re.compile(r"[-+]?([0-9]+(_[0-9]+)*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {
    **dict.fromkeys(["", "~", "null"]),
    **dict.fromkeys(["true", "yes", "on"], True),
    **dict.fromkeys(["false", "no", "off"], False),
    **{word: float(word.replace(".", "")) for word in (".nan", ".inf", "+.inf", "-.inf")},
    **{word: float(word) for word in ("nan", "inf", "+inf", "-inf")},
}
_MERGE_KEY = "<<"


class Document(NamedTuple):
    """The value of a YAML text, and the line of each key, by its dotted name."""

    value: Any
    lines: dict[str, int]


def parse(text: str, source: str) -> Document:
    """Read one YAML document. `source` names it in messages."""
    try:
        return _Reader(text, source).document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, source)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(
            f"{source}, line {line}: remove the control character U+{error.character:04X}"
        ) from None


def dump(value: object) -> str:
    """Write plain data so that `parse` reads the same back."""
    text = yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    # These are only ever within double quotes, where an escape keeps them from becoming blanks.
    return text.replace("\u00a0", r"\u00a0").replace("\u202f", r"\u202f")


def scalar(text: str) -> object:
    """The value of unquoted text."""
    number = text.replace("−", "-")  # A minus sign pasted from a paper.
    if _INTEGER.fullmatch(number) and len(number) < 300:
        return int(number)
    if _REAL.fullmatch(number):
        return float(number)
    return _WORDS.get(text.lower(), text)


def mapped(change: Callable[[object], object], value: Data) -> Data:
    """Nested lists and mappings, with everything else in them changed."""
    if isinstance(value, dict):
        return cast(Data, {key: mapped(change, item) for key, item in value.items()})
    if isinstance(value, list):
        return cast(Data, [mapped(change, item) for item in value])
    return cast(Data, change(value))


@dataclass
class _Reader:
    text: str
    source: str
    lines: dict[str, int] = field(default_factory=dict)
    anchors: dict[str, object] = field(default_factory=dict)
    count: int = 0

    def document(self) -> Document:
        # Text copied from a web page has no-break spaces, which YAML does not count as blanks.
        text = self.text.replace("\u00a0", " ").replace("\u202f", " ")
        # PyYAML also refuses tabs that do not indent anything, which YAML allows.
        text = re.sub(r"(?<=[^\s])[ \t]+", lambda blanks: blanks[0].replace("\t", " "), text)
        text = re.sub(r"(?m)^[ \t]+(?=#|$)", "", text)
        self.events = yaml.parse(text, Loader=yaml.SafeLoader)
        value = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                found = self._value(next(self.events), "", 0)
                if value is not None and found is not None:
                    raise self._error(event, "a second document starts here; keep one to a file")
                value = value if found is None else found
        return Document(value, self.lines)

    def _value(self, event: yaml.Event, name: str, depth: int) -> object:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self._error(event, f"*{event.anchor} has no finished &{event.anchor} above")
            self._count(event, depth, self.anchors[event.anchor])
            return self.anchors[event.anchor]
        assert isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if event.tag is not None:
            raise self._error(event, f"remove the tag {event.tag}: only plain values are read")
        self._count(event, depth)
        value: object
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style else scalar(event.value)
        elif isinstance(event, yaml.MappingStartEvent):
            value = self._mapping(name, depth + 1)
        else:
            items = takewhile(lambda item: not isinstance(item, yaml.SequenceEndEvent), self.events)
            value = [self._value(item, name, depth + 1) for item in items]
        if event.anchor is not None:
            self.anchors[event.anchor] = value
        return value

    def _mapping(self, parent: str, depth: int) -> dict[str, object]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a plain name")
            key = event.value
            name = f"{parent}.{key}" if parent else key
            if key in own:
                first = self.lines[name]
                raise self._error(event, f"{name} is repeated (first on line {first}); keep one")
            self.lines[name] = _line(event)
            own[key] = self._value(next(self.events), name, depth)
            if key == _MERGE_KEY and not isinstance(own[key], dict):
                raise self._error(event, f"{_MERGE_KEY} takes one mapping to merge")
        return {**own.pop(_MERGE_KEY, {}), **own}

    def _count(self, event: yaml.Event, depth: int, aliased: object = None) -> None:
        """Count one value against the limits, with all that is inside it if it is an alias."""
        self.count += 1
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if self.count > MAX_VALUES:
            raise self._error(
                event,
                f"more than {MAX_VALUES:,} values, with aliases expanded; "
                "keep large matrices in files of their own",
            )
        if isinstance(aliased, list | dict):
            for item in aliased.values() if isinstance(aliased, dict) else aliased:
                self._count(event, depth + 1, item)

    def _error(self, event: yaml.Event, message: str) -> InputError:
        return InputError(f"{self.source}, line {_line(event)}: {message}")


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


def _syntax_message(error: yaml.MarkedYAMLError, text: str, source: str) -> str:
    line = error.problem_mark.line + 1 if error.problem_mark else text.count("\n") + 1
    problem = " ".join(str(error.problem).split())
    if "'\\t'" in problem:
        problem = "found a tab; indent with spaces"
    elif "escape" in problem:
        problem += "; write a path with / or in single quotes"
    elif "mapping values" in problem or "<block" in problem:
        problem += "; check the indentation, and that every key has ': ' after it"
    elif error.context and error.context_mark:
        problem += f" ({error.context} from line {error.context_mark.line + 1})"
    return f"{source}, line {line}: not valid YAML: {problem}"


class _Dumper(yaml.SafeDumper):
    """Quotes text that `scalar` would take for something else, and keeps rows on one line."""

    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.Node:
        plain = isinstance(scalar(text), str) and text.isprintable()
        return self.represent_scalar("tag:yaml.org,2002:str", text, None if plain else '"')

    def represent_row(self, items: list[object]) -> yaml.Node:
        flat = not any(isinstance(item, list | dict) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flat)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(list, _Dumper.represent_row)
