"""Where the integrator must stop, and how long its steps may be."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sdre.controller.reference.completion import CompletedPath
from sdre.controller.reference.paths import TabulatedPath
from sdre.simulation.events.scan import Signal, SignalFeatures, scan
from sdre.simulation.loop.closed_loop import ClosedLoop
from sdre.simulation.loop.delayed_loop import DelayedLoop
from sdre.simulation.loop.true_plant import ModelPlant
from sdre.simulation.options import Options
from solvers.support.errors import PlantError

# Where anything depends on time, a run takes at least so many steps.
FEWEST_STEPS = 100


@dataclass
class StepSchedule:
    """What is known of the run's functions of time before it starts.

    Attributes
    ----------
    stops
        The times of jumps and corners, and the ends of bursts, in order.
    bursts
        (start, end, longest step) for each stretch that needs short steps.
    excursion
        How far each state will get from the first set-point at least.
    """

    max_step: float
    excursion: np.ndarray
    stops: list[float] = field(default_factory=list)
    bursts: list[tuple[float, float, float]] = field(default_factory=list)

    def stretch(self, t: float) -> tuple[float, float]:
        """The first stop after t, and the longest step until then."""
        index = bisect_right(self.stops, t)
        steps = [step for start, end, step in self.bursts if start <= t < end]
        stop = self.stops[index] if index < len(self.stops) else math.inf
        return stop, min([self.max_step, *steps])


def plan(loop: ClosedLoop, y0: np.ndarray, options: Options) -> StepSchedule:
    """Scan the disturbance, the reference and a time-varying plant. That needs no solve."""
    feedback, true_plant = loop.feedback, loop.true_plant
    t_final, reference = options.t_final, feedback.reference
    # At rest an integrator takes long steps, and could miss a slow change that starts later.
    is_varying = true_plant.is_time_varying or feedback.plant.is_time_varying
    is_driven = is_varying or loop.disturbance or reference.path
    longest = options.max_step or (t_final / (options.samples - 1) if is_driven else math.inf)
    origin = reference.state(0.0)[0]
    schedule = StepSchedule(
        min(longest, t_final / FEWEST_STEPS) if is_driven else longest,
        np.abs(y0 - loop.rest(0.0)[: len(y0)]),
    )

    def add_events(signal: Signal) -> SignalFeatures:
        found = scan(signal, t_final, schedule.max_step)
        schedule.stops += [*found.jumps, *(t for burst in found.bursts for t in burst[:2])]
        schedule.bursts += found.bursts
        return found

    def widen(sizes: np.ndarray) -> None:
        schedule.excursion[: len(sizes)] = np.maximum(schedule.excursion[: len(sizes)], sizes)

    if loop.disturbance is not None:
        if callable(options.disturbance):
            found = add_events(loop.disturbance)
            widen(np.maximum(-found.low, found.high) * found.cell)
        else:
            widen(np.abs(loop.disturbance(0.0)) * t_final / 1e4)
    if isinstance(reference.path, TabulatedPath | CompletedPath):
        schedule.stops += reference.path.corners.tolist()
    if isinstance(reference.path, TabulatedPath):
        widen(np.abs(reference.path.values - origin).max(axis=0))
    elif reference.path is not None:
        found = add_events(reference.without_trim)
        first = reference.without_trim(0.0)
        widen(np.maximum(first - found.low, found.high - first))
    # The plant is scanned under an input, so that a change of B is found too.
    probe = np.linspace(0.5, 1.0, feedback.plant.inputs)
    if true_plant.is_time_varying:
        assert loop.latest is not None
        try:
            true_plant.rhs(0.0, y0, u := probe)
        except PlantError:  # A function need not be defined for every input.
            u = loop.latest.u
        found = add_events(lambda t: true_plant.rhs(t, y0, u))
        if not schedule.excursion.any():
            push = (found.high - found.low) * found.cell
            widen(push if true_plant.mass is None else np.abs(true_plant.mass.solve(push)))
    plant, modelled = feedback.plant, y0[: feedback.plant.size]
    if plant.is_time_varying and options.plant is not None:
        add_events(partial(ModelPlant(plant).rhs, y=modelled, u=probe))
    if any(weight.takes_time for weight in (plant.Q, plant.C, plant.R, plant.S)):
        error = plant.scale * np.linspace(0.5, 1.0, plant.size)

        def costs(t: float) -> np.ndarray:
            point = plant.at(modelled, t)
            parts = (error, None), (0 * error, probe), (error, probe)
            return np.array([point.cost(*part) for part in parts])

        add_events(costs)
    if feedback.estimator and feedback.estimator.y0 is not None:
        widen(np.abs(feedback.estimator.y0 - origin))
    if not schedule.excursion.any():
        widen(_excursion_from_rest(loop, y0, t_final))
    if isinstance(loop, DelayedLoop) and (delay := loop.delay):  # It reads the reference ahead.
        schedule.bursts += [
            (start - delay, end - delay, step) for start, end, step in schedule.bursts
        ]
        schedule.stops += [t - delay for t in schedule.stops]
    schedule.stops = sorted({t for t in schedule.stops if 0 < t <= t_final})
    return schedule


def _excursion_from_rest(loop: ClosedLoop, y0: np.ndarray, t_final: float) -> np.ndarray:
    """A low estimate of how far model error or sensor noise moves a plant that starts at rest."""
    true_plant, plant, estimator = loop.true_plant, loop.feedback.plant, loop.feedback.estimator
    assert loop.latest is not None
    rhs = true_plant.rhs(0.0, y0, loop.latest.u)
    moves = t_final * np.abs(rhs if true_plant.mass is None else true_plant.mass.solve(rhs))
    # A rate that is only rounding would ask for steps that resolve it.
    moves *= (moves[: plant.size] > 1e3 * plant.rounding).any() / 1e4
    if estimator and estimator.noise.any():
        noisy = estimator.noise > 0
        sensitivity = np.abs(estimator.C.T @ (noisy / np.where(noisy, estimator.noise, 1.0)))
        if sensitivity.any():
            moves[sensitivity.argmax()] += 1e-2 / sensitivity.max()
    return moves
