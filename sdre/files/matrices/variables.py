"""Choose a matrix in a file that holds several, some of them inside structs or groups."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from solvers.matrices.operator import Matrix
from solvers.support.errors import InputError

# Each name's function reads it, and gives a matrix or, for a struct, more `Variables`.
Variables = dict[str, Callable[[], "Content"]]
Content: TypeAlias = Matrix | Variables

_PLANT_VARIABLES = ("A", "B", "C", "F", "Q", "R", "y0")
_MOST_NAMES_SHOWN = 20
_DEEPEST = 20


def choose(
    path: Path, content: Content, key: str | None, role: str | None
) -> tuple[Matrix, Variables]:
    """Return the matrix that `key` names, or else the one for `role`, and the variables beside it.

    `content` is what a reader gave: a matrix, or `Variables`.
    """
    beside: Variables = {}
    trail: list[str] = []
    while isinstance(content, dict):
        place = f"{path}: " + f"{'.'.join(trail)!r} is a struct that " * bool(trail)
        if not content or len(trail) > _DEEPEST:
            raise InputError(f"{place}holds no variables with numbers. Save the matrix again.")
        if key:
            name, key, *_ = [key, ""] if key in content else [*_split(key), ""]
        else:
            # A struct called A, with one field, need not hold the matrix A.
            name = _name_for(role, list(content), sole=not trail or trail[-1] != role)
        if name not in content:
            shown = ", ".join(map(repr, list(content)[:_MOST_NAMES_SHOWN]))
            raise InputError(
                place
                + f"has no variable {name!r}; it " * bool(name)
                + f"holds {shown}{' and more' * (len(content) > _MOST_NAMES_SHOWN)}. Name the "
                f"variable to read, as in {path.name}:NAME or {path.name}:STRUCT.FIELD."
            )
        beside, content = content, content[name]()
        trail.append(name)
    if key:
        what = f"{'.'.join(trail)!r} is no struct" if trail else "holds one matrix with no name"
        raise InputError(f"{path}: {what}. Leave out {key!r}.")
    return content, beside


def _split(key: str) -> list[str]:
    return re.split(r"[./]", key.lstrip("/"), maxsplit=1)


def _name_for(role: str | None, names: list[str], sole: bool) -> str:
    alike = [name for name in names if role and name.lower() == role.lower()]
    if role not in names and len(alike) == 1:
        return alike[0]
    # A file that holds A alone must not pass for B.
    is_another = role is not None and names[0] in (*_PLANT_VARIABLES, "a", "b")
    return names[0] if sole and len(names) == 1 and not is_another else role or ""
