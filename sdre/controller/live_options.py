"""The options of a `Controller` that may be assigned between its calls."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np


class Redesignable(Protocol):
    def _redesign(self, name: str, value: object) -> None: ...


class LiveOption:
    """An attribute that reads a field of its owner's `_design`, and assigns it by `_redesign`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name
        self.__doc__ = f"The option {name}. Assigning it takes effect at once."

    def __get__(self, controller: object, owner: type | None = None) -> Any:  # noqa: ANN401
        if controller is None:
            return self
        own = vars(controller)
        if self._name in own:
            return own[self._name]
        if "_design" not in own:
            raise AttributeError(f"{self._name} is not set until Controller.__init__ has run")
        return _frozen(getattr(own["_design"], self._name))

    def __set__(self, controller: Redesignable, value: object) -> None:
        own = vars(controller)
        if "_design" in own:
            controller._redesign(self._name, value)
            own.pop(self._name, None)
        else:  # A subclass keeps what it assigns before it calls the constructor.
            own[self._name] = value


def _frozen(value: object) -> object:
    """A value that cannot be changed in place, since such a change would have no effect."""
    if isinstance(value, np.ndarray):
        array = value.copy()
        array.flags.writeable = False
        return array
    if isinstance(value, Mapping):
        return MappingProxyType({key: _frozen(entry) for key, entry in value.items()})
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value
