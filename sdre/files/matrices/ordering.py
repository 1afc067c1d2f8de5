"""Put a table's rows and columns in the order of the model's state and input names."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdre.files.hints import quote
from sdre.files.matrices.cells import Row, is_name
from sdre.files.matrices.labels import LabelledCells
from sdre.files.matrices.numbering import TIME_NAME, are_alike, counts
from sdre.files.matrices.roles import VECTORS, Role
from solvers.support.errors import InputError
from solvers.support.warning import warn

_STATES, _INPUTS = "state_names", "input_names"
# What the rows and the columns of each matrix stand for.
_AXES: dict[str | None, tuple[str | None, str | None]] = {
    **dict.fromkeys(["A", "E", "F", "Q", "W", "terminal_weight"], (_STATES, _STATES)),
    **dict.fromkeys(["B", "S"], (_STATES, _INPUTS)),
    **dict.fromkeys(["C", "values", "table", *VECTORS], (None, _STATES)),
    **dict.fromkeys(["D", "low", "high"], (None, _INPUTS)),
    **dict.fromkeys(["V", "noise", "weight", "times"], (None, None)),
    "R": (_INPUTS, _INPUTS),
}
_UNIT = re.compile(r"\s*(?:[(\[].*[)\]]| / .*)$")
_BETWEEN_HEADINGS = (re.compile(r"\s*[,;|\t]\s*"), re.compile(r"\s+(?![\s(\[])"))
# A file in any of these is read as Windows-1252, so a name is looked for as it would then appear.
_CODE_PAGES = ("cp932", "cp936", "cp949", "cp950", "cp874", *(f"cp{n}" for n in range(1250, 1259)))


class _Axis(NamedTuple):
    """The labels of the rows or of the columns, and other text that may turn out to be those."""

    part: str
    size: int
    labels: list[str]
    others: list[list[str]]


def in_model_order(
    path: Path | str, matrix: np.ndarray, table: LabelledCells, lines: list[Row], role: Role
) -> np.ndarray:
    """Follow the labels. `lines` are all of the file's, its comments included."""
    names = {_STATES: role.state_names, _INPUTS: role.input_names}
    if not any(names.values()):
        return matrix
    axes = rows, columns = _axes(table, lines)
    if role.name not in _AXES:
        # Nothing is known of a plant's own matrix, so only a full set of names says anything.
        meanings = tuple(
            next((k for k in names if a.size == len(names[k]) and _has_all(a, names[k])), None)
            for a in axes
        )
    else:
        meanings = _AXES[role.name]
    if role.name in ("table", "values"):
        if _has_all(rows, role.state_names):
            raise InputError(f"{path}: has a row for each state. Give it a row for each time.")
    elif role.name in (*VECTORS, "low", "high") and matrix.size == 1:
        # One number stands for every entry, so it must not be labelled as one of them.
        meanings = (meanings[1], meanings[1])
    elif role.name in (*VECTORS, "low", "high", "C", "B", "S") and 1 in matrix.shape:
        # A vector may lie either way.
        is_turned = rows.size == 1 if meanings[0] else columns.size == 1
        if is_turned and matrix.size > 1 and (role.name not in ("B", "S") or role.states != 1):
            meanings = meanings[::-1]
    elif role.name in VECTORS:
        return matrix  # A state in the shape of its grid.

    orders = [
        _order(path, axis, names[key], key, has_time=role.name == "table") if key else None
        for axis, key in zip(axes, meanings, strict=True)
    ]
    # A square matrix that is labelled on one side has the same order on the other.
    if meanings[0] == meanings[1] and rows.size == columns.size:
        orders = [orders[0] or orders[1], orders[1] or orders[0]]
    if role.name not in (*_AXES, "limits") and any(o and o != sorted(o) for o in orders):
        if rows.size == columns.size and None in orders:
            raise InputError(
                f"{path}: only one side is labelled, in another order than the model's names. "
                "Label the other side too, or put the file in the model's order."
            )
        warn(
            f"{path} is put in the order of the model's names, which its labels have in another "
            "order. Delete the labels if the plant expects the order of the file."
        )
    return matrix[np.ix_(orders[0] or range(rows.size), orders[1] or range(columns.size))]


