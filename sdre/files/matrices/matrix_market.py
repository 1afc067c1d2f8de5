"""Matrix Market files.

They are parsed here because scipy.io.mmread stops quietly at the first character of a value that
it does not know: it reads both 1,5 and 1.0D+03 as 1.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from sdre.files.matrices.cells import PLAIN_NUMBER, TO_PLAIN, quoted
from sdre.files.matrices.checks import read_matrix_text, require_numbers, require_room
from solvers.errors import InputError

_BANNER = re.compile(
    r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+"
    r"(real|double|integer|unsigned-integer|complex|pattern)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)\b"
)
_INDEX = r"[0-9]{1,15}"
_VALUES_OF_FIELD = {"pattern": 0, "complex": 2}

Line = tuple[int, str]


def read_mtx(path: Path) -> Any:
    """Read a matrix: sparse from the coordinate format, dense from the array format."""
    text = read_matrix_text(path)
    banner = _BANNER.match(text.lstrip()[:200].lower())
    if banner is None or banner.group(1, 2) == ("array", "pattern"):
        raise InputError(
            f"{path}: does not begin with a Matrix Market banner, such as "
            "'%%MatrixMarket matrix coordinate real general'. Add one."
        )
    layout, field, symmetry = banner.groups()
    is_sparse = layout == "coordinate"
    lines = [
        (number, content)
        for number, line in enumerate(text.split("\n"), 1)
        if (content := line.partition("%")[0].strip())
    ]
    if not lines:
        raise InputError(f"{path}: ends before the line that gives its size. Save it again.")

    rows, columns, *declared = map(int, _parse(path, lines[:1], 2 + is_sparse, 0)[0])
    require_numbers(path, (rows, columns), np.dtype(float))
    require_room(path, rows + columns if is_sparse else rows * columns)
    if symmetry != "general" and rows != columns:
        raise InputError(f"{path}: is marked {symmetry} but is {rows}×{columns}. Mark it general.")
    skipped = int(symmetry == "skew-symmetric")
    in_triangle = rows * (rows + 1) // 2 - skipped * rows
    count = declared[0] if is_sparse else rows * columns if symmetry == "general" else in_triangle
    if len(lines) - 1 != count:
        raise InputError(
            f"{path}: line {lines[0][0]} promises {count} entries, one a line, but "
            f"{len(lines) - 1} follow. Correct that line, or save the file again."
        )

    table = _parse(path, lines[1:], 2 * is_sparse, _VALUES_OF_FIELD.get(field, 1))
    values = np.ones(count) if field == "pattern" else table[:, 2 * is_sparse]
    if field == "complex":
        values = values + 1j * table[:, -1]
    if is_sparse:
        row, column = table[:, :2].T.astype(np.int64) - 1
        outside = (row < 0) | (row >= rows) | (column < 0) | (column >= columns)
        _refuse(path, lines[1:], outside, f"is outside {rows}×{columns}. Count indices from 1.")
    elif symmetry == "general":
        return values.reshape(columns, rows).T
    else:
        column, row = np.triu_indices(rows, skipped)

    matrix = scipy.sparse.coo_array((values, (row, column)), shape=(rows, columns))
    if symmetry != "general":
        if np.any(row > column):
            fault = f"is above the diagonal of a {symmetry} matrix. List one triangle alone."
            _refuse(path, lines[1:], row < column, fault)
        mirror = (scipy.sparse.tril(matrix, -1) + scipy.sparse.triu(matrix, 1)).T
        matrix = matrix - mirror if skipped else matrix + mirror
    return matrix if is_sparse else matrix.toarray()


def _parse(path: Path, lines: list[Line], indices: int, values: int) -> np.ndarray:
    """Read lines that each hold so many whole numbers, then so many real ones."""
    pattern = re.compile(r"\s+".join([_INDEX] * indices + [PLAIN_NUMBER] * values))
    plain = [line.translate(TO_PLAIN) for _, line in lines]
    expected = " then ".join(
        f"{count} {kind} number{'s' * (count > 1)}"
        for count, kind in ((indices, "whole"), (values, "real"))
        if count
    )
    _refuse(
        path,
        lines,
        np.array([pattern.fullmatch(line) is None for line in plain]),
        f"is not {expected}. Write finite numbers, with decimal points and spaces between.",
    )
    return np.array(" ".join(plain).split(), dtype=float).reshape(-1, indices + values)


def _refuse(path: Path, lines: list[Line], faulty: np.ndarray, fault: str) -> None:
    if faulty.any():
        number, line = lines[np.argmax(faulty)]
        raise InputError(f"{path}, line {number}: {quoted(line)} {fault}")
