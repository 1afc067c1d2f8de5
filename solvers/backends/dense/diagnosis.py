"""Say why an equation has no stabilising solution."""

import numpy as np

from solvers.backends.dense.direct import hamiltonian
from solvers.checks.modes import NEAR, describe_mode, hidden_mode, not_detectable, not_stabilisable
from solvers.support.errors import RiccatiError


def diagnose(
    A: np.ndarray, F: np.ndarray, Q: np.ndarray, last: RiccatiError | None
) -> RiccatiError:
    """The error to raise once every method has failed; `last` is the last check's refusal."""

    def near(poles: np.ndarray) -> float:
        return NEAR * (np.abs(poles).max() or 1.0)

    if (mode := hidden_mode(A.T, F, lambda poles: poles.real >= -near(poles))) is not None:
        return not_stabilisable(mode, remedy=", or choose another A(y)")
    if (mode := hidden_mode(A, Q, lambda poles: abs(poles.real) <= near(poles))) is not None:
        return not_detectable(mode)
    if last is not None and last.eigenvalue is None:
        return last
    poles = np.linalg.eigvals(hamiltonian(A, F, Q))
    mode = complex(poles[np.abs(poles.real).argmin()])
    if abs(mode.real) <= near(poles):
        return RiccatiError(
            f"the closed-loop pole {describe_mode(mode)} lies on the imaginary axis, or too near "
            "it to tell, so no solution safely stabilises; raise the weight of that mode in Q",
            mode,
        )
    return last or RiccatiError(
        "the equation is too ill-conditioned to solve in double precision; rescale the states"
    )
