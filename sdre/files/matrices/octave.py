"""The text that Octave's `save` writes by default."""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

from sdre.files.matrices.checks import (
    SAVE_AS_V7,
    not_a_matrix,
    read_matrix_text,
    reporting_damage,
    require_room,
)
from sdre.files.matrices.variables import Content, Variables

_VARIABLE = re.compile(r"(?m)^[#%] name: (.*?) *\n[#%] type: (?:global )?(.*?) *$")
_KEYWORD = re.compile(r"(?m)^[#%] (\w+): (.*)")
_COMMENT = re.compile(r"(?m)^[#%].*")
_OTHER_KINDS = {"string": "text", "sq_string": "text", "cell": "a cell array"}
_HAVE_FIELDS = ("scalar struct", "struct", "class", "function handle")


def read_octave(path: Path) -> Variables:
    """List the variables."""
    pieces = iter(_VARIABLE.split(read_matrix_text(path))[1:])
    blocks = zip(pieces, pieces, pieces, strict=True)
    with reporting_damage(path, SAVE_AS_V7):
        return dict(_variable(path, block, blocks) for block in blocks)


def _variable(
    path: Path, block: tuple[str, ...], rest: Iterator[tuple[str, ...]]
) -> tuple[str, Callable[[], Content]]:
    """A name and its reader. The members of a struct or a cell array are taken from `rest`."""
    name, kind, body = block
    keywords = dict(_KEYWORD.findall(body))
    count = int(keywords.get("length", 0)) if kind in _HAVE_FIELDS else 0
    if kind == "cell":
        count = math.prod(_shape(keywords, _COMMENT.sub("", body).split()))
    members = dict(_variable(path, next(rest), rest) for _ in range(count))
    if kind == "scalar struct":
        return name, lambda: members
    return name, partial(_matrix, path, name, kind, keywords, body)


def _shape(keywords: dict[str, str], words: list[str]) -> list[int]:
    """The shape. Where it stands among the words, it is removed from them."""
    if "ndims" in keywords:
        return [int(words.pop(0)) for _ in range(int(keywords["ndims"]))]
    return [int(keywords.get(axis, keywords.get("size", 1))) for axis in ("rows", "columns")]


def _matrix(path: Path, name: str, kind: str, keywords: dict[str, str], body: str) -> Content:
    if not kind.endswith(("matrix", "scalar", "bool", "range")):
        raise not_a_matrix(path, name, _OTHER_KINDS.get(kind, f"of the type {kind!r}"))
    with reporting_damage(path, SAVE_AS_V7):
        words = _COMMENT.sub("", body).split()
        shape = _shape(keywords, words)
        require_room(path, sum(shape))
        values = np.array([*map(_complex if "complex" in kind else float, words)])
        if kind.endswith("range"):
            first, limit, step = values[:3].tolist()
            # Octave forgives a limit that rounding has left just short of the last element.
            count = max(math.floor((limit - first) / step * (1 + 1e-15)) + 1, 0)
            require_room(path, count)
            return (first + step * np.arange(count))[None, :: -1 if any(values[3:]) else 1]
        if kind.startswith("sparse"):
            rows, columns, entries = values.reshape(int(keywords["nnz"]), 3).T
            return scipy.sparse.coo_array((entries, (_indices(rows), _indices(columns))), shape)
        if "diagonal" in kind:
            return scipy.sparse.diags_array(values.reshape(min(shape)), shape=shape)
        if kind.startswith("permutation"):
            places = _indices(values), np.arange(shape[0])
            matrix = scipy.sparse.coo_array((np.ones(shape[0]), places), shape)
            return matrix if keywords["orient"].strip() == "c" else matrix.T
        return values.reshape(shape, order="F" if "ndims" in keywords else "C")


def _complex(word: str) -> complex:
    return complex(*map(float, word.strip("()").split(",")))


def _indices(values: np.ndarray) -> np.ndarray:
    if not np.all((values == np.floor(values.real)) & (np.abs(values) < 2**53)):
        raise ValueError("an index is not a whole number")
    return values.real.astype(np.int64) - 1
