"""X as an operator, for self-adjoint plants."""

from solvers.backends.matrix_free.solver import MatrixFreeSolver

__all__ = ["MatrixFreeSolver"]
