"""The keys of a scenario, read from the signatures and docstrings of what they are passed to."""

import collections.abc
import inspect
import math
import re
import sys
import types
import typing
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike

from models.nonlinear import NonlinearModel
from sdre.files.hints import did_you_mean, quote
from sdre.files.matrices import SUFFIXES
from sdre.files.tables import is_number
from sdre.files.yaml_text import mapped, scalar
from sdre.scenario.references import FileReference, code_reference, find_file, matrix_reference
from solvers.support.errors import InputError

REQUIRED = inspect.Parameter.empty
_WANTED = {
    "flag": "true or false",
    "integer": "a whole number",
    "number": "a number",
    "text": "text",
    "list": "a list",
    "mapping": "keys with values",
    "matrix": f"a number, a list of numbers, or a file ({', '.join(SUFFIXES)})",
    "function": "a function named as file.py:name",
    "file": "the name of a file",
}
_KINDS: dict[object, str] = {
    bool: "flag",
    int: "integer",
    float: "number",
    str: "text",
    type(None): "nothing",
    Path: "file",
    collections.abc.Callable: "function",
    **dict.fromkeys([list, tuple, collections.abc.Sequence], "list"),
    **dict.fromkeys([dict, collections.abc.Mapping], "mapping"),
}
_MATRIX_ANNOTATION = re.compile(r"ArrayLike|ndarray|NDArray")
# A plant may well open such a file itself, and then wants its name.
_GENERAL_SUFFIXES = (".txt", ".dat", ".tsv", ".xlsx", ".h5", ".hdf5", ".gz")
_MATRIX_NAME = re.compile(r"[A-Z]\d*|y0")
# These arguments of NonlinearModel take more than a matrix does, such as file.py:name for an array.
_ANY_VALUE = ("B", "Q", "R", "E", "S", "sparsity")
_LARGEST_EXACT = 2**53


@dataclass(frozen=True)
class Option:
    """One keyword argument: the kinds of value that it takes (any, if none), and its default."""

    name: str
    kinds: frozenset[str] = frozenset()
    choices: tuple[object, ...] = ()
    default: object = REQUIRED
    description: str = ""

    def convert(self, value: object, folders: Sequence[Path]) -> object:
        """Check a scenario's value. Names of files, looked for in `folders`, become references."""
        if self.kinds & {"flag", "integer", "number", "numbers", "matrix"}:
            is_text = "text" in self.kinds and isinstance(value, str)
            value = value if is_text else mapped(_unquoted, value)
        mapped(_refuse_nan, value)
        if value is None and self.default is None:
            return None
        if any(value == choice and type(value) is type(choice) for choice in self.choices):
            return value
        if not self.kinds and not self.choices:
            if not isinstance(value, str):
                return value
            matrix = self._matrix_file(value, folders)
            return matrix or (".py:" in value and code_reference(value, folders)) or value
        converted: object
        if is_number(value):
            converted = self._number(value)
        elif isinstance(value, str):
            converted = self._text(value, folders)
        elif isinstance(value, list) and "matrix" in self.kinds and "list" not in self.kinds:
            converted = _checked_matrix(value, "gaps" in self.kinds)
        else:
            converted = value if _KINDS.get(type(value)) in self.kinds else None
        if converted is None and not (value is None and "nothing" in self.kinds):
            raise self._refusal(value)
        return converted

    def _number(self, value: float) -> float | None:
        if "integer" in self.kinds and isinstance(value, int):
            return value
        if "number" in self.kinds and (math.isfinite(value) or value == self.default):
            return float(value)
        if "matrix" in self.kinds:
            return value
        if "integer" in self.kinds and abs(value) < _LARGEST_EXACT and value == int(value):
            return int(value)  # As in n: 1e6.
        return None

    def _text(self, text: str, folders: Sequence[Path]) -> object:
        if "function" in self.kinds and (function := code_reference(text, folders)):
            return function
        if "matrix" in self.kinds and (matrix := self._matrix_file(text, folders)):
            return matrix
        if "file" in self.kinds:
            return FileReference(find_file(text, folders))
        return text if "text" in self.kinds else None

    def _matrix_file(self, text: str, folders: Sequence[Path]) -> FileReference | None:
        takes_names = not self.kinds or "file" in self.kinds
        is_name = text.lower().endswith(_GENERAL_SUFFIXES) and not _MATRIX_NAME.fullmatch(self.name)
        return None if takes_names and is_name else matrix_reference(text, folders)

    def _refusal(self, value: object) -> InputError:
        kinds = self.kinds - {"number", "integer"} if "matrix" in self.kinds else self.kinds
        wanted = [text for kind, text in _WANTED.items() if kind in kinds]
        message = (
            f"expected {' or '.join([*wanted, *map(quote, self.choices)])}, got {quote(value)}"
        )
        advice = ""
        if isinstance(value, float) and math.isinf(value):
            advice = "it must be finite"
        elif isinstance(value, str) and self.choices:
            advice = did_you_mean(value, [str(choice) for choice in self.choices])
        elif isinstance(value, str) and re.fullmatch(r"[-+]?[\d., ']+([eE][-+]?\d+)?", value):
            advice = "write a number without separators, and with a decimal point"
        return InputError(f"{message}; {advice}" if advice else message)


