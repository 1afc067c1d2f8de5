"""The errors of plants, matrices and Riccati equations."""

import numpy as np

# A message quotes a state in full up to this length.
QUOTED_STATES = 12


class SdreError(Exception):
    """Base of every error that sdre raises.

    Examples
    --------
    >>> import sdre
    >>> try:
    ...     sdre.solve_care([[1.0]], B=0.0, Q=1.0)
    ... except sdre.SdreError as error:
    ...     print(isinstance(error, sdre.RiccatiError))
    True
    """


class InputError(SdreError, ValueError):
    """The input is malformed: a wrong type, shape, range or name.

    Examples
    --------
    >>> import sdre
    >>> try:
    ...     sdre.solve_care([[1.0]], B=1.0, Q=1.0, solver="dens")
    ... except sdre.InputError as error:
    ...     print(isinstance(error, ValueError))
    True
    """


class RiccatiError(SdreError, np.linalg.LinAlgError):
    """No stabilising solution was found.

    Attributes
    ----------
    eigenvalue : complex or None
        The mode at fault, or None where no single mode is.

    Examples
    --------
    The input does not act on the unstable mode:

    >>> import sdre
    >>> try:
    ...     sdre.solve_care([[2, 0], [0, -1]], B=[0, 1], Q=1.0)
    ... except sdre.RiccatiError as error:
    ...     print(f"{error.eigenvalue.real:.3f}")
    2.000
    """

    def __init__(self, message: str, eigenvalue: complex | None = None) -> None:
        super().__init__(message)
        self.eigenvalue = eigenvalue

    @property
    def finding(self) -> str:
        """The message without its remedy, which follows the first semicolon."""
        return str(self).split("; ")[0]


class StructureError(RiccatiError):
    """The equation lacks the structure that this backend needs. Another backend may solve it.

    Examples
    --------
    `matrix_free` needs a self-adjoint A:

    >>> import sdre
    >>> A = [[0, 1], [0, 0]]
    >>> try:
    ...     sdre.solve_care(A, B=1.0, Q=1.0, solver="matrix_free")
    ... except sdre.StructureError:
    ...     print(sdre.solve_care(A, B=1.0, Q=1.0).solver)
    dense
    """


class PlantError(InputError):
    """A plant's method raised an exception, or returned a NaN or a wrong shape.

    Examples
    --------
    This f reads a third state, where there are two:

    >>> import sdre
    >>> plant = sdre.NonlinearModel(lambda y: [y[1], y[2]], B=[0, 1], Q=1.0)
    >>> try:
    ...     sdre.Controller(plant)([1.0, 0.0])
    ... except sdre.PlantError as error:
    ...     print(type(error.__cause__).__name__)
    IndexError
    """


class RankError(SdreError, np.linalg.LinAlgError):
    """A matrix has no approximation within the rank allowed."""


class SingularError(SdreError, np.linalg.LinAlgError):
    """A linear system is singular to working precision."""
