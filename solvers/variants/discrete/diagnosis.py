"""Check a discrete closed loop, and say why an equation has no stabilising solution."""

import numpy as np

from solvers.checks.dense import AXIS_MARGIN
from solvers.checks.diagnosis import describe_mode, hidden_mode, not_detectable, not_stabilisable
from solvers.matrices.operator import EPS
from solvers.support.errors import RiccatiError
from solvers.variants.discrete.stage import Stage

# Within this fraction of its distance from 1, a pole counts as near the unit circle.
NEAR_CIRCLE = 1e-6


class _NotStabilising(RiccatiError):
    """X does not stabilise. Unlike in other errors here, `eigenvalue` is a discrete pole."""


def require_stable(stage: Stage, K: np.ndarray) -> None:
    """Raise unless every pole lies safely inside the unit circle."""
    changes = np.linalg.eigvals(stage.change - stage.B @ K)
    excess = _excess(changes) / np.maximum(abs(changes), EPS**2)
    worst = excess.argmax()
    # Rounding alone moves an unobservable mode by the square root of the precision.
    if excess[worst] >= -AXIS_MARGIN or (excess[worst] >= -NEAR_CIRCLE and _undetectable(stage)):
        raise _NotStabilising("X does not stabilise", complex(1 + changes[worst]))


def diagnose(stage: Stage, error: Exception) -> RiccatiError:
    """The error to raise in place of this one, which may speak of the continuous equation."""
    if not all(np.isfinite(part).all() for part in stage):
        return RiccatiError("the equation overflows in double precision; rescale the states")
    if found := _undetectable(stage):
        return found
    change = hidden_mode(stage.change.T, stage.B.T, lambda each: _excess(each) >= -NEAR_CIRCLE)
    if change is not None:
        return not_stabilisable(1 + change)
    size = len(stage.B)
    if np.linalg.matrix_rank(np.concatenate([stage.B, stage.W[:, size:]])) < stage.B.shape[1]:
        return RiccatiError(
            "R + BᵀXB is singular, since some input has neither an effect nor a cost; give every "
            "input a positive weight in R"
        )
    pole = getattr(error, "eigenvalue", None)
    if pole is None or pole == 2:
        return RiccatiError(
            "the equation has no stabilising solution, or is too ill-conditioned to solve in "
            "double precision; make Q and R positive definite, or rescale the states"
        )
    pole = pole if isinstance(error, _NotStabilising) else (2 + pole) / (2 - pole)
    return RiccatiError(
        f"the closed-loop pole {describe_mode(pole)} does not lie safely inside the unit circle; "
        "give that mode more weight in Q, or more actuation",
        pole,
    )


def _undetectable(stage: Stage) -> RiccatiError | None:
    size, W = len(stage.B), stage.W
    cross = np.linalg.lstsq(W[size:, size:], W[size:, :size])[0]
    A, Q = stage.change - stage.B @ cross, W[:size, :size] - W[:size, size:] @ cross
    change = hidden_mode(A, Q, lambda each: abs(_excess(each)) <= NEAR_CIRCLE)
    return None if change is None else not_detectable(1 + change, "the unit circle")


def _excess(changes: np.ndarray) -> np.ndarray:
    """|1 + change|² − 1, without cancellation."""
    return 2 * changes.real + abs(changes) ** 2
