"""A model's hints for plots, checked before a run and turned into plain data."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np

from models.evaluation.plant import Plant
from solvers.support.arguments import as_array, as_vector, check_choice
from solvers.support.errors import InputError
from solvers.support.warning import warn

KEYS = {
    "states": ("groups",),
    "line": ("extent", "fields"),
    "grid": ("shape", "extent", "fields"),
    "mesh": ("points", "triangles", "nodes", "fields"),
    "agents": (),
}


def layout_of(plant: Plant) -> dict[str, Any]:
    """The model's `plot_layout`, with its `state_names` and `input_names`."""
    given = plant.model.plot_layout or {"kind": "states"}
    if not isinstance(given, dict):
        raise InputError("plot_layout must be a dict, such as {'kind': 'line', 'extent': [0, 1]}")
    kind: Any = given.get("kind", "states" if "groups" in given else None)
    check_choice("plot_layout's kind", kind, KEYS)
    for key in given.keys() - {"kind", *KEYS[kind]}:
        takes = ", ".join(KEYS[kind]) or "no other key"
        warn(f"plot_layout's key {key!r} is ignored; the kind {kind!r} takes {takes}")
    given = {key: given[key] for key in KEYS[kind] if given.get(key) is not None}

    layout: dict[str, Any] = {"kind": kind}
    for key, count in (("state_names", plant.size), ("input_names", plant.inputs)):
        if (names := getattr(plant.model, key)) is not None:
            layout[key] = names = _names(names)
            if len(names) != count:
                raise InputError(f"{key} must have length {count}, not {len(names)}")
    size = plant.size
    if "fields" in given:
        layout["fields"] = fields = _names(given["fields"])
        if not fields or size % len(fields):
            raise InputError(f"plot_layout's fields must share the {size} states equally")
        size //= len(fields)
    if kind in ("line", "grid"):
        unit = [0, 1] * (1 if kind == "line" else 2)
        extent = as_vector(given.get("extent", unit), "plot_layout's extent", len(unit))
        layout["extent"] = extent.tolist()
    if kind == "grid":
        shape = as_vector(given.get("shape", ()), "plot_layout's shape", 2).astype(int)
        if shape.min() < 1 or shape.prod() != size:
            each = " of each field" if "fields" in given else ""
            raise InputError(f"plot_layout's shape must hold the {size} states{each}")
        layout["shape"] = shape.tolist()
    if kind == "mesh":
        layout |= _mesh(given, size)
    if kind == "agents" and size % 2:
        raise InputError("plot_layout's kind 'agents' needs a position and a velocity for each")
    if "groups" in given:
        layout["groups"] = _groups(given["groups"], layout.get("state_names", []), size)
    return layout


def _mesh(given: dict[str, Any], size: int) -> dict[str, Any]:
    """Points and triangles one a row. With `nodes`, the other points hold no state."""
    points = _table(given, "points", 2)
    # A mesh of three triangles has either shape, and follows its points.
    by_columns = np.shape(given["points"])[1] != 2
    triangles = _table(given, "triangles", 3, by_columns)
    mesh = {"points": points, "triangles": _indices(triangles, "triangles", len(points))}
    if "nodes" in given:
        nodes = given["nodes"]
        if np.asarray(nodes).dtype == bool and np.size(nodes) == len(points):
            nodes = np.flatnonzero(nodes)
        nodes = as_vector(nodes, "plot_layout's nodes", size)
        mesh["nodes"] = _indices(nodes, "nodes", len(points))
        if len(np.unique(mesh["nodes"])) < size:
            raise InputError("plot_layout's nodes must not name a point twice")
    elif len(points) != size:
        raise InputError(
            f"plot_layout has {len(points)} points for {size} states of a field; if some points "
            "hold no state, as on a Dirichlet wall, give 'nodes', the point of each state"
        )
    return {key: value.tolist() for key, value in mesh.items()}


def _table(given: dict[str, Any], key: str, width: int, by_columns: bool = False) -> np.ndarray:
    name = f"plot_layout's {key}"
    if key not in given:
        raise InputError(f"{name} are missing; a mesh needs points and triangles")
    table = as_array(given[key], name)
    if table.ndim != 2 or width not in table.shape or not table.size:
        raise InputError(f"{name} must have {width} columns, but have shape {table.shape}")
    return table.T if table.shape[1] != width or (by_columns and len(table) == width) else table


def _indices(values: np.ndarray, key: str, count: int) -> np.ndarray:
    if (values % 1).any() or values.min() < 0 or values.max() >= count:
        raise InputError(f"plot_layout's {key} must hold whole numbers from 0 to {count - 1}")
    return values.astype(int)


def _groups(groups: object, names: list[str], size: int) -> dict[str, list[int]]:
    if not isinstance(groups, Mapping):
        raise InputError("plot_layout's groups must be a dict, such as {'position': [0, 1, 2]}")
    found = {}
    for label, members in groups.items():
        members = as_list(members)
        for member in members:
            if isinstance(member, str) and member not in names:
                raise InputError(
                    f"plot_layout's groups name {member!r}, which is not in state_names"
                )
        indices = [names.index(each) if isinstance(each, str) else each for each in members]
        vector = as_vector(indices, "plot_layout's groups", None)
        found[str(label)] = _indices(vector, "groups", size).tolist()
    return found


def _names(value: object) -> list[str]:
    return [str(name) for name in as_list(value)]


def as_list(value: object) -> list[object]:
    """The entries of a collection. Text, like any other single value, is one entry."""
    is_collection = np.iterable(value) and not isinstance(value, str)
    return list(cast(Iterable[object], value)) if is_collection else [value]
