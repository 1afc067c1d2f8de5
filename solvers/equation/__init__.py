"""A Riccati equation, its coefficients and its solution."""

from solvers.support.aliases import moved_members

__getattr__ = moved_members(__name__)
