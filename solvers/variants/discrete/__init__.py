"""Discrete time: the algebraic equation, and the design for an input that is held."""

from solvers.variants.discrete.dare import solve_dare
from solvers.variants.discrete.hold import solve_held

__all__ = ["solve_dare", "solve_held"]
