"""Y = Ã + √(Ã² + Q̃), for a Q̃ that does not commute with Ã."""

import functools
import math

import numpy as np
import scipy.sparse as sp
from scipy.special import ellipj, ellipkm1

from solvers.backends.matrix_free.chebyshev import Series, fit
from solvers.backends.matrix_free.scalar_function import (
    Approximation,
    affordable_degree,
    round_up,
    scalar_function,
    too_stiff,
)
from solvers.backends.matrix_free.self_adjoint import SelfAdjointForm
from solvers.matrices.convert import to_sparse
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.formats import in_format_of
from solvers.matrices.operator import EPS, Apply, Matrix
from solvers.matrices.scaling import scaled
from solvers.matrices.spectrum import eigenvalue_floor
from solvers.support.errors import StructureError

# A pole costs two factorisations of twice the size; in all, this many times the scalar case.
POLE_COST = 20
# The elliptic modulus 1 − 2⁻ʲ must be exact in floating point.
MAX_OCTAVES = 52


def square_root(form: SelfAdjointForm, goal: float) -> Approximation:
    """Y to a residual of `goal` in the 2-norm: by a polynomial in Ã² + Q̃, or a sum over poles."""
    least = _least_eigenvalue(form)
    ratio = round_up((form.radius**2 + form.weights.high) / least)
    # Ã cancels most of the root on fast modes, so their share of Y needs a finer goal.
    rounding = 32 * EPS * ratio
    relative = max(2.0 ** math.floor(math.log2(goal / least / ratio**0.5)), rounding)
    expected = math.log(1 / relative) * ratio**0.5
    if rounding * least <= goal and expected <= POLE_COST * affordable_degree(form):
        series = _polynomial(ratio, relative)
        if series is not None:

            def squared(block: np.ndarray) -> np.ndarray:
                divided = form.over_mass(block)
                return form.times_A(form.A @ divided) + form.weights.Q @ divided

            def apply(block: np.ndarray) -> np.ndarray:
                root = series.apply(squared, least, block, form.metric)
                return form.over_mass(form.times_A(block) + least**0.5 * root)

            residual = least * (series.error + 4 * EPS * ratio)
            return Approximation(apply, residual, "polynomial", series.degree)
    if not form.can_solve:
        raise too_stiff()
    return _by_poles(form, least, ratio, goal / form.weights.high)


def _least_eigenvalue(form: SelfAdjointForm) -> float:
    """A positive lower bound on the spectrum of Ã² + Q̃."""
    least = form.weights.low + max(form.low, -form.high, 0.0) ** 2
    if least <= 1e-6 * form.weights.high and sp.issparse(form.A):
        A, Q, metric = form.A, to_sparse(form.weights.Q), form.metric
        unit, high = (metric.diagonal**-0.5, metric.high) if metric else (np.ones(A.shape[0]), 1.0)
        A, Q = scaled(A, unit, unit), scaled(Q, unit, unit)
        least = max(least, eigenvalue_floor(sp.csr_array(A @ A / high + Q)) / high)
    if least <= 0:
        raise StructureError(
            "matrix_free cannot bound the closed loop away from the imaginary axis, since Q is "
            "singular and A may be; make Q positive definite, or use solver 'hss' or 'dense'"
        )
    return least


@functools.lru_cache(maxsize=64)
def _polynomial(ratio: float, goal: float) -> Series | None:
    return fit(np.sqrt, 1.0, max(ratio, 1.01), lambda z, root: root * root - z, goal)


def _by_poles(form: SelfAdjointForm, least: float, ratio: float, goal: float) -> Approximation:
    """The solution for Q̃ = cI, plus √(Ã² + Q̃) − √(Ã² + c).

    Written as a sum of products of resolvents, that difference is free of cancellation.
    """
    octaves = max(math.ceil(math.log2(ratio)), 1)
    if octaves > MAX_OCTAVES:
        raise StructureError(
            "A is too stiff for matrix_free unless FQ is a multiple of I; use solver 'hss'"
        )
    A, Q, c = form.A, to_sparse(form.weights.Q), form.weights.high
    metric, goal = form.metric, max(goal / 100, 1e-14)
    base = scalar_function(form, c, goal)
    M = sp.eye_array(A.shape[0], format="csr") if metric is None else metric.M
    uniform = c * M
    difference = Q - uniform
    terms = [
        (
            weight * pole * least**1.5,
            *(_normal_solver(A, M, W + pole * least * M) for W in (Q, uniform)),
        )
        for pole, weight in zip(*zolotarev(octaves, goal), strict=True)
    ]

    def apply(block: np.ndarray) -> np.ndarray:
        total = base.apply(block)
        for weight, solve, solve_uniform in terms:
            total += weight * solve(difference @ solve_uniform(block))
        return total

    return Approximation(apply, None, "rational", len(terms))


def zolotarev(octaves: int, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Poles p and weights w with Σ w/(z + p) ≈ 1/√z on [1, 2^octaves], to that relative error.

    The midpoint rule after an elliptic substitution (Hale, Higham and Trefethen, 2008).
    """
    small = 2.0**-octaves
    half = math.ceil(math.log(4 / error) * (math.log(1 / small) + 3) / (4 * math.pi**2))
    step = ellipkm1(small) / (2 * half)
    sn, cn, _, _ = ellipj(step * (np.arange(half) + 0.5), 1 - small)
    poles = (sn / cn) ** 2
    weights = 2 / math.pi * step * np.sqrt(cn**2 + small * sn**2) / cn**2
    # The upper half mirrors the lower; computed directly, it would lose digits.
    mirrored = weights / (poles * small**0.5)
    return np.append(poles, 1 / (small * poles)), np.append(weights, mirrored)


def _normal_solver(A: Matrix, M: sp.csr_array, shifted: sp.csr_array) -> Apply:
    """The solver for AM⁻¹A + `shifted`. M is the identity unless A is sparse."""
    size = A.shape[0]
    if not sp.issparse(A):
        addend = shifted.toarray() if isinstance(A, np.ndarray) else in_format_of(A, shifted)
        return factorise(A @ A + addend).solve
    # Forming A² would square the condition number, so keep Ax as an unknown beside x.
    scale = float((shifted.diagonal() / M.diagonal()).mean()) ** 0.5
    blocks = sp.block_array([[shifted / scale, A], [A, -scale * M]], format="csr")
    interleaved = np.arange(2 * size).reshape(2, size).T.ravel()
    solve = factorise(blocks[interleaved][:, interleaved]).solve

    def solve_first(block: np.ndarray) -> np.ndarray:
        padded = np.zeros((2 * size, block.shape[1]))
        padded[::2] = block / scale
        return solve(padded)[::2]

    return solve_first
