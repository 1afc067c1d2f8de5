"""For few inputs: Newton–Kleinman on the gain alone, with no basis and for a Q of any rank.

X is the cost of the closed loop under the gain K, which ADI sweeps apply. Its error is quadratic
in that of K. The work grows only linearly with the length of the path, so this suits delays,
transport and networks, whose paths fill any basis.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from solvers.backends.low_rank.driver import RadiSolve
from solvers.backends.low_rank.radi import Iterate
from solvers.backends.low_rank.shifts import Shifts
from solvers.backends.low_rank.stability import DECAYED, Probes, stabilise
from solvers.backends.low_rank.thin import SignedFactor, ThinCoefficients, entries_of
from solvers.backends.projection.correction import TINY
from solvers.backends.projection.system import OptimalitySystem
from solvers.checks.accuracy import judge
from solvers.equation.equation import Equation
from solvers.matrices.factorisations.balanced import BalancedPencil
from solvers.matrices.operator import EPS, norm, probes
from solvers.support.errors import RiccatiError, StructureError

# The longest sweep, and the length at which its rate of decay must promise to finish in time.
MAX_TERMS, TRIAL_TERMS = 3000, 400
MAX_NEWTON_STEPS = 40
# Far from the solution, a Newton step is solved to this. Less could lose stability.
ROUGH = 0.03
# The first gain is optimal for so many slow directions of Q, to this residual.
SLOW_DIRECTIONS, FIRST_TOL = 3, 1e-3
# The error of a product is taken to be the part of the sum that came after the probes were this
# many times larger, over the same factor. In the limit it is smaller by that factor again.
TAIL = 10.0
# Columns share a sweep while its terms fit in this many bytes.
SWEEP_BYTES = 2**28


class GainIteration:
    """The gain, the shifts and their factorisations, which serve nearby equations too."""

    name = "Newton–Kleinman"

    def __init__(self, system: OptimalitySystem, tol: float) -> None:
        self._set_plant(system, None)
        with _as_our_failure():
            self._probes = self._first_gain()
        self._converge(tol)

    @property
    def stats(self) -> dict[str, int]:
        return {"iterations": self._steps, "factorisations": len(self._plant.shifts)}

    def follow(self, system: OptimalitySystem, tol: float) -> None:
        """Converge for this equation, from the gain and the shifts of the last."""
        if system.equation is not self._equation:
            self._set_plant(system, self._plant)
            if self._thin.G.shape != self._probes.loop.K.shape:
                raise RiccatiError("the number of inputs has changed")
            self._set_gain(self._probes.loop.K)
        self._converge(tol)

    def apply(self, system: OptimalitySystem, block: np.ndarray, tol: float) -> np.ndarray:
        """X times the block. If the estimated error exceeds tol, K and the sweeps are refined."""
        goal, before = tol, np.inf
        while True:
            self.follow(system, goal)
            shifts = self._shifts(min(goal**0.5, DECAYED))
            products = (self._product(shifts, part) for part in self._parts(block, shifts))
            images, errors, roundings = zip(*products, strict=True)
            error, rounding = max(errors), max(roundings)
            if error <= max(tol, rounding) or not error < before / 2:
                judge(max(error, rounding), tol)
                return np.hstack(images)
            goal, before = goal * tol / error / 4, error

    def _set_plant(self, system: OptimalitySystem, earlier: BalancedPencil | None) -> None:
        self._equation = equation = system.equation
        self._coordinates, self._accuracy, self._steps = system.coordinates, np.inf, 0
        # The factor of Q is not needed, and may not exist.
        thin = ThinCoefficients.of(equation.coefficients.replace(Q=None, C=np.zeros(equation.size)))
        self._thin, self._plant = thin, BalancedPencil(entries_of(equation.A), thin.E, earlier)
        self._radi = RadiSolve(
            equation, thin, equation.structure, FIRST_TOL, TRIAL_TERMS, self._plant
        )

    def _first_gain(self) -> Probes:
        """A stabilising gain, by RADI for a Q of low rank that lies below the true one."""
        plant, G, reuse = self._plant, self._thin.G, self._radi.reuse
        W = _outputs_below(self._equation, plant)
        iterate = Iterate(plant, G, np.zeros(G.shape), SignedFactor(W, np.ones(W.shape[1])), [])
        try:
            self._radi.converge(iterate, Shifts(plant, G, reuse), FIRST_TOL)
        except StructureError:
            # The gain need only stabilise, which the probes decide.
            if not np.isfinite(iterate.K).all():
                raise
        return stabilise(iterate, self._equation, reuse, [], MAX_TERMS, TRIAL_TERMS)

    def _set_gain(self, K: np.ndarray) -> None:
        shifts = Shifts(self._plant, self._thin.G, self._radi.reuse, self._probes.shifts.known)
        self._probes = Probes(shifts, K, MAX_TERMS, TRIAL_TERMS)

    def _converge(self, tol: float) -> None:
        """Take Newton steps until the next would change K by well under √tol."""
        goal, G, scale = tol**0.5 / 3, self._thin.G, self._coordinates.scale[:, None]
        changes = [min(self._accuracy, 1.0)]
        while self._accuracy > goal:
            # The step need not be solved more accurately than the next one will change it.
            accuracy = float(np.clip(changes[-1] ** 4, goal / 3, ROUGH))
            shifts, K = self._shifts(accuracy**0.5), self._probes.loop.K
            images = [self._sweeps(shifts, part)[0] for part in self._parts(G, shifts)]
            new = self._plant.Et(np.hstack(images)) + self._thin.cross
            self._change, self._steps = new - K, self._steps + 1
            changes.append(norm(scale * self._change) / (norm(scale * new) + TINY))
            # Where rounding stops the descent, the estimate of each product says what is left.
            is_at_rounding = changes[-2] / 2 < changes[-1] < ROUGH**2
            if accuracy <= goal and (changes[-1] <= goal or is_at_rounding):
                self._accuracy = goal
            elif len(changes) > MAX_NEWTON_STEPS or not np.isfinite(changes[-1]):
                raise RiccatiError(f"the gain still changed by {changes[-1]:.0e} at the last step")
            else:
                self._set_gain(new)

    def _shifts(self, level: float) -> list[complex]:
        """Shifts that shrink every state to `level`, which also shows that K stabilises."""
        with _as_our_failure():
            if self._probes.decay(level) is not None:
                raise RiccatiError("an iterate did not stabilise the plant")
        count = np.argmax(np.array(self._probes.sizes) <= level) + 1
        return self._probes.shifts.taken[:count]

    def _parts(self, block: np.ndarray, shifts: list[complex]) -> list[np.ndarray]:
        column = 8 * len(block) * sum(2 if shift.imag else 1 for shift in shifts)
        count = -(-column * block.shape[1] // SWEEP_BYTES)
        return np.array_split(block, min(count, block.shape[1]), axis=1)

    def _sweeps(
        self, shifts: list[complex], block: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """X times the block; the terms of its path; and the sizes of the costate's increments."""
        loop, sizes = self._probes.loop, []
        terms = loop.forward(shifts, block)
        image = loop.backward(
            shifts, lambda j: self._weighted(terms[j]), lambda step: sizes.append(abs(step[:, 0]))
        )
        return image, terms, np.array(sizes[::-1])

    def _product(self, shifts: list[complex], block: np.ndarray) -> tuple[np.ndarray, float, float]:
        """X times the block, its error from K and from truncation, and its error from rounding."""
        image, terms, increments = self._sweeps(shifts, block)
        rows, change = self._coordinates.rows[:, None], self._change
        sizes, rates = self._probes.sizes[: len(shifts)], abs(self._plant.A).T
        tail = np.argmax(np.array(sizes) <= TAIL * sizes[-1])
        # One combination of the columns stands for all, each relative to its own image.
        shares = 1 / (np.linalg.norm(image / rows, axis=0) + TINY)
        shares = shares * np.random.default_rng(0).choice([-1.0, 1.0], len(shares))

        def forcing(j: int) -> np.ndarray:
            term = (terms[j] @ shares)[:, None]
            # The residual of X is −δδᵀ, where δ is the next Newton step of K.
            error = change @ (change.T @ term) + (self._weighted(term) / TAIL if j >= tail else 0)
            return np.c_[error, EPS * abs(shares[0]) * (rates @ increments[j])]

        errors = self._probes.loop.backward(shifts, forcing)
        error, rounding = np.linalg.norm(errors / rows, axis=0)
        return image, float(error), float(rounding)

    def _weighted(self, block: np.ndarray) -> np.ndarray:
        """The weight of the closed loop, Q − SKᵀ − KSᵀ + KKᵀ, times a real or complex block."""
        K, S, real = self._probes.loop.K, self._thin.cross, block.view(float)
        inputs = K.T @ real
        image = self._equation.Q @ real + K @ (inputs - S.T @ real) - S @ inputs
        return np.ascontiguousarray(image).view(block.dtype)


