"""Show that the closed loop is stable, and move the unstable modes that the cost does not see."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from solvers.backends.low_rank.plant import Plant
from solvers.backends.low_rank.radi import Iterate
from solvers.backends.low_rank.shifts import Shifts
from solvers.checks.modes import not_detectable, not_stabilisable
from solvers.matrices.operator import EPS, Apply, norm
from solvers.support.errors import RiccatiError

# Two Gaussian probes both lie this near a given hyperplane with a chance of 5e-7.
PROBES, DECAYED = 2, 1e-3
# Look for an unstable mode whenever the probes have grown by this factor, or after so many steps
# in which they have not halved.
GROWN, STALLED = 1e3, 30
EIGENVECTOR_STEPS, SUSPECTS = 8, 3
# A pole is off the imaginary axis if it is this many times its rounding error away.
OFF_AXIS = 64
# The inputs do not reach a mode if its share in them cancels to this fraction.
UNREACHED = 1e-9


class Mode(NamedTuple):
    """A pole, its left eigenvector as a column, and how far rounding may have moved the pole."""

    pole: complex
    V: np.ndarray
    margin: float

    @property
    def rounded(self) -> complex:
        parts = (self.pole.real, self.pole.imag)
        return complex(*(part if abs(part) > self.margin else 0.0 for part in parts))


def stabilise(iterate: Iterate, reuse: float, replay: list[complex], limit: int) -> list[complex]:
    """Mirror unstable poles until none is left, and return the shifts that showed it.

    A Cayley transform shrinks no mode with Re λ ≥ 0, so if random vectors die out there is none.
    If they grow, they turn towards such a mode.
    """
    steps = iter(range(limit))
    while True:
        shifts = Shifts(iterate.plant, iterate.G, reuse, replay)
        if (mode := _survivor(iterate, shifts, steps)) is None:
            return shifts.taken
        if mode.pole.real <= mode.margin:
            raise not_detectable(mode.rounded, "the imaginary axis, or too near it to tell,")
        iterate.add(mode.V, mode.pole, np.zeros((len(iterate.signs), 2 if mode.pole.imag else 1)))


def name_unreached(plant: Plant, G: np.ndarray, shifts: Shifts, W: np.ndarray) -> None:
    """Raise `RiccatiError` if a residual W has stalled on a mode that no input reaches."""
    # Feedback leaves such a mode as it is, so look in A: by now the gain may be nonsense.
    poles = np.linalg.eigvals(shifts.model(0 * G, W)[0])
    for pole in sorted(poles[poles.imag >= 0], key=np.real)[-SUSPECTS:]:
        _unstable(plant, G, 0 * G, complex(pole), W)


def _unstable(
    plant: Plant, G: np.ndarray, K: np.ndarray, pole: complex, W: np.ndarray
) -> Mode | None:
    """The mode near `pole`, unless it is stable. Raises `RiccatiError` if no input reaches it."""
    near = 1e-3 * abs(pole) + 1e-12 * plant.fastest
    mode = _refined(plant, G, K, pole, W) if pole.real >= -near else None
    if mode is None or mode.pole.real < -mode.margin:
        return None
    sizes = np.linalg.norm((G / plant.units)[~plant.penalised], axis=0)
    sizes = sizes * np.linalg.norm(plant.units * mode.V) + np.abs(mode.V).T @ np.abs(G)
    if (np.abs(mode.V.T @ G) <= UNREACHED * sizes).all():
        raise not_stabilisable(mode.rounded)
    return mode


def _refined(
    plant: Plant, G: np.ndarray, K: np.ndarray, pole: complex, W: np.ndarray
) -> Mode | None:
    """The closed-loop mode near `pole`, if Rayleigh quotient iteration from W finds one."""
    units, fastest = plant.units, plant.fastest
    U = W[:, :1] + W[:, -1:] / 3
    for _ in range(EIGENVECTOR_STEPS):
        pole = pole if abs(pole.imag) > 1e-7 * abs(pole) else pole.real
        # The shift stays just off the pole, where solves are accurate.
        solve = plant.closed(pole + 1e-6 * abs(pole) + 1e-13 * fastest, G, K)
        for _ in range(3):
            V = solve(U if pole.imag else U.real)
            V = V / V.flat[np.abs(V).argmax()]
            U = plant.weighted(V)
        image = plant.A.T @ V - K @ (G.T @ V)
        terms = abs(plant.A.T) @ np.abs(V) + np.abs(K) @ np.abs(G.T @ V)
        size = np.linalg.norm(units * U)
        pole = complex(np.vdot(units * U, units * image) / size**2)
        rounding = EPS * (norm(units * terms) / size + 1e-4 * fastest)
        error = np.linalg.norm(units * (image - pole * U)) / size
        if error <= OFF_AXIS * rounding:
            break
    else:
        return None
    right = (units**2 * U).conj()
    for _ in range(3):
        right = solve(right if plant.E is None else plant.E @ right, transpose=True)
        right /= np.linalg.norm(right / units)
    condition = size / abs(np.sum(U * right))
    margin = OFF_AXIS * min(condition * (rounding + error), EPS**0.5 * fastest)
    margin = float(max(margin, 1e-10 * abs(pole)))
    return Mode(pole, V, margin) if np.iscomplexobj(V) else Mode(pole.real, V, margin)


def _survivor(iterate: Iterate, shifts: Shifts, steps: Iterator[int]) -> Mode | None:
    """A mode that is not stable, or None once the probes have died out."""
    plant, G, K = iterate.plant, iterate.G, iterate.K
    solves: dict[complex, Apply] = {}
    W = np.random.default_rng(2).standard_normal((len(G), PROBES)) / plant.units
    mark, idle = norm(plant.units * W), 0
    for _ in steps:
        shift = shifts.next(K, W)
        if shift not in solves:
            # Each holds its factorisation, so keep no more than the pencil does.
            solves = solves if plant.nbytes <= plant.pencil.budget else {}
            solves[shift] = plant.closed(shift, G, K)
        V = solves[shift](W)
        change = 2 * (V.real + shift.real / shift.imag * V.imag) if shift.imag else V
        W = W - 2 * shift.real * plant.weighted(change)
        shifts.record(np.hstack([V.real, V.imag]) if shift.imag else V)
        size, idle = norm(plant.units * W), idle + 1
        if size <= DECAYED:
            return None
        if not size < 1 / EPS**2:
            break
        if size > GROWN * mark or idle > STALLED:
            pole = max(np.linalg.eigvals(shifts.model(K, W)[0]), key=np.real, default=-1.0)
            if (mode := _unstable(plant, G, K, complex(pole), W)) is not None:
                return mode
            mark, idle = size, 0
        elif size < mark / 2:
            mark, idle = size, 0
    raise RiccatiError(
        "X could not be shown to stabilise the plant: it has modes that are unstable, or too many "
        "that are lightly damped; raise max_iterations, or use solver 'dense' or 'projection'"
    )
