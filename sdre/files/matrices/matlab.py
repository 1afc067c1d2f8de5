"""MATLAB's .mat files, up to version 7.

SciPy decodes the numbers, but it trusts the type codes and lengths that it finds, so that one
damaged byte can crash the interpreter. So it is handed one matrix at a time, checked.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from sdre.files.matrices.checks import SAVE_AS_V7, not_a_matrix, reporting_damage, require_room
from sdre.files.matrices.hdf5 import read_hdf5
from sdre.files.matrices.variables import Content, Variables

_FILE_HEADER_BYTES = 128
# Enough of a variable to hold its class, its shape and its name.
_VARIABLE_HEADER_BYTES = 1024
# Codes from the MAT-file format: of data types, of array classes, and of array flags.
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_STRUCT, _SPARSE, _OPAQUE = 2, 5, 17
_NUMERIC_CLASSES = range(5, 16)
_OTHER_CLASSES = {1: "a cell array", 2: "a struct array", 4: "text"}
_COMPLEX_FLAG = 0x800


def read_mat(path: Path) -> Content:
    """List the variables."""
    from scipy.io import matlab

    with reporting_damage(path, SAVE_AS_V7):
        with path.open("rb") as file:
            version = matlab.matfile_version(file)[0]
        if version == 2:
            return read_hdf5(path, f"If this v7.3 file opens in MATLAB: {SAVE_AS_V7}")
        require_room(path, path.stat().st_size // 8)
        data = path.read_bytes()
        if version == 0:
            listed = matlab.whosmat(io.BytesIO(data))
            return {name: partial(_load, path, data, name, shape) for name, shape, _ in listed}
        return _Level5(path, data).variables()


def _load(path: Path, data: bytes, name: str, shape: Sequence[int]) -> Content:
    from scipy.io import loadmat

    with reporting_damage(path, SAVE_AS_V7):
        require_room(path, sum(map(int, shape)))
        return loadmat(io.BytesIO(data), variable_names=[name], spmatrix=False)[name]


class _Level5:
    """The layout of a file of versions 5 to 7."""

    def __init__(self, path: Path, data: bytes) -> None:
        self.path, self.data = path, data
        self.order = "<" if data[126:128] == b"IM" else ">"

    def variables(self) -> Variables:
        # SciPy's whosmat fails on any file with an object such as ss in it.
        variables: Variables = {}
        rest = memoryview(self.data)[_FILE_HEADER_BYTES:]
        while rest:
            kind, length = struct.unpack_from(self.order + "II", rest)
            if kind not in (_MATRIX, _COMPRESSED) or length > len(rest) - 8:
                raise ValueError("a variable is cut short or mislabelled")
            stored, rest = rest[: 8 + length], rest[8 + length :]
            parts = self._parts(self._inflate(stored, _VARIABLE_HEADER_BYTES)[8:])
            is_opaque = self._integers(next(parts)[1])[0] & 0xFF == _OPAQUE
            if name := bytes(next(islice(parts, 0 if is_opaque else 1, 2))[1]).decode("latin-1"):
                variables[name] = partial(self._variable, name, stored)
        return variables

    def _variable(self, name: str, stored: memoryview) -> Content:
        with reporting_damage(self.path, SAVE_AS_V7):
            length = 8 + struct.unpack_from(self.order + "II", self._inflate(stored, 8))[1]
            require_room(self.path, length // 8)
            # One byte more than declared, so that zlib reaches its checksum.
            if len(variable := self._inflate(stored, length + 1)) != length:
                raise ValueError(f"{name!r} is not as long as its header says")
        return self._array(name, variable[8:])

    def _array(self, name: str, body: memoryview) -> Content:
        if not body:
            return np.empty((0, 0))
        with reporting_damage(self.path, SAVE_AS_V7):
            parts = self._parts(body)
            head = list(islice(parts, 3))
            flags = self._integers(head[0][1])[0]
            kind = flags & 0xFF
            shape = [] if kind == _OPAQUE else self._integers(head[1][1])
            if kind == _STRUCT and math.prod(shape) == 1:
                (width,), names = self._integers(next(parts)[1]), next(parts)[1]
                fields = [_text(names[at : at + width]) for at in range(0, len(names), width)]
                return {
                    field: partial(self._array, f"{name}.{field}", part)
                    for field, (_, part) in zip(fields, parts, strict=True)
                }
            if kind not in _NUMERIC_CLASSES:
                raise not_a_matrix(self.path, name, _OTHER_CLASSES.get(kind, "an object"))
            arrays = list(islice(parts, 5))
            count = (3 if kind == _SPARSE else 1) + bool(flags & _COMPLEX_FLAG)
            is_numeric = all(code in _NUMERIC_TYPES for code, _ in arrays)
            if min(shape) < 0 or len(head[0][1]) != 8 or len(arrays) != count or not is_numeric:
                raise ValueError(f"the parts of {name!r} do not match its header")
            require_room(self.path, 0 if kind == _SPARSE else math.prod(shape))
        renamed = [*head[:2], (1, memoryview(b"x")), *arrays]  # A field has no name of its own.
        alone = self._tagged(_MATRIX, b"".join(self._tagged(*part) for part in renamed))
        return _load(self.path, self.data[:_FILE_HEADER_BYTES] + alone, "x", shape)

    def _inflate(self, stored: memoryview, limit: int) -> memoryview:
        """Return at most `limit` bytes of a variable, its tag included."""
        if self._integers(stored[:4]) == [_COMPRESSED]:
            return memoryview(zlib.decompressobj().decompress(stored[8:], limit))
        return stored[:limit]

    def _parts(self, rest: memoryview) -> Iterator[tuple[int, memoryview]]:
        """Split an array into its parts, each with its type code."""
        while len(rest) >= 8:
            kind, size = struct.unpack_from(self.order + "II", rest)
            # Up to four bytes of data are packed beside a short tag.
            start, kind, size = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, size)
            if size > len(rest) - start:
                raise ValueError("a variable is cut short")
            yield kind, rest[start : start + size]
            rest = rest[8 * math.ceil((start + size) / 8) :]

    def _tagged(self, kind: int, data: bytes | memoryview) -> bytes:
        return struct.pack(self.order + "II", kind, len(data)) + data + bytes(-len(data) % 8)

    def _integers(self, data: memoryview) -> list[int]:
        return np.frombuffer(data, self.order + "i4").tolist()


def _text(padded: memoryview) -> str:
    return bytes(padded).partition(b"\0")[0].decode("latin-1")
