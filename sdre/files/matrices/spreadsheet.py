"""Delimited text, as programs, spreadsheets and people write it."""

import csv
import re
from pathlib import Path

import numpy as np

from sdre.files.matrices.cells import Row, is_name, is_number, quoted, to_numbers
from sdre.files.matrices.checks import read_matrix_text
from solvers.errors import InputError

_DECLARATION = re.compile(r"\"?sep=(.)\"?[,;\t ]*", re.IGNORECASE)
# With a space after the sign, so that a spreadsheet's #N/A or #REF! is no comment.
_COMMENT = re.compile(r"\s*(?:#|%+)(?:\s|$)")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_QUOTED = re.compile(r'"[^"]*"')
_ENDS_IN_DIGIT = re.compile(r"(?:^|[\s,;|\"])[-+−.]*\d[-+\d.eEdD]*[\s,;|\"]*$")
_SPACED_NUMBERS = re.compile(r"[0-9.] +[-+−.0-9]")
_SPACED_THOUSANDS = re.compile(r"[-+−]?(?:0|[1-9][0-9]{0,2})(?: [0-9]{3})*(?:[.,][0-9]+)?")
_COMMA_NUMBER = re.compile(
    r"[-+−]?(?:[0-9]+(?:\.[0-9]{3})+,[0-9]{2,}|[0-9]+(?:,[0-9]+)?)(?:E[-+][0-9]+)?", re.I
)
_LEADING_ZERO = re.compile(r"0[0-9]+(?:\.[0-9]+|[eE][-+]?[0-9]+)?")
_TOTALS = ("total", "sum", "mean", "average")
_SQUARE_ROLES = ("A", "F", "Q", "R")
_DECLARE = "Add the first line 'sep=,' if commas separate columns, or 'sep=;' if they do not."

Line = tuple[int, str]


def read_csv(path: Path, role: str | None) -> np.ndarray:
    """Read a table of numbers, without its titles, headings and row labels.

    `role` names what the matrix is for, which says something of its shape.
    """
    text = _INVISIBLE.sub("", read_matrix_text(path))
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not _COMMENT.match(line)
    ]
    declared = _DECLARATION.fullmatch(lines[0][1].lstrip()) if lines else None
    if declared:
        lines = lines[1:]
    separator = declared[1] if declared else _find_separator(path, lines, role)
    rows = _numeric_block(
        path, [row for line in lines if (row := _split(path, line, separator)).cells]
    )
    # This is how CSV writers tell an empty cell from an empty row, where there is one column.
    if len(rows[0].cells) == 1 and (gaps := [number for number, line in lines if line == '""']):
        raise InputError(f"{path}, line {gaps[0]}: the cell is empty. Write 0, or delete the line.")
    if separator == "," and not declared:
        _refuse_split_numbers(path, rows)
    return to_numbers(path, rows, "," if separator == ";" else ".")


def _find_separator(path: Path, lines: list[Line], role: str | None) -> str:
    """Find what separates the columns, from the lines that end in a number."""
    numeric = [(number, line) for number, line in lines if _ENDS_IN_DIGIT.search(line[-80:])]
    if not numeric:
        return next((mark for mark in ";\t" if any(mark in line for _, line in lines)), ",")
    bare = [(number, _QUOTED.sub('""', line).strip(" \t;")) for number, line in numeric]
    # A title may end in a number too.
    bare = [line for line in bare if not is_name(line[1])] or bare
    body = "\n".join(line for _, line in bare)
    for separator in ";|":
        if separator in body:
            return separator
    if re.search(r"(?<![,\s]) *\t(?!\s*,)", body):
        return "\t"
    if _SPACED_NUMBERS.search(body) and not re.search(r",\s|\s,", body):
        _refuse_spaced_thousands(path, bare)
        return " "
    headings = [line for _, line in lines if is_name(line.lstrip('"'))]
    if "," in body and not _has_decimal_commas(path, bare, headings, role):
        return ","
    # One column: the separator matters only for the empty cells around it.
    return next((mark for mark in ";\t" if any(mark in line for _, line in numeric)), "\t")


def _has_decimal_commas(
    path: Path, lines: list[Line], headings: list[str], role: str | None
) -> bool:
    """Decide whether lines such as 1,5 are one column or two."""
    if not all(_COMMA_NUMBER.fullmatch(line) for _, line in lines):
        return False
    if any(re.search(",0[0-9]", line) for _, line in lines):
        return True
    # Where one reading has the wrong shape for its role, a wrong choice cannot go unnoticed.
    if role in _SQUARE_ROLES and len(lines) <= 2:
        return len(lines) == 1
    if role in ("C", "y0"):
        return role == "y0" and len(lines) > 1
    if headings and re.fullmatch(r"[^,]+,[^,\s][^,]*", headings[-1]):
        return False
    number, line = next(line for line in lines if "," in line[1])
    raise InputError(
        f"{path}, line {number}: {quoted(line)} may be two numbers, or one with a decimal comma. "
        + _DECLARE
    )


