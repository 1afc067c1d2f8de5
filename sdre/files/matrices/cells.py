"""Turn the text of a spreadsheet's cells into numbers, under one decimal mark for the file."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdre.files.hints import quote
from solvers.support.errors import InputError

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
PLAIN_NUMBER = rf"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}"
# Typeset minus signs, Fortran's exponent, and the full-width forms of East Asian keyboards.
TO_PLAIN = str.maketrans("−–Dd０１２３４５６７８９．－＋", "--ee0123456789.-+")

_NOT_PLAIN = re.compile(r"[^-+.0-9eE]")
_SPACERS = " \u00a0\u2009\u202f'’"
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER_WITH_MARK = {
    mark: re.compile(
        PLAIN_NUMBER.replace(r"\.", f"[{mark}]")
        + rf"|[+-]?[1-9][0-9]{{0,2}}(?:[{other}{_SPACERS}][0-9]{{3}})+(?:[{mark}][0-9]+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_TO_FLOAT = {
    mark: str.maketrans(mark, ".", other + _SPACERS) for mark, other in _OTHER_MARK.items()
}
# What stands where a number should: these are never taken for names.
_NOT_A_NAME = re.compile(
    r"nan|n/?a|n\.a\.|null|none|inf|infinity|true|false|pi|π|err:\d+|(?:sqrt|exp|log|sin|cos)\(\d.*"
    r"|pi\s*[*/].*",
    re.IGNORECASE,
)
# A letter of a Korean, Chinese or Japanese code page is two bytes, which may read as two signs.
_HIGH_BYTES = re.sub(r"[\s–—]", "", bytes(range(128, 256)).decode("cp1252", "replace"))
_TWO_BYTE_LETTER = re.compile(rf"[(\[]?[{_HIGH_BYTES}][{_HIGH_BYTES}@-~]")
_NAME = re.compile(r"(?:</|<!-- *|[(\[{<$°%\\]|#(?=[a-z]))*[^\W\d]|[(\[][-%1][)\]]$")


class Row(NamedTuple):
    """The cells of one line of a file, and whether quotes mark the first alone as a label."""

    line: int
    cells: list[str]
    is_labelled: bool = False


def trimmed(cells: list[str]) -> list[str]:
    """The cells without blanks around them, up to the last that is not empty."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_name(cell: str) -> bool:
    """Tell a heading or a label from a number, even a missing or mistyped one."""
    starts_with_letter = _NAME.match(cell) or _TWO_BYTE_LETTER.match(cell)
    return bool(starts_with_letter) and not _NOT_A_NAME.fullmatch(cell)


def is_numeral(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return bool(_marks_of(cell))


def to_numbers(path: Path | str, rows: list[Row], usual_mark: str) -> np.ndarray:
    """Read every cell.

    `usual_mark` is the decimal mark that goes with the file's separator. It settles a cell such
    as 1.234, whose mark could also set off thousands, when no other cell does.
    """
    # Files that programs write are large and plain, and need none of the care below.
    if usual_mark == "." and not any(_NOT_PLAIN.search("".join(row.cells)) for row in rows):
        with suppress(ValueError):
            matrix = np.array([row.cells for row in rows], dtype=float)
            if np.isfinite(matrix).all():
                return matrix
    # Matrices repeat their entries, zero above all, so each spelling is examined once.
    first_lines: dict[str, int] = {}
    for row in rows:
        for cell in row.cells:
            first_lines.setdefault(cell, row.line)
    mark = _decimal_mark(path, first_lines, usual_mark)
    values = {
        cell: float(cell.translate(TO_PLAIN).translate(_TO_FLOAT[mark])) for cell in first_lines
    }
    for cell, value in values.items():
        if math.isinf(value):
            raise InputError(
                f"{path}, line {first_lines[cell]}: {quote(cell)} is too large for double "
                "precision. Rescale the matrix."
            )
    return np.array([[values[cell] for cell in row.cells] for row in rows])


def _marks_of(cell: str) -> list[str]:
    """List the decimal marks under which a cell is a number."""
    plain = cell.translate(TO_PLAIN)
    return [mark for mark, number in _NUMBER_WITH_MARK.items() if number.fullmatch(plain)]


def _decimal_mark(path: Path | str, first_lines: dict[str, int], usual_mark: str) -> str:
    examples: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    has_thousands = False
    for cell, line in first_lines.items():
        marks, plain = _marks_of(cell), cell.translate(TO_PLAIN)
        if not marks:
            raise InputError(
                f"{path}, line {line}: {quote(cell)} is not a real number. Write it like -1.5 or "
                "2e-3, with no unit or formula, or delete the line if it is not part of the matrix."
            )
        if len(marks) == 1:
            examples.setdefault(marks[0], cell)
            has_thousands = has_thousands or _OTHER_MARK[marks[0]] in plain
        elif "." in plain or "," in plain:
            doubtful.setdefault("." if "." in plain else ",", cell)
    if len(examples) == 2:
        first, second = examples.values()
        raise InputError(
            f"{path}, line {first_lines[second]}: {quote(second)} has another decimal mark than "
            f"{quote(first)} on line {first_lines[first]}. Use one of them throughout."
        )
    mark = next(iter(examples), usual_mark)
    for own_mark, cell in doubtful.items():
        if own_mark != mark and not has_thousands:
            whole = cell.replace(own_mark, "")
            raise InputError(
                f"{path}, line {first_lines[cell]}: {quote(cell)} may be {whole} or "
                f"{cell.replace(',', '.')}. Write {whole}, or add a decimal place "
                f"({cell.replace(own_mark, mark)}0)."
            )
    return mark
