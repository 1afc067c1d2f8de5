"""A model's hints for plots, checked."""

from typing import Any

import numpy as np

from models.evaluation.plant import Plant
from solvers.arguments import as_vector, check_choice
from solvers.errors import InputError


def layout_of(plant: Plant) -> dict[str, Any]:
    """The model's plotting hints as plain data, checked now rather than after the run."""
    given = plant.model.plot_layout or {"kind": "states"}
    if not isinstance(given, dict):
        raise InputError("plot_layout must be a dict, such as {'kind': 'line', 'extent': [0, 1]}")
    kind = given.get("kind")
    check_choice("plot_layout's kind", kind, ("states", "line", "grid", "agents"))
    layout: dict[str, Any] = {"kind": kind}
    if kind in ("line", "grid"):
        unit = [0, 1] * (1 if kind == "line" else 2)
        extent = as_vector(given.get("extent", unit), "plot_layout's extent", len(unit))
        layout["extent"] = extent.tolist()
    if kind == "grid":
        shape = as_vector(given.get("shape", ()), "plot_layout's shape", 2).astype(int)
        if shape.min() < 1 or shape.prod() != plant.size:
            raise InputError(f"plot_layout's shape must hold the {plant.size} states")
        layout["shape"] = shape.tolist()
    if kind == "agents" and plant.size % 2:
        raise InputError("plot_layout's kind 'agents' needs a position and a velocity for each")
    for key, count in (("state_names", plant.size), ("input_names", plant.inputs)):
        names = getattr(plant.model, key)
        if names is not None:
            names = [str(name) for name in names] if _is_list(names) else [str(names)]
            if len(names) != count:
                raise InputError(f"{key} must have length {count}, not {len(names)}")
            layout[key] = names
    return layout


def _is_list(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str)
