"""The errors of plants, matrices and Riccati equations."""

import numpy as np

# A message quotes a state in full up to this length.
QUOTED_STATES = 12


class SdreError(Exception):
    """Base of every error that sdre raises."""


class InputError(SdreError, ValueError):
    """The input is malformed: a wrong type, shape, range or name."""


class RiccatiError(SdreError, np.linalg.LinAlgError):
    """No stabilising solution was found.

    Attributes
    ----------
    eigenvalue
        The mode at fault, or None where no single mode is.
    """

    def __init__(self, message: str, eigenvalue: complex | None = None) -> None:
        super().__init__(message)
        self.eigenvalue = eigenvalue

    @property
    def finding(self) -> str:
        """The message without its remedy, which follows the first semicolon."""
        return str(self).split("; ")[0]


class StructureError(RiccatiError):
    """The equation lacks the structure that this backend needs. Another backend may solve it."""


class PlantError(InputError):
    """A plant's method raised an exception, or returned a NaN or a wrong shape."""


class RankError(SdreError, np.linalg.LinAlgError):
    """A matrix has no approximation within the rank allowed."""


class SingularError(SdreError, np.linalg.LinAlgError):
    """A linear system is singular to working precision."""
