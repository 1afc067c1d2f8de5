"""Record ordinary Python functions as CasADi expressions.

Importing this package loads CasADi, so import it only where a trace is asked for.
"""

import importlib

from solvers.support.errors import InputError

try:
    importlib.import_module("casadi")
except ImportError as error:
    raise InputError(
        f"generating C needs CasADi ({error}). "
        'Install the extra codegen, from a clone of sdre: pip install ".[codegen]"'
    ) from None
