"""Xy for any sparse plant, from the equation projected on the optimal path from y."""

from solvers.backends.projection.solver import ProjectionSolver

__all__ = ["ProjectionSolver"]
