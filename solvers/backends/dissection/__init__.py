"""The nested-dissection solver, for sparse equations from meshes in two dimensions."""

from solvers.backends.dissection.solver import DissectionSolver

__all__ = ["DissectionSolver"]
