"""Units for the states that do not depend on those in which they were given.

One basis holds both states and costates, so the method needs units in which A couples neighbours
evenly and no field dwarfs another. Units are logarithms here: y = exp(s) z.
"""

import numpy as np
import scipy.sparse as sp

from solvers.backends.projection.fields import groups_of, mutual, off_diagonal
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.scaling import scaled

# Asymmetry is taken for a flow if at most this share of it piles up at single states.
PILED_UP = 0.25
# A group whose inflow and outflow differ by more than this factor gets a unit of its own.
LOPSIDED = 1e3
BALANCING_STEPS = 300


def even_units(
    ties: sp.csr_array, natural: list[np.ndarray], f: np.ndarray, q: np.ndarray
) -> np.ndarray:
    """Units in which neighbours act on each other equally through `ties`, but for a flow.

    Convection can be made symmetric too, but only by units that grow exponentially along it. So
    the best of the `natural` units is kept, if the asymmetry in it looks like a flow.
    """
    pairs = mutual(ties)
    sizes = sp.csr_array(abs(ties).multiply(pairs != 0))
    best, least = None, np.inf
    for logs in natural:
        units = np.exp(logs)
        even = scaled(sizes, 1 / units, units)
        skew = even - even.T
        is_flow = np.abs(skew.sum(axis=1)).sum() <= PILED_UP * abs(skew).sum() + 1e-9 * pairs.sum()
        feedback = np.sqrt((f @ units**-2) * (q @ units**2))
        is_lopsided = (f * q).all() and feedback > LOPSIDED * np.sqrt(f * q).sum()
        if is_flow and not is_lopsided and even.sum() + feedback < (1 - 1e-12) * least:
            best, least = logs, even.sum() + feedback
    return _symmetrising(sizes, pairs, f, q) if best is None else best


def _symmetrising(
    sizes: sp.csr_array, pairs: sp.csr_array, f: np.ndarray, q: np.ndarray
) -> np.ndarray:
    """The least-squares solution of sᵢ − sⱼ = ½ log |aᵢⱼ/aⱼᵢ| and sᵢ = ¼ log (fᵢ/qᵢ).

    Each equation is weighted by its rate, √(aᵢⱼaⱼᵢ) or √(fᵢqᵢ), which no unit changes.
    """
    logs = sizes.copy()
    logs.eliminate_zeros()
    logs.data = np.log(logs.data)
    degrees, anchors, groups = pairs.sum(axis=1), np.sqrt(f * q), groups_of(pairs)
    pulls = pairs.multiply(logs - logs.T).sum(axis=1) / 2
    held = anchors > 1e-9 * degrees
    pulls[held] += anchors[held] * np.log(f[held] / q[held]) / 4
    # In a group that nothing holds, the first state keeps its unit.
    free = np.unique(groups, return_index=True)[1][np.bincount(groups, held) == 0]
    anchors[free] = np.where(degrees[free] > 0, degrees[free], 1.0)
    return factorise(sp.csr_array(sp.diags_array(degrees + anchors) - pairs)).solve(pulls)


def balanced(
    A: sp.csr_array, f: np.ndarray, q: np.ndarray, logs: np.ndarray, *partitions: np.ndarray
) -> np.ndarray:
    """The units `logs`, moved part by part to balance the Hamiltonian (Osborne's iteration).

    `f` and `q` are the diagonals of F and Q. Each partition is finer than the one before, and
    is used only if that one left some part lopsided.
    """
    size = len(logs)
    for level, labels in enumerate(partitions):
        units = np.exp(logs)
        parts = sp.csr_array((np.ones(size), (labels, np.arange(size))))
        merged = sp.csr_array(parts @ scaled(abs(A), 1 / units, units) @ parts.T)
        arguments = off_diagonal(merged), parts @ (f / units**2), parts @ (q * units**2)
        logs = logs + _osborne(*arguments, merged.diagonal(), LOPSIDED if level else 1.0)[labels]
    return logs


def _osborne(
    couplings: sp.csr_array, f: np.ndarray, q: np.ndarray, own: np.ndarray, threshold: float
) -> np.ndarray:
    """Logarithms that make each part's inflow equal its outflow, unless all are near enough."""
    logs, transposed = np.zeros(len(f)), sp.csr_array(couplings.T)
    own = np.where(own > 0, own, own.max() or 1.0)
    for step in range(BALANCING_STEPS):
        units = np.exp(logs)
        inflow = couplings @ units / units + f / units**2
        outflow = transposed @ (1 / units) * units + q * units**2
        # A part that nothing drives, or that drives nothing, is set against its own rate.
        ratios = np.log(np.where(inflow > 0, inflow, own) / np.where(outflow > 0, outflow, own))
        if np.abs(ratios).max() <= (0.01 if step else np.log(threshold)):
            break
        logs += ratios / 5
    return logs
