"""NumPy's .npy and .npz files, and the .npz files of scipy.sparse. Nothing is unpickled."""

import math
from functools import partial
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from sdre.files.archives import list_members, verify
from sdre.files.matrices.checks import reporting_damage, require_numbers, require_room
from sdre.files.matrices.variables import Content

_SAVE_AGAIN = "Save it again with numpy.savez or scipy.sparse.save_npz."


def read_npy(path: Path) -> np.ndarray:
    """Read the array that numpy.save wrote."""
    with reporting_damage(path, "Save it again with numpy.save."), path.open("rb") as file:
        return _read_array(path, file)


def read_npz(path: Path) -> Content:
    """List the arrays that numpy.savez wrote, or read the matrix that save_npz wrote."""
    with reporting_damage(path, _SAVE_AGAIN), ZipFile(path) as archive:
        names = [name[:-4] for name in list_members(path, archive) if name.endswith(".npy")]
        if {"format", "shape", "data"} <= set(names):
            return _read_sparse(path, archive)
        return {name: partial(_read_member, path, f"{name}.npy") for name in names}


def _read_member(path: Path, member: str) -> np.ndarray:
    with reporting_damage(path, _SAVE_AGAIN), ZipFile(path) as zipped, zipped.open(member) as file:
        verify(zipped, member)
        array = _read_array(path, file)
        if file.read(1):
            raise ValueError("it is longer than its header says")
        return array


def _read_sparse(path: Path, archive: ZipFile) -> scipy.sparse.sparray:
    entries = 0
    for member in archive.namelist():
        verify(archive, member)
        with archive.open(member) as file:
            shape, dtype = _read_header(file)
        entries += math.prod(shape) * math.ceil(dtype.itemsize / 16)
    require_room(path, entries)
    with archive.open("shape.npy") as file:
        require_room(path, sum(map(int, _read_array(path, file))))
    return scipy.sparse.load_npz(path)


def _read_array(path: Path, file: IO[bytes]) -> np.ndarray:
    shape, dtype = _read_header(file)
    require_numbers(path, shape, dtype)
    require_room(path, math.prod(shape))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype
