"""What the sensors read, and when. NaN stands for no reading."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from models.evaluation.calls import call_checked
from models.evaluation.derivatives.central import CentralDifferences
from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.vector_field import VectorField
from models.evaluation.plant import DENSE_STATES
from solvers.support.arguments import as_vector, check_count, require_double
from solvers.support.errors import InputError

SensorFunction = Callable[[np.ndarray], ArrayLike]
ReadingLike = ArrayLike | Sequence[float | None] | None


def as_reading(value: object, size: int | None, may_miss: bool) -> np.ndarray:
    """A vector with NaN for each entry that is NaN, None or masked. One alone stands for all."""
    try:
        return as_vector(value, "y", size)
    except InputError:
        missing: np.ndarray = np.zeros(0, bool)
        with suppress(TypeError, ValueError):
            entries = np.ma.array(value, dtype=object)
            marks = [e is None or e is np.ma.masked or e != e for e in entries.flat]
            missing = np.array(marks, bool).reshape(entries.shape)
        if not missing.any():
            raise
    if not may_miss:
        raise InputError(
            f"y must be finite, but y[{missing.argmax()}] is missing; only a controller with an "
            "observer takes NaN, None or masked entries for no reading"
        )
    reading = as_vector(np.where(missing, 0.0, entries.data).tolist(), "y", size, fill=True)
    return np.where(missing.ravel(), np.nan, reading)


class NonlinearSensors:
    """A user's function of the state, and its Jacobian by central differences."""

    def __init__(self, function: SensorFunction, y: np.ndarray) -> None:
        if len(y) > DENSE_STATES:
            raise InputError(
                f"C can be a function for up to {DENSE_STATES} states, since it is differenced "
                "state by state; give a matrix"
            )
        self._function, self._states = function, len(y)
        self.count = len(call_checked("C", function, y, _first_value))
        # The differences take a square Jacobian, so the shorter side is padded.
        self._side = max(self._states, self.count)
        self._differences = CentralDifferences(JacobianPattern(self._side))
        self._field = VectorField(lambda y: self._padded(self(y[: self._states])))

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return call_checked("observer's C", self._function, y, self._value)

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        point = self._padded(y)
        with np.errstate(all="ignore"):
            C = self._differences.jacobian(self._field, point)[: self.count, : self._states]
        if not np.isfinite(C).all():
            raise self._differences.fault_near(self._field, point[None])
        return C

    def _value(self, value: object) -> np.ndarray:
        return as_vector(value, "the reading", self.count)

    def _padded(self, vector: np.ndarray) -> np.ndarray:
        return np.concatenate([vector, np.zeros(self._side - len(vector))])


def _first_value(value: object) -> np.ndarray:
    require_double(value, "it", "its Jacobian")
    return as_vector(value, "the reading", None)


class Imperfections:
    """The noise, periods and dropouts of simulated sensors. They depend on the sample's number.

    Attributes
    ----------
    every
        For each sensor, the number of samples from one reading to the next.
    cycle
        The number of samples after which the pattern of due readings repeats.
    """

    def __init__(
        self,
        count: int,
        noise: ArrayLike,
        period: ArrayLike | None,
        dropout: ArrayLike,
        seed: int,
        sample_period: float | None,
    ) -> None:
        self.noise = as_vector(noise, "noise", count, fill=True)
        self.dropout = as_vector(dropout, "dropout", count, fill=True)
        self.every, self._seed = np.ones(count, int), seed
        check_count("seed", seed, 0)
        if self.noise.min() < 0:
            raise InputError("noise must not be negative")
        if self.dropout.min() < 0 or self.dropout.max() >= 1:
            raise InputError("dropout is a probability, and must be at least 0 and below 1")
        if sample_period is None and (period is not None or self.dropout.any()):
            name = "dropout" if period is None else "period"
            raise InputError(f"{name} says which samples are read, so give sample_period too")
        if period is not None and sample_period is not None:
            ratios = as_vector(period, "period", count, fill=True) / sample_period
            self.every = ratios.round().astype(int)
            if self.every.min() < 1 or not np.allclose(ratios, self.every, rtol=1e-9, atol=0):
                raise InputError(
                    f"period must be a whole multiple of sample_period, {sample_period:g}, for "
                    "each sensor"
                )
        self.cycle = math.lcm(*self.every.tolist())
        self.has_gaps = self.cycle > 1 or bool(self.dropout.any())

    def with_noise(self, reading: np.ndarray, sample: int) -> np.ndarray:
        if not self.noise.any():
            return reading
        return reading + np.random.default_rng([self._seed, sample]).normal(0.0, self.noise)

    def with_gaps(self, reading: np.ndarray, sample: int) -> np.ndarray:
        if not self.has_gaps:
            return reading
        draws = np.random.default_rng([self._seed, sample, 1]).random(len(reading))
        return np.where((sample % self.every > 0) | (draws < self.dropout), np.nan, reading)
