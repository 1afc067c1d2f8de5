"""Choose shifts from a projection of the residual equation, and prefer those already factorised."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from solvers.matrices.factorisations.balanced import BalancedPencil
from solvers.matrices.low_rank import orthonormaliser
from solvers.matrices.operator import EPS, norm

# The model is built on the latest directions: this many, and more for each oscillation met.
WINDOW, PER_OSCILLATION, WIDEST = 20, 4, 120
# One model gives at most so many shifts, or as many as should reduce the residual by this factor.
BATCH, BATCH_GAIN = 4, 0.1
# A pole nearer the real axis than this slope gets a real shift.
NEARLY_REAL = 0.4
# Beside an unstable eigenvalue a solve loses digits, so shifts keep off their poles by this factor.
OFFSET = 1.02
# After so many batches without progress, the model is taken to miss the fastest modes.
PATIENCE = 3


class Shifts:
    """The shifts for one iteration on a block W, whose every step multiplies it by a Cayley factor.

    An old shift is reused for a pole if it shrinks that mode by the factor `reuse` or better. The
    shifts of `replay` come first, and need no model.
    """

    def __init__(
        self, plant: BalancedPencil, G: np.ndarray, reuse: float, replay: Sequence[complex] = ()
    ) -> None:
        self.plant, self.G, self.reuse = plant, G, reuse
        self._window: deque[np.ndarray] = deque()
        self._planned = plant.factorise(list(replay))
        self.taken: list[complex] = []
        self._least, self._idle = np.inf, 0

    @property
    def known(self) -> list[complex]:
        """The shifts taken, and those that would come next."""
        return self.taken + self._planned

    def record(self, V: np.ndarray) -> None:
        """Note the main directions of the latest step."""
        window = self._window
        if V.shape[1] > self._width:
            U = self.plant.scale * self.plant.Et(V)
            V = V @ np.linalg.eigh(U.T @ U)[1][:, -self._width :]
        window.append(V)
        while len(window) > 2 and sum(block.shape[1] for block in window) > self._width:
            window.popleft()

    @property
    def _width(self) -> int:
        oscillations = sum(shift.imag > 2 * shift.real for shift in self.plant.shifts)
        return min(WINDOW + PER_OSCILLATION * oscillations, WIDEST)

    def next(self, K: np.ndarray, W: np.ndarray, signs: np.ndarray | None = None) -> complex:
        """A factorised shift. With `signs`, W is a Riccati residual, which will change K."""
        if not self._planned:
            self._planned = self.plant.factorise(self._plan(K, W, signs))
        self.taken.append(self._planned.pop(0))
        return self.taken[-1]

    def model(self, K: np.ndarray, W: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The closed loop, G and W, projected on the latest directions."""
        plant = self.plant
        d = np.where(plant.is_penalised[:, None], 0.0, plant.scale)
        V = np.hstack(self._window)
        U = d * plant.Et(V)
        # A basis from the Gram matrix is cheap, and keeps small rows accurate.
        gram = U.T @ U
        scale = (gram.diagonal() + np.finfo(float).tiny)[:, None] ** -0.5
        T = scale * orthonormaliser(scale * gram * scale.T, 1e-6)[0]
        U *= d
        VtG = V.T @ self.G
        closed_loop = (plant.A.T @ V).T @ U - VtG @ (K.T @ U)
        return T.T @ closed_loop @ T, T.T @ VtG, T.T @ (U.T @ W)

    def _plan(self, K: np.ndarray, W: np.ndarray, signs: np.ndarray | None) -> list[complex]:
        """Shifts from the model or, where that misses the fast modes, from one state's rate."""
        plant = self.plant
        rows = np.einsum("ij,ij->i", W, W) * plant.scale[:, 0] ** 2
        left, largest = rows.sum(), rows.argmax()
        self._idle = 0 if left < 0.8 * self._least else self._idle + 1
        self._least = min(left, self._least)
        stalled = self._idle % (PATIENCE + 1) == PATIENCE
        if self._window and not (stalled or 2 * rows[plant.is_penalised].sum() > left):
            planned = self._greedy(*_poles(*self.model(K, W), signs))
            if planned:
                return planned
        if self._window and not stalled:
            largest = (rows * plant.is_penalised).argmax()
        rate = plant.rates[largest] or plant.rates.max() or norm(self.G) * norm(W) or 1.0
        return [
            self._shift_for(-rate / (1.0 if plant.is_penalised[largest] else 2.0), plant.shifts)
        ]

    def _greedy(self, poles: np.ndarray, shares: np.ndarray) -> list[complex]:
        """Take a shift for the pole that holds most of W, and repeat on what it should leave."""
        planned: list[complex] = []
        goal = BATCH_GAIN * norm(shares)
        while len(planned) < BATCH * self._width / WINDOW and norm(shares) > goal:
            planned.append(self._shift_for(poles[shares.argmax()], self.plant.shifts + planned))
            shares = shares * _cayley_factor(planned[-1], poles)
        return planned

    def _shift_for(self, pole: complex, factorised: list[complex]) -> complex:
        if factorised:
            damping = _cayley_factor(np.array(factorised), pole)
            # A complex shift does the work of two steps, at the price of two.
            damping[np.iscomplex(factorised)] **= 0.5 if _is_nearly_real(pole) else 1.0
            if damping.min() <= self.reuse:
                return factorised[damping.argmin()]
        if _is_nearly_real(pole):
            return OFFSET * float(abs(pole))
        return complex(-OFFSET * pole.real, abs(pole.imag))


def _poles(
    A: np.ndarray, G: np.ndarray, W: np.ndarray, signs: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The model's final closed-loop poles, mirrored to the left, and W's share in each."""
    size = len(A)
    if not (size and np.isfinite(A).all() and W.any()):
        return np.zeros(0), np.zeros(0)
    if signs is None or norm(G) * norm(W) <= EPS * norm(A):
        poles, modes = np.linalg.eig(A)
    else:
        ratio = norm(W) / norm(G)
        hamiltonian = np.block([[A, -ratio * G @ G.T], [-(W * signs) @ W.T / ratio, -A.T]])
        poles, modes = np.linalg.eig(hamiltonian)
        stable = np.argsort(poles.real)[:size]
        poles, modes = poles[stable], modes[:size, stable]
    shares = np.linalg.norm(modes.T @ W, axis=1) * np.linalg.norm(np.linalg.pinv(modes), axis=1)
    damping = np.maximum(np.abs(poles.real), 1e-8 * np.abs(poles))
    return (1j * poles.imag - damping)[damping > 0], shares[damping > 0]


def _cayley_factor(shift: complex | np.ndarray, pole: complex | np.ndarray) -> np.ndarray:
    """The factor by which a step shrinks a mode. A complex shift comes with its conjugate."""
    first, second = (np.abs((pole + np.conj(s)) / (pole - s)) for s in (shift, np.conj(shift)))
    return first * np.where(np.iscomplex(shift), second, 1.0)


def _is_nearly_real(pole: complex) -> bool:
    return abs(pole.imag) <= NEARLY_REAL * abs(pole.real)
