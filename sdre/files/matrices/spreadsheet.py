"""Delimited text, as programs, spreadsheets and people write it."""

import csv
import html
import re
from itertools import accumulate
from pathlib import Path

import numpy as np

from sdre.files.hints import quote
from sdre.files.matrices.cells import Row, is_name, is_numeral, to_numbers, trimmed
from sdre.files.matrices.checks import read_matrix_text
from sdre.files.matrices.labels import find_table
from sdre.files.matrices.numbering import counts
from sdre.files.matrices.ordering import in_model_order
from sdre.files.matrices.roles import SQUARE, VECTORS, Role
from solvers.support.errors import InputError
from solvers.support.warning import warn

_DECLARATION = re.compile(r"\"?sep=(.)\"?[,;\t ]*", re.IGNORECASE)
# With a space after the sign, so that a spreadsheet's #N/A or #REF! is no comment.
_COMMENT = re.compile(r"\s*(?:#|%+)(?:\s|$)")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_QUOTED = re.compile(r'"[^"]*"')
_QUOTED_TEXT = re.compile(r'"(?<![^,;\t\n]")[^\W\d][^"]*"(?![^,;\t\n])')
_ENDS_IN_DIGIT = re.compile(r"(?:^|[\s,;|\"])[-+−.]*\d[-+\d.eEdD]*[\s,;|\"]*$")
_SPACED_NUMBERS = re.compile(r"[0-9.\"] +[-+−.0-9]")
_SPACED_THOUSANDS = re.compile(r"[-+−]?(?:0|[1-9][0-9]{0,2})(?: [0-9]{3})*(?:[.,][0-9]+)?")
_COMMA_NUMBER = re.compile(
    r"[-+−]?(?:[0-9]+(?:\.[0-9]{3})+,[0-9]{2,}|[0-9]+(?:,[0-9]+)?)(?:E[-+][0-9]+)?", re.I
)
_LEADING_ZERO = re.compile(r"0[0-9]+(?:\.[0-9]+|[eE][-+]?[0-9]+)?")
_REMARK = re.compile(r"(?<=[\d.\"])( *[,;|\t]| )[\s,;|]*\"?(?:[^\W\d]|[#%]\s).*")
# R quotes its row numbers, and never the entries.
_QUOTED_LABEL = re.compile(r'"\d+"[^"]*\d[^"]*(?:"[^\W\d][^"]*")?')
_FENCE = re.compile(r"\s*(?:```|~~~)")
_TAG_WITH_ATTRIBUTES = re.compile(r"""<(\w+)(?: +[\w-]+=(?:"[^"\n]*"|'[^'\n]*'|[^\s<>]+))+ */?>""")
# Before a number, the semicolon is more likely to be a separator.
_ENTITY = re.compile(r"&#?\w+;(?![-+]?\d)")
_DECLARE = "Add the first line 'sep=,' if commas separate columns, or 'sep=;' if they do not."

Line = tuple[int, str]


def read_csv(path: Path, role: Role) -> np.ndarray:
    """Read a table of numbers, without its titles, headings, row labels and remarks."""
    text = _INVISIBLE.sub("", read_matrix_text(path))
    # The spaces, commas and semicolons of HTML in a label do not separate cells.
    text = _ENTITY.sub(lambda code: html.unescape(code[0]), _TAG_WITH_ATTRIBUTES.sub(r"<\1>", text))
    text = text.replace(";</", "</")
    # A quoted heading or remark may run over several lines, and still counts as several.
    pieces = _QUOTED_TEXT.sub(lambda cell: cell[0].replace("\n", "\v"), text).split("\n")
    starts = accumulate((1 + piece.count("\v") for piece in pieces), initial=1)
    lines = [(number, line) for number, line in zip(starts, pieces, strict=False) if line.strip()]
    comments = [Row(at, [line.strip("#% \t")]) for at, line in lines if _COMMENT.match(line)]
    lines = _without_fences(path, [line for line in lines if not _COMMENT.match(line[1])])
    declared = _DECLARATION.fullmatch(lines[0][1].lstrip()) if lines else None
    if declared:
        lines = lines[1:]
    separator = declared[1] if declared else _find_separator(path, lines, role.name)
    rows = [row for line in lines if (row := _split(path, line, separator)).cells]
    if separator == " ":
        # Words that outnumber the columns are a title, or headings with spaces in them.
        width = max((len(row.cells) for row in rows if any(map(is_numeral, row.cells))), default=0)
        rows = [Row(r.line, [" ".join(r.cells)]) if len(r.cells) > width else r for r in rows]
    table = find_table(path, rows, role)
    if len(table.rows[0].cells) == 1:
        _refuse_empty_cells(path, lines, rows, table.rows[0].line, role)
    if separator == "," and not declared:
        _refuse_split_numbers(path, table.rows)
    matrix = to_numbers(path, table.rows, "," if separator == ";" else ".")
    return in_model_order(path, matrix, table, rows + comments, role)


def _without_fences(path: Path, lines: list[Line]) -> list[Line]:
    """Drop the two lines that enclose a Markdown code block, if that block ends the file."""
    fences = [line for line in lines if _FENCE.match(line[1])]
    if fences and fences[1:] != lines[-1:]:
        number, text = fences[:2][-1]
        raise InputError(
            f"{path}, line {number}: {quote(text)} is a Markdown fence, and the file does not end "
            "with one closed block. Keep one table in the file, and delete the fences."
        )
    return [line for line in lines if line not in fences]


