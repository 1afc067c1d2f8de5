"""The poles of a linear system: all of a small one's, and the least stable of a large one's."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from sdre.controller.linearisation.loop import LinearisedLoop, LinearSystem
from solvers.matrices.operator import norm
from solvers.support.errors import RiccatiError
from solvers.support.memory import require_memory

# How well the entries of a linearised loop are known, since gains and slopes are approximate.
UNCERTAINTY = 1e-7
# Below this ratio of their rates, slow and fast states are taken apart.
SEPARATED = 1e-10
# A search applies the loop to at least and at most so many vectors.
FEWEST_VECTORS, MOST_VECTORS = 24, 120
# It starts from a random vector, filtered at these multiples of the slowest rate of interest.
FIRST_SHIFTS = (1.0, 1e2, 1e4)
# Shifts are multiplied by this, since a round one may be an eigenvalue of the plant.
IRRATIONAL = 2**0.25
# The relative residual at which a pole has converged.
CONVERGED = 1e-6
# A residual this far below its growth rate tells on which side a pole is. On the unstable side, the
# loop then amplifies by at least the inverse of that share, even if it is far from normal.
STABLE_SHARE, UNSTABLE_SHARE = 1e-2, 1e-3


class Poles(NamedTuple):
    """Eigenvalues of Z, the least stable first, and whether that one decays and whether it grows.

    It does neither if it is on the stability boundary, or if a search found no pole.
    """

    values: np.ndarray
    decays: bool
    grows: bool
    # By how much a search may have missed them, where it has not converged.
    error: float = 0.0

    @property
    def kind(self) -> str:
        return "stable" if self.decays else "unstable" if self.grows else "marginally stable"


def growth_rates(values: np.ndarray, period: float | None) -> np.ndarray:
    """The real part of each eigenvalue λ; or with a period h, (|1 + hλ| − 1)/h."""
    if period is None:
        return values.real
    return (2 * values.real + period * np.abs(values) ** 2) / (np.abs(1 + period * values) + 1)


def all_poles(system: LinearSystem) -> Poles:
    """By a dense method. A pole within its own error of the boundary counts as on it."""
    Z = system.rate(np.eye(system.size))
    if not np.isfinite(Z).all():
        raise RiccatiError("an unstable mode grows beyond all precision in one sample_period")
    values, errors = np.hstack([_eigenvalues(block) for block in _time_scales(Z)])
    if isinstance(system, LinearisedLoop) and system.plant.infinite_poles:
        finite = np.argsort(np.abs(values - system.plant.moved_to))[system.plant.infinite_poles :]
        values, errors = values[finite], errors[finite]
    rates, errors = growth_rates(values, system.period), errors.real
    order = np.argsort(-rates, kind="stable")
    return Poles(values[order], bool((rates < -errors).all()), bool((rates > errors).any()))


def _time_scales(Z: np.ndarray) -> list[np.ndarray]:
    if (split := split_time_scales(Z)) is None:
        return [Z]
    fast, slow = split
    return [Z[fast][:, fast], *_time_scales(slow)]


def split_time_scales(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Which states are fast, and their block's Schur complement, if rounding would hide that.

    A Dirichlet condition imposed by a diagonal entry such as −1e30 makes such a fast block.
    """
    sizes = np.sort(np.abs(Z.diagonal()))
    gaps = np.flatnonzero(sizes[1:] * SEPARATED > sizes[:-1])
    if not gaps.size:
        return None
    fast = np.abs(Z.diagonal()) > sizes[gaps[-1]]
    block, into, out = Z[fast][:, fast], Z[fast][:, ~fast], Z[~fast][:, fast]
    try:
        inverse = np.linalg.inv(block)
    except np.linalg.LinAlgError:
        return None
    slow = Z[~fast][:, ~fast] - out @ inverse @ into
    coupling = norm(slow) * norm(inverse) + norm(out @ inverse) * norm(inverse @ into)
    return (fast, slow) if 0 < coupling < SEPARATED else None


def _eigenvalues(Z: np.ndarray) -> np.ndarray:
    """A row of eigenvalues, and one of their errors."""
    Z = scipy.linalg.matrix_balance(Z, permute=False)[0]
    values, left, right = scipy.linalg.eig(Z, left=True)
    sizes, residuals = np.abs(Z) @ np.abs(right), np.abs(Z @ right - right * values)
    # First-order perturbation theory, entry by entry, so that stiff rows do not hide slow poles.
    moved = (np.abs(left) * (UNCERTAINTY * sizes + residuals)).sum(axis=0)
    with np.errstate(all="ignore"):
        errors = moved / np.abs((left.conj() * right).sum(axis=0))
    # That theory fails for a multiple pole, which moves by a root of the perturbation.
    multiple = (np.abs(right) * (UNCERTAINTY ** (1 / 3) * sizes + residuals)).sum(axis=0)
    return np.array([values, np.fmin(errors, multiple)])


