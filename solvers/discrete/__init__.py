"""Discrete time: the algebraic equation, and the design for an input that is held."""

from solvers.discrete.dare import solve_dare
from solvers.discrete.hold import solve_held

__all__ = ["solve_dare", "solve_held"]
