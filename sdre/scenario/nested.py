"""The keys of the simulation that have keys of their own."""

import functools
import inspect
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from sdre.controller.estimation.observer import Observer
from sdre.controller.integral import Integral
from sdre.controller.reference.output import Output
from sdre.scenario.options import Option, options_of
from sdre.simulation.simulating import simulate
from solvers.support.errors import InputError

_MATRIX = frozenset(["matrix"])
_WITH_GAPS = _MATRIX | {"gaps"}
_KINDS = {
    "set_point": _WITH_GAPS | {"function", "mapping"},
    "integral": frozenset(["mapping"]),
    "observer": frozenset(["mapping"]),
    "terminal_weight": _MATRIX,
    # These take any value, since only the plant can tell their forms apart.
    **dict.fromkeys(["limits", "rate_limits", "angles", "plant"], frozenset[str]()),
}
_TABLE = (
    Option("times", _MATRIX, (), None, "The times, rising. One given twice makes a step."),
    Option("values", _WITH_GAPS, (), None, "The state at each time, one a row."),
    Option("table", _MATRIX, (), None, "Both at once: each row is a time, then the state."),
    Option("interpolation", frozenset(), ("linear", "step", "cubic"), "linear", "Between times."),
    Option("C", _MATRIX, (), None, "The outputs to follow. The table then holds C y."),
    Option("value", _WITH_GAPS | {"function"}, (), None, "C y: a constant or a function of time."),
)
_LIMITS = (
    Option("low", _WITH_GAPS, (), None, "The lowest value of each input, or of all."),
    Option("high", _WITH_GAPS, (), None, "The highest."),
)
_MAPPING, _INTEGER = frozenset(["mapping"]), frozenset(["integer"])
ENSEMBLE_OPTIONS = {
    name: Option(name, kinds, (), None, description)
    for name, kinds, description in (
        ("grid", _MAPPING, "[low, high, count] for each state or parameter that it names."),
        ("random", _MAPPING, "[low, high] for each, to draw from uniformly."),
        ("runs", _INTEGER, "How many draws, if there is no grid. By default 200."),
        ("seed", _INTEGER, "Seeds the draws. By default 0."),
        ("baseline", frozenset(["flag"]), "Also run the fixed gain. By default true."),
        ("tolerance", _MATRIX, "An error of each state, or of all, that counts as converged."),
        ("growth", frozenset(["number"]), "An error that grows so many times has diverged."),
    )
}


def simulation_options() -> dict[str, Option]:
    """The keys of the `simulation` section."""
    return {
        key: replace(option, kinds=_KINDS.get(key, option.kinds))
        for key, option in options_of(simulate).items()
        if key not in ("model", "solver", "progress")
    }


@functools.cache
def nested_options() -> dict[str, dict[str, Option]]:
    """The keys below those. The keys of `plant` depend on what it names."""
    return {
        "set_point": {option.name: option for option in _TABLE},
        "limits": {option.name: option for option in _LIMITS},
        "rate_limits": {option.name: option for option in _LIMITS},
        "integral": options_of(Integral),
        "observer": options_of(Observer),
    }


def dynamics_arguments(function: Callable[..., object], given: Collection[str]) -> list[str]:
    """The names of t, y and u in a function (t, y, u, …) → y′; none if it makes a plant instead."""
    if isinstance(function, type):
        return []
    positional = [
        p.name
        for p in inspect.signature(function).parameters.values()
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) and p.default is p.empty
    ][:3]
    # What makes a plant has a key for each argument that it requires.
    if set(positional) & set(given):
        return []
    if 0 < len(positional) < 3:
        raise InputError(
            f"the function requires {', '.join(positional)}. One that gives y′ takes (t, y, u), "
            "and one that makes a plant needs a key for each argument"
        )
    return positional


def as_set_point(keys: dict[str, Any]) -> dict[str, Any] | Output:
    """A table, or with `C` an `Output`, from the keys below `set_point`."""
    table = dict(keys)
    C, value = table.pop("C", None), table.pop("value", None)
    if value is None:
        if C is not None and all(table.get(key) is None for key in ("table", "times", "values")):
            raise InputError("C needs the value of C y: give value, table, or times and values")
        return _split_table(table) if C is None else Output(C, _split_table(table))
    if C is None:
        raise InputError("value is that of the outputs C y, so give C too; a table has values")
    # The default interpolation is always written out.
    if any(entry is not None and str(entry) != "linear" for entry in table.values()):
        raise InputError("give either value, or a table with its interpolation, not both")
    return Output(C, value)


def _split_table(set_point: dict[str, Any]) -> dict[str, Any]:
    """A table of set-points as `simulate` takes it, with `times` and `values` apart."""
    given = {key: value for key, value in set_point.items() if value is not None}
    if (table := given.pop("table", None)) is None:
        return given
    if given.keys() & {"times", "values"}:
        raise InputError("give either table, or times and values, not both")
    rows = np.atleast_2d(table.toarray() if hasattr(table, "toarray") else table)
    if rows.ndim != 2 or rows.shape[1] < 2:
        raise InputError("each row of the table must hold a time, and then the state at that time")
    return given | {"times": rows[:, 0].tolist(), "values": rows[:, 1:].tolist()}
