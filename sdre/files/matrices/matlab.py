"""MATLAB's .mat files, up to version 7."""

import io
import math
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from sdre.files.matrices.checks import choose_variable, reporting_damage, require_room
from solvers.errors import InputError

_SAVE_AGAIN = "Save it again with save('plant.mat', 'A', 'B', '-v7')."
_FILE_HEADER_BYTES = 128
# Enough of a variable to hold its class, its shape and its name.
_VARIABLE_HEADER_BYTES = 1024
# Codes from the MAT-file format: of data types, of array classes, and of array flags.
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE, _OPAQUE = 5, 17
_NUMERIC_CLASSES = range(5, 16)
_OTHER_CLASSES = {1: "a cell array", 2: "a struct", 4: "text"}
_COMPLEX_FLAG = 0x800


def read_mat(path: Path, key: str | None, default_key: str | None) -> Any:
    """Read one variable, dense or sparse."""
    from scipy.io import matlab

    with reporting_damage(path, _SAVE_AGAIN):
        with path.open("rb") as file:
            version = matlab.matfile_version(file)[0]
        if version == 2:
            raise InputError(f"{path}: MATLAB's v7.3 format (HDF5) is not read. {_SAVE_AGAIN}")
        require_room(path, path.stat().st_size // 8)
        data = path.read_bytes()
        if version == 0:
            shapes = {name: shape for name, shape, _ in matlab.whosmat(io.BytesIO(data))}
            name = choose_variable(path, list(shapes), key, default_key)
            require_room(path, sum(map(int, shapes[name])))
        else:
            name, data = _extract_variable(path, data, key, default_key)
        return matlab.loadmat(io.BytesIO(data), variable_names=[name], spmatrix=False)[name]


def _extract_variable(
    path: Path, data: bytes, key: str | None, default_key: str | None
) -> tuple[str, bytes]:
    """Return a name, and a file that holds that variable alone, with its layout checked.

    SciPy's reader trusts the type codes and lengths that it finds, so that one damaged byte can
    crash the interpreter. Its whosmat also fails on any file with an object such as ss in it.
    """
    order = "<" if data[126:128] == b"IM" else ">"
    variables = {}
    rest = memoryview(data)[_FILE_HEADER_BYTES:]
    while rest:
        kind, length = struct.unpack_from(order + "II", rest)
        if kind not in (_MATRIX, _COMPRESSED) or length > len(rest) - 8:
            raise ValueError("a variable is cut short or mislabelled")
        stored, rest = rest[: 8 + length], rest[8 + length :]
        head = _elements(_inflate(stored, order, _VARIABLE_HEADER_BYTES), order)
        is_opaque = struct.unpack_from(order + "I", head[0][1])[0] & 0xFF == _OPAQUE
        if name := bytes(head[1 if is_opaque else 2][1]).decode("latin-1"):
            variables[name] = stored
    name = choose_variable(path, list(variables), key, default_key)
    return name, data[:_FILE_HEADER_BYTES] + _checked(path, name, variables[name], order)


def _checked(path: Path, name: str, stored: memoryview, order: str) -> bytes:
    head = _inflate(stored, order, _VARIABLE_HEADER_BYTES)
    (_, flag_bytes), (_, shape_bytes), *_ = _elements(head, order)
    flags, _ = struct.unpack(order + "II", flag_bytes)
    array_class = flags & 0xFF
    if array_class not in _NUMERIC_CLASSES:
        raise InputError(
            f"{path}: {name!r} is {_OTHER_CLASSES.get(array_class, 'an object')}, not a matrix. "
            "Save each matrix as a variable: [A, B, C] = ssdata(sys) for a model, or "
            "save('plant.mat', '-struct', 's') for a struct."
        )
    shape = np.frombuffer(shape_bytes, order + "i4").tolist()
    if min(shape) < 0:
        raise ValueError("a size is negative")
    length = 8 + struct.unpack_from(order + "II", head)[1]
    require_room(path, length // 8 + (sum(shape) if array_class == _SPARSE else math.prod(shape)))
    # One byte more than declared, so that zlib reaches its checksum.
    variable = _inflate(stored, order, length + 1)
    elements = _elements(variable, order)
    arrays = (3 if array_class == _SPARSE else 1) + bool(flags & _COMPLEX_FLAG)
    if (
        len(variable) != length
        or len(elements) != 3 + arrays
        or any(kind not in _NUMERIC_TYPES for kind, _ in elements[3:])
    ):
        raise ValueError(f"the parts of {name!r} do not match its header")
    return bytes(variable)


def _inflate(stored: memoryview, order: str, limit: int) -> memoryview:
    """Return at most `limit` bytes of a variable, its tag included."""
    if struct.unpack_from(order + "I", stored)[0] == _COMPRESSED:
        return memoryview(zlib.decompressobj().decompress(stored[8:], limit))
    return stored[:limit]


def _elements(variable: memoryview, order: str) -> list[tuple[int, memoryview]]:
    """Split a variable into its first few parts, each with its type code."""
    elements: list[tuple[int, memoryview]] = []
    rest = variable[8:]
    while len(rest) >= 8 and len(elements) < 8:
        kind, length = struct.unpack_from(order + "II", rest)
        # Up to four bytes of data are packed beside a short tag.
        start, kind, length = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, length)
        if length > len(rest) - start and len(variable) != _VARIABLE_HEADER_BYTES:
            raise ValueError("a variable is cut short")
        elements.append((kind, rest[start : start + length]))
        rest = rest[8 * math.ceil((start + length) / 8) :]
    return elements