def _find_separator(path: Path, lines: list[Line], role: str | None) -> str:
    """Find what separates the columns, from the lines that end in a number, or in its remark."""
    numeric = [(number, part) for number, line in lines if (part := _numeric_part(line))]
    if not numeric:
        return next((mark for mark in ";\t" if any(mark in line for _, line in lines)), ",")
    bare = [(number, _QUOTED.sub('""', line).strip(" \t;")) for number, line in numeric]
    # A title may end in a number too.
    bare = [line for line in bare if not is_name(line[1])] or bare
    body = "\n".join(line for _, line in bare)
    for separator in ";|":
        if separator in body:
            return separator
    if any(_has_tab_between_cells(line) for _, line in bare):
        return "\t"
    if _SPACED_NUMBERS.search(body) and not re.search(r",\s|\s,", body):
        _refuse_spaced_thousands(path, bare)
        return " "
    headings = [line for _, line in lines if is_name(line.lstrip('"'))]
    if "," in body and not _has_decimal_commas(path, bare, headings, role):
        return ","
    # One such line alone is more likely a title.
    if len(bare) > 1 and all(_is_label_and_number(line) for _, line in bare):
        return " "
    # One column: the separator matters only for the empty cells around it.
    return next((mark for mark in ";\t" if any(mark in line for _, line in numeric)), "\t")


def _is_label_and_number(line: str) -> bool:
    label, _, last = line.rpartition(" ")
    return is_numeral(last) and (is_name(label) or label.strip() == '""')


def _has_tab_between_cells(line: str) -> bool:
    """Not so if the tab only pads a comma, or is within a label that commas set off."""
    if not re.search(r"(?<![,\s]) *\t(?!\s*,)", line):
        return False
    last = line.rpartition("\t")[2].strip()
    return not (is_name(line) and "," in last and not is_numeral(last))


def _refuse_empty_cells(
    path: Path, lines: list[Line], rows: list[Row], first: int, role: Role
) -> None:
    """In one column, CSV writers put "" both for a missing entry and for a blank row."""
    last_text = max((row.line for row in rows if row.line < first), default=0)
    gaps = [number for number, line in lines if line == '""' and number > last_text]
    height = sum(row.line >= first for row in rows)
    if among := [number for number in gaps if number > first]:
        raise InputError(
            f"{path}, line {among[0]}: the cell is empty. Write 0, or delete the line."
        )
    if gaps and (not role.allows(height, 1) or role.allows(height + len(gaps), 1)):
        raise InputError(
            f"{path}, line {gaps[0]}: may be a blank row above the numbers, or a first entry that "
            "is missing. Delete the line, or write 0."
        )


def _numeric_part(line: str) -> str | None:
    cut = _REMARK.sub(r"\1", line)
    # A label such as "mass 1 left" may be cut as if it held a remark.
    parts = (line, cut) if is_name(line) else (cut, line)
    return next((part for part in parts if _ENDS_IN_DIGIT.search(part[-80:])), None)


def _has_decimal_commas(
    path: Path, lines: list[Line], headings: list[str], role: str | None
) -> bool:
    """Decide whether lines such as 1,5 are one column or two."""
    if not all(_COMMA_NUMBER.fullmatch(line) for _, line in lines):
        return False
    if any(re.search(",0[0-9]", line) for _, line in lines):
        return True
    # Where one reading has the wrong shape for its role, a wrong choice cannot go unnoticed.
    if role in SQUARE and len(lines) <= 2:
        return len(lines) == 1
    if role == "C" or (headings and re.fullmatch(r"[^,]+,[^,\s][^,]*", headings[-1])):
        return False
    if role in VECTORS:
        if len(lines) > 1 and counts([line.partition(",")[0] for _, line in lines]):
            warn(
                f"{path}: its commas are read as decimal marks, but may follow row numbers. "
                + _DECLARE
            )
        return len(lines) > 1
    number, line = next(line for line in lines if "," in line[1])
    raise InputError(
        f"{path}, line {number}: {quote(line)} may be two numbers, or one with a decimal comma. "
        + _DECLARE
    )


def _refuse_spaced_thousands(path: Path, lines: list[Line]) -> None:
    if all(_SPACED_THOUSANDS.fullmatch(line) for _, line in lines):
        number, line = next(line for line in lines if " " in line[1])
        raise InputError(
            f"{path}, line {number}: {quote(line)} may be one number or several. Add the first "
            "line 'sep=;' if spaces set off thousands, or put commas between the columns."
        )


def _refuse_split_numbers(path: Path, rows: list[Row]) -> None:
    """Refuse 1,05 and 1,000.5 among comma-separated cells: no number is written 05."""
    for row in rows:
        for before, cell in zip(row.cells, row.cells[1:], strict=False):
            if "00" <= cell < "0:" and _LEADING_ZERO.fullmatch(cell):
                raise InputError(
                    f"{path}, line {row.line}: {quote(f'{before},{cell}')} looks like one number "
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
    return Row(number, trimmed(cells), bool(_QUOTED_LABEL.fullmatch(text)))
