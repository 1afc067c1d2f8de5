"""The dense solver: the reference, and the kernel of the hierarchical ones."""

from solvers.backends.dense.solver import DenseSolver

__all__ = ["DenseSolver"]
