"""The errors that the matrix formats raise, and the root of all others."""

import numpy as np


class SdreError(Exception):
    """Base of every error that sdre raises."""


class InputError(SdreError, ValueError):
    """The input is malformed: a wrong type, shape, range or name."""


class RankError(SdreError, np.linalg.LinAlgError):
    """A matrix has no approximation within the rank allowed."""


class SingularError(SdreError, np.linalg.LinAlgError):
    """A linear system is singular to working precision."""
