"""Whether a run converges, from a few numbers that each step of the integrator updates.

The error is d = max |yᵢ − rᵢ| / wᵢ, with angles taken modulo 2π. The size wᵢ is the deviation of
state i that has unit cost or, for a state without a weight, what the others drive it to. So d does
not depend on the units of the states, and w does not depend on the start. batch.c does the same
in C.
"""

from contextlib import suppress

import numpy as np

from models.evaluation.plant import NEGLIGIBLE_MOVE
from sdre.controller.feedback import Feedback
from sdre.simulation.options import Options
from solvers.support.errors import PlantError

# The band around the target, as a share of the run's largest error. A wider one decides sooner,
# and takes more equilibria and limit cycles beside the target for the target.
BAND = 1e-4
# A run must have been in the band for this share of t_final, so that passing through is not enough.
DWELL = 0.1
# A run that t_final leaves undecided goes on until this multiple of it. More would decide slower
# runs, and spend longer on each limit cycle.
HORIZONS = 4
# A run is at rest if, in the last quarter of its time, it has moved less than these shares of its
# whole way and of its error. Less leaves lightly damped runs undecided; more takes in slow ones.
REST_OF_WAY, REST_OF_ERROR, REST_SINCE = 1e-3, 0.1, 0.75
# An error below this share of the state itself is the rounding of a run that starts at its target.
ROUNDING = 1e-9
# The default for how many times its first size an error may grow. The steps of a diverging run
# often shrink as it grows, so more costs time. Less would cut off large transients that do return.
GROWTH = 1e3


def state_sizes(feedback: Feedback) -> np.ndarray:
    """The sizes w, with the couplings at the target."""
    plant = feedback.plant
    with suppress(PlantError):
        return plant.scale_for(np.zeros(plant.size), plant.at(feedback.reference.state(0.0)[0]))
    return plant.scale_for(np.zeros(plant.size))


def has_end(feedback: Feedback, options: Options) -> bool:
    """What a user gave as a function of time need mean nothing after t_final."""
    return feedback.is_time_varying or callable(options.disturbance)


class ConvergenceTest:
    """Follows the error of one run. `excursion` is how far each state is known to have to go."""

    def __init__(
        self,
        feedback: Feedback,
        options: Options,
        excursion: np.ndarray,
        tolerance: np.ndarray | float,
        growth: float,
    ) -> None:
        self._feedback, self._t_final = feedback, options.t_final
        self._sizes = sizes = state_sizes(feedback)
        # The band is never narrower than the integrator can resolve.
        self.band = max(BAND, 10 * options.rtol)
        self.tolerance = np.maximum(tolerance, 10 * (options.atol or 0.0)) / sizes
        self.rounding = ROUNDING if feedback.reference.path is None else self.band / 10
        target = feedback.reference.state(0.0)[0]
        first = (np.maximum(excursion[: len(sizes)], np.abs(target)) / sizes).max()
        # How far a disturbance pushes a stable loop is not known beforehand.
        self.growth = growth if options.disturbance is None else growth * growth
        self._bound = self.growth * max(first, self.tolerance.max(), 1.0)
        self._t = self._error = self._peak = self._largest_state = 0.0
        self._outside = -np.inf  # The last time outside the band.
        # Where the run began, how far it has been from there, and when and where it last moved.
        self._start = self._place = np.zeros(len(sizes))
        self._way = self._moved = 0.0

    def observe(self, t: float, y: np.ndarray) -> None:
        """Take note of the start, or of the end of a step."""
        angles, y = self._feedback.angles, y[: len(self._sizes)]
        target = self._feedback.reference.state(t)[0]
        place = ((angles.nearest(y, target) if angles else y) - target) / self._sizes
        errors = np.abs(place)
        self._t, self._error = t, errors.max()
        self._peak = max(self._peak, self._error)
        self._largest_state = max(self._largest_state, (np.abs(y) / self._sizes).max())
        rounding = max(self.rounding * self._largest_state, NEGLIGIBLE_MOVE)
        if (errors > np.maximum(max(self.band * self._peak, rounding), self.tolerance)).any():
            self._outside = t
        if t == 0:
            self._start = self._place = place
        self._way = max(self._way, np.abs(place - self._start).max())
        still = max(min(REST_OF_WAY * self._way, REST_OF_ERROR * self._error), rounding)
        if np.abs(place - self._place).max() > still:
            self._moved, self._place = t, place

    @property
    def has_converged(self) -> bool:
        return self._t - self._outside >= DWELL * self._t_final

    @property
    def has_diverged(self) -> bool:
        return self._error > self._bound

    @property
    def is_stuck(self) -> bool:
        return self._moved <= REST_SINCE * self._t

    @property
    def remaining(self) -> float:
        """The error, as a share of its largest value."""
        return self._error / self._peak