def dominant_poles(system: LinearSystem, slowest: float, count: int = 0) -> Poles:
    """Davidson's method for the `count` least stable poles; with none, only for their side.

    `slowest` is the lowest rate that matters. Like any Krylov search, it can miss a lightly damped
    mode far from the others.
    """
    require_memory(16 * MOST_VECTORS * system.size, "the search for poles", "use a coarser mesh")
    space, slowest = _Subspace(system), IRRATIONAL * slowest
    start = np.random.default_rng(0).standard_normal(system.size)
    for shift in FIRST_SHIFTS:
        space.add(system.resolvent(shift * slowest, start))
    while True:
        values, coordinates = space.ritz_pairs()
        rates, errors = growth_rates(values, system.period), []
        placed = np.where(rates < 0, -STABLE_SHARE * rates, UNSTABLE_SHARE * rates)
        converged = CONVERGED * np.maximum(np.abs(values), slowest)
        needed = converged if count else np.maximum(converged, placed)
        for k, value in enumerate(values):
            error, directions = space.correction(value, coordinates[:, k], slowest)
            errors.append(error)
            if error > needed[k]:
                break
            # A small basis goes on to the next pole, which may yet overtake this one.
            if k + 1 >= count and (space.count >= FEWEST_VECTORS or (rates[0] > 0 and not count)):
                directions = []
                break
        before = space.count
        for direction in directions:
            space.add(direction)
        if space.count == before:
            break
    if errors[0] > max(converged[0], placed[0]):
        return Poles(values[:0], False, False)
    found = max(int((errors <= needed[: len(errors)]).sum()), 1)
    pairs = [each for v in values[:found] for each in ((v, v.conjugate()) if v.imag else (v,))]
    margin, error = 10 * converged[0], errors[0] * (errors[0] > converged[0])
    return Poles(np.array(pairs), bool(rates[0] < -margin), bool(rates[0] > margin), error)


class _Subspace:
    """An orthonormal basis V, stored by rows, with ZV and the projected matrix VᵀZV."""

    def __init__(self, system: LinearSystem) -> None:
        self._system, self.count = system, 0
        self._basis, self._images = np.empty((2, MOST_VECTORS, system.size))
        self._projected = np.empty((MOST_VECTORS, MOST_VECTORS))

    def add(self, vector: np.ndarray) -> None:
        """Add the part of the vector that is new, if there is any, and if there is room."""
        k, length = self.count, norm(vector)
        for _ in range(2):
            vector = vector - (self._basis[:k] @ vector) @ self._basis[:k]
        if k == MOST_VECTORS or not norm(vector) > 1e-10 * length:
            return
        self._basis[k] = vector / norm(vector)
        self._images[k] = self._system.rate(self._basis[k])
        self._projected[: k + 1, k] = self._basis[: k + 1] @ self._images[k]
        self._projected[k, :k] = self._images[:k] @ self._basis[k]
        self.count += 1

    def ritz_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The projected eigenvalues, the least stable first and one of each complex pair."""
        values, vectors = scipy.linalg.eig(self._projected[: self.count, : self.count])
        order = np.argsort(-growth_rates(values, self._system.period))
        order = order[values[order].imag >= 0]
        return values[order], vectors[:, order]

    def correction(
        self, value: complex, coordinates: np.ndarray, slowest: float
    ) -> tuple[float, list[np.ndarray]]:
        """The size of a Ritz pair's residual, and the directions that would reduce it."""
        # Part by part, since a complex product would copy the whole basis.
        vector, image = (
            coordinates.real @ rows + 1j * (coordinates.imag @ rows)
            for rows in (self._basis[: self.count], self._images[: self.count])
        )
        residual = image - value * vector
        # One factorisation serves each decade.
        shift = slowest * 10.0 ** round(np.log10(max(abs(value) / slowest, 1.0)))
        parts = [residual.real, residual.imag] if value.imag else [residual.real]
        directions = [self._system.resolvent(shift, part) for part in parts]
        if self._system.period is None:  # Stiff modes swamp the residual itself.
            return shift * norm(np.ravel(directions)), directions
        return norm(np.ravel(parts)), directions + parts
