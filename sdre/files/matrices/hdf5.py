"""HDF5 files, among them MATLAB's of version 7.3."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from sdre.files.matrices.checks import (
    SAVE_AS_V7,
    import_extra,
    not_a_matrix,
    reporting_damage,
    require_numbers,
    require_room,
)
from sdre.files.matrices.variables import Content
from solvers.support.errors import InputError

if TYPE_CHECKING:
    from h5py import Dataset, Group

_NUMERIC = ("", "struct", "double", "single", "logical", "int", "uint")
_OTHER_CLASSES = {"char": "text", "cell": "a cell array"}
_SPARSE_PARTS = ("data", "indices", "indptr")


def read_hdf5(path: Path, remedy: str = "Save it again.", name: str = "") -> Content:
    """Read the dataset or the sparse matrix called `name`, or list the group's members."""
    h5py = import_extra("h5py", "hdf5", path)
    with reporting_damage(path, remedy), h5py.File(path, "r") as file:
        item = file[name or "/"]
        kind = _attribute(item, "MATLAB_class")
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise InputError(f"{path}: Octave's -hdf5 format is not read. {SAVE_AS_V7}")
        if kind.rstrip("0123456789") not in _NUMERIC:
            raise not_a_matrix(path, name, _OTHER_CLASSES.get(kind, "an object"))
        if item.attrs.get("MATLAB_empty"):  # Its dataset holds its shape, not its entries.
            return np.empty((0, 0))
        if isinstance(item, h5py.Dataset):
            # MATLAB stores columns where HDF5 has rows.
            return _numbers(path, item).T if kind else _numbers(path, item)
        if "MATLAB_sparse" in item.attrs:
            return _matlab_sparse(path, item)
        if set(_SPARSE_PARTS) <= set(item):
            return _compressed(path, item)
        return {
            member: partial(read_hdf5, path, remedy, f"{name}/{member}".lstrip("/"))
            for member in item
            # A link to another file would not travel with a saved run.
            if member[0] != "#"
            and not isinstance(item.get(member, getlink=True), h5py.ExternalLink)
        }


def _numbers(path: Path, dataset: "Dataset") -> np.ndarray:
    is_complex = dataset.dtype.names == ("real", "imag")
    require_numbers(path, dataset.shape, dataset.dtype[0] if is_complex else dataset.dtype)
    require_room(path, math.prod(dataset.shape))
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{path}: {dataset.name} is stored in other files. Save it in this one.")
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if is_complex else values


def _matlab_sparse(path: Path, group: "Group") -> scipy.sparse.sparray:
    starts = _numbers(path, group["jc"]).ravel()
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    require_room(path, sum(shape))
    if not starts[-1]:  # A matrix of zeros has neither values nor rows.
        return scipy.sparse.csc_array(shape)
    values, rows = (_numbers(path, group[part]).ravel() for part in ("data", "ir"))
    return scipy.sparse.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape)


def _compressed(path: Path, group: "Group") -> scipy.sparse.sparray:
    """SciPy's three arrays in a group. Only its attributes can tell rows from columns."""
    layout = "".join(_attribute(group, key) for key in ("format", "encoding-type"))[:3]
    if layout not in ("csr", "csc") or "shape" not in group.attrs:
        raise InputError(
            f"{path}: {group.name} is a sparse matrix that does not say how it is stored. Give "
            "the group the attributes format ('csr' or 'csc') and shape."
        )
    shape = tuple(map(int, group.attrs["shape"]))
    require_room(path, sum(shape))
    parts = tuple(_numbers(path, group[part]) for part in _SPARSE_PARTS)
    return getattr(scipy.sparse, f"{layout}_array")(parts, shape)


def _attribute(item: "Dataset | Group", name: str) -> str:
    value = item.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)
