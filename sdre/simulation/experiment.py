"""The loops that a simulation runs: the controlled one, and those to compare it with."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from models.evaluation.calls import call_checked
from models.evaluation.plot_layout import layout_of
from sdre.controller.feedback import Feedback
from sdre.controller.linearisation.stability import StabilityVerdict, check_stability
from sdre.simulation.integrators.methods import choose_method
from sdre.simulation.loop.closed_loop import ClosedLoop
from sdre.simulation.loop.delayed_loop import DelayedLoop
from sdre.simulation.loop.linearised_plant import linearised_plant
from sdre.simulation.loop.true_plant import TruePlant, bind
from sdre.simulation.options import DisturbanceLike, Options
from solvers.matrices.scaling import row_sizes
from solvers.support.arguments import as_vector
from solvers.support.errors import InputError, PlantError
from solvers.support.memory import require_memory
from solvers.support.warning import warn


class Experiment:
    """Options bound to their plant. What can be refused before the first solve is refused here."""

    def __init__(self, options: Options) -> None:
        self.options = options
        with np.errstate(all="ignore"):
            try:
                plant, true_plant, self.y0 = bind(options.model, options.plant, options.y0)
            except PlantError as error:
                raise PlantError(f"at t = 0: {error}") from error.__cause__
            self.feedback = feedback = Feedback(options, plant)
        linearise = partial(linearised_plant, true_plant, self.y0, options.sample_period)
        self.linearise_plant = None if options.plant is None else linearise
        disturbance = _as_disturbance(options.disturbance, true_plant)
        surprises = options.observer, options.disturbance, options.plant
        is_mispredicted = options.delay and any(each is not None for each in surprises)

        def controlled(feedback: Feedback) -> ClosedLoop:
            if is_mispredicted and not options.sample_period:
                return DelayedLoop(true_plant, feedback, disturbance)
            return ClosedLoop(true_plant, feedback, disturbance, True)

        self.loops = {"controlled": controlled(feedback)}
        if options.baseline:
            fixed = Feedback(replace(options, fixed_gain=True), plant)
            self.loops["baseline"] = controlled(fixed)
        if options.uncontrolled:
            self.loops["uncontrolled"] = ClosedLoop(true_plant, feedback, disturbance, False)
            limits = feedback.limits
            if limits and (index := limits.outside(np.zeros(plant.inputs))) is not None:
                warn(
                    f"the uncontrolled run uses u = 0, which is outside the limits "
                    f"{limits.describe(index)} of u[{index}]; to skip it, set uncontrolled to false"
                )
        if feedback.estimator and feedback.estimator.noise.any() and not options.sample_period:
            raise InputError("observer's noise is added to each sample, so give sample_period too")

        if options.optimum:
            _refuse_optimum(options, true_plant)

        rows = sum(true_plant.size + loop.inputs + 2 for loop in self.loops.values())
        rows += feedback.estimates
        what = f"samples = {options.samples} of {true_plant.size} states"
        require_memory(8 * rows * options.samples, what, "keep fewer samples")
        for loop in self.loops.values():
            choose_method(loop, options.method)
        self.layout = layout_of(plant)
        if true_plant.size > plant.size:
            self.layout["size"] = plant.size
        if feedback.angles:
            self.layout["angles"] = feedback.angles.indices.tolist()

    @property
    def is_stable_by_design(self) -> bool:
        period = self.options.sample_period
        return self.linearise_plant is None and self.feedback.is_stable_by_design(period)

    def check_stability(self) -> StabilityVerdict:
        """Warn if the loop is unstable at its target: at the start, or else at the end."""
        feedback, options = self.feedback, self.options
        true_plant = self.loops["controlled"].true_plant
        check = partial(check_stability, feedback, options.sample_period, self.linearise_plant)
        verdict = check(0.0)
        is_linear = feedback.plant.is_linear and true_plant.is_linear
        has_changed = true_plant.is_time_varying or (feedback.is_time_varying and not is_linear)
        # At the end of a finite horizon, the gain no longer aims at stability.
        if verdict.is_unstable or not has_changed or options.terminal_weight is not None:
            return verdict
        return check(options.t_final)


def _refuse_optimum(options: Options, true_plant: TruePlant) -> None:
    """Raise an error if the search for the optimum could not keep to the same rules as the run."""
    for name in ("delay", "rate_limits"):
        if getattr(options, name) is not None:
            raise InputError(
                f"optimum cannot be used with {name}, which its search does not model; leave one "
                "of them out"
            )
    if true_plant.completion is not None:
        raise InputError(
            "optimum needs an invertible E, since its search does not model algebraic constraints; "
            "eliminate the constrained states, or leave optimum out"
        )


def _as_disturbance(
    disturbance: DisturbanceLike | None, plant: TruePlant
) -> Callable[[float], np.ndarray] | None:
    if disturbance is None:
        return None
    algebraic = np.empty(0, int) if plant.E is None else np.flatnonzero(row_sizes(plant.E.T) == 0)

    def as_rate(value: object) -> np.ndarray:
        rate = as_vector(value, "disturbance", plant.size, fill=True)
        # One number stands for all the states that have a rate.
        if len(algebraic) and np.asarray(value).size > 1 and (lost := rate[algebraic]).any():
            warn(
                f"disturbance[{algebraic[lost.nonzero()[0][0]]}] has no effect, since it is added "
                "to the rate of an algebraic state; to disturb a constraint, put the term in the "
                "plant's f(y, t)"
            )
        return rate

    if callable(disturbance):
        return lambda t: call_checked("disturbance", disturbance, t, as_rate)
    constant = as_rate(disturbance)
    return lambda t: constant
