"""What can be seen of an equation's structure without solving it."""

import math

import numpy as np
import scipy.sparse as sp

from solvers.base import Solver
from solvers.equation.equation import Equation
from solvers.matrices.convert import bandwidth_of, diagonal_of, to_dense, to_entries, to_sparse
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.hss import HSSMatrix
from solvers.matrices.low_rank import LowRankMatrix
from solvers.matrices.operator import Matrix, norm, probes
from solvers.matrices.scaling import off_diagonal, scaled
from solvers.support.errors import SingularError
from solvers.transforms.constraints import without_constraints
from solvers.transforms.penalties import elimination_step, find_penalties
from solvers.transforms.standard_form import standard_form

# A wider band is better thought of as a sparse pattern.
NARROW_BAND = 12
# More steps find the slowest pole more exactly, at two band solves each.
INVERSE_STEPS = 3


def describe(equation: Equation) -> str:
    """One line on the size, the formats and the stiffness, leaving out any penalised states."""
    names = "AFQ" if equation.E is None else "AEFQ"
    kinds = ", ".join(f"{name} {_kind(getattr(equation, name))}" for name in names)
    kinds += "" if equation.S is None else ", a cross term"
    kinds += ", constraints" if equation.has_constraints else ""
    rest = without_constraints(equation)
    if step := elimination_step(rest, find_penalties(rest, Solver.tol, None)):
        kinds, rest = f"{kinds}; {step.description}", step.equation
    return f"n = {equation.size}; {kinds}; stiffness {stiffness(standard_form(rest)):.3g}"


def narrow_band(equation: Equation) -> int | None:
    """The largest bandwidth of A, F and Q, if it is narrow."""
    widths = equation.structure.bandwidth, bandwidth_of(equation.F), bandwidth_of(equation.Q)
    widest = max(math.inf if w is None else w for w in widths)
    return int(widest) if widest <= NARROW_BAND else None


def stiffness(equation: Equation) -> float:
    """About the ratio of the fastest closed-loop pole to the slowest; X's band grows with it.

    The poles are about −√(a² + fq), for the sizes a, f and q of the coefficients.
    """
    a, f, q = _sizes(equation)
    slowest = f * q
    inputs, weights = diagonal_of(equation.F), diagonal_of(equation.Q)
    if inputs is not None:
        local = inputs * (q if weights is None else weights)
        slowest = local[local > 0].min(initial=slowest)
    return math.sqrt((a * a + f * q) / slowest) if slowest > 0 else math.inf


def measured_stiffness(equation: Equation) -> float:
    """The same for banded A, F and Q, with the slowest pole found by inverse iteration.

    Where some states have no input, as the positions of vehicles, the sizes do not tell that pole.
    It is the least eigenvalue of the Hamiltonian.
    """
    A, F, Q = (sp.csr_array(to_entries(getattr(equation, name))) for name in "AFQ")
    try:
        solve = factorise(sp.block_array([[A, -F], [-Q, -A.T]], format="csr")).solve
    except SingularError:
        return math.inf
    vector, growth = probes(2 * equation.size, 1), 1.0
    with np.errstate(all="ignore"):
        for _ in range(INVERSE_STEPS):
            # The eigenvalues come in pairs ±λ, which the square does not tell apart.
            vector = solve(solve(vector / growth))
            growth = norm(vector)
    a, f, q = _sizes(equation)
    return math.sqrt((a * a + f * q) * growth) if math.isfinite(growth) else math.inf


def peclet_number(equation: Equation) -> float:
    """About how far A carries a pulse, in units of its diffusion length, in any numbering.

    That is the length of the chain for a delay line, and zero for pure diffusion. Losses, or an
    input on most states, shorten the way to what the pulse travels before it is absorbed.
    """
    A = _rates_of_change(equation)
    if A is None:
        return 0.0
    # A state with no loss of its own is a position or lies on a wave: see `frequency_to_damping`.
    diagonal = A.diagonal()
    is_lossy = (diagonal != 0).astype(float)
    A = off_diagonal(scaled(A, is_lossy, is_lossy))
    skew, diffusion = A - A.T, abs(A + A.T).sum(axis=1) / 2
    # Only what enters a state and leaves it again travels, unlike an exchange between two fields.
    speed = np.minimum(skew.maximum(0).sum(axis=1), (-skew).maximum(0).sum(axis=1)).mean()
    if not speed:
        return 0.0
    rate = np.median(_feedback_rates(equation) + np.maximum(-diagonal - diffusion, 0))
    length = equation.size if speed >= rate * equation.size else speed / rate
    # No pulse is narrower than one state.
    return float(length * speed / max(diffusion.mean(), speed / length))


def frequency_to_damping(equation: Equation, B: Matrix | None = None) -> float:
    """About the ratio of the plant's frequencies to its damping and feedback, in any units.

    With a thin `B`, only the frequencies that its columns excite count.
    """
    A, coefficients = _rates_of_change(equation), equation.coefficients
    if A is None or not (coefficients.f.any() and coefficients.q.any()):
        return 0.0
    frequency = np.sqrt((-A.multiply(A.T)).maximum(0).sum(axis=1)).mean()
    if B is not None:
        B = to_dense(B) / _masses(equation)[:, None]
        squares = np.abs(np.sum(B * (A @ (A @ B)), axis=0)) / (np.sum(B**2, axis=0) + 1e-300)
        frequency = min(frequency, squares.max() ** 0.5)
    damping = np.abs(A.diagonal()) + _feedback_rates(equation)
    return float(frequency / (damping.mean() + 1e-300))


def _masses(equation: Equation) -> np.ndarray:
    return np.abs(equation.coefficients.masses) * np.ones(equation.size)


def _rates_of_change(equation: Equation) -> sp.csr_array | None:
    """A over the diagonal of E, if A is sparse and that diagonal has no zero."""
    A, masses = to_sparse(equation.A), _masses(equation)
    return sp.csr_array(scaled(A, 1 / masses)) if A is not None and masses.all() else None


def _feedback_rates(equation: Equation) -> np.ndarray:
    return np.sqrt(equation.coefficients.f * equation.coefficients.q) / _masses(equation)


def _sizes(equation: Equation) -> list[float]:
    """The root mean squares of the singular values of A, F and Q."""
    block = probes(equation.size, 4)
    return [norm(M @ block) / equation.size**0.5 for M in (equation.A, equation.F, equation.Q)]


def _kind(matrix: Matrix) -> str:
    if isinstance(matrix, HSSMatrix):
        return f"HSS of rank {matrix.rank}"
    if isinstance(matrix, LowRankMatrix):
        return f"of rank {matrix.U.shape[1]}"
    sparse, bandwidth = to_sparse(matrix), bandwidth_of(matrix)
    if sparse is None or bandwidth is None:
        return "dense" if isinstance(matrix, np.ndarray) else "an operator"
    if bandwidth == 0:
        return "diagonal"
    if 2 * sparse.nnz > sparse.shape[0] ** 2:
        return "dense"
    if bandwidth <= NARROW_BAND:
        return f"banded (bandwidth {bandwidth})"
    return f"sparse ({sparse.nnz / sparse.shape[0]:.1f} entries a row)"
