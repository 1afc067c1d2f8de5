"""The C of a whole loop: the controller, the true plant, the cost and the integrator."""

import ctypes
import os
import threading
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from importlib.resources import files

import numpy as np

from models.evaluation.plant import OUTGROWN
from sdre.codegen.building import compiler, load_library
from sdre.codegen.contents import contents
from sdre.codegen.controller.definitions import add_array
from sdre.codegen.controller.refusals import refuse_design, refuse_plant
from sdre.codegen.host import MEMBERS as HOST_MEMBERS
from sdre.codegen.host import continuous_unit
from sdre.codegen.structs import layout_of, layout_source, members_of
from sdre.simulation.compiled.dynamics import Probes, add_cost_rate, add_true_rate
from sdre.simulation.events import breakdown, slewing
from sdre.simulation.experiment import Experiment
from sdre.simulation.integrators import scales
from sdre.simulation.integrators.methods import METHODS, choose_method
from sdre.simulation.integrators.stretch import INSTANT
from sdre.simulation.loop.true_plant import FunctionPlant
from sdre.simulation.recording.figures import SETTLED
from solvers.support.errors import InputError

# So many programs are remembered by the contents of their models. Others are traced again.
MOST_REMEMBERED = 64
# Those of the Python integration, which the C shares as DEMO_NAME.
CONSTANTS = {
    "INSTANT": INSTANT,
    "SETTLED": SETTLED,
    "TRANSIENT": scales.TRANSIENT,
    "OUTGROWN": OUTGROWN,
    "LEAST_SHARE": scales.LEAST_SHARE,
    "BLOW_UP": breakdown.BLOW_UP,
    "SUSPECT_GROWTH": breakdown.SUSPECT_GROWTH,
    "STALL_SHARE": breakdown.STALL_SHARE,
    "DOUBTFUL_SHARE": breakdown.DOUBTFUL_SHARE,
    "STALL_STEPS": breakdown.STALL_STEPS,
    "SLIDING_STEPS": breakdown.SLIDING_STEPS,
    "SLEW_MARGIN": slewing.MARGIN,
    "EARLY_CHECKS": len(slewing.EARLY_CHECKS),
}
_OF_STATE = {name: kind for name, kind in HOST_MEMBERS.items() if name.startswith("s.")}
_FAULTS = ("failure", "doubt")
# The members of ``demo_run`` that Python reads or writes.
MEMBERS = members_of(
    {
        np.float64: {
            "": "t_final rtol atol origin sizes scale push parameters end seconds peak "
            "watched_t watched_y",
            "now.": "t x u",
        }
        | {f"{fault}.": "t x last_t" for fault in _FAULTS},
        np.intc: {"": "is_controlled is_implicit may_switch doubted failure.status doubt.status"},
        np.longlong: {
            "": "first_noisy last_noisy sample_count log_rows taken controls failure.sample "
            "doubt.sample samples.count steps.count holds.count solves.count"
        },
        np.uintp: {"": "stops longest noise times samples.rows steps.rows holds.rows solves.rows"},
    }
)
MEMBERS |= _OF_STATE | {
    fault + name[1:]: kind
    for fault in _FAULTS
    for name, kind in _OF_STATE.items()
    if name.startswith("s.last.")
}


class Stop(IntEnum):
    """Why the C has returned, as in c/loop.h."""

    RUNNING, FINISHED, DOUBTFUL, NEEDS_NOISE = range(4)
    FAILED, BLEW_UP, SHRANK, SLIDING, STALLED, RUNS_AWAY = range(4, 10)


