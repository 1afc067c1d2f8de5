"""The divide-and-conquer solver, for quasiseparable equations."""

from solvers.hss.solver import HSSSolver

__all__ = ["HSSSolver"]
