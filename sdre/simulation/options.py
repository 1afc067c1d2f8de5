"""The arguments of `simulate`, checked once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import OdeSolver

from models.arguments import ModelLike
from sdre.controller.design import Design
from solvers.matrices.operator import EPS
from solvers.support.arguments import as_flag, as_positive, check_count, check_tolerance
from solvers.support.errors import InputError
from solvers.support.memory import require_memory

# No integrator can honour less.
SMALLEST_RTOL = 100 * EPS
# More forced steps or sampling instants than this would take days.
MOST_INTERVALS = 1e8


class IOSystemLike(Protocol):
    """What is read of a python-control system that is the true plant."""

    ninputs: int
    nstates: int
    dt: float | None

    def dynamics(self, t: float, x: np.ndarray, u: np.ndarray) -> ArrayLike: ...


PlantFunction = Callable[[float, np.ndarray, np.ndarray], ArrayLike]
PlantLike = ModelLike | IOSystemLike | PlantFunction
DisturbanceLike = Callable[[float], ArrayLike] | ArrayLike


@dataclass(kw_only=True)
class Options(Design):
    """The controller's design, with what is simulated and how."""

    y0: ArrayLike | None = None
    t_final: float = 10.0
    plant: PlantLike | None = None
    disturbance: DisturbanceLike | None = None
    method: str | type[OdeSolver] | None = None
    rtol: float = 1e-7
    atol: float | None = None
    max_step: float | None = None
    samples: int = 101
    baseline: bool = False
    optimum: bool = False
    uncontrolled: bool = True
    progress: bool = False
    compiled: bool = False

    @classmethod
    def of(cls, **arguments: object) -> "Options":
        """From some of a user's arguments, whose types are checked here and not before."""
        return cls(**cast(dict[str, Any], arguments))

    def __post_init__(self) -> None:
        self.t_final = as_positive(self.t_final, "t_final")
        super().__post_init__()
        for name in ("baseline", "optimum", "uncontrolled", "progress", "compiled"):
            setattr(self, name, as_flag(getattr(self, name), name))
        check_count("samples", self.samples, 2)
        require_memory(8 * int(self.samples), f"samples = {self.samples}", "keep fewer")
        check_tolerance("rtol", self.rtol)
        self.samples, self.rtol = int(self.samples), float(self.rtol)
        if self.rtol < SMALLEST_RTOL:
            raise InputError(
                f"rtol must be at least {SMALLEST_RTOL:.2g}, the limit of double precision"
            )
        if self.atol is not None:
            self.atol = as_positive(self.atol, "atol")
        if self.max_step is not None and self.max_step != math.inf:
            self.max_step = as_positive(self.max_step, "max_step")
        for name in ("max_step", "sample_period"):
            if self.t_final > MOST_INTERVALS * (getattr(self, name) or math.inf):
                raise InputError(
                    f"{name} is too short: t_final holds more than {MOST_INTERVALS:g} of them"
                )
