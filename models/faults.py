"""The error for a fault in a user's plant."""

from solvers.support.errors import InputError

# A message quotes a state in full up to this length.
QUOTED_STATES = 12


class PlantError(InputError):
    """A plant's method raised an exception, or returned a NaN or a wrong shape."""
