"""Matrix Market files, read by SciPy once their size and their spelling have been checked.

scipy.io.mmread stops quietly at the first character of a line that it does not expect: it reads
1,5 and 1.0D+03 as 1. It also doubles a symmetric matrix that lists both triangles.
"""

import io
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import numpy as np
import scipy.sparse

from sdre.files.hints import quote
from sdre.files.matrices.cells import PLAIN_NUMBER, TO_PLAIN
from sdre.files.matrices.checks import read_matrix_text, require_numbers, require_room
from solvers.matrices.operator import Matrix
from solvers.support.errors import InputError

_HEADER = re.compile(
    r"\s*%%?matrixmarket\s+matrix\s+(coordinate|array(?!\s+pattern))\s+"
    r"(real|double|integer|unsigned-integer|complex|pattern)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)\b.*(?:\s|%.*)*+(.*)",
    re.IGNORECASE,
)
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"0" * 9)


def read_mtx(path: Path) -> Matrix:
    """Read a matrix: sparse from the coordinate format, dense from the array format."""
    from scipy.io import mmread

    text = read_matrix_text(path)
    if not (header := _HEADER.match(text)):
        raise InputError(
            f"{path}: does not begin with a Matrix Market banner, such as "
            "'%%MatrixMarket matrix coordinate real general'. Add one."
        )
    layout, field, symmetry = map(str.lower, header.groups()[:3])
    is_sparse, values = layout == "coordinate", {"pattern": 0, "complex": 2}.get(field, 1)
    body = re.sub("%.*", "", text[header.start(4) :]).translate(TO_PLAIN)
    size, _, entries = body.encode("ascii", "replace").partition(b"\n")
    first = text.count("\n", 0, header.start(4)) + 1

    def refuse(fault: str, is_faulty: Callable[[bytes], bool]) -> NoReturn:
        lines = enumerate(zip(entries.split(b"\n"), body.split("\n")[1:], strict=False), first + 1)
        number, line = next((n, line) for n, (raw, line) in lines if raw.strip() and is_faulty(raw))
        raise InputError(f"{path}, line {number}: {quote(line.strip())} {fault}")

    if not _line_of(2 + is_sparse, 0).fullmatch(size):
        raise InputError(f"{path}, line {first}: give the size, as {2 + is_sparse} whole numbers.")
    rows, columns, *declared = map(int, size.split())
    require_numbers(path, (rows, columns), np.dtype(float))
    require_room(path, rows + columns if is_sparse else rows * columns)
    if symmetry != "general" and rows != columns:
        raise InputError(f"{path}: is marked {symmetry} but is {rows}×{columns}. Mark it general.")

    # With every digit a zero, a million lines have a few hundred spellings.
    spellings = Counter(entries.translate(_DIGITS_AS_ZERO).split(b"\n"))
    entry = _line_of(2 * is_sparse, values)
    if not all(entry.fullmatch(line) for line in spellings if line.strip()):
        refuse(
            f"is not an entry of a {layout} {field} matrix. Write finite numbers, with decimal "
            "points and spaces between.",
            lambda line: not entry.fullmatch(line),
        )
    sign = -1 if symmetry == "skew-symmetric" else 1
    stored = rows * columns if symmetry == "general" else rows * (rows + sign) // 2
    promised = declared[0] if is_sparse else stored
    found = sum(count for line, count in spellings.items() if line.strip())
    if found != promised:
        raise InputError(
            f"{path}: line {first} promises {promised} entries, one a line, but {found} follow. "
            "Correct that line, or save the file again."
        )

    field = "real" if values == 1 else field
    banner = f"%%MatrixMarket matrix {layout} {field} {'general' if is_sparse else symmetry}\n"
    plain = b"\n".join([banner.encode() + b" ".join(size.split()), entries.replace(b"+", b""), b""])
    try:
        matrix = mmread(io.BytesIO(plain), spmatrix=False)
    except (ValueError, OverflowError):  # Nothing else is left that it could object to.
        refuse(
            f"is outside {rows}×{columns}. Count indices from 1.",
            lambda line: not (0 < _index(line, 0) <= rows and 0 < _index(line, 1) <= columns),
        )
    if not is_sparse or symmetry == "general":
        return matrix
    lower, upper = scipy.sparse.tril(matrix, -1), scipy.sparse.triu(matrix, 1)
    if lower.nnz and upper.nnz:
        fault = f"is above the diagonal of a {symmetry} matrix. List one triangle alone."
        refuse(fault, lambda line: _index(line, 0) < _index(line, 1))
    return matrix + sign * (lower + upper).T


def _index(line: bytes, axis: int) -> int:
    return int(line.split()[axis])


def _line_of(indices: int, values: int) -> re.Pattern[bytes]:
    """So many whole numbers, then so many real ones."""
    numbers = r"[ \t]+".join(["[0-9]{1,15}"] * indices + [PLAIN_NUMBER] * values)
    return re.compile(rf"[ \t]*{numbers}[ \t]*".encode())
