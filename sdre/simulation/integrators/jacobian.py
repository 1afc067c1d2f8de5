"""An approximate Jacobian of the closed loop, for implicit integrators.

It only steers their corrector, so it needs the stiff part and not exactness. The gains are frozen,
since differencing the loop itself would cost a Riccati solve for each state.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from models.evaluation.derivatives.fixed_steps import (
    ROUGH_STEP,
    directional_derivative,
    one_sided_jacobian,
)
from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.vector_field import VectorField
from models.evaluation.plant import DENSE_STATES
from sdre.controller.gain import THIN
from sdre.simulation.loop.closed_loop import ClosedLoop, Evaluation
from sdre.simulation.loop.delayed_loop import DelayedLoop
from solvers.matrices.convert import to_dense, to_sparse
from solvers.matrices.operator import Apply, Matrix
from solvers.matrices.scaling import placed
from solvers.support.errors import PlantError

# The step along a smooth mode, as a share of the states. Stiff terms cancel there and leave their
# rounding, so it is longer than ROUGH_STEP.
PROBE = 1e-4


class Term(NamedTuple):
    """A block at this row and column: `left`, times `right` if that is given."""

    row: int
    column: int
    left: Matrix
    right: np.ndarray | None = None


class Jacobian(NamedTuple):
    """An array; or a sparse array plus U Vᵀ, which holds the feedback of a few inputs exactly."""

    main: Matrix
    U: np.ndarray
    V: np.ndarray


def loop_jacobian(
    loop: ClosedLoop, t: float, state: np.ndarray, sizes: np.ndarray, dense: bool = False
) -> Jacobian:
    """The derivative of the right-hand side by x. `sizes` are those of the states."""
    if isinstance(loop, DelayedLoop):  # It is small, and its model is linear.
        field, x = VectorField(lambda x: loop.rhs(t, x)[:-1]), state[: loop.size]
        J = one_sided_jacobian(field, x, ROUGH_STEP * (abs(x) + sizes), JacobianPattern(loop.size))
        return _assembled([Term(0, 0, np.nan_to_num(J))], loop.size, True)
    at, true_plant, feedback = loop.evaluate(t, state), loop.true_plant, loop.feedback
    J, B = true_plant.jacobians(at.t, at.y, at.u, sizes[: true_plant.size])
    dense = dense or true_plant.size <= DENSE_STATES or isinstance(J, np.ndarray)
    terms = [Term(0, 0, J)]
    if not (isinstance(J, np.ndarray) or true_plant.is_linear):
        # A probe may land where the plant is undefined, which says nothing of the trajectory.
        with suppress(PlantError):
            terms.append(Term(0, 0, _lumped(_missing_term(loop, at, J, sizes), J, B)))
    if at.action is None:
        if (tracking := loop.tracking_gain(at)) is not None:
            terms.append(Term(0, 0, B, -tracking))
        return _assembled(terms, loop.size, dense)

    estimate_start, integrals, driven = loop.estimate_start, loop.integral_start, [(0, J, B)]
    if feedback.estimator:
        point = at.action.point
        driven.append((estimate_start, feedback.plant.jacobian_at(point, at.u), point.B))
        own = driven[1][1]
        terms += [Term(estimate_start, estimate_start, own), *_observer_terms(loop, at, own, dense)]
    if feedback.integral:
        identity, C = np.eye(feedback.integral.size), feedback.integral.C
        if feedback.estimator:
            sensed = (feedback.estimator.C.T @ feedback.sensed_outputs.T).T
            terms.append(Term(integrals, 0, identity, sensed))
            C = C - sensed
        terms.append(Term(integrals, estimate_start, identity, C))

    size = feedback.plant.size
    if dense or feedback.regulator.is_thin:
        gain = input_slope(loop, at)
        for row, _, inputs in driven:
            terms.append(Term(row, estimate_start, inputs, gain[:, :size]))
            terms.append(Term(row, integrals, inputs, gain[:, size:]))
    else:
        for row, own, inputs in driven:
            if inputs.shape[0] == size:
                block = _lumped(_feedback_term(loop, at, inputs), own, inputs)
            else:
                block = _through_further_states(loop, at, inputs)
            terms.append(Term(row, estimate_start, block))
    return _assembled(terms, loop.size, dense)


def _feedback_term(loop: ClosedLoop, at: Evaluation, B: Matrix) -> Apply:
    """From a change of the state estimate to that of B u, without the inputs at a limit."""
    feedback, action = loop.feedback, at.action
    assert action is not None
    free, integrals = action.u == action.wanted, feedback.integrals
    return lambda change: B @ (free * feedback.regulator.respond(np.pad(change, (0, integrals))))


def _through_further_states(loop: ClosedLoop, at: Evaluation, B: Matrix) -> sp.csr_array:
    """B times a gain in which each input depends only on the states that it drives in the model."""
    assert at.action is not None
    size, inputs = loop.feedback.plant.size, len(at.u)
    own, true = to_sparse(at.action.point.B), to_sparse(B)
    if own is None or true is None:
        return sp.csr_array((B.shape[0], size))
    links = abs(own).T
    totals = links @ np.ones(size)
    response = _feedback_term(loop, at, sp.eye_array(inputs))(np.ones(size))
    return true @ sp.diags_array(response / np.where(totals > 0, totals, np.inf)) @ links


def input_slope(loop: ClosedLoop, at: Evaluation) -> np.ndarray:
    """The derivative of u by the state estimate and the integrals, as an array."""
    feedback, action = loop.feedback, at.action
    assert action is not None
    regulator, size = feedback.regulator, feedback.plant.size + feedback.integrals
    gain = -regulator.thin_gain() if regulator.is_thin else regulator.respond(np.eye(size))
    return gain * (action.u == action.wanted)[:, None]


def _observer_terms(loop: ClosedLoop, at: Evaluation, J: Matrix, dense: bool) -> list[Term]:
    estimator, E, first = loop.feedback.estimator, loop.feedback.plant.E, loop.true_plant.size
    assert estimator is not None and at.action is not None
    estimator.update(at.action.problem, at.t)
    if not (dense or estimator.sensors <= THIN):

        def injection(error: np.ndarray) -> np.ndarray:
            rate = estimator.correction(estimator.C @ error)
            return rate if E is None else E @ rate

        lumped = _lumped(injection, J, estimator.C.T)
        return [Term(first, 0, lumped), Term(first, first, -lumped)]
    L, C = estimator.whole_gain(), to_dense(estimator.C)
    L = L if E is None else E @ L
    return [Term(first, 0, L, C), Term(first, first, L, -C)]


def _missing_term(loop: ClosedLoop, at: Evaluation, J: Matrix, sizes: np.ndarray) -> Apply:
    """What J lacks on a smooth mode, if it is only A(y) or only the stiff part."""
    rhs = partial(loop.true_plant.rhs, at.t, u=at.u)
    here = rhs(at.y, known=at.point)

    def missing(probe: np.ndarray) -> np.ndarray:
        step = PROBE * np.median(sizes[: len(at.y)][probe != 0])
        return directional_derivative(rhs, at.y, probe, step, here) - J @ probe

    return missing


def _lumped(apply: Apply, J: Matrix, B: Matrix) -> sp.csr_array:
    """A matrix on the pattern of J that agrees with a linear map on constant vectors.

    On rough modes the plant's own stiffness outweighs the difference. Actuated states and the
    rest are probed apart, since they are often different quantities.
    """
    actuated = B @ np.random.default_rng(0).uniform(1, 2, B.shape[1]) != 0
    if actuated.all() or not actuated.any():
        starts = np.arange(len(actuated) + 1, dtype=np.int32)  # `diags_array` is far slower.
        return sp.csr_array((apply(np.ones(len(actuated))), starts[:-1].copy(), starts), J.shape)
    lumped, pattern = sp.csr_array(J.shape), abs(sp.csr_array(J))
    for probe in (actuated * 1.0, ~actuated * 1.0):
        image = apply(probe)
        # A row outside the probed set shares its part among its neighbours inside.
        links = (pattern + pattern.T > 0) @ sp.diags_array(probe)
        shares = image * (1 - probe) / np.maximum(links @ np.ones(len(probe)), 1)
        lumped = lumped + sp.diags_array(image * probe) + sp.diags_array(shares) @ links
    return lumped


def _assembled(terms: list[Term], size: int, dense: bool) -> Jacobian:
    main = np.zeros((size, size)) if dense else None
    U, V = [np.zeros((size, 0))], [np.zeros((size, 0))]
    for row, column, left, right in terms:
        height, width = left.shape[0], (left if right is None else right).shape[1]
        if dense:
            assert main is not None
            block = to_dense(left) if right is None else left @ right
            main[row : row + height, column : column + width] += block
        elif right is None:
            is_whole = isinstance(left, sp.csr_array) and left.shape == (size, size)
            block = left if is_whole else placed(left, (size, size), row, column)
            main = block if main is None else main + block
        elif width:
            U.append(np.pad(to_dense(left), ((row, size - row - height), (0, 0))))
            V.append(np.pad(right.T, ((column, size - column - width), (0, 0))))
    return Jacobian(main, np.hstack(U), np.hstack(V))
