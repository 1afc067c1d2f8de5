"""An approximate Jacobian of the closed loop, for implicit integrators.

It only steers their corrector, so it needs the stiff part and not exactness. Differencing the
loop itself would cost a Riccati solve for each state.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from models.faults import PlantError
from sdre.simulation.closed_loop import ClosedLoop
from solvers.errors import RiccatiError
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import Matrix

# Up to this many states the Jacobian is dense, and exact but for the change of the gain.
DENSE_STATES = 200
# A few inputs that each weigh every state cannot be lumped, and up to here need not be.
FEW_INPUTS, FEW_INPUTS_STATES = 32, 2000
# Far above the solvers' noise, and still small enough for a rough derivative.
PROBE = 1e-4


class LoopJacobian:
    """The Jacobian at (t, y): always an array, or always a sparse array."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop = loop
        self._dense: bool | None = None

    def __call__(self, t: float, y: np.ndarray) -> Matrix:
        loop = self._loop
        J = loop.plant.jacobian_at(*loop.evaluate(t, y))
        if self._dense is None:
            few_inputs = loop.held is None and loop.inputs <= FEW_INPUTS
            limit = FEW_INPUTS_STATES if few_inputs else DENSE_STATES
            self._dense = isinstance(J, np.ndarray) or len(y) <= limit
        if self._dense:
            return to_dense(J) + self._frozen_feedback(t, y)
        # A probe may land where the plant is undefined, which says nothing of the trajectory.
        with suppress(PlantError, RiccatiError):
            return self._lump(sp.csr_array(J), t, y)
        return J

    def _frozen_feedback(self, t: float, y: np.ndarray) -> np.ndarray | float:
        """−B K, without the inputs that are at a limit."""
        feedback = self._loop.feedback
        if feedback is None or self._loop.held is not None:
            return 0.0
        point, u = self._loop.evaluate(t, y)
        response = feedback.respond(np.eye(len(y)))
        if feedback.limits is not None:
            low, high = feedback.limits
            response = response * ((low < u) & (u < high))[:, None]
        return point.B @ response

    def _lump(self, J: sp.csr_array, t: float, y: np.ndarray) -> sp.csr_array:
        """Correct J, on its own pattern, to agree with the loop on constant vectors.

        What J lacks, the feedback above all, matters on smooth modes; on rough ones the plant's
        own stiffness outweighs it. Actuated states and the rest are probed apart, since they are
        often different quantities. Each probe costs one evaluation of the loop.
        """
        loop, size = self._loop, len(y)
        rate, B = loop.rate(t, y), loop.evaluate(t, y).point.B
        actuated = B @ np.random.default_rng(0).uniform(1, 2, B.shape[1]) != 0
        step = PROBE * (np.abs(y).max() or 1.0)
        corrected = J
        for probe in (actuated * 1.0, ~actuated * 1.0):
            if not probe.any():
                continue
            missing = (loop.rate(t, y + step * probe) - rate) / step - J @ probe
            corrected = corrected + sp.diags_array(missing * probe)
            if not probe.all():
                # A row outside the probed set shares its part among its neighbours inside.
                links = (abs(J) + abs(J.T) > 0) @ sp.diags_array(probe)
                shares = missing * (1 - probe) / np.maximum(links @ np.ones(size), 1)
                corrected = corrected + sp.diags_array(shares) @ links
        return corrected
