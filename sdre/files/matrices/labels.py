"""Find the matrix in a table: under its headings, right of its labels, left of its remarks."""

import re
from pathlib import Path
from typing import NamedTuple

from sdre.files.hints import quote
from sdre.files.matrices.cells import Row, is_name, is_numeral, trimmed
from sdre.files.matrices.numbering import TIME_NAME, counts, without_numbering
from sdre.files.matrices.roles import VECTORS, Role
from solvers.support.errors import InputError
from solvers.support.warning import warn

# A unit, or the rule under the headings of a Markdown table.
_UNIT = re.compile(r"[-–—%‰°]*|:?-+:?|[(\[]?(?:1 ?/ ?|10\^\S+ )\(?[^\W\d].*")
_PANDAS_INDEX = re.compile(r"index|level_\d+|Unnamed: \d+[.\d]*")
_REMARKS = re.compile(r"(?:remark|note|comment|description)s?", re.IGNORECASE)
_COMMENT_SIGN = re.compile(r"^[#%]+ +")
_TOTALS = ("total", "sum", "mean", "average")


class LabelledCells(NamedTuple):
    """The cells of a matrix, which are a full rectangle, and its labels where it has them."""

    rows: list[Row]
    headings: list[str]
    labels: list[str]


def find_table(path: Path | str, rows: list[Row], role: Role) -> LabelledCells:
    """Set the matrix apart from all that is around it."""
    start = 0
    while start < len(rows) and (_is_text(rows[start]) or (start and _is_units(rows[start]))):
        start += 1
    if start == len(rows):
        for row in rows:
            if any(is_numeral(word) for cell in row.cells for word in cell.split()):
                raise InputError(
                    f"{path}, line {row.line}: {quote(' '.join(row.cells))} is read as text, as is "
                    "the whole file. Put a comma between a label and its number."
                )
        raise InputError(f"{path}: holds no numbers. Write one row of the matrix on each line.")
    start += _is_default_header(rows[start:], role)
    above, rows = rows[:start], rows[start:]
    header = _header(above, len(rows[0].cells))
    if role.name == "table":
        header = _with_time_heading(path, header, rows, role)
    header, rows = _without_remarks(*_without_named_columns(header, rows))

    margin = min(next((at for at, cell in enumerate(row.cells) if cell), 0) for row in rows)
    _refuse_totals(path, [(header.line, cell) for cell in header.cells[1:]])
    while _labels_rows(path, header, rows, margin):
        margin += 1
    # R leaves out the heading of the labels, and a title has no columns at all.
    headings = header.cells[margin if len(header.cells) >= len(rows[0].cells) else 0 :]
    has_labels = any(rows[0].cells[:margin])
    labels = _column(rows, margin - 1) if has_labels else []
    rows = [Row(row.line, row.cells[margin:]) for row in rows]
    _check_header(path, Row(header.line, headings), rows[0], has_labels)
    for row in rows:
        _require_full(path, row, rows[0])
    is_headed = len(headings) == len(rows[0].cells)
    rows = without_numbering(path, rows, headings, role)
    if above and has_labels and any(map(is_name, above[-1].cells[:margin])):
        _check_last_heading(path, above, rows, margin, role)
    return LabelledCells(
        rows, headings[-len(rows[0].cells) :] if is_headed else [], labels[-len(rows) :]
    )


def _is_text(row: Row) -> bool:
    return _is_units(row) and any(map(is_name, row.cells))


def _is_units(row: Row) -> bool:
    return all(is_name(cell) or _UNIT.fullmatch(cell) for cell in row.cells)


def _is_default_header(rows: list[Row], role: Role) -> bool:
    """Recognise the 0,1,2 of a data frame, after the headings of its row labels."""
    cells, below = rows[0].cells, _column(rows[1:], 0)
    corner = next((index for index, cell in enumerate(cells) if cell.isdigit()), 0)
    if not (corner and below and counts(cells[corner:])):
        return False
    if not all(is_name(cell) for cell in cells[:corner] if cell):
        return False
    if cells[0]:
        return counts(below) or bool(_PANDAS_INDEX.fullmatch(cells[0]))
    return role.name == "table" or counts(below) or all(map(is_name, below))


