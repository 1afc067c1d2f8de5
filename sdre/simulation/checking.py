"""Look at a simulation without running it, as `sdre check` and `sdre structure` do."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from models.model import Model
from sdre.controller.linearisation.stability import ALL_POLES, StabilityVerdict
from sdre.simulation.experiment import Experiment
from sdre.simulation.loop.delayed_loop import DelayedLoop
from sdre.simulation.options import Options
from solvers.equation.equation import Equation
from solvers.equation.solution import Solution


class SimulationCheck(NamedTuple):
    """A simulation's sizes, its first equation with the solution, and its loop's stability."""

    states: int
    inputs: int
    equation: Equation
    solution: Solution
    stability: StabilityVerdict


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
    return SimulationCheck(len(experiment.y0), loop.inputs, problem.equation, solution, verdict)


def initial_equation(model: Model, y0: ArrayLike | None = None, **options: object) -> Equation:
    """The plant's equation at its first state."""
    experiment = Experiment(Options.of(model=model, y0=y0, **options))
    feedback = experiment.feedback
    target, point = feedback.locate(0.0, experiment.y0[: feedback.plant.size])
    return feedback.regulator.problem(target, point).equation