def _refuse_spaced_thousands(path: Path, lines: list[Line]) -> None:
    if all(_SPACED_THOUSANDS.fullmatch(line) for _, line in lines):
        number, line = next(line for line in lines if " " in line[1])
        raise InputError(
            f"{path}, line {number}: {quoted(line)} may be one number or several. Add the first "
            "line 'sep=;' if spaces set off thousands, or put commas between the columns."
        )


def _refuse_split_numbers(path: Path, rows: list[Row]) -> None:
    """Refuse 1,05 and 1,000.5 among comma-separated cells: no number is written 05."""
    for row in rows:
        for before, cell in zip(row.cells, row.cells[1:], strict=False):
            if _LEADING_ZERO.fullmatch(cell):
                raise InputError(
                    f"{path}, line {row.line}: {quoted(f'{before},{cell}')} looks like one number "
                    f"split at its comma. {_DECLARE}"
                )


def _split(path: Path, line: Line, separator: str) -> Row:
    number, text = line
    if separator == " ":
        text = text.replace("\t", " ").strip(" ;")
    elif separator == ",":
        text = text.rstrip(" \t;")
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path}, line {number}: {error}. Save the file again as CSV.") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, cells)


def _numeric_block(path: Path, rows: list[Row]) -> list[Row]:
    """Drop the text above and to the left of the matrix, and check that it is a rectangle."""
    start = next((index for index, row in enumerate(rows) if not _is_text(row.cells)), None)
    if start is None:
        raise InputError(f"{path}: holds no numbers. Write one row of the matrix on each line.")
    if _is_counting_header(rows[start:]):
        start += 1
    header_line, header = rows[start - 1] if start else Row(0, [])
    rows = rows[start:]
    if start and _is_text(header):
        _check_header(path, Row(header_line, header), rows[0])

    margin = min(next(index for index, cell in enumerate(row.cells) if cell) for row in rows)
    first_column = [row.cells[margin] for row in rows]
    _refuse_totals(path, [(header_line, cell) for cell in header[1:]])
    _refuse_totals(path, [(row.line, row.cells[margin]) for row in rows])
    has_blank_corner = len(header) == len(rows[0].cells) > margin + 1 and not header[margin]
    if all(map(is_name, first_column)) or (has_blank_corner and _counts(first_column)):
        margin += 1
    elif has_blank_corner and is_number(first_column[0]):
        raise InputError(
            f"{path}, line {rows[0].line}: {quoted(first_column[0])} is in a column with no "
            "heading. Delete that column if it labels the rows, or give it a heading."
        )

    rows = [Row(row.line, row.cells[margin:]) for row in rows]
    for row in rows:
        _require_full(path, row, rows[0])
    return rows


def _refuse_totals(path: Path, labels: list[Line]) -> None:
    for line, label in labels:
        if label.lower().rstrip("s:") in _TOTALS:
            raise InputError(
                f"{path}, line {line}: {quoted(label)} is no part of a matrix. "
                "Delete that row or column."
            )


def _is_text(cells: list[str]) -> bool:
    # In a row of units, a dash stands for none.
    return any(map(is_name, cells)) and all(is_name(cell) or cell in ("", "-") for cell in cells)


def _check_header(path: Path, header: Row, first: Row) -> None:
    """Refuse a header that may be a row of annotated numbers, or that names an empty column."""
    names = [cell for cell in header.cells if cell]
    width = sum(map(bool, first.cells))
    numbers = [word for name in names for word in re.split(r"[\s=:]+", name) if is_number(word)]
    is_numbered = numbers == [str(count + 1) for count in range(width)]
    if len(names) == len(numbers) == width and not is_numbered:
        raise InputError(
            f"{path}, line {header.line}: {quoted(names[0])} may be a heading or an entry. "
            "Leave the number alone in its cell, or delete the line."
        )
    if len(names) > width > 1 and "" not in first.cells[1:]:
        raise InputError(
            f"{path}, line {first.line}: has {width} entries under the {len(names)} headings of "
            f"line {header.line}. Write 0 in empty cells, or delete the headings."
        )


def _counts(cells: list[str]) -> bool:
    """Tell whether cells count up from 0 or from 1."""
    return any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1))


def _is_counting_header(rows: list[Row]) -> bool:
    """Recognise a data frame's default labels: a blank corner, with counts along and below it."""
    corner, *columns = rows[0].cells
    index = [row.cells[0] for row in rows[1:]]
    return not corner and bool(index) and _counts(columns) and _counts(index)


def _require_full(path: Path, row: Row, first: Row) -> None:
    place = f"{path}, line {row.line}"
    if _is_text(row.cells):
        raise InputError(
            f"{place}: {quoted(' '.join(row.cells))} stands where numbers should. "
            "Keep one matrix in a file, with text only above it."
        )
    if "" in row.cells:
        raise InputError(
            f"{place}: entry {row.cells.index('') + 1} is empty. Write 0 if it is zero."
        )
    if len(row.cells) != len(first.cells):
        raise InputError(
            f"{place}: {quoted(' | '.join(row.cells))} has {len(row.cells)} entries, but line "
            f"{first.line} has {len(first.cells)}. Give every row the same number, with 0 in empty "
            "cells and no commas inside comma-separated numbers."
        )
