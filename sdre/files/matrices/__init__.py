"""Read a matrix or a vector from a file, one module a format."""

import os
from pathlib import Path
from typing import Any

from sdre.files.matrices.checks import as_real, require_numbers
from sdre.files.matrices.matlab import read_mat
from sdre.files.matrices.matrix_market import read_mtx
from sdre.files.matrices.numpy_files import read_npy, read_npz
from sdre.files.matrices.spreadsheet import read_csv
from solvers.errors import InputError

__all__ = ["SUFFIXES", "read_matrix"]

SUFFIXES = (".mat", ".npz", ".npy", ".mtx", ".csv")


def read_matrix(
    path: str | os.PathLike[str], key: str | None = None, *, default_key: str | None = None
) -> Any:
    """Read finite real numbers from a file, as a float64 array or sparse array.

    Parameters
    ----------
    path
        The file. Its suffix, one of `SUFFIXES`, gives the format.
    key
        The variable to take from a .mat or .npz file. A sole variable needs none.
    default_key
        What the matrix is for, such as "A" or "y0". It is the variable taken when `key` is None,
        and it decides whether ``1,5`` in a CSV file is one number or two where only one reading
        has the right shape.

    Returns
    -------
    ndarray or scipy.sparse.csr_array
        Sparse if the file is. Only .npy and .npz files can give fewer than two dimensions.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or too large, or holds anything else.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(
            f"{path}: not a kind of matrix file that can be read. "
            f"Save it as one of {', '.join(SUFFIXES)}."
        )
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file. Check the path.")
    if suffix == ".mat":
        matrix = read_mat(path, key, default_key)
    elif suffix == ".npz":
        matrix = read_npz(path, key, default_key)
    elif key is not None:
        raise InputError(f"{path}: a {suffix} file has no variable names. Leave out {key!r}.")
    elif suffix == ".npy":
        matrix = read_npy(path)
    elif suffix == ".mtx":
        matrix = read_mtx(path)
    else:
        matrix = read_csv(path, default_key)
    require_numbers(path, matrix.shape, matrix.dtype)
    return as_real(path, matrix)
