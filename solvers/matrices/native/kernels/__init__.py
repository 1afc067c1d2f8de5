"""The kernels. They are compiled from a copy of this folder, so they import nothing of sdre."""

# ruff: noqa: F401

from .bands import band_product, band_residual, lyapunov_cg, lyapunov_product
from .newton import follow
from .series import series_of_diagonals, series_of_resolvent, symmetric_diagonals
