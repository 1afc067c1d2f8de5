"""Closed-loop control by State-Dependent Riccati Equations, on structured solvers.

`solve_care` solves one equation. Subclass `Model` for a plant, then `simulate` it or call its
`Controller` in a loop of your own. `run`, `compare` and `sweep` do the same from a scenario file.
"""

import ast as _ast
import importlib as _importlib
from pathlib import Path as _Path

from sdre import _imports

__version__ = "0.2.0"  # The build reads it from this line.

_imports.claim_packages()

# Each name is imported when it is first used, so that `import sdre` and `--help` are instant.
_HOMES = {
    alias.name: str(line.module)
    for line in _ast.parse(_Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(line, _ast.ImportFrom)
    for alias in line.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'sdre' has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return _importlib.import_module(f"{__name__}.{name}")
    value = globals()[name] = getattr(_importlib.import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
