"""The errors that the matrix formats raise."""

import numpy as np

from solvers.support.errors import InputError, SdreError

# Pickles name this module for the first two.
__all__ = ["InputError", "RankError", "SdreError", "SingularError"]


class RankError(SdreError, np.linalg.LinAlgError):
    """A matrix has no approximation within the rank allowed."""


class SingularError(SdreError, np.linalg.LinAlgError):
    """A linear system is singular to working precision."""
