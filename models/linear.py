"""A linear plant, from its matrices or from python-control."""

from typing import Any

from numpy.typing import ArrayLike

from models.model import Model
from solvers.actuation import Actuation
from solvers.arguments import as_array
from solvers.errors import InputError
from solvers.matrices.convert import as_matrix, as_symmetric


class LinearModel(Model):
    """The linear plant y′ = A y + B u. Its equation is constant, and is solved once.

    Parameters
    ----------
    A
        The n×n state matrix.
    B
        The n×m input matrix. A vector is one input, and a scalar a multiple of the identity.
    Q
        The weight of the state, or a scalar for a multiple of the identity. Give Q or C.
    R
        The weight of the input, or a scalar for a multiple of the identity.
    C
        An output matrix, for Q = CᵀC. A vector is one output.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike | None = None,
        R: ArrayLike = 1.0,
        *,
        C: ArrayLike | None = None,
    ) -> None:
        matrix = as_matrix(A, "A")
        self.A = matrix  # type: ignore[method-assign]
        self.state_size = size = matrix.shape[0]
        if Q is None and C is None:
            raise InputError("Q is missing; give the weight Q, or an output matrix C for Q = CᵀC")
        if Q is not None and C is not None:
            raise InputError("C stands for Q = CᵀC, so give either Q or C, not both")
        self.Q = as_symmetric(Q if C is None else _output_weight(C, size), "Q", size)
        actuation = Actuation(B, R, size)
        self.B, self.R = actuation.B, actuation.R

    @classmethod
    def from_statespace(
        cls, system: Any, Q: ArrayLike | None = None, R: ArrayLike = 1.0
    ) -> "LinearModel":
        """Take A and B from a continuous-time ``control.StateSpace``, and Q = CᵀC by default.

        D is not used: the controller measures the state, and the cost weighs the state.
        """
        if not is_statespace(system):
            raise InputError(f"system must be a control.StateSpace, not {type(system).__name__}")
        if system.dt:
            raise InputError(
                "system is discrete-time; pass the continuous-time plant, and use sample_period "
                "for sampled control"
            )
        model = cls(system.A, system.B, Q, R, C=system.C if Q is None else None)
        model.state_names = getattr(system, "state_labels", None)
        model.input_names = getattr(system, "input_labels", None)
        return model


def is_statespace(value: Any) -> bool:
    """Recognise a state-space system without importing the optional python-control."""
    return all(hasattr(value, name) for name in ("A", "B", "C", "D", "dt"))


def _output_weight(C: Any, size: int) -> Any:
    if not hasattr(C, "tocsr"):
        C = as_array(C, "C")
        if C.ndim == 0:
            return C**2
    # A column of n numbers, as a file often holds a vector, can only be one output.
    if C.ndim == 1 or (size > 1 and C.shape == (size, 1)):
        C = C.reshape(1, -1)
    C = as_matrix(C, "C", square=False)
    if C.shape[1] != size:
        raise InputError(f"C must have {size} columns, but has shape {C.shape}")
    return C.T @ C
