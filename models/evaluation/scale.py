"""How large each state is likely to get, in its own units."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from solvers.equation.actuation import SMALL
from solvers.equation.arithmetic import congruence
from solvers.equation.coefficients import Coefficients, spans_widely
from solvers.equation.constraints import Constraints
from solvers.equation.storage import stored
from solvers.matrices.convert import to_dense, to_sparse
from solvers.matrices.operator import Matrix
from solvers.matrices.scaling import field_maxima, fields_of, penalty_rows, row_sizes, scaled
from solvers.matrices.spectrum import has_entries
from solvers.support.errors import InputError

# Two states of a large plant that drive each other within this ratio belong to one field.
ALIKE = 4.0
# How many couplings a large plant's deviation is followed through.
SWEEPS = 4


def state_scale(deviation: np.ndarray, A: Matrix | None, coefficients: Coefficients) -> np.ndarray:
    """A positive size for each state, at least its `deviation`. It changes with the units.

    A state gets what the others and the inputs can drive it to, but no more than would cost as
    much as the deviation does. With no deviation at all, that cost is taken to be one.
    """
    size, Q = np.abs(deviation), coefficients.q
    level = np.sqrt((Q * size**2).max()) or float(not size.any())
    with np.errstate(all="ignore"):
        by_cost = np.where((Q > 0) & (level > 0), level / np.sqrt(Q), np.inf)
        if not size.any():
            size = np.where(np.isfinite(by_cost), _least_among_alike(by_cost, A), 0.0)
        if coefficients.mass is not None and coefficients.mass.is_singular:
            if A is not None and has_entries(A):
                size = _driven_constrained(size, by_cost, stored(A), coefficients, level)
        elif A is not None and len(size) <= SMALL:
            A = to_dense(A)
            size = _driven_small(size, by_cost, A, coefficients, level)
            # A node that a penalty holds at zero is measured like its neighbours.
            is_penalised = penalty_rows(np.abs(A.diagonal() / coefficients.masses), 0.5)
            size = np.where(is_penalised, ((A != 0) * size).max(axis=1), size)
        elif A is not None and (sparse := to_sparse(A)) is not None:
            size = _driven_large(size, by_cost, sparse, coefficients)
    if not (size > 0).all():
        size = np.where(size > 0, size, _least_among_alike(by_cost, A))
    known = np.isfinite(size)
    return np.where(known, size, np.median(size[known]) if known.any() else 1.0)


def _least_among_alike(by_cost: np.ndarray, A: Matrix | None) -> np.ndarray:
    """Each finite size, lowered to the least among states that enter a row of A about equally.

    The tail of a sensor's footprint weighs its states so little that their cost alone would allow
    them any size, and so excuse any error.
    """
    is_weighted = np.isfinite(by_cost)
    if A is None or not spans_widely(by_cost[is_weighted]) or (sparse := to_sparse(A)) is None:
        return by_cost
    entries = abs(sparse)
    largest = entries.max(axis=1).toarray().ravel()
    leading = scaled(entries, ALIKE / np.where(largest > 0, largest, 1.0)) >= 1
    # The nodes of this graph are the states, and then the rows.
    fields = fields_of(sp.block_array([[None, leading.T], [leading, None]], format="csr"))
    greatest = field_maxima(1 / by_cost, fields[: len(by_cost)])
    return np.divide(1.0, greatest, out=by_cost.copy(), where=is_weighted)


def _driven_small(
    size: np.ndarray,
    by_cost: np.ndarray,
    A: np.ndarray,
    coefficients: Coefficients,
    level: float,
    infinite_poles: int = 0,
) -> np.ndarray:
    """The Hamiltonian's eigenvalues tell for how long one state drives another.

    A plant's `infinite_poles` stand at zero in the A that its constraints leave, and do not count.
    """
    F, Q = to_dense(coefficients.F), to_dense(coefficients.Q)
    if coefficients.mass is not None:
        solve = coefficients.mass.solve
        A, F = solve(A), solve(solve(F).T)
    hamiltonian = np.block([[A, -F], [-Q, -A.T]])
    if not np.isfinite(hamiltonian).all():
        return size
    speeds = np.sort(np.abs(np.linalg.eigvals(hamiltonian)))[2 * infinite_poles :]
    rates = np.maximum(np.abs(A.diagonal()), np.median(speeds[speeds > 0]) if speeds.any() else 0)
    if not rates.all():
        return size
    couplings = np.abs(A - np.diag(A.diagonal())) / rates[:, None]
    pushed = level * np.sqrt(np.abs(F.diagonal())) / rates
    size = np.maximum(size, np.minimum(pushed, by_cost))
    # A loop of couplings may amplify, so a state without a cost is raised only once.
    is_open = np.ones(len(size), bool)
    for _ in size:
        driven = np.minimum((couplings * size).max(axis=1), by_cost)
        grows = is_open & (driven > ALIKE * size)
        if not grows.any():
            break
        size, is_open = np.where(grows, driven, size), is_open & ~(grows & np.isinf(by_cost))
    return size


def _driven_constrained(
    size: np.ndarray, by_cost: np.ndarray, A: Matrix, coefficients: Coefficients, level: float
) -> np.ndarray:
    """The algebraic states get what the differential ones can drive them to."""
    assert coefficients.mass is not None
    if len(size) <= SMALL:
        with suppress(InputError):  # The solver refuses what is of higher index.
            constraints = Constraints(coefficients.mass, A)
            P, inverse = to_dense(constraints.completion(A)), to_dense(constraints.inverse)
            F, Q = to_dense(coefficients.F), to_dense(coefficients.Q)
            weights = Coefficients(len(size), F=congruence(F, inverse.T), Q=congruence(Q, P))
            poles = constraints.infinite_poles
            size = _driven_small(size, by_cost, inverse @ (A @ P), weights, level, poles)
            return np.maximum(size, (np.abs(P) * size).max(axis=1))
    # A multiplier, such as a pressure, balances the other terms of the rows that it enters.
    is_multiplier = (row_sizes(stored(coefficients.E).T) == 0) & (A.diagonal() == 0)
    others = scaled(sp.csr_array(A), np.ones(len(size)), 1.0 * ~is_multiplier)
    size = _driven_large(size, by_cost, others, coefficients)
    terms = abs(A) @ (size * ~is_multiplier)
    shares = abs(A).T @ np.where(terms > 0, 1 / terms, 0.0)
    return np.where(is_multiplier & (shares > 0), np.maximum(size, 1 / shares), size)


def _driven_large(
    size: np.ndarray, by_cost: np.ndarray, A: sp.csr_array, coefficients: Coefficients
) -> np.ndarray:
    """The states of one field share a size, and each field drives the next."""
    couplings = abs(A)
    if coefficients.E is not None:
        masses = np.abs(coefficients.masses)
        couplings = scaled(couplings, 1 / np.where(masses > 0, masses, masses.max() or 1.0))
    mutual = couplings.minimum(couplings.T)
    fields = fields_of(ALIKE * mutual > couplings.maximum(couplings.T))
    # Where growth cancels the diagonal, the exchange with the neighbours still sets the pace.
    rates = couplings.diagonal()
    exchange = couplings.multiply(couplings.T).sqrt().sum(axis=1) - rates
    rates = np.where(rates > 0, np.maximum(rates, exchange), 0.0)
    for _ in range(SWEEPS):
        size = field_maxima(size, fields)
        driven = np.where(rates > 0, (couplings @ size) / rates - size, 0.0)
        driven = np.minimum(driven, by_cost)
        if not (driven > ALIKE * size).any():
            break
        size = np.where(driven > ALIKE * size, driven, size)
    return size
