"""The types of the kernels' arguments, and how they are compiled."""

from pathlib import Path
from typing import Any

import numpy as np
from numba import njit, types

Array = np.ndarray
REAL, WHOLE = types.float64, types.int64
VECTOR, MATRIX = (types.Array(REAL, rank, "C", readonly=True) for rank in (1, 2))
STRIDED = types.Array(REAL, 2, "A", readonly=True)
OFFSETS = types.Array(WHOLE, 1, "C", readonly=True)
INDICES = [types.Array(kind, 1, "C", readonly=True) for kind in (types.int32, WHOLE)]
# A product and a sum may be fused. Nothing is reordered, and NaN keeps its meaning.
OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}


def kernel(*signatures: Any) -> Any:
    """Compile now for these arguments, and keep the code if this is the copy in the cache."""
    return njit(list(signatures), cache=Path(__file__).parent.name != "kernels", **OPTIONS)


helper: Any = njit(**OPTIONS)
