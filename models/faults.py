"""The error for a fault in a user's plant."""

from solvers.support.errors import InputError


class PlantError(InputError):
    """A plant's method raised an exception, or returned a NaN or a wrong shape."""
