"""Simulate a closed loop, and linearise it."""

from solvers.support.aliases import moved_members

__getattr__ = moved_members(__name__)