def _header(above: list[Row], width: int) -> Row:
    """The last line above the numbers; where that gives units, the line of names before it."""
    if len(above) > 1 and len(above[-2].cells) >= max(width, len(above[-1].cells), 2):
        names = above[-2]
        return names if all(names.cells[1:]) else above[-1]
    return above[-1] if above else Row(0, [])


def _with_time_heading(path: Path | str, header: Row, rows: list[Row], role: Role) -> Row:
    """Head a data frame's unnamed index with t, where it is the time of a moving set-point."""
    if len(header.cells) < 2 or not is_numeral(rows[0].cells[0]):
        return header
    corner, *others = header.cells
    if corner and not _PANDAS_INDEX.fullmatch(corner):
        return header
    if any(TIME_NAME.fullmatch(cell) for cell in others if cell not in role.state_names):
        # Unless the count says that this T is a temperature.
        is_time = role.states == _end_of_numbers(rows[0]) - 1 and not counts(_column(rows, 0))
    elif role.states:
        is_time = role.states == _end_of_numbers(rows[0]) - 1
    elif not (is_time := not counts(_column(rows, 0))):
        warn(
            f"{path}: the first column is taken for a data frame's numbering, and "
            f"{quote(others[0])} for the time. Head the time's column with t."
        )
    return Row(header.line, ["t", *others]) if is_time else header


def _without_named_columns(header: Row, rows: list[Row]) -> tuple[Row, list[Row]]:
    """Drop the columns, wherever they are, whose headings say that they are no part of it."""
    dropped = {
        index
        for index, heading in enumerate(header.cells)
        if _REMARKS.fullmatch(heading) or _is_pandas_index(heading, rows, index)
    }
    if not dropped or len(dropped) == len(header.cells) or len(header.cells) < len(rows[0].cells):
        return header, rows
    header, *kept = (
        Row(row.line, trimmed([cell for at, cell in enumerate(row.cells) if at not in dropped]))
        for row in (header, *rows)
    )
    # A row that has lost every cell is refused later, for its empty entry.
    return header, [row if row.cells else Row(row.line, [""]) for row in kept]


def _is_pandas_index(heading: str, rows: list[Row], index: int) -> bool:
    if not _PANDAS_INDEX.fullmatch(heading):
        return False
    column = _column(rows, index)
    # Rows that were sorted or filtered no longer count, but no entry of a matrix goes unnamed.
    is_first = not re.match("Unnamed: [1-9]", heading) and all(map(str.isdigit, column))
    return is_first or counts([cell.removesuffix(".0") for cell in column])


def _without_remarks(header: Row, rows: list[Row]) -> tuple[Row, list[Row]]:
    """Drop the text to the right of the last column that holds a number."""
    width = max(map(_end_of_numbers, rows))
    remarks = [" ".join(row.cells[width:]).lstrip() for row in rows if row.cells[width:]]
    if not width or not any(is_name(_COMMENT_SIGN.sub("", text)) for text in remarks):
        return header, rows
    kept = [row._replace(cells=cells) for row in rows if (cells := trimmed(row.cells[:width]))]
    return Row(header.line, header.cells[:width]), kept


def _end_of_numbers(row: Row) -> int:
    ends = range(len(row.cells), 0, -1)
    return next((end for end in ends if is_numeral(row.cells[end - 1])), 0)


def _column(rows: list[Row], index: int) -> list[str]:
    return [row.cells[index] if index < len(row.cells) else "" for row in rows]


