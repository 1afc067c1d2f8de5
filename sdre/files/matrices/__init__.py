"""Read a matrix or a vector from a file, one module a format."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import scipy.sparse

from sdre.files.matrices.checks import as_real, reporting_damage, require_numbers
from sdre.files.matrices.hdf5 import read_hdf5
from sdre.files.matrices.matlab import read_mat
from sdre.files.matrices.matrix_market import read_mtx
from sdre.files.matrices.numpy_files import read_npy, read_npz
from sdre.files.matrices.octave import read_octave
from sdre.files.matrices.roles import Role
from sdre.files.matrices.spreadsheet import read_csv
from sdre.files.matrices.variables import Content, choose
from sdre.files.matrices.workbook import read_workbook
from solvers.matrices.operator import Matrix
from solvers.support.errors import InputError

__all__ = ["SUFFIXES", "TABLES", "find_mass_matrix", "read_matrix"]

_READERS = {
    ".mat": read_mat,
    ".npz": read_npz,
    ".npy": read_npy,
    ".mtx": read_mtx,
    ".mtx.gz": read_mtx,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
}
_TEXT = (".csv", ".tsv", ".txt", ".dat")
TABLES = (*_TEXT, ".xlsx")
SUFFIXES = (*_READERS, *TABLES)
# MATLAB and Octave write text under any suffix, .mat included.
_OCTAVE_TEXT = re.compile(rb"[#%] name: .*[\r\n][#%] type: ")
_SAVED_AS_ASCII = re.compile(rb"[-+.0-9e\s]+")
_SNIFFED_BYTES = 4096


def read_matrix(
    path: str | os.PathLike[str],
    key: str | None = None,
    *,
    default_key: str | None = None,
    role: str | None = None,
    states: int | None = None,
    inputs: int | None = None,
    state_names: Sequence[str] = (),
    input_names: Sequence[str] = (),
) -> Matrix:
    """Read finite real numbers from a file, as a float64 array or sparse array.

    Parameters
    ----------
    path
        The file. Its suffix, one of `SUFFIXES`, gives the format.
    key
        The variable, dataset or sheet to take, such as "A" or "sys.A". A sole one needs none.
    default_key
        What the matrix is for, such as "A" or "y0". It is the variable taken when `key` is None,
        and it decides between two readings of a table where only one has the right shape.
    role
        The argument whose shape decides instead, such as "A" for a stiffness matrix "K".
    states, inputs
        The plant's sizes, where they are known, for the same decision.
    state_names, input_names
        The plant's names. A table that is labelled with them is put in their order.

    Returns
    -------
    ndarray or scipy.sparse.csr_array
        Sparse if the file is. Only NumPy and HDF5 files can give fewer than two dimensions.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or too large, or holds anything else.
    """
    path = Path(path)
    meaning = Role(role or default_key, states, inputs, state_names, input_names)
    matrix, _ = choose(path, _content(path, meaning), key, default_key)
    require_numbers(path, matrix.shape, matrix.dtype)
    return as_real(path, matrix)


def find_mass_matrix(path: Path, key: str | None) -> str | None:
    """The name of what looks like a mass matrix beside the file's A, unless it is the identity."""
    if path.suffix.lower() in (".mtx", ".gz", ".csv", ".tsv"):
        return None
    A, beside = choose(path, _content(path, Role("A")), key, "A")
    for name in ("E", "e", "M"):
        with suppress(KeyError, InputError):
            if getattr(E := beside[name](), "shape", None) == A.shape and A.ndim == 2:
                E = scipy.sparse.csr_array(as_real(path, E))
                if (scipy.sparse.eye_array(*A.shape) != E).nnz:
                    return name
    return None


def _content(path: Path, role: Role) -> Content:
    """The file's one matrix, or its variables."""
    suffix = next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)
    if suffix is None:
        raise InputError(
            f"{path}: not a kind of matrix file that can be read. "
            f"Save it as one of {', '.join(SUFFIXES)}."
        )
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file. Check the path.")
    with reporting_damage(path, "Check the path."), path.open("rb") as file:
        head = file.read(_SNIFFED_BYTES)
    if suffix in (".mat", *_TEXT) and _OCTAVE_TEXT.search(head.replace(b"\0", b"")):
        return read_octave(path)
    if suffix in _TEXT or (suffix == ".mat" and _SAVED_AS_ASCII.fullmatch(head)):
        return read_csv(path, role)
    return read_workbook(path, role) if suffix == ".xlsx" else _READERS[suffix](path)
