"""A private copy of a function and of all that it can reach, in which the libraries are replaced.

The copy runs the user's own bytecode, with other globals, closures, classes and objects. The
originals are only read. So nothing must be undone afterwards, and other threads may go on using
them.
"""

import builtins
import copy
import sys
from abc import ABCMeta
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial, partialmethod
from types import (
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
    WrapperDescriptorType,
)
from typing import TypeVar, cast

import numpy as np

from models.evaluation.mechanics import Mechanics
from sdre.codegen.tracing.library import LINEAR, LibraryCall, is_instance, lifted
from sdre.codegen.tracing.own_models import METHODS
from sdre.codegen.tracing.stand_ins import STAND_INS, extreme

Copied = TypeVar("Copied")

# Their functions are called through `LibraryCall`.
NUMERICAL = ("numpy.", "scipy.", "math.", "solvers.", "models.evaluation.")
# These and Python's own modules are used as they are. Any other code is copied.
UNCOPIED = ("sdre.", "sympy.", "mpmath.", "casadi.", "matplotlib.", "pandas.", "numba.", "pytest.")
PLAIN = (type(None), bool, int, float, str, bytes, np.float64)
# These evaluate themselves on symbols, and have arithmetic that a wrapper would hide.
POLYNOMIALS = (np.poly1d, np.polynomial.Polynomial, np.polynomial.Chebyshev)
CACHED_FUNCTION = type(cache(abs))
# A class gets these when it is made. A copy must not release what its original still holds.
NOT_INHERITED = ("__slots__", "_abc_impl", "__del__")
BUILTINS = {
    "float": LibraryCall(float),
    "int": LibraryCall(int),
    "min": partial(extreme, min),
    "max": partial(extreme, max),
    "isinstance": is_instance,
}


def is_numerical(module: object) -> bool:
    # `Mechanics` holds the user's functions, so it must be copied with them.
    return f"{module}.".startswith(NUMERICAL) and module != Mechanics.__module__


@cache
def is_copied(module: str | None) -> bool:
    """Whether the code of the module with this name counts as part of the traced function."""
    if is_numerical(module) or f"{module}.".startswith(UNCOPIED):
        return False
    top = str(module).partition(".")[0]
    if top not in sys.stdlib_module_names:
        return True
    # A user's file may have the name of one of Python's modules.
    file = getattr(sys.modules.get(top), "__file__", None)
    return file is not None and not file.startswith((sys.base_prefix, sys.base_exec_prefix))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_copied_class(kind: type) -> bool:
    """Neither a compiled class nor one with a metaclass, such as an enumeration, allows a copy."""
    is_plain = type(kind) in (type, ABCMeta) and not issubclass(kind, BaseException)
    if not (is_plain and is_copied(kind.__module__)):
        return False
    compiled = WrapperDescriptorType | MethodDescriptorType
    return not any(isinstance(x, compiled) and x.__objclass__ is kind for x in vars(kind).values())


