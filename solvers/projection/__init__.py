"""Xy for any sparse plant, from the equation projected on the optimal path from y."""

from solvers.projection.solver import ProjectionSolver

__all__ = ["ProjectionSolver"]
