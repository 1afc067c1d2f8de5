"""A stand-in for the feedback, which makes A stable in the sweeps and leaves it sparse.

Uniform damping alone would have to exceed the fastest growth, and would blur every slower mode.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from solvers.backends.projection.basis import Basis
from solvers.backends.projection.system import System
from solvers.matrices.scaling import scaled

# Uniform damping exceeds the growth that is left by this share of the slowest rate.
MARGIN = 0.2
# Driven states are damped by this multiple of the fastest growth.
DRIVEN = 3.0
# In any case each is damped by this share of what its √(fᵢqᵢ) has above the least.
LOCAL = 0.7
# Up to this many modes that grow faster than the closed loop decays are damped one by one.
MODES = 16


def local_damping(system: System, driven: float) -> sp.csr_array:
    """What feedback does at the states that have an input, if they are many, and `driven` more."""
    terms, M = system.terms, system.frame.M
    roots = np.sqrt(LOCAL * (terms.local - terms.local.min()) + driven * terms.driven)
    return sp.diags_array(roots**2, format="csr") if M is None else scaled(M, roots, roots)


class Damping(NamedTuple):
    """Rates for all states, for those with an input, and for the span of orthonormal `modes`."""

    uniform: float = 0.0
    driven: float = 0.0
    modal: float = 0.0
    modes: np.ndarray | None = None


def damping_for(basis: Basis, rate: float, driven: float) -> Damping:
    """The damping for a closed loop whose slowest rate is `rate`.

    `driven` is kept while it will do, since a change calls for new factorisations.
    """
    growth, vectors = _unstable(basis, driven)
    is_partly_driven = np.ptp(basis.system.terms.driven) > 0
    if is_partly_driven and growth.max(initial=0.0) > max(driven, MARGIN * rate):
        driven += DRIVEN * growth.max()
        growth, vectors = _unstable(basis, driven)
    is_fast = growth > rate
    if not 0 < is_fast.sum() <= MODES:
        return Damping(growth.max(initial=0.0) + MARGIN * rate, driven)
    fast = vectors[:, is_fast]
    span = np.linalg.svd(np.hstack([fast.real, fast.imag]), full_matrices=False)[0]
    uniform = growth[~is_fast].max(initial=0.0) + MARGIN * rate
    return Damping(uniform, driven, 2 * growth.max(), basis.lift(span[:, : fast.shape[1]]))


def _unstable(basis: Basis, driven: float) -> tuple[np.ndarray, np.ndarray]:
    """Growth rates and coordinates of the unstable Ritz pairs that are nearly eigenpairs."""
    frame, local = basis.frame, local_damping(basis.system, driven)
    damped = basis.a - basis.V.projected(local.__matmul__) if local.data.any() else basis.a
    values, vectors = np.linalg.eig(damped)
    values, vectors = values[values.real > 0], vectors[:, values.real > 0]
    if not values.size:
        return values.real, vectors
    parts = basis.lift(np.hstack([vectors.real, vectors.imag]))
    images = basis.system.A(parts) - local @ parts
    join = np.vstack([np.eye(len(values)), 1j * np.eye(len(values))])
    misfit = np.linalg.norm(images @ join - frame.weigh(parts) @ join * values, axis=0)
    return values.real[misfit < values.real], vectors[:, misfit < values.real]
