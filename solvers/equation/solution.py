"""What a solver returns."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from solvers.matrices.operator import Matrix
from solvers.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Solution:
    """A stabilising solution that met its tolerance.

    Attributes
    ----------
    X
        An array from `dense`; otherwise a LinearOperator with a `toarray` method.
    residual
        The Frobenius norm of the equation's left side over ‖Q‖_F: exact for an array, otherwise
        estimated from probes or bounded. Where Q is zero, it is relative to the other terms.
    solver
        The name of the backend that ran.
    stats
        `seconds`, and what the backend counts: `iterations`, `bandwidth`, `rank` or `degree`.
    """

    X: Matrix
    residual: float
    solver: str
    stats: dict[str, Any]
    _memo: Any = field(default=None, repr=False)
    # K itself, or a `functools.partial` that computes it.
    gain: Any = field(default=None, repr=False)

    @cached_property
    def K(self) -> Matrix:
        """The gain R⁻¹(BᵀXE + Sᵀ) of u = −Ky: an array where that is small, else an operator."""
        if self.gain is None:
            raise InputError("this solution was stored without B and R, so it has no gain K")
        return self.gain() if isinstance(self.gain, partial) else self.gain

    @property
    def memo(self) -> Any:
        """What the backend can reuse when this solution comes back as a guess."""
        return self._memo
