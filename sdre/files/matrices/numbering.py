"""A first column or row that counts 0, 1, 2: a data frame's numbering, or part of the matrix?"""

import re
from pathlib import Path

from sdre.files.hints import quote
from sdre.files.matrices.cells import Row
from sdre.files.matrices.roles import Role
from solvers.support.warning import warn

# Not i or id, which are currents too.
_INDEX_NAME = re.compile(
    r"(?:.*[ _])?(?:index|idx|no|nr|num|number|row|state|node|dof)s?\.?", re.IGNORECASE
)
TIME_NAME = re.compile(r"(?:t|times?)(?:[\W_].*)?", re.IGNORECASE)
_TIME = re.compile(r"t(?:imes?)?(?![a-z])", re.IGNORECASE)


def counts(cells: list[str]) -> bool:
    """Tell whether cells count up from 0 or from 1."""
    return any(all(cell == str(n) for n, cell in enumerate(cells, first)) for first in (0, 1))


def are_alike(labels: list[str]) -> bool:
    """Whether labels differ in their digits alone, as u1 and u2 do."""
    return len({re.sub(r"\d+", "", label) for label in labels}) == 1


def without_numbering(
    path: Path | str, rows: list[Row], headings: list[str], role: Role
) -> list[Row]:
    """Drop the numbering where the shape or a heading settles it. Warn where nothing does."""
    height, width = len(rows), len(rows[0].cells)
    heading = headings[0] if len(headings) == width else None
    labels = {"column": [row.cells[0] for row in rows], "row": rows[0].cells}
    readings = {}
    if role.name == "table" and TIME_NAME.fullmatch(heading or ""):
        return rows
    is_numbered = width > 1 and counts(labels["column"]) and labels["column"] != ["1"]
    if is_numbered and not (heading and (_TIME.match(heading) or are_alike(headings[:2]))):
        readings["column"] = [Row(row.line, row.cells[1:]) for row in rows]
    if height > 1 and counts(labels["row"]) and labels["row"][0] == "0" and heading is None:
        readings["row"] = rows[1:]

    is_allowed = role.allows(height, width)
    suits = role.fits if is_allowed else role.allows
    for part, rest in readings.items():
        if not suits(len(rest), len(rest[0].cells)):
            continue
        numbers, is_named = labels[part], part == "column" and heading is not None
        if is_named and height > 1 and _INDEX_NAME.fullmatch(heading or ""):
            return rest
        # A data frame of floats writes 1.0, never 1.
        are_floats = not any(cell.lstrip("-").isdigit() for row in rest for cell in row.cells)
        found = f"{path}: the first {part}, {quote(', '.join(numbers[:20]))},"
        if not is_allowed or (is_named and are_floats and len(numbers) > 2):
            if is_allowed or (len(numbers) == 1 and not (are_floats and role.states)):
                warn(
                    f"{found} is taken for a data frame's numbering and left out. Delete it, or "
                    f"write {numbers[0]}.0 if it is part of the matrix."
                )
            return rest
        if len(numbers) > 1 + int(numbers[0]):
            warn(
                f"{found} is read as part of the matrix, but may be a data frame's numbering. "
                f"Delete it if it is (index=False, header=False), or else write {numbers[0]}.0."
            )
    return rows
