"""The standard form AᵀX + XA − XFX + Q = 0, for backends and checks that do not take E or S."""

from functools import partial

import numpy as np

from solvers.equation.arithmetic import congruence, difference
from solvers.equation.equation import Equation
from solvers.equation.mass import Mass
from solvers.equation.solution import LazyGain, Solution
from solvers.matrices.convert import to_dense
from solvers.matrices.operator import Matrix
from solvers.transforms.chain import TransformStep


def standard_form(equation: Equation) -> Equation:
    """The equation without E and S that has the same residual. Its solution is EᵀXE."""
    return without_E(without_S(equation))


def without_S(equation: Equation) -> Equation:
    """The equation in A − BR⁻¹Sᵀ and Q − SR⁻¹Sᵀ, which has the same X."""
    coefficients = equation.coefficients
    if coefficients.S is None:
        return equation
    A = difference(equation.A, coefficients.cross_feedback)
    return Equation.of(A, coefficients.without_S, equation.products)


def without_E(equation: Equation) -> Equation:
    """The equation in E⁻¹A and E⁻¹B, whose solution is EᵀXE."""
    coefficients = equation.coefficients
    if coefficients.mass is None:
        return equation
    A = coefficients.mass.divide(equation.A)
    return Equation.of(A, coefficients.without_E, equation.products, equation.spectrum)


def with_mass(X: Matrix, mass: Mass | None) -> Matrix:
    """EᵀXE, the solution of the equation without E."""
    return X if mass is None else congruence(X, mass.E)


def without_mass(X: Matrix, mass: Mass | None) -> Matrix:
    """E⁻ᵀXE⁻¹, the inverse of `with_mass`."""
    return X if mass is None else congruence(X, mass.inverse)


def folding_step(equation: Equation, fold_E: bool, fold_S: bool) -> TransformStep:
    """The step that folds E, S or both into the other matrices."""
    coefficients = equation.coefficients
    mass = coefficients.mass if fold_E else None
    inner = without_S(equation) if fold_S else equation

    def gain(solution: Solution) -> LazyGain | None:
        if isinstance(solution.gain, np.ndarray):
            return solution.gain + (coefficients.divide(to_dense(equation.S).T) if fold_S else 0)
        return partial(coefficients.without_E.gain, solution.X) if fold_E else None

    return TransformStep(
        without_E(inner) if fold_E else inner,
        lambda X: with_mass(X, mass),
        lambda X: without_mass(X, mass),
        f"{' and '.join('E' * fold_E + 'S' * fold_S)} folded into the plant",
        gain,
    )
