"""What a solver returns."""

from dataclasses import dataclass, field
from typing import Any

from solvers.matrices.operator import Matrix


@dataclass(frozen=True, eq=False)
class Solution:
    """A stabilising solution that met its tolerance.

    Attributes
    ----------
    X
        An array from `dense`; otherwise a LinearOperator with a `toarray` method.
    residual
        ‖AᵀX + XA − XFX + Q‖_F / ‖Q‖_F: exact for an array, otherwise estimated from probes or
        bounded. Where Q is zero, it is relative to the other terms.
    solver
        The name of the backend that ran.
    stats
        `seconds`, and what the backend counts: `iterations`, `bandwidth`, `rank` or `degree`.
    """

    X: Matrix
    residual: float
    solver: str
    stats: dict[str, Any]
    # What the backend can reuse when this solution comes back as a guess.
    _memo: Any = field(default=None, repr=False)
