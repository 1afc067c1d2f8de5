"""A run as plain data: arrays and JSON-able fields."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

FORMAT_VERSION = 1
FIGURES = ("rms_error", "peak_input", "saturated_time", "settling_time")


@dataclass(kw_only=True, eq=False, repr=False)
class Trajectory:
    """One run of a plant, at the sample times.

    Attributes
    ----------
    t : ndarray, shape (times,)
        The sample times. A run that stopped early ends with the last time it reached.
    y : ndarray, shape (n, times)
        The state.
    u : ndarray, shape (m, times)
        The input applied. It has no rows in an uncontrolled run.
    running_cost : ndarray, shape (times,)
        The cost from 0 to each time.
    cause : str or None
        When and why the run stopped early, or None if it did not.
    peaks : ndarray, shape (1 + n + m, k), or None
        For a small plant, columns of t, y and u at the extremes that fall between the samples.
    holds : ndarray, shape (1 + m, k), or None
        Under `sample_period`, columns of t and of the u that is held from then on. None if the
        inputs or the instants are too many to keep.
    rms_error : float or None
        √(∫‖y − r‖² dt / T), for the target r and the last time T. Angles count modulo 2π.
    peak_input : float or None
        The largest |uᵢ|.
    saturated_time : float or None
        How long any input is at one of its `limits`.
    settling_time : float or None
        The time from which ‖y − r‖ stays within 2 % of its largest value. It is None if the run
        ends outside that band.

    Notes
    -----
    The last four come from the integrator's steps, so they do not depend on `samples`. They are
    good to about four digits, or two under DOP853, whose steps are long. They are None for an
    uncontrolled run, and for one that an earlier version saved. Under the matrix exponential, a
    lightly damped mode is resolved for some thousand cycles, or beyond 64 signals some fifty.
    """

    t: np.ndarray
    y: np.ndarray
    u: np.ndarray
    running_cost: np.ndarray
    cause: str | None = None
    peaks: np.ndarray | None = None
    holds: np.ndarray | None = None
    rms_error: float | None = None
    peak_input: float | None = None
    saturated_time: float | None = None
    settling_time: float | None = None

    @property
    def cost(self) -> float:
        """The cost up to the last time reached."""
        return float(self.running_cost[-1])

    @property
    def complete(self) -> bool:
        """Whether the run reached its final time."""
        return self.cause is None

    def __repr__(self) -> str:
        ending = "" if self.complete else ", incomplete"
        return (
            f"<{type(self).__name__}: {len(self.y)} states to t = {self.t[-1]:g}, "
            f"cost {self.cost:.8g}{ending}>"
        )


@dataclass(kw_only=True, eq=False, repr=False)
class Optimum(Trajectory):
    """The run under the best input that a search found. Its cost is one that can be reached.

    Attributes
    ----------
    converged : bool
        Whether it is a local optimum, to within 0.1 % of the cost. If not, a warning says why.
    """

    converged: bool


@dataclass(kw_only=True, eq=False, repr=False)
class Record(Trajectory):
    """A closed-loop run: `t`, `y`, `u` and `cost`, with the runs and figures beside them.

    Attributes
    ----------
    t, y, u : ndarray, shapes (times,), (n, times) and (m, times)
        The sample times, the state and the input. Every other attribute of a `Trajectory` is here
        too, such as `cost`, `complete` and `settling_time`.
    uncontrolled, baseline : Trajectory or None
        The run with u = 0 and the run under the fixed LQR gain, where they were made. Either
        may have blown up, and then has a `cause` of its own.
    optimum : Optimum or None
        The locally optimal run, if it was asked for.
    set_point : ndarray or None
        The state steered to, if a constant one was given.
    reference : ndarray, shape (n, times), or None
        The state steered to at each time, if it moves.
    estimate : ndarray, shape (n, times), or None
        The observer's estimate of the state.
    limits : ndarray, shape (2, m), or None
        The lowest and the highest value allowed for each input.
    warnings : list of str
        The text of each `SdreWarning` that the run issued.
    model : str
        The name of the plant's class.
    layout : dict
        How to draw the state: the plant's `plot_layout`, with `state_names` and `input_names`
        where it has them, the indices of `angles`, and the model's `size` if y has more rows.
    solver : str
        The backend that solved the last equation.
    solver_reason : str or None
        Why `auto` chose it.
    history : dict of ndarray
        One entry for each Riccati solve: `t`, `seconds` and `residual`, and those of
        `iterations`, `bandwidth`, `rank` and `degree` that a backend reported (NaN elsewhere).
    seconds_per_control : float
        Mean time from a state to its control, building the equation included.
    held_gains : int
        How many controls came from the last good gain, because a solve failed.
    seconds : float
        Time taken by the whole simulation.
    scenario : dict or None
        The resolved scenario, if the run came from one.

    Examples
    --------
    >>> import sdre
    >>> run = sdre.simulate(sdre.VanDerPol(), t_final=5, samples=51)
    >>> run.t.shape, run.y.shape, run.u.shape
    ((51,), (2, 51), (1, 51))
    >>> run.summary()["cost"] < run.uncontrolled.cost
    True
    """

    uncontrolled: Trajectory | None = None
    baseline: Trajectory | None = None
    optimum: Optimum | None = None
    set_point: np.ndarray | None = None
    reference: np.ndarray | None = None
    estimate: np.ndarray | None = None
    limits: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)
    model: str
    layout: dict[str, Any]
    solver: str
    solver_reason: str | None = None
    history: dict[str, np.ndarray] = field(default_factory=dict)
    seconds_per_control: float = 0.0
    held_gains: int = 0
    seconds: float = 0.0
    scenario: dict[str, Any] | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"warnings": []} | state)  # An older pickle has none.

    def summary(self) -> dict[str, Any]:
        """Return the run's figures as JSON-able values, with None for those it lacks.

        `final_norm` is the Euclidean distance of the last state from the set-point. The cost of
        a comparison run that stopped early is None, and its cause is given. `optimum_gap` is how
        far the cost lies above the optimum's, in per cent.

        Returns
        -------
        dict
            The contents of a saved run's summary.json.
        """
        summary = {
            "format_version": FORMAT_VERSION,
            "model": self.model,
            "states": len(self.y),
            "inputs": len(self.u),
            "complete": self.complete,
            "cause": self.cause,
            "t_reached": float(self.t[-1]),
            "cost": _finite(self.cost),
        }
        for name, run in (("uncontrolled", self.uncontrolled), ("baseline", self.baseline)):
            summary[f"{name}_cost"] = run.cost if run and run.complete else None
            summary[f"{name}_cause"] = run.cause if run else None
        return summary | {
            "optimum_cost": self.optimum.cost if self.optimum else None,
            "optimum_gap": gap(self, self.optimum),
            "optimum_converged": self.optimum.converged if self.optimum else None,
            "final_norm": _finite(final_norm(self, self)),
            **{name: getattr(self, name) for name in FIGURES},
            "solver": self.solver,
            "solver_reason": self.solver_reason,
            "riccati_solves": len(self.history.get("t", ())),
            "held_gains": self.held_gains,
            "seconds_per_control": self.seconds_per_control,
            "max_residual": self._over_history(np.max, "residual"),
            "mean_bandwidth": self._over_history(np.mean, "bandwidth"),
            "mean_rank": self._over_history(np.mean, "rank"),
            "seconds": self.seconds,
            "warnings": list(self.warnings),
        }

    def _over_history(self, statistic: Callable[[np.ndarray], float], name: str) -> float | None:
        values = self.history.get(name, np.empty(0))
        values = values[np.isfinite(values)]
        return float(statistic(values)) if values.size else None


def final_norm(run: Trajectory, record: Record) -> float:
    """The distance of a run's last state from where the record's target was at that time."""
    target = 0.0 if record.set_point is None else record.set_point
    if record.reference is not None:
        target = record.reference[:, np.abs(record.t - run.t[-1]).argmin()]
    error, angles = run.y[: record.layout.get("size"), -1] - target, record.layout.get("angles", [])
    error[angles] = wrapped(error[angles])
    return float(np.linalg.norm(error))


def gap(run: Trajectory, optimum: Trajectory | None) -> float | None:
    """How far a whole run's cost lies above the optimum's, in per cent of that."""
    if optimum is None or not (run.complete and optimum.cost):
        return None
    return 100 * (run.cost - optimum.cost) / abs(optimum.cost)


def wrapped(angle: np.ndarray) -> np.ndarray:
    """The same angle within ±π."""
    return angle - math.tau * np.round(angle / math.tau)


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
