"""A controller's C, loaded into this process."""

import ctypes
from collections.abc import Callable
from functools import partial

import numpy as np

from sdre.codegen.building import load_library
from sdre.codegen.controller.definitions import add_array
from sdre.codegen.controller.options import Options
from sdre.codegen.controller.unit import Unit
from sdre.codegen.structs import Struct, layout_of, layout_source, members_of
from sdre.controller.feedback import Feedback
from solvers.matrices.convert import to_dense

# The members of ``demo_host`` that Python reads or writes, by their type and their struct.
MEMBERS = members_of(
    {
        np.float64: {
            "": "reading u applied span state rate",
            "s.": "t frozen_at K X solved_t solved_y",
            "s.gain.": "first_size residual error",
            "s.covariance.": "first_size",
            "s.last.": "u wanted state integrand elapsed queue excess residuals",
            "s.options.": "target.y target.rate target.u low high first_estimate goal limit end",
        },
        np.intc: {
            "": "has_applied",
            "s.": "is_frozen gain.exists",
            "s.last.": "has_acted queued has_excess",
            "s.options.": "motion has_first_estimate fixed_gain hold_gain",
        },
        np.longlong: {"s.": "held_gains"},
    }
)


def continuous_unit(feedback: Feedback) -> Unit:
    """A unit called "demo", with the continuous law."""
    unit = Unit(feedback)
    if feedback.estimator:
        add_array(unit.source, "inverse_V", np.linalg.inv(to_dense(feedback.estimator.V)))
    unit.add_part("continuous.h")
    return unit


def hosted_unit(feedback: Feedback) -> Unit:
    """The same with the functions of c/host.c."""
    unit = continuous_unit(feedback)
    unit.add_part("host.c")
    unit.source.add_text(layout_source("demo_host", MEMBERS))
    return unit


def library_of(unit: Unit) -> ctypes.CDLL:
    return load_library(f"{unit.header}\n{unit.source.text}")


class Host:
    """One ``demo_host``, which begins with a ``demo_state``. A library serves any number of them.

    Attributes
    ----------
    memory : ndarray of bytes
        The whole struct. It holds no pointer, so a copy of it is a snapshot.
    members : dict
        For each name in `MEMBERS`, a flat view of that member.
    """

    def __init__(self, library: ctypes.CDLL, options: Options) -> None:
        self.library = library
        struct = Struct(layout_of(library, "demo_host", MEMBERS))
        self.memory, self.members = struct.memory, {name: struct[name] for name in MEMBERS}
        self.function("demo_init")()
        self.configure(options)

    def function(self, name: str) -> Callable[..., int]:
        """A function of the library, with this host as its first argument."""
        # This kind of pointer keeps the memory alive.
        return partial(self.library[name], self.memory.ctypes.data_as(ctypes.c_void_p))

    def configure(self, options: Options) -> None:
        """Set the options. The gains are kept to be held, but are solved for again."""
        for name, value in options.items():
            self.members[f"s.options.{name}"][:] = value
        for name in ("s.is_frozen", "s.gain.first_size", "s.covariance.first_size"):
            self.members[name][:] = 0
