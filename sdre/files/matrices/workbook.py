"""Excel workbooks. Each sheet is a variable, and is read as a CSV file of it would be."""

import warnings
from contextlib import closing
from functools import partial
from pathlib import Path
from zipfile import ZipFile

import numpy as np

from sdre.files.matrices.cells import Row, is_numeral, to_numbers, trimmed
from sdre.files.matrices.checks import import_extra, reporting_damage, require_room
from sdre.files.matrices.labels import find_table
from sdre.files.matrices.ordering import in_model_order
from sdre.files.matrices.roles import Role
from sdre.files.matrices.variables import Variables
from solvers.support.errors import InputError


def read_workbook(path: Path, role: Role) -> Variables:
    """List the sheets that hold numbers."""
    written = _sheets(path, data_only=False)
    # A formula's value and its text can only be read apart.
    has_formulas = any(_formulas(rows) for rows in written.values())
    values = _sheets(path, data_only=True) if has_formulas else written
    return {
        name: partial(_matrix, f"{path}:{name}", values[name], _formulas(rows), role)
        for name, rows in written.items()
        if _formulas(rows) or any(is_numeral(str(cell)) for row in rows for cell in row)
    }


def _sheets(path: Path, data_only: bool) -> dict[str, list[tuple[object, ...]]]:
    openpyxl = import_extra("openpyxl", "excel", path)
    with reporting_damage(path, "Save it again as .xlsx or .csv."), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Of styles and extensions that it drops.
        with ZipFile(path) as archive:
            require_room(path, sum(member.file_size for member in archive.infolist()))
        with closing(openpyxl.load_workbook(path, read_only=True, data_only=data_only)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers declare them wrongly.
            return {sheet.title: list(sheet.values) for sheet in book.worksheets}


def _formulas(rows: list[tuple[object, ...]]) -> list[tuple[int, int]]:
    return [
        (row, column)
        for row, cells in enumerate(rows)
        for column, cell in enumerate(cells)
        if cell is not None and str(getattr(cell, "t", cell)).startswith(("=", "array"))
    ]


def _matrix(
    place: str, sheet: list[tuple[object, ...]], formulas: list[tuple[int, int]], role: Role
) -> np.ndarray:
    for row, column in formulas:
        if sheet[row][column] is None:
            raise InputError(
                f"{place}, line {row + 1}: the formula in column {column + 1} has no value. Open "
                "the file in a spreadsheet program and save it, or write the number."
            )
    texts = (["" if cell is None else str(cell) for cell in cells] for cells in sheet)
    rows = [Row(line, cells) for line, text in enumerate(texts, 1) if (cells := trimmed(text))]
    table = find_table(place, rows, role)
    return in_model_order(place, to_numbers(place, table.rows, "."), table, rows, role)
