"""The observer's gain when readings are missing.

The Riccati equation gives the covariance P for sensors that read at every sample. A missing reading
leaves an excess D on top of it, which follows the Kalman recursion and fades once readings return.
For a linear plant under `discrete`, P + D is the covariance of the time-varying Kalman filter.
"""

import numpy as np
from scipy.linalg import matrix_balance, solve_discrete_lyapunov

from models.evaluation.members import CachedCall
from sdre.controller.estimation.observer import Estimator
from solvers.equation.equation import Equation
from solvers.equation.mass import Mass
from solvers.matrices.convert import to_dense
from solvers.matrices.exponential import exponential_change
from solvers.matrices.operator import symmetric_part
from solvers.support.errors import RiccatiError
from solvers.support.warning import warn

NOTHING = np.empty(0)
# The excess is a dense matrix. At this size a sample takes some tens of milliseconds.
MOST_STATES = 500
# Below this share of each variance, an excess no longer changes the gain, and is dropped.
FADED = 1e-10
# The periodic gains are sought over at most so many samples, in at most so many Newton steps.
LONGEST_CYCLE, NEWTON_STEPS = 5000, 50


class GapFilter:
    """The Kalman update of an `Estimator`, whose equation must have been solved for this sample."""

    def __init__(self, estimator: Estimator, mass: Mass | None) -> None:
        self._estimator, self._mass = estimator, mass
        self._rate_matrix = CachedCall(self._rate_matrix_of)

    def correct(
        self, innovation: np.ndarray, excess: np.ndarray, elapsed: float, period: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """What a sample adds to the estimate, and the excess after it. An empty one is zero."""
        estimator, is_read = self._estimator, innovation == innovation
        if is_read.all() and not excess.size:
            return estimator.jump(innovation, period), excess
        innovation = np.where(is_read, innovation, 0.0)
        if estimator.C.shape[1] > MOST_STATES:
            warn(
                f"readings are missing, and above {MOST_STATES} states the observer's gain does "
                "not adapt to that; lower V for a sensor that often has no reading"
            )
            return estimator.jump(innovation, period), excess
        P = estimator.covariance()
        if excess.size:
            transition = self._transition(elapsed)
            excess = transition @ excess @ transition.T
        L, excess = self._update(P, P + excess if excess.size else P, is_read, period)
        if not np.isfinite(excess).all():
            raise RiccatiError("the observer has had no reading of an unstable mode for too long")
        has_faded = (excess.diagonal() <= FADED * P.diagonal()).all()
        return L @ innovation, NOTHING if has_faded else excess

    def periodic_gains(self, period: float) -> list[np.ndarray]:
        """The gain that each sample of a cycle settles to, if every due reading arrives."""
        estimator, schedule = self._estimator, self._estimator.imperfections
        if schedule.cycle > LONGEST_CYCLE or estimator.C.shape[1] > MOST_STATES:
            raise RiccatiError(
                f"a loop with slow sensors is linearised for up to {MOST_STATES} states, and for "
                f"periods that repeat within {LONGEST_CYCLE} samples"
            )
        P, C, transition = estimator.covariance(), to_dense(estimator.C), self._transition(period)
        start = np.zeros_like(P)
        for _ in range(NEWTON_STEPS):
            gains, excess, monodromy = [], start, np.eye(len(P))
            for sample in range(schedule.cycle):
                L, excess = self._update(P, P + excess, sample % schedule.every == 0, period)
                excess = transition @ excess @ transition.T
                monodromy = transition @ (monodromy - L @ (C @ monodromy))
                gains.append(L)
            change = excess - start
            if not np.isfinite(change).all():
                break
            if (np.abs(change.diagonal()) <= FADED * (P + excess).diagonal()).all():
                return gains
            # Newton's step (Hewer, 1971) needs gains that stabilise. The recursion leads to some.
            if np.abs(np.linalg.eigvals(monodromy)).max() < 1:
                balanced, (scale, _) = matrix_balance(monodromy, permute=False, separate=True)
                both = np.outer(scale, scale)
                change = both * solve_discrete_lyapunov(balanced, change / both, "bilinear")
            start = start + change
        raise RiccatiError(
            "the observer's covariance does not settle at its sensors' periods; shorten them"
        )

    def _update(
        self, P: np.ndarray, prior: np.ndarray, is_read: np.ndarray, period: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gain, with zeros for the sensors that are not read, and the excess after it."""
        C, V = to_dense(self._estimator.C), to_dense(self._estimator.V) / period
        L = np.zeros(C.T.shape)
        L[:, is_read], posterior = _kalman(prior, C[is_read], V[is_read][:, is_read])
        return L, symmetric_part(posterior - _kalman(P, C, V)[1])

    def _transition(self, span: float) -> np.ndarray:
        assert self._estimator.gain.problem is not None
        A = self._rate_matrix(self._estimator.gain.problem.equation)
        return np.eye(len(A)) + exponential_change(A, span)

    def _rate_matrix_of(self, dual: Equation) -> np.ndarray:
        A = to_dense(dual.A).T
        return A if self._mass is None else self._mass.solve(A)


def _kalman(P: np.ndarray, C: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain and the covariance after it, in Joseph's form, which stays semidefinite."""
    L = np.linalg.solve(C @ P @ C.T + V, C @ P).T
    kept = np.eye(len(P)) - L @ C
    return L, kept @ P @ kept.T + L @ V @ L.T


def bridged(
    before: np.ndarray, after: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals to integrate, and the new `held`: each last residual, and the samples missed.

    `before` and `after` are the readings less their estimates, around the correction. A missing
    one is held. The next reading makes up for that, as if it had changed at a steady rate.
    """
    is_read = after == after
    last, missed = held if held.size else np.zeros((2, len(after)))
    residuals = np.where(is_read, after + missed / 2 * (before - last), last)
    return residuals, np.array([np.where(is_read, after, last), (missed + 1) * ~is_read])