def _labels_rows(path: Path | str, header: Row, rows: list[Row], index: int) -> bool:
    """Whether a column is certainly no part of the matrix."""
    column, first = _column(rows, index), rows[0]
    _refuse_totals(path, [(row.line, cell) for row, cell in zip(rows, column, strict=True)])
    if len(first.cells) <= index + 1:
        return False
    if all(map(is_name, column)) or (index == 0 and all(row.is_labelled for row in rows)):
        return True
    if len(header.cells) < len(first.cells):
        # R's write.table, without quotes.
        return index == 0 and header.cells[:1] in (["V1"], ["X1"]) and counts(column)
    heading, following = header.cells[index : index + 2]
    if heading or not following:
        return False
    if is_numeral(column[0]) and not counts(column):
        raise InputError(
            f"{path}, line {first.line}: {quote(column[0])} is in a column with no heading. "
            "Delete that column if it labels the rows, or give it a heading."
        )
    return counts(column)


def _refuse_totals(path: Path | str, labels: list[tuple[int, str]]) -> None:
    for line, label in labels:
        if label.lower().rstrip("s:") in _TOTALS:
            raise InputError(
                f"{path}, line {line}: {quote(label)} is no part of a matrix. "
                "Delete that row or column."
            )


def _check_header(path: Path | str, header: Row, first: Row, has_labels: bool) -> None:
    """Refuse a header that may be a row of annotated numbers, or that names an empty column."""
    names = [cell for cell in header.cells if cell]
    width = sum(map(bool, first.cells))
    numbers = [word for name in names for word in re.split(r"[\s=:]+", name) if is_numeral(word)]
    if len(names) == len(numbers) == width > 0 and not (has_labels or counts(numbers)):
        raise InputError(
            f"{path}, line {header.line}: {quote(names[0])} may be a heading or an entry. "
            "Leave the number alone in its cell, or delete the line."
        )
    if len(names) > width > 1 and "" not in first.cells[1:]:
        raise InputError(
            f"{path}, line {first.line}: has {width} entries under the {len(names)} headings of "
            f"line {header.line}. Write 0 in empty cells, or delete the headings."
        )


def _check_last_heading(
    path: Path | str, above: list[Row], rows: list[Row], margin: int, role: Role
) -> None:
    """The line just above labelled rows may be one of them, with text or nothing for its values."""
    last, height, width = above[-1], len(rows), len(rows[0].cells)
    fits_as_heading, fits_as_row = role.allows(height, width), role.allows(height + 1, width)
    has_units = any(cell.startswith(("(", "[")) for cell in last.cells)
    if has_units or (fits_as_heading and not fits_as_row):
        return
    doubt = (
        f"{path}, line {last.line}: {quote(' | '.join(last.cells))} may be a heading, or a "
        "labelled row whose values are blank or text. Write its numbers, or delete the line."
    )
    fills_all = height * width == 1 and role.name in (*VECTORS, "low", "high", "limits")
    has_other_heading = any(len(row.cells) >= margin + width for row in above[:-1])
    if has_other_heading and (fills_all or (fits_as_row and not fits_as_heading)):
        raise InputError(doubt)
    if has_other_heading or fills_all:
        warn(f"{doubt} It is read as a heading.")


def _require_full(path: Path | str, row: Row, first: Row) -> None:
    place = f"{path}, line {row.line}"
    if _is_text(row) or not row.cells:
        raise InputError(
            f"{place}: {quote(' '.join(row.cells))} stands where numbers should. "
            "Keep one matrix in a file, with text only above it."
        )
    if "" in row.cells:
        raise InputError(
            f"{place}: entry {row.cells.index('') + 1} is empty. Write 0 if it is zero."
        )
    if len(row.cells) != len(first.cells):
        raise InputError(
            f"{place}: {quote(' | '.join(row.cells))} has {len(row.cells)} entries, but line "
            f"{first.line} has {len(first.cells)}. Give every row the same number, with 0 in empty "
            "cells and no commas inside comma-separated numbers."
        )
