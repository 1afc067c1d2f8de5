"""Check that a loop is stable at its target, and name the part at fault if it is not."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.evaluation.equilibria.targets import Target
from sdre.controller.feedback import Feedback
from sdre.controller.linearisation.dynamics import Dynamics
from sdre.controller.linearisation.loop import LinearisedLoop, LinearSystem, model_loop
from sdre.controller.linearisation.poles import Poles, all_poles, dominant_poles
from sdre.controller.regulator import MAX_DENSE_LAW_STATES
from solvers.checks.diagnosis import describe_mode
from solvers.support.errors import SdreError, SingularError
from solvers.support.warning import muted, warn

# Up to this many states, a check finds every pole. That takes about a tenth of a second.
ALL_POLES = 300
# The topic of the warning that a loop is unstable.
UNSTABLE = "set_point's stability"
INFINITE_SPECTRUM = (
    "a continuous delay with another plant has infinitely many poles; give sample_period"
)


class StabilityVerdict(NamedTuple):
    """Whether the loop is unstable at its target, and what the check found, in words."""

    is_unstable: bool
    text: str
    # The loop if it was found to be stable, and the time at which it was frozen.
    stable_loop: LinearisedLoop | None = None
    t: float = 0.0


def check_stability(
    feedback: Feedback,
    period: float | None,
    true_plant: Callable[[Target, float], Dynamics] | None,
    t: float,
) -> StabilityVerdict:
    """Warn if the loop, frozen at time t, is unstable, or is too large to tell.

    `true_plant` linearises a plant that is not the model, at a target and a time.
    Call it after the first control. The gains that follow the run are left as they are.
    """
    if true_plant and feedback.design.delay and period is None:
        return _not_checked(INFINITE_SPECTRUM)
    # A gain that is the same at every state is at hand. Any other is solved for apart, and what
    # that solve might warn of is left to the run, which may never come to the target.
    is_at_hand = feedback.plant.is_linear or feedback.design.fixed_gain
    size = feedback.plant.size + feedback.order
    try:
        with nullcontext() if is_at_hand else muted(), np.errstate(all="ignore"):
            frozen = feedback if is_at_hand else feedback.with_new_gains()
            nominal = whole = model_loop(frozen, t, period)
            if feedback.predicts_exactly:  # The inputs on their way then only add poles at 0.
                nominal = replace(nominal, delay=None)
            plant = true_plant and true_plant(feedback.reference.at(t), t)
            whole = replace(whole, plant=plant) if plant else whole
            loop = whole if plant else nominal
            poles = _poles(loop, feedback)
            fault = poles.grows and _fault(loop, nominal, feedback)
    except (SdreError, SingularError) as error:
        if size <= ALL_POLES:
            return StabilityVerdict(False, f"not checked, since {error}")
        return _not_checked(str(error))
    if not len(poles.values):
        return _not_checked(f"the search for the poles of its {loop.size} states did not converge")
    measure = describe_poles(poles, loop.period)
    if fault:
        where = f", frozen at t = {t:.6g}" if feedback.is_time_varying or t else ""
        warn(f"the loop is unstable at its target{where}: {measure}. {fault}", UNSTABLE)
    kind = "left unstable by its design" if poles.grows and not fault else poles.kind
    return StabilityVerdict(bool(fault), f"{kind}: {measure}", whole if poles.decays else None, t)


def describe_poles(poles: Poles, period: float | None) -> str:
    if period is None:
        return f"its rightmost pole is {describe_mode(complex(poles.values[0]))}"
    radius = abs(1 + period * poles.values[0])
    digits = 3 + int(np.clip(-np.log10(abs(radius - 1) + 1e-12), 0, 9))
    return f"its pole radius is {radius:.{digits}g}"


def _poles(system: LinearSystem, feedback: Feedback) -> Poles:
    if system.size <= ALL_POLES:
        return all_poles(system)
    return dominant_poles(system, 1 / feedback.design.time_span)


def _not_checked(reason: str) -> StabilityVerdict:
    warn(f"the stability of the loop at its target was not checked, since {reason}", "not checked")
    return StabilityVerdict(False, f"not checked, since {reason}")


def _fault(loop: LinearisedLoop, nominal: LinearisedLoop, feedback: Feedback) -> str | None:
    """The part at fault and the remedy; None if the design does not aim at stability.

    A finite horizon does not, and a strong solution leaves a mode alone that the cost barely sees.
    By the separation principle, the model's loop has the poles of its observer and of its gain.
    """
    design, period, observer = feedback.design, loop.plant.period, nominal.observer
    state_feedback = replace(nominal, observer=None, sensed_outputs=None)
    gain = _poles(state_feedback, feedback)
    error = _poles(observer, feedback) if observer else Poles(np.zeros(1), True, False)
    if not (gain.grows or error.grows):
        if loop is nominal or not (len(gain.values) and len(error.values)):
            return "The part at fault was not found"
        return (
            "The same controller is stable on the model, so the true plant is at fault: add what "
            "the model lacks, such as an actuator's lag, or lower the gain by a larger R"
        )
    is_sampling_at_fault = period is not None and not design.discrete
    if is_sampling_at_fault and gain.grows:
        plant = nominal.plant
        continuous = Dynamics(plant.A, plant.B, plant.mass, None)
        unsampled = replace(state_feedback, plant=continuous, delay=None)
        is_sampling_at_fault = not _poles(unsampled, feedback).grows
    if design.discrete and gain.grows and not feedback.predicts_exactly:
        whole = replace(state_feedback, delay=None)
        if not _poles(whole, feedback).grows:
            return "The integral is too fast for a delay between two samples; lower its weight"
    if not is_sampling_at_fault:
        if design.terminal_weight is not None or not design.fixed_gain:
            return None
        return "The gain is fixed at the first target, and does not suit this one; drop fixed_gain"
    parts = ["the observer's gain"] * error.grows + ["the feedback gain"] * gain.grows
    remedy = "use a shorter sample_period" if design.sample_period else "call it more often"
    if state_feedback.size <= MAX_DENSE_LAW_STATES:
        remedy = f"use discrete=True{'' if design.sample_period else ' with a sample_period'}, or "
        remedy += "a shorter period"
    return (
        f"Designed for continuous time, {' and '.join(parts)} {'is' if len(parts) == 1 else 'are'} "
        f"too high for a period of {period:.6g}; {remedy}"
    )
