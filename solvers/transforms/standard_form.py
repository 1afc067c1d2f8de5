"""Fold E and S into the other matrices, for backends that do not take them.

Arrays stay arrays, and sparse matrices stay sparse where they can. The rest become operators.
"""

import numpy as np
import scipy.sparse as sp

from solvers.equation.actuation import SMALL
from solvers.equation.coefficients import Coefficients
from solvers.equation.equation import Equation
from solvers.equation.mass import Mass
from solvers.matrices.convert import diagonal_of, to_dense, to_sparse
from solvers.matrices.operator import Map, Matrix, SymmetricOperator, product, symmetric_part
from solvers.matrices.scaling import multiple_of


def plain(equation: Equation) -> Equation:
    """The equation without E and S that has the same residual. Its solution is EᵀXE."""
    return without_E(without_S(equation))


def without_S(equation: Equation) -> Equation:
    """The equation in A − BR⁻¹Sᵀ and Q − SR⁻¹Sᵀ, which has the same X."""
    old = equation.coefficients
    if old.S is None:
        return equation

    def fold() -> tuple[Coefficients, Matrix]:
        Q = difference(old.Q, _through_R(old.S, old))
        Q = SymmetricOperator(old.size, Q.__matmul__) if isinstance(Q, Map) else symmetric_part(Q)
        return old.replace(Q=Q, C=None, S=None), _through_R(old.B, old)

    weights, feedback = old.derived("without S", fold)
    return Equation.of(difference(equation.A, feedback), weights, equation.products)


def without_E(equation: Equation) -> Equation:
    """The equation in E⁻¹A and E⁻¹B, whose solution is EᵀXE."""
    old, mass = equation.coefficients, equation.coefficients.mass
    if mass is None:
        return equation

    def fold() -> Coefficients:
        if old.B is not None:
            return old.replace(B=_divided(mass, old.B), R=old.R, E=None)
        return old.replace(F=_congruent(old.F, _divided(mass, sp.eye_array(old.size)).T), E=None)

    weights = old.derived("without E", fold)
    return Equation.of(_divided(mass, equation.A), weights, equation.products, equation.spectrum)


def with_mass(X: Matrix, mass: Mass | None) -> Matrix:
    """EᵀXE, the solution of the equation without E."""
    return X if mass is None else _congruent(X, mass.E)


def without_mass(X: Matrix, mass: Mass | None) -> Matrix:
    """E⁻ᵀXE⁻¹, the inverse of `with_mass`."""
    return X if mass is None else _congruent(X, _inverse(mass))


def _inverse(mass: Mass) -> Map:
    return Map(mass.E.shape, mass.solve, lambda block: mass.solve(block, transpose=True))


def _divided(mass: Mass, M: Matrix) -> Matrix:
    """E⁻¹M."""
    if isinstance(M, np.ndarray) or M.shape[0] <= SMALL:
        return mass.solve(to_dense(M))
    sparse = None if mass.diagonal is None else to_sparse(M)
    if sparse is not None:
        return sp.csr_array(sp.diags_array(1 / np.asarray(mass.diagonal)) @ sparse)
    return product(_inverse(mass), M)


def _congruent(X: Matrix, M: Matrix) -> Matrix:
    """MᵀXM, for a symmetric X."""
    if isinstance(X, np.ndarray):
        return symmetric_part(M.T @ (M.T @ X).T)
    sparse = to_sparse(X) if sp.issparse(M) else None
    if sparse is not None:
        return sp.csr_array(symmetric_part(M.T @ sparse @ M))
    return SymmetricOperator(X.shape[0], lambda block: M.T @ (X @ (M @ block)))


def _through_R(M: Matrix, weights: Coefficients) -> Matrix:
    """M R⁻¹ Sᵀ."""
    S = weights.S
    left, right, diagonal = to_sparse(M), to_sparse(S), diagonal_of(weights.R)
    if left is not None and diagonal is None and (c := multiple_of(S, weights.R)) is not None:
        return c * left
    if left is not None and right is not None and diagonal is not None:
        entries = left.count_nonzero(axis=0).astype(float) @ right.count_nonzero(axis=0)
        if entries <= SMALL * weights.size:
            return sp.csr_array(left @ sp.diags_array(1 / diagonal) @ right.T)

    return product(M, SymmetricOperator(S.shape[1], weights.divide), S.T)


def difference(M: Matrix, N: Matrix) -> Matrix:
    """M − N: an array if M is one or is small, sparse if both are, and else an operator."""
    if isinstance(M, np.ndarray) or M.shape[0] <= SMALL:
        return to_dense(M) - to_dense(N)
    sparse = to_sparse(M) if sp.issparse(N) else None
    if sparse is not None:
        return sp.csr_array(sparse - N)
    return Map(
        M.shape, lambda block: M @ block - N @ block, lambda block: M.T @ block - N.T @ block
    )
