"""One run of an ensemble, integrated in Python as `simulate` would, and judged."""

import contextvars
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sdre.controller.gain import Gain
from sdre.simulation.events.breakdown import (
    DOUBTFUL_SHARE,
    SLIDING_STEPS,
    STALL_STEPS,
    IntegrationError,
)
from sdre.simulation.events.schedule import FEWEST_STEPS, plan
from sdre.simulation.experiment import Experiment
from sdre.simulation.integration import Integration
from sdre.simulation.integrators.exact import is_affine
from sdre.simulation.running import Reached, explain
from sdre.studies.ensembles.batches import (
    CONVERGED,
    DIVERGED,
    FAILED,
    NUMBERS,
    STUCK,
    UNDECIDED,
    Batch,
    ChangedFilesError,
    Finished,
    Outcomes,
    Setup,
)
from sdre.studies.ensembles.convergence import HORIZONS, ConvergenceTest, has_end
from solvers.support.errors import QUOTED_STATES, PlantError, SdreError
from solvers.support.warning import Entry, SdreWarning, WarningLog

Value = TypeVar("Value")


class DivergedError(Exception):
    """The error has outgrown its bound."""


class ConvergedSignal(Exception):
    """Ends a run that has gone beyond t_final only to be judged."""


class RunawayGainMonitor:
    """Ends a run that creeps up to a state that cannot be stabilised.

    `simulate` names the same cause, but only after thousands of ever harder steps.
    """

    def __init__(self, gain: Gain, t_final: float) -> None:
        self._gain, self._least = gain, DOUBTFUL_SHARE * t_final * SLIDING_STEPS / STALL_STEPS
        self._steps, self._mark = 0, 0.0

    def check(self, t: float) -> None:
        self._steps += 1
        if self._steps % SLIDING_STEPS == 0:
            if t - self._mark < self._least:
                self._gain.check_growth()
            self._mark = t


def run_member(setup: Setup, run: Batch) -> Finished:
    """Simulate a batch of one run. Its faults and warnings are returned, not raised."""
    outcomes = Outcomes.blank(run.starts)

    def attempt() -> None:
        try:
            outcomes.outcome[0], outcomes.cause[0] = _simulate(setup, run, outcomes)
        except ChangedFilesError as error:
            outcomes.cause[0] = f"not run: {error}"
        except Exception as error:
            kind = "" if isinstance(error, SdreError) else f"{type(error).__name__}: "
            outcomes.outcome[0], outcomes.cause[0] = FAILED, f"stopped at t = 0: {kind}{error}"

    return Finished(run, outcomes, quietly(attempt)[1])


def quietly(function: Callable[[], Value]) -> tuple[Value, list[Entry]]:
    """The function's value and its warnings, which reach none of the caller's logs."""
    return contextvars.Context().run(_with_warnings, function)


def first_rate(setup: Setup, run: Batch) -> np.ndarray:
    """The rate of the loop and of its cost at the start. It raises what `simulate` would there."""
    experiment = Experiment(setup.options(run))
    loop = experiment.loops["controlled"]
    Integration(loop, experiment.y0, replace(experiment.options, samples=2)).begin()
    return loop.rate(0.0, loop.first_state(experiment.y0))


def _with_warnings(function: Callable[[], Value]) -> tuple[Value, list[Entry]]:
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        WarningLog() as log,
        np.errstate(all="ignore"),
    ):
        value = function()
    others = [
        Entry(f"{each.category.__name__}: {each.message}", f"{each.filename}:{each.lineno}", 0.0)
        for each in caught
        if not issubclass(each.category, SdreWarning)
    ]
    return value, list({e.topic: e for e in [*log.entries, *others]}.values())


def _simulate(setup: Setup, batch: Batch, outcomes: Outcomes) -> tuple[str, str | None]:
    """Fill in the run's numbers, and return its outcome and its cause."""
    options = setup.options(batch)
    experiment = Experiment(options)
    loop, y0 = experiment.loops["controlled"], experiment.y0
    # Samples cost solves and are not kept, but the exact integrator steps from one to the next.
    intervals = FEWEST_STEPS if loop.is_continuous and is_affine(loop, options) else 1
    run = Integration(loop, y0, replace(options, samples=intervals + 1))
    run.begin()
    if not (experiment.is_stable_by_design or batch.is_baseline):
        experiment.check_stability()
    schedule = plan(loop, y0, options)
    test = ConvergenceTest(
        loop.feedback, options, schedule.excursion, setup.tolerance, setup.growth
    )
    runaway = RunawayGainMonitor(loop.feedback.regulator.gain, options.t_final)

    def watch(t: float) -> None:
        test.observe(t, run.y)
        if test.has_diverged:
            raise DivergedError
        if not (options.hold_gain or loop.period):  # Either can carry a run past such a state.
            runaway.check(t)
        if t > options.t_final and test.has_converged:
            raise ConvergedSignal

    try:
        watch(0.0)
        run.run(schedule, watch)
        whole = run.trajectory()
        outcomes.final_state[0] = whole.y[:, -1]
        for name in NUMBERS:
            getattr(outcomes, name)[0] = getattr(whole, name)
        if not (test.has_converged or has_end(loop.feedback, options)):
            saved = run.save()
            longer = replace(options, samples=HORIZONS * intervals + 1, t_final=HORIZONS * run.t)
            run = Integration(loop, y0, longer)
            run.restore(saved)
            with suppress(ConvergedSignal):
                run.run(schedule, watch)
    except DivergedError:
        return DIVERGED, cause_of(DIVERGED, run.t, run.y, test.growth, test.remaining)
    except Exception as error:
        return verdict_on_error(error, run, options.t_final)
    if test.has_converged:
        return CONVERGED, None
    outcome = STUCK if test.is_stuck else UNDECIDED
    return outcome, cause_of(outcome, run.t, run.y, test.growth, test.remaining)


def verdict_on_error(
    error: Exception, run: Integration | Reached, t_final: float
) -> tuple[str, str]:
    if isinstance(error, PlantError) and run.t >= t_final:
        return UNDECIDED, f"undecided at t_final, and then {explain(error, run)}"
    has_blown_up = isinstance(error, IntegrationError) and "blew up" in str(error)
    return DIVERGED if has_blown_up else FAILED, explain(error, run)


def cause_of(outcome: str, t: float, y: np.ndarray, growth: float, remaining: float) -> str | None:
    """The words for a verdict of the `ConvergenceTest`."""
    if outcome == CONVERGED:
        return None
    where = f"t = {t:.6g}"
    if len(y) <= QUOTED_STATES:
        where += f", y = [{', '.join(f'{value:.6g}' for value in y)}]"
    if outcome == DIVERGED:
        return f"diverged: the error grew over {growth:g}-fold by {where}"
    if outcome == STUCK:
        return f"stuck: at rest away from the target at {where}"
    return f"undecided: still moving, with {100 * remaining:.3g} % of its largest error, at {where}"
