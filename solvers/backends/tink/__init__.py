"""The truncated inexact Newton–Kleinman solver, for banded equations."""

from solvers.backends.tink.solver import TinkSolver

__all__ = ["TinkSolver"]
