"""RADI: X as a thin factor, for plants with few inputs and few outputs."""

from solvers.backends.low_rank.solver import LowRankSolver

__all__ = ["LowRankSolver"]