def _outputs_below(equation: Equation, plant: BalancedPencil) -> np.ndarray:
    """A thin W with WWᵀ ⪯ Q that observes every mode which Q does (the Nyström approximation).

    It agrees with Q on the slowest modes, where feedback matters most, and on a random vector.
    """
    none = np.zeros((equation.size, 0))
    solve = plant.solver(plant.factorise([EPS**0.5 * plant.fastest])[0], none, none)
    block, d = probes(equation.size, SLOW_DIRECTIONS + 1) * plant.scale, plant.scale
    slow = block[:, 1:]
    for _ in range(2):
        slow = d * np.linalg.qr(solve(slow if plant.E is None else plant.E @ slow, True) / d)[0]
    block = np.c_[slow, block[:, :1]]
    image = equation.Q @ block
    values, vectors = np.linalg.eigh(block.T @ image)
    kept = np.abs(values) > 1e-12 * np.abs(values).max()
    return image @ vectors[:, kept] / np.abs(values[kept]) ** 0.5


@contextmanager
def _as_our_failure() -> Iterator[None]:
    """Drop the remedies of `low_rank`, whose options a user of `projection` does not have."""
    try:
        yield
    except RiccatiError as error:
        if error.eigenvalue is not None:
            raise
        raise RiccatiError(error.finding.replace("low_rank", "RADI")) from None
