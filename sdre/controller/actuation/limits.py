"""Bounds on the inputs and on their rates, from any of the ways that people write them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from models.evaluation.equilibria.trim import PartialState
from solvers.support.errors import QUOTED_STATES, InputError
from solvers.support.warning import warn

Bound = PartialState | None
LimitsLike = PartialState | Mapping[str, Bound] | Sequence[Bound]

# The input that holds a set-point may lie this far outside the limits, relative to itself.
SLACK = 1e-8


class Limits(NamedTuple):
    """The lowest and the highest value of each input."""

    low: np.ndarray
    high: np.ndarray

    def clip(self, u: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(u, self.low), self.high)

    def excess(self, u: np.ndarray) -> np.ndarray:
        """How far each input is beyond its limits, rounding aside."""
        beyond = np.abs(self.clip(u) - u)
        return np.where(beyond > SLACK * np.abs(u), beyond, 0.0)

    def outside(self, u: np.ndarray) -> int | None:
        """The first input that breaks its limits, if any does."""
        broken = np.flatnonzero(self.excess(u))
        return int(broken[0]) if broken.size else None

    def around(self, u: np.ndarray, span: float) -> "Limits":
        """For limits on the rates: what the inputs can reach from u within a time."""
        return Limits(u + span * self.low, u + span * self.high) if span > 0 else Limits(u, u)

    def describe(self, index: int) -> str:
        return f"[{self.low[index]:g}, {self.high[index]:g}]"


def as_limits(
    given: LimitsLike,
    inputs: int,
    rest: Callable[[Limits], np.ndarray | None],
    name: str = "limits",
) -> Limits:
    """Read and check limits. They must allow their value at the set-point, from `rest`."""
    readings, hint = _readings(given, inputs), _per_input_form(given, inputs)
    if not readings:
        raise InputError(
            f"{name} must be a number c, for −c ≤ u ≤ c; {{'low': …, 'high': …}} or a pair (low, "
            "high), each of them None, a number, or a list with one number for each input "
            f"({inputs} here); or a list with one pair for each input{hint}"
        )
    ordered = [limits for limits in readings if (limits.low <= limits.high).all()]
    if not ordered:
        raise InputError(
            f"{name} must have low ≤ high, and a single number must not be negative{hint}"
        )
    held = [(limits, rest(limits)) for limits in ordered]
    valid = [limits for limits, u in held if u is None or limits.outside(u) is None]
    if not valid and (u := held[0][1]) is not None:
        index = ordered[0].outside(u) or 0
        if name != "limits":
            raise InputError(
                f"{name} must let an input stay as it is, but 0 is outside "
                f"{ordered[0].describe(index)} for u[{index}]{hint}"
            )
        raise InputError(
            f"limits are too tight to hold the set_point: it takes u[{index}] = "
            f"{u[index]:.6g}, outside {ordered[0].describe(index)}; "
            f"widen them, or choose another set_point{hint}"
        )
    chosen = valid[0]
    if not np.array_equal(ordered[0], valid[-1]):
        how = "(low, high)" if chosen is readings[0] else "one pair for each input"
        warn(
            f"{name} can be read in two ways, and were read as {how}: u[0] in "
            f"{chosen.describe(0)} and u[1] in {chosen.describe(1)}. To leave no doubt, write "
            "{'low': […], 'high': […]}"
        )
    return chosen


def _per_input_form(given: object, inputs: int) -> str:
    """How to write it, if the value looks like one size for each input."""
    with suppress(TypeError, ValueError):
        sizes = np.asarray(given, float)
        if sizes.shape == (inputs,) and (sizes > 0).all():
            pairs = ", ".join(f"[{-size:g}, {size:g}]" for size in sizes[:QUOTED_STATES])
            more = ", …" * (inputs > QUOTED_STATES)
            return f". To give each input a size of its own, write [{pairs}{more}]"
    return ""


def _readings(given: object, inputs: int) -> list[Limits]:
    """What the value could mean: first as (low, high), then as a pair for each input."""
    pairs: list[tuple[object, ...]]
    if isinstance(given, Mapping):
        known = given and set(given) <= {"low", "high"}
        pairs = [(given.get("low"), given.get("high"))] if known else []
    elif np.iterable(given):
        rows = list(cast(Iterable, given))
        pairs = [tuple(rows)] if len(rows) == 2 else []
        if len(rows) == inputs and all(np.iterable(row) and len(list(row)) == 2 for row in rows):
            pairs.append(tuple(zip(*rows, strict=True)))
    else:
        number = np.asarray(given)
        pairs = [(-float(number), number)] if number.dtype.kind in "fiu" else []
    readings = []
    for low, high in pairs:
        with suppress(TypeError, ValueError):
            readings.append(Limits(_bound(low, -np.inf, inputs), _bound(high, np.inf, inputs)))
    return readings


def _bound(value: object, none: float, inputs: int) -> np.ndarray:
    if np.ma.is_masked(value):
        raise ValueError
    entries = np.asarray(value)
    if entries.dtype.kind == "O":
        entries = np.array([none if entry is None else entry for entry in entries.flat])
    if entries.dtype.kind not in "fiu" or np.isnan(entries).any():
        raise ValueError
    return np.broadcast_to(entries, inputs).astype(float)
