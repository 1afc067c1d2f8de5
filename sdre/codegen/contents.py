"""All that a trace could read of some objects, so that a repeated model is not traced again.

That is their attributes and classes, and each function's code, closure and globals. Arrays count by
their entries. Where anything is met whose state cannot be seen, there is no answer.
"""

import dis
import sys
import types
from collections.abc import Hashable, Iterable
from functools import cached_property, lru_cache, partial

import numpy as np
import scipy.sparse as sp

# What these define is taken never to change.
LIBRARIES = {"numpy", "scipy", "math", "operator", "functools", "itertools", "builtins", "abc"}
# The functions of these read no global that a user would change.
OURS = {"sdre", "models", "solvers"}
# A function with one of these names in it may read anything.
UNBOUNDED = {"globals", "eval", "exec", "open", "__import__", "load", "loadtxt", "genfromtxt"}
# `abc` and `dataclasses` add these to a class. They hold nothing of the user's.
UNREAD = {"_abc_impl", "__repr__", "__replace__"}
# What each kind of wrapper holds.
WRAPPED: dict[type, tuple[str, ...]] = {
    types.MethodType: ("__func__", "__self__"),
    partial: ("func", "args", "keywords"),
    property: ("fget",),
    cached_property: ("func",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
}


class _OpaqueError(Exception):
    """The state of an object cannot be seen."""


def contents(*values: object) -> Hashable | None:
    """A key that is equal only for values that behave alike, or None if that cannot be told."""
    try:
        return _Contents().each(values)
    except (_OpaqueError, RecursionError, ValueError):  # The last is a cell that is still empty.
        return None


class _Contents:
    def __init__(self) -> None:
        # The objects are held, so that no id is used twice.
        self._seen: dict[int, tuple[int, object]] = {}

    def each(self, values: Iterable[object]) -> Hashable:
        return tuple(map(self._read, values))

    def _read(self, value: object) -> Hashable:
        kind = type(value)
        if value is None or kind is str:
            return value
        if kind in (float, int, bool, complex, range, slice, bytes):
            return kind, repr(value)
        if kind is np.ndarray or isinstance(value, np.generic):
            array = np.asarray(value)
            entries = self.each(array.flat) if array.dtype.hasobject else array.tobytes()
            return kind.__name__, array.dtype, array.shape, entries
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        return kind.__name__, self._parts(value)

    def _parts(self, value: object) -> Hashable:
        kind = type(value)
        if isinstance(value, types.FunctionType) and not _is_library(value):
            return self._function(value)
        if isinstance(value, tuple | list | frozenset) and kind in (tuple, list, frozenset):
            return self.each(value)
        if isinstance(value, dict) and kind is dict:
            return self.each(value), self.each(value.values())
        if kind in WRAPPED:
            return self.each(getattr(value, name) for name in WRAPPED[kind])
        if _is_library(value):
            return value
        if isinstance(value, type):
            return self._class(value)
        if sp.issparse(value):
            entries = sp.coo_array(value)
            return self.each((entries.shape, entries.row, entries.col, entries.data))
        if kind is types.SimpleNamespace or all(map(_is_plain, kind.__mro__[:-1])):
            return self._read(kind), self._read(getattr(value, "__dict__", None))
        raise _OpaqueError

    def _function(self, function: types.FunctionType) -> Hashable:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = [*cells, function.__defaults__, function.__kwdefaults__, vars(function)]
        if _package(function.__globals__.get("__name__")) not in OURS:
            scope = function.__globals__
            parts.append({name: scope[name] for name in _names(function.__code__) if name in scope})
        return function.__code__, self.each(parts)

    def _class(self, kind: type) -> Hashable:
        is_ours = _package(kind.__module__) in OURS
        parts: list[Hashable] = []
        for name, member in vars(kind).items():
            if is_ours and _is_our_method(member):
                parts.append(member)
            elif name not in UNREAD and (name[:2] != "__" or (callable(member) and not is_ours)):
                parts += [name, self._read(member)]
        return kind.__qualname__, tuple(parts), self.each(kind.__bases__)


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def _is_our_method(member: object) -> bool:
    return type(member) is types.FunctionType and _package(member.__module__) in OURS


def _is_plain(kind: type) -> bool:
    """Whether the class keeps all that it adds to an object in ``__dict__``."""
    if "__slots__" in vars(kind):
        return not vars(kind)["__slots__"]
    package = _package(kind.__module__)
    is_foreign = package in LIBRARIES or package in sys.stdlib_module_names
    # A class that is written in C makes its own objects.
    return not is_foreign and not isinstance(vars(kind).get("__new__"), types.BuiltinFunctionType)


def _is_library(value: object) -> bool:
    """Whether this is a library's module, or what such a module offers under its name."""
    if isinstance(value, types.ModuleType):
        return _package(value.__name__) in LIBRARIES or value.__name__ == "sdre"
    name = getattr(value, "__name__", None)
    if not isinstance(name, str):
        return False
    homes = ["numpy", "scipy.special"] if isinstance(value, np.ufunc) else []
    if _package(module := getattr(value, "__module__", None)) in LIBRARIES:
        homes.append(str(module))
    is_offered = any(getattr(sys.modules.get(home), name, None) is value for home in homes)
    return is_offered or value is types.SimpleNamespace


@lru_cache(1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """The names that the code, and any within it, may look up among its globals."""
    if UNBOUNDED.intersection(code.co_names) or dis.opmap["IMPORT_NAME"] in code.co_code[::2]:
        raise _OpaqueError
    loads = ("LOAD_GLOBAL", "LOAD_NAME")
    used = [each.argval for each in dis.get_instructions(code) if each.opname in loads]
    inner = [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return (*used, *(name for each in inner for name in _names(each)))