@dataclass(frozen=True)
class Program:
    """A loaded library, which serves any number of runs at once.

    Attributes
    ----------
    layout
        That of ``demo_run``.
    plant_uses_time
        Whether the true plant's rate depends on t, apart from the disturbance.
    """

    library: ctypes.CDLL
    layout: np.dtype
    plant_uses_time: bool

    def adapt(self, experiment: Experiment) -> None:
        """A function of (t, y, u) that ignores t needs no scan for jumps, and no short steps."""
        true_plant = experiment.loops["controlled"].true_plant
        if isinstance(true_plant, FunctionPlant):
            true_plant.is_time_varying = self.plant_uses_time


_remembered: dict[Hashable, Program] = {}
_LOCK = threading.Lock()


def program_for(experiment: Experiment) -> Program:
    """The program of all the experiment's loops. A model is traced once while it stays the same."""
    _refuse(experiment)
    key = _key(experiment)
    if (program := _remembered.get(key)) is None:
        program = build_program(experiment, [(experiment.y0, {})])
        if key is not None:
            with _LOCK:
                _remembered[key] = program
                if len(_remembered) > MOST_REMEMBERED:
                    del _remembered[next(iter(_remembered))]
    program.adapt(experiment)
    return program


def build_program(experiment: Experiment, probes: Probes, more: str = "") -> Program:
    """Trace and compile, with `more` C at the end.

    The keywords of a `plant` function that are in `probes` are read at run time.
    """
    _refuse(experiment)
    compiler()  # Tracing takes time, which would be lost.
    unit, loop = continuous_unit(experiment.feedback), experiment.loops["controlled"]
    source = unit.source
    uses_time = add_true_rate(unit, experiment, probes)
    add_cost_rate(unit)
    macros = CONSTANTS | {
        "PLANT_STATES": loop.true_plant.size,
        "IS_SAMPLED": int(not loop.is_continuous),
        "PARAMETERS": sum(map(np.size, probes[0][1].values())),
    }
    source.add_text(macro_source(macros))
    if loop.is_slewing:
        add_array(source, "slew_checks", [*slewing.EARLY_CHECKS, *slewing.CHECKS])
    for name in ("loop.h", "methods.h", "recording.h", "monitors.h", "run.c"):
        source.add_text(files(__package__).joinpath("c", name).read_text("ascii"))
    source.add_text(layout_source("demo_run", MEMBERS) + more)
    # The first line asks for the clock that times each control.
    library = load_library(f"#define _POSIX_C_SOURCE 200809L\n{unit.header}\n{source.text}")
    return Program(library, layout_of(library, "demo_run", MEMBERS), uses_time)


def macro_source(values: Mapping[str, float]) -> str:
    return "".join(f"#define DEMO_{name} {value!r}\n" for name, value in values.items())


def _refuse(experiment: Experiment) -> None:
    options, loop = experiment.options, experiment.loops["controlled"]
    refuse_design(options)
    refuse_plant(experiment.feedback.plant)
    if options.method is not None:
        method = choose_method(loop, options.method)
        if method not in (METHODS["RK45"], METHODS["Radau"]):
            raise InputError(
                f"a compiled run has no method {method.__name__}; choose RK45 or Radau, or leave "
                "method out to change from the first to the second where the loop is stiff"
            )


def _key(experiment: Experiment) -> Hashable | None:
    """All that the C is made from. The other options are read at run time."""
    options, feedback = experiment.options, experiment.feedback
    observer = options.observer and vars(options.observer) | {"seed": None}
    found = contents(
        options.model,
        options.plant,
        options.disturbance if callable(options.disturbance) else None,
        feedback.reference.path and (options.set_point, options.t_final),
        # An observer's scale is taken from the first state.
        observer and (observer, experiment.y0),
        options.integral and vars(options.integral),
        options.angles,
        options.rate_limits,
    )
    if found is None:
        return None
    sizes = len(experiment.y0), feedback.plant.size, feedback.is_time_varying
    timing = options.delay, options.sample_period, options.discrete
    # With a fixed gain, a model's reduced equation is compared at another state.
    return found, sizes, timing, options.fixed_gain, os.getenv("CC"), os.getenv("CFLAGS")