class Sandbox:
    """Copies values, each only once, so that what was shared stays shared."""

    def __init__(self) -> None:
        # With each original, so that its identity cannot be used again.
        self._copies: dict[int, tuple[object, object]] = {}
        self._builtins = vars(builtins) | BUILTINS | {"__import__": self._import}
        for name in BUILTINS:
            self._keep(getattr(builtins, name), BUILTINS[name])
        for method, stand_in in METHODS.items():
            self._keep(method, stand_in)

    def __call__(self, value: Copied) -> Copied:
        if type(value) in PLAIN:
            return value
        if id(value) not in self._copies:
            self._keep(value, self._copy(value))
        return cast(Copied, self._copies[id(value)][1])

    def _keep(self, original: object, duplicate: Copied) -> Copied:
        """Note a copy before it is filled, since its parts may refer back to it."""
        self._copies[id(original)] = original, duplicate
        return duplicate

    def _copy(self, value: object) -> object:
        match value:
            case ModuleType():
                name = value.__name__
                is_replaced = is_copied(name) or is_numerical(name) or value is builtins
                return ModuleCopy(value, self) if is_replaced else value
            case FunctionType() if is_copied(value.__globals__.get("__name__")):
                return self._function(value)
            case type():
                return self._class(value)
            case MethodType() if not is_numerical(value.__module__):
                return MethodType(self(value.__func__), self(value.__self__))
            case partial() | partialmethod():
                return type(value)(self(value.func), *self(value.args), **self(value.keywords))
            case staticmethod() | classmethod():
                return type(value)(self(value.__func__))
            case property():
                return property(self(value.fget), self(value.fset), self(value.fdel))
            case np.vectorize():
                return lifted(np.vectorize(self(value.pyfunc)))
            case np.ndarray():
                return lifted(value.copy())
        kind = type(value)
        if kind is CACHED_FUNCTION:
            return self(value.__wrapped__)  # type: ignore[attr-defined]
        if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
            return self(value.py_func)
        is_container = isinstance(value, dict | list | tuple | set | deque)
        if is_container or kind in (SimpleNamespace, cached_property) or _is_copied_class(kind):
            return self._instance(value)
        if (replaced := lifted(value)) is not value:
            return replaced
        home = getattr(value, "__module__", None) or kind.__module__
        is_function = callable(value) and is_numerical(home) and not isinstance(value, POLYNOMIALS)
        is_wrapped = is_function or value is np.r_ or value is np.c_
        return LibraryCall(cast(Callable[..., object], value)) if is_wrapped else value

    def namespace(self, original: dict[str, object], names: Iterable[str]) -> dict[str, object]:
        """The copy of a module's globals, with at least these names if the module has them."""
        if id(original) not in self._copies:
            self._keep(original, {"__builtins__": self._builtins})
        space = cast(dict[str, object], self(original))
        for name in ("__name__", "__package__", "__spec__"):
            space.setdefault(name, original.get(name))
        for name in names:
            if name in original and name not in space:
                space[name] = self(original[name])
        return space

    def _function(self, function: FunctionType) -> FunctionType:
        originals = function.__closure__ or ()
        fresh = [cell for cell in originals if id(cell) not in self._copies]
        for cell in fresh:
            self._keep(cell, CellType())
        space = self.namespace(function.__globals__, ())
        closure = tuple(map(self, originals))
        duplicate = FunctionType(function.__code__, space, function.__name__, None, closure)
        self._keep(function, duplicate)
        self.namespace(function.__globals__, _names_in(function.__code__))
        for cell in fresh:
            with suppress(ValueError):  # The variable has no value yet.
                self(cell).cell_contents = self(cell.cell_contents)
        duplicate.__defaults__ = self(function.__defaults__)
        duplicate.__kwdefaults__ = self(function.__kwdefaults__)
        vars(duplicate).update(self(vars(function)))
        return duplicate

    def _class(self, kind: type) -> object:
        if kind in STAND_INS or kind in LINEAR or kind is np.vectorize:
            return LibraryCall(kind)
        if not _is_copied_class(kind):
            return kind
        bases = tuple(self(base) if _is_copied_class(base) else base for base in kind.__bases__)
        if id(kind) in self._copies:  # A method of a base refers to this class.
            return self(kind)
        members = dict(vars(kind))
        first: dict[str, object] = {
            key: members[key] for key in ("__slots__", "__orig_bases__") if key in members
        }
        duplicate = self._keep(kind, type(kind)(kind.__name__, bases, first))
        for name, member in members.items():
            is_storage = isinstance(member, MemberDescriptorType | GetSetDescriptorType)
            if not is_storage and name not in NOT_INHERITED:
                is_metadata = name.startswith("__") and isinstance(member, dict | tuple)
                setattr(duplicate, name, member if is_metadata else self(member))
        return duplicate

    def _instance(self, value: object) -> object:
        kind = self(type(value))
        if id(value) in self._copies:  # A method of its class refers to it.
            return self(value)
        if isinstance(value, tuple):
            try:
                return tuple.__new__(cast(type[tuple], kind), map(self, value))
            except TypeError:  # A record that is written in C, such as sys.float_info.
                return value
        if kind is not type(value):
            base = next(base for base in kind.__mro__ if not _is_copied_class(base))
            duplicate = cast(Callable[[type], object], base.__new__)(kind)
        else:
            duplicate = copy.copy(value)
        self._keep(value, duplicate)
        if isinstance(value, dict) and isinstance(duplicate, dict):
            for key, entry in list(value.items()):
                duplicate[key] = self(entry)
        elif isinstance(value, list | deque) and isinstance(duplicate, list | deque):
            duplicate.clear()
            duplicate.extend(map(self, list(value)))
        elif isinstance(value, set) and isinstance(duplicate, set):
            duplicate.update(value)
        for name, entry in list(getattr(value, "__dict__", {}).items()):
            vars(duplicate)[name] = self(entry)
        for owner in type(value).__mro__:
            for name, slot in vars(owner).items() if "__slots__" in vars(owner) else ():
                if isinstance(slot, MemberDescriptorType) and hasattr(value, name):
                    object.__setattr__(duplicate, name, self(getattr(value, name)))
        return duplicate

    def _import(self, name: str, space: object, _: object, names: tuple, level: int) -> object:
        return self(__import__(name, cast(dict[str, object], space), None, names, level))


class ModuleCopy:
    """A module whose names are copied as they are read."""

    _module: ModuleType
    _sandbox: Sandbox

    def __init__(self, module: ModuleType, sandbox: Sandbox) -> None:
        vars(self).update(_module=module, _sandbox=sandbox)

    def __getattr__(self, name: str) -> object:
        space = self._sandbox.namespace(vars(self._module), [name])
        return space[name] if name in space else self._sandbox(getattr(self._module, name))

    def __setattr__(self, name: str, value: object) -> None:
        self._sandbox.namespace(vars(self._module), ())[name] = value
