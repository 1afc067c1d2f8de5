"""The checks that every kind of matrix file goes through."""

import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np
import scipy.sparse

from sdre.files.text import read_text
from solvers.matrices.operator import Matrix
from solvers.support.errors import InputError
from solvers.support.memory import require_memory, total_memory

SAVE_AS_V7 = "Save it again with save('plant.mat', 'A', 'B', '-v7')."
# Peak memory of parsing a file of one-digit cells, the worst case.
_BYTES_PER_CHARACTER = 64
# An entry as stored, its copy in float64, and its indices.
_BYTES_PER_ENTRY = 24


def require_room(path: Path, entries: int) -> None:
    """Refuse a file that declares more numbers than fit in memory."""
    require_memory(
        _BYTES_PER_ENTRY * min(entries, 2**128),
        f"{path}: the matrix",
        "if most entries are zero, save it as a sparse matrix",
    )


def read_matrix_text(path: Path) -> str:
    """Return the text of a file, provided there is room to parse it."""
    remedy = " that this machine's memory can parse; save the matrix as .npz or .mat instead"
    return read_text(path, total_memory() // _BYTES_PER_CHARACTER, remedy)


def import_extra(module: str, extra: str, path: Path) -> ModuleType:
    """Import the optional library that reads this file."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{path}: reading it needs {module} ({error}). "
            f'Install the extra {extra}, from a clone of sdre: pip install ".[{extra}]"'
        ) from None


@contextmanager
def reporting_damage(path: Path, remedy: str) -> Iterator[None]:
    """Report whatever a library's reader raises as a fault in the file."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    # On damaged bytes these readers raise nearly every built-in error, and those of zip and zlib.
    except Exception as error:
        # The first line alone: NumPy goes on to advise unpickling the file.
        first_line = str(error).strip().partition("\n")[0]
        cause = " ".join(first_line.split())[:120] or type(error).__name__
        raise InputError(
            f"{path}: damaged, or not a {path.suffix} file ({cause}). {remedy}"
        ) from error


def not_a_matrix(path: Path, name: str, what: str) -> InputError:
    """The refusal of a MATLAB or Octave variable of another kind."""
    return InputError(
        f"{path}: {name!r} is {what}, not a matrix. Save each matrix as a variable or as a field "
        "of a struct; for a model, use [A, B, C] = ssdata(sys)."
    )


def require_numbers(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse anything but a scalar, a vector or a matrix of numbers."""
    if dtype.hasobject:
        raise InputError(
            f"{path}: holds Python objects, which are never unpickled. Save an array of numbers, "
            "or a sparse matrix with scipy.sparse.save_npz."
        )
    if dtype.kind not in "biufc":
        raise InputError(f"{path}: holds text or records, not numbers. Save an array of numbers.")
    if len(shape) > 2 or 0 in shape:
        raise InputError(
            f"{path}: holds an array of shape {shape}. Save a matrix or a vector that is not empty."
        )


def as_real(path: Path, matrix: Matrix) -> Matrix:
    """Return the matrix in float64, or name an entry that is complex or not finite."""
    if isinstance(matrix, np.ndarray):
        return _real_values(path, matrix)
    # SciPy's compiled routines trust the indices, and crash on bad ones.
    with reporting_damage(path, "Save it again."):
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
            if np.any(matrix.indptr[1:] < matrix.indptr[:-1]):
                raise ValueError("its index pointers decrease")
        entries = scipy.sparse.coo_array(matrix)
    # Converted first: repeated entries add up, and would overflow a small integer type.
    entries.data = _real_values(path, entries.data, entries.coords)
    return entries.tocsr() if entries.ndim == 2 else entries.toarray()


def _real_values(
    path: Path, values: np.ndarray, coordinates: Sequence[np.ndarray] | None = None
) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        real = np.asarray(values.real, dtype=np.float64, order="C")
    faulty = ~np.isfinite(real)
    if np.iscomplexobj(values):
        faulty |= values.imag != 0
    if not faulty.any():
        return real
    index = np.unravel_index(np.argmax(faulty), faulty.shape)
    position = index if coordinates is None else [axis[index] for axis in coordinates]
    place = ", ".join(str(number + 1) for number in position) or "1"
    remedy = (
        "Write a complex plant in real form, as [[Re, -Im], [Im, Re]]."
        if np.isfinite(real[index])
        else "Replace it with a finite number."
    )
    raise InputError(f"{path}: entry ({place}), counting from 1, is {values[index]}. {remedy}")