def options_of(function: Callable[..., object], given: Iterable[str] = ()) -> dict[str, Option]:
    """The keyword arguments of a function or of a class's constructor.

    Where a constructor passes `**options` on, those of its base class count too. If no base class
    spells them out, any key that was `given` is an option.
    """
    options: dict[str, Option] = {}
    owners = [function]
    if isinstance(function, type):
        owners += [base for base in function.__mro__[1:-1] if "__init__" in vars(base)]
    for owner in owners:
        descriptions = _descriptions(owner)
        parameters = inspect.signature(owner).parameters.values()
        for parameter in parameters:
            if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
                kinds, choices = _accepted(parameter, owner)
                name, text = parameter.name, descriptions.get(parameter.name, "")
                options.setdefault(name, Option(name, kinds, choices, parameter.default, text))
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            return options
    return {key: Option(key) for key in given} | options


def _accepted(
    parameter: inspect.Parameter, owner: Callable[..., object]
) -> tuple[frozenset[str], tuple[object, ...]]:
    annotation = parameter.annotation
    is_nonlinear = inspect.getattr_static(owner, "__init__", None) is NonlinearModel.__init__
    if is_nonlinear and parameter.name in _ANY_VALUE:
        return frozenset(), ()
    if annotation is parameter.empty:
        # A default of 1 does not mean that 1.5 is wrong, nor that a list of weights is.
        implied = {bool: {"flag"}, str: {"text"}, int: {"matrix"}, float: {"matrix"}}
        return frozenset(implied.get(type(parameter.default), ())), ()
    if isinstance(annotation, str):
        try:
            annotation = eval(annotation, vars(sys.modules[owner.__module__]))
        except Exception:  # It names something imported for type checkers only.
            return frozenset(["matrix"] if _MATRIX_ANNOTATION.search(annotation) else []), ()
    members, of_arrays = _members(annotation), _members(ArrayLike)
    kinds: set[str] = set()
    if all(member in members for member in of_arrays):  # ArrayLike is itself a union.
        members, kinds = [member for member in members if member not in of_arrays], {"matrix"}
    choices: list[object] = []
    for member in members:
        origin = typing.get_origin(member) or member
        if origin is Literal:
            choices += typing.get_args(member)
        elif origin in _KINDS:
            kinds.add(_KINDS[origin])
            if any(entry in (int, float) for entry in typing.get_args(member)):
                kinds.add("numbers")
        elif _MATRIX_ANNOTATION.search(repr(member)):
            kinds.add("matrix")
    if "matrix" in kinds:
        kinds -= {"text", "flag"}
    return frozenset(kinds if choices or kinds != {"nothing"} else ()), tuple(choices)


def _members(annotation: object) -> list[object]:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return list(typing.get_args(annotation)) if is_union else [annotation]


def _descriptions(owner: Callable[..., object]) -> dict[str, str]:
    """The entries under "Parameters" in NumPy-style docstrings, those of base classes included."""
    found: dict[str, str] = {}
    for documented in reversed(owner.__mro__) if isinstance(owner, type) else [owner]:
        text = inspect.cleandoc(documented.__doc__ or "")
        if section := re.search(r"(?ms)^Parameters\n-+\n(.*?)(?=^\S[^\n]*\n-+$|\Z)", text):
            for names, body in re.findall(r"(?m)^(\w[\w, ]*).*\n((?: +.*\n?)+)", section[1]):
                found |= {name.strip(): " ".join(body.split()) for name in names.split(",")}
    return found


def _unquoted(value: object) -> object:
    """A number or a flag that was written in quotes, as some programs write everything."""
    read = scalar(value.strip()) if isinstance(value, str) else value
    return read if isinstance(read, int | float) else value


def _refuse_nan(value: object) -> None:
    if isinstance(value, float) and math.isnan(value):
        raise InputError("NaN is not a usable value; give a number")


def _checked_matrix(value: list[Any], may_have_gaps: bool) -> list[object]:
    nested = any(isinstance(row, list) for row in value)
    rows = value if nested else [value]
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list):
            raise InputError(f"row {number} is {quote(row)}; write every row as [a, b, ...]")
        place = f"row {number}" if nested else "the list"
        if not row:
            raise InputError(f"{place} is empty")
        entries = [entry for entry in row if entry is not None or not may_have_gaps]
        if wrong := [entry for entry in entries if not is_number(entry)]:
            raise InputError(
                f"{place} holds {quote(wrong[0])}, which is not a number; "
                "give plain numbers with commas between them"
            )
        if len(row) != len(rows[0]):
            raise InputError(f"row {number} has {len(row)} entries, and row 1 has {len(rows[0])}")
    return value
