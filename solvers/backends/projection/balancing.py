"""A diagonal scaling y = exp(s) z, whose result does not depend on the units of y.

One basis holds both states and costates. So the method needs variables in which neighbours act on
each other equally, and in which no field dwarfs another.
"""

import numpy as np
import scipy.sparse as sp

from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.scaling import fields_of, off_diagonal, osborne, scaled

# Asymmetry is taken for convection if at most this share of it piles up at single states.
PILED_UP = 0.25
# Two terms that differ by more than this factor are out of balance.
IMBALANCE = 1e3


def diffusive_couplings(matrix: sp.csr_array) -> sp.csr_array:
    """√(aᵢⱼaⱼᵢ) for the states that act on each other with the same sign, as under diffusion."""
    couplings = off_diagonal(matrix)
    roots = couplings.sign().multiply(abs(couplings).sqrt())
    return sp.csr_array(roots.multiply(roots.T).maximum(0))


def symmetrising_logs(
    matrix: sp.csr_array, candidates: list[np.ndarray], f: np.ndarray, q: np.ndarray
) -> np.ndarray:
    """The s that makes the diffusive part of the matrix symmetric, apart from convection.

    Only a scaling that grows exponentially along the flow would make convection symmetric. So the
    best of the `candidates` is kept, if the asymmetry that it leaves looks like convection.
    """
    pairs = diffusive_couplings(matrix)
    sizes = sp.csr_array(abs(matrix).multiply(pairs != 0))
    best, least = None, np.inf
    for logs in candidates:
        d = np.exp(logs)
        couplings = scaled(sizes, 1 / d, d)
        skew = couplings - couplings.T
        is_flow = np.abs(skew.sum(axis=1)).sum() <= PILED_UP * abs(skew).sum() + 1e-9 * pairs.sum()
        feedback = np.sqrt((f @ d**-2) * (q @ d**2))
        is_unbalanced = (f * q).all() and feedback > IMBALANCE * np.sqrt(f * q).sum()
        if is_flow and not is_unbalanced and couplings.sum() + feedback < (1 - 1e-12) * least:
            best, least = logs, couplings.sum() + feedback
    return _fitted_logs(sizes, pairs, f, q) if best is None else best


def _fitted_logs(
    sizes: sp.csr_array, pairs: sp.csr_array, f: np.ndarray, q: np.ndarray
) -> np.ndarray:
    """The least-squares solution of sᵢ − sⱼ = ½ log |aᵢⱼ/aⱼᵢ| and sᵢ = ¼ log (fᵢ/qᵢ).

    Each equation is weighted by its rate, √(aᵢⱼaⱼᵢ) or √(fᵢqᵢ), which no scaling changes.
    """
    logs = sizes.copy()
    logs.eliminate_zeros()
    logs.data = np.log(logs.data)
    degrees, rates, fields = pairs.sum(axis=1), np.sqrt(f * q), fields_of(pairs)
    right_side = pairs.multiply(logs - logs.T).sum(axis=1) / 2
    has_feedback = rates > 1e-9 * degrees
    right_side[has_feedback] += rates[has_feedback] * np.log(f[has_feedback] / q[has_feedback]) / 4
    # In a field without feedback, the first state keeps its scale.
    first = np.unique(fields, return_index=True)[1][np.bincount(fields, has_feedback) == 0]
    rates[first] = np.where(degrees[first] > 0, degrees[first], 1.0)
    return factorise(sp.csr_array(sp.diags_array(degrees + rates) - pairs)).solve(right_side)


def balanced_groups(
    A: sp.csr_array, f: np.ndarray, q: np.ndarray, d: np.ndarray, labels: np.ndarray, slack: float
) -> np.ndarray:
    """The scaling d, times a factor for each group of states that balances the Hamiltonian.

    `f` and `q` are the diagonals of F and Q. An imbalance within the factor `slack` is left.
    """
    groups = sp.csr_array((np.ones(len(d)), (labels, np.arange(len(d)))))
    merged = sp.csr_array(groups @ scaled(abs(A), 1 / d, d) @ groups.T)
    rates, start = merged.diagonal(), np.ones(groups.shape[0])
    rates = np.where(rates > 0, rates, rates.max() or 1.0)
    f, q = groups @ (f / d**2), groups @ (q * d**2)
    return d * osborne(off_diagonal(merged), start, slack, 1.01, 200, f, q, rates)[labels]
