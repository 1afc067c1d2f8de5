"""The divide-and-conquer solver, for quasiseparable equations."""

from solvers.backends.hss.solver import HSSSolver

__all__ = ["HSSSolver"]