def _axes(table: LabelledCells, lines: list[Row]) -> tuple[_Axis, _Axis]:
    height, width = len(table.rows), len(table.rows[0].cells)
    numbers = {row.line for row in table.rows}
    cells = (row.cells for row in lines if row.line in numbers)
    beside = [list(column) for column in zip_longest(*cells, fillvalue="") if is_name(column[0])]
    above = [row.cells for row in lines if row.line < table.rows[0].line]
    # numpy.savetxt writes its header as a comment, with any separator.
    above += [gap.split(row[0]) for row in above if len(row) == 1 for gap in _BETWEEN_HEADINGS]
    above = [row[-width:] for row in above if len(row) >= width]
    return _Axis("row", height, table.labels, beside), _Axis("column", width, table.headings, above)


def _has_all(axis: _Axis, names: Sequence[str]) -> bool:
    places = set(_places(_best_labels(axis, names), names)) - {None}
    return len(places) == len(names) > 1


def _best_labels(axis: _Axis, names: Sequence[str]) -> list[str]:
    def known(labels: list[str]) -> int:
        return len(set(_places(labels, names)) - {None})

    # A title or a remark may well mention one state.
    return max([axis.labels, *(other for other in axis.others if known(other) > 1)], key=known)


def _order(
    path: Path | str, axis: _Axis, names: Sequence[str], key: str, has_time: bool
) -> list[int] | None:
    """Where in the file each of the names is, or None if the labels do not say."""
    labels = _best_labels(axis, names) if names else []
    if not any(map(is_name, labels)):
        return None
    found = _places(labels, names)
    time = [_time_column(labels, found)] if has_time else []
    rest = [at for at in range(len(labels)) if at not in time]
    places = [found[at] for at in rest]
    if len(places) == len(names) and set(places) == set(range(len(names))):
        return time + [rest[places.index(place)] for place in range(len(names))]

    finding = (
        f"{path}: its {axis.part}s are labelled {_listed(labels)}, but the model's {key} are "
        f"{_listed(names)}"
    )
    remedy = f"Label one {axis.part} with each name" + ", and one with t" * has_time
    is_misplaced = any(place not in (None, at) for at, place in enumerate(places))
    is_short = len(places) < len(names) and any(place is not None for place in places)
    lacks_time = has_time and found[0] is not None and not TIME_NAME.fullmatch(labels[0])
    if is_misplaced or is_short or lacks_time or any(time):
        raise InputError(f"{finding}. {remedy}, or delete the labels to use the order of the file.")
    # A plant may have more states than its model, and x1, x2 state their order themselves.
    is_whole = places[: len(names)] == list(range(len(names)))
    others = [labels[at] for at in rest]
    are_numbered = are_alike(others) and counts([re.sub(r"\D", "", label) for label in others])
    if len(places) > 1 and not is_whole and not are_numbered:
        warn(f"{finding}, so they are taken in the order of the file. {remedy} to leave no doubt.")
    return None


def _time_column(labels: list[str], places: list[int | None]) -> int:
    """The first column, unless that is a state and another is the time."""
    if places[0] is None:
        return 0
    times = [at for at, label in enumerate(labels) if TIME_NAME.fullmatch(label)]
    # A state may be called T.
    spare = [at for at in times if places[at] is None or places.count(places[at]) > 1]
    return min(spare, key=lambda at: labels[at].startswith("T"), default=0)


def _places(labels: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Which name each label is. Case, spacing and units count only where they tell two apart."""
    meanings: dict[tuple[int, str], set[int]] = {}
    for place, name in enumerate(names):
        for spelling in _as_read(name):
            for form in enumerate(_forms(spelling)):
                meanings.setdefault(form, set()).add(place)
    matches = ([meanings.get(form, set()) for form in enumerate(_forms(text))] for text in labels)
    return [next((min(found) for found in match if len(found) == 1), None) for match in matches]


def _forms(label: str) -> list[str]:
    """A label, from its strictest reading to its loosest."""
    label = label.lstrip("#% ").strip("\"' ")
    bare = _UNIT.sub("", label) or label
    plain = (unicodedata.normalize("NFKC", text).casefold() for text in (label, bare))
    return [label, bare, *(re.sub(r"[\s_.]+", "", text) for text in plain)]


def _as_read(name: str) -> set[str]:
    spellings = {name}
    for page in () if name.isascii() else _CODE_PAGES:
        with suppress(UnicodeEncodeError):
            spellings.add(name.encode(page).decode("cp1252", "replace"))
    return spellings


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(quote, names[:12])) + ", …" * (len(names) > 12)
