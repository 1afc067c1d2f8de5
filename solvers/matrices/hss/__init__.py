"""Hierarchically semiseparable matrices."""

from solvers.matrices.hss.matrix import LEAF_SIZE, HSSMatrix

__all__ = ["LEAF_SIZE", "HSSMatrix"]
