"""Look at a simulation without running it, as `sdre check` and `sdre structure` do."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from models.model import Model
from sdre.controller.linearisation.margins import Margins, find_crossings, obstacle
from sdre.controller.linearisation.response import InputResponse, LoopResponse
from sdre.controller.linearisation.stability import ALL_POLES, StabilityVerdict
from sdre.simulation.experiment import Experiment
from sdre.simulation.loop.delayed_loop import DelayedLoop
from sdre.simulation.options import Options
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution

# A check finds the margins at no more than this many inputs, to stay quick and short.
MOST_INPUTS = 6


class SimulationCheck(NamedTuple):
    """A simulation's sizes, its first equation with the solution, and its loop's stability."""

    states: int
    inputs: int
    equation: Equation
    solution: Solution
    stability: StabilityVerdict
    # The name and the margins of each of the first inputs, and what they leave out.
    margins: list[tuple[str, Margins]]
    margins_note: str | None


def check(model: Model, y0: ArrayLike | None = None, **options: object) -> SimulationCheck:
    """Validate the arguments of `simulate` and solve the first equation, without simulating."""
    experiment = Experiment(Options.of(model=model, y0=y0, **options))
    loop, feedback = experiment.loops["controlled"], experiment.feedback
    with np.errstate(all="ignore"):
        feedback.check_reference(np.linspace(0.0, experiment.options.t_final, 101))
        state = loop.first_state(experiment.y0)
        if loop.period:
            loop.take_sample(0, state)
        if not isinstance(loop, DelayedLoop):  # The others solve only once an input arrives.
            loop.deliver(experiment.options.delay or 0.0)
        loop.anchor = 0.0, feedback.initial_input(0.0)
        loop.rate(0.0, state)
    problem, solution = feedback.regulator.gain.problem, feedback.regulator.gain.solution
    assert problem is not None and solution is not None
    if experiment.is_stable_by_design and loop.size > ALL_POLES:
        text = "stable by design; it is too large for its poles to be checked"
        verdict = StabilityVerdict(False, text)
    else:
        verdict = experiment.check_stability()
    sizes, margins = (len(experiment.y0), loop.inputs), _margins(experiment, verdict)
    return SimulationCheck(*sizes, problem.equation, solution, verdict, *margins)


def _margins(
    experiment: Experiment, verdict: StabilityVerdict
) -> tuple[list[tuple[str, Margins]], str | None]:
    loop, inputs = verdict.stable_loop, experiment.feedback.plant.inputs
    if loop is None:
        return [], "not computed, since they need poles that were checked and are stable"
    if reason := obstacle(loop, ALL_POLES):
        return [], f"not computed, since {reason}"
    names = experiment.layout.get("input_names") or [f"u[{k}]" for k in range(inputs)]
    with np.errstate(all="ignore"):
        response = LoopResponse(loop, experiment.options.delay or 0.0)
        margins = [
            (name, find_crossings(InputResponse(response, k)).margins)
            for k, name in enumerate(names[:MOST_INPUTS])
        ]
    notes = [f"frozen at t = {verdict.t:.6g}"] if verdict.t else []
    if inputs > MOST_INPUTS:
        notes.append(f"the first {MOST_INPUTS} of {inputs:,} inputs; sdre.linearise gives all")
    return margins, "; ".join(notes) or None


def initial_equation(model: Model, y0: ArrayLike | None = None, **options: object) -> Equation:
    """The plant's equation at its first state."""
    experiment = Experiment(Options.of(model=model, y0=y0, **options))
    feedback = experiment.feedback
    target, point = feedback.locate(0.0, experiment.y0[: feedback.plant.size])
    return feedback.regulator.problem(target, point).equation
