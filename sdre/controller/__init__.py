"""The SDRE controller and its parts."""

from solvers.support.aliases import moved_members

__getattr__ = moved_members(__name__)
