"""The map from the cost to go at the end of an interval to that at its start, and its powers."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from solvers.matrices.operator import norm, symmetric_part
from solvers.support.errors import RiccatiError
from solvers.transforms.dense_balancing import solve

# A flow whose Φ is this small no longer depends on the terminal weight, nor do longer ones.
NEGLIGIBLE_TRANSITION = 1e-12
# Doubling stops where Φ is this large and growing exponentially, since it would lose digits.
MAX_TRANSITION, MAX_DOUBLING_GROWTH = 1e3, 20.0
# The longest flow is then repeated, until the cost changes by this fraction or less.
CONVERGED_CHANGE, MAX_REPEATS = 1e-14, 100_000


class Unbounded(RiccatiError):
    """The cost has no minimum, or no finite one."""


class CostToGo(NamedTuple):
    """The cost to go yᵀPy, and the matrix that takes y along its optimal path to the end."""

    P: np.ndarray
    transition: np.ndarray


class Flow(NamedTuple):
    """P ↦ H + ΦᵀP(I + GP)⁻¹Φ, with Φ = I + `change`. It is `convex` if no cost is negative."""

    change: np.ndarray
    G: np.ndarray
    H: np.ndarray
    identity: np.ndarray
    convex: bool

    def __call__(self, value: CostToGo) -> CostToGo:
        Phi = self.identity + self.change
        loop = solve(self._coupling(self.G @ value.P), Phi)
        return CostToGo(self.H + Phi.T @ value.P @ loop, value.transition @ loop)

    def doubled(self) -> "Flow":
        """The flow over twice the time."""
        change, G, H, identity, convex = self
        size, product, Phi = len(G), G @ H, identity + change
        both = solve(self._coupling(product), np.concatenate([change - product, G], axis=1))
        loop, gramian = both[:, :size], both[:, size:]
        G = symmetric_part(G + Phi @ gramian @ Phi.T)
        H = symmetric_part(H + Phi.T @ (H + H @ loop))
        return Flow(change + loop + change @ loop, G, H, identity, convex)

    def _coupling(self, product: np.ndarray) -> np.ndarray:
        # Its eigenvalues are real, and pass through zero where the cost falls to −∞.
        if not self.convex and not np.linalg.eigvals(product).real.min() > -1:
            raise Unbounded(
                "the cost has no minimum over this horizon, since some motions earn more than "
                "they cost; make [[Q, S], [Sᵀ, R]] positive semidefinite, or shorten the horizon"
            )
        return self.identity + product


class DoublingTable:
    """The cost to go after any number of repeats of a flow, from a table of its powers of two."""

    def __init__(self, flow: Flow, terminal: np.ndarray) -> None:
        # The largest Φ met. Only uncontrollable or unobservable modes make it large.
        self.growth = norm(flow.identity + flow.change)
        self._powers, self._transition_norm = [flow], self.growth
        self._is_complete = self.growth <= NEGLIGIBLE_TRANSITION
        # The counts passed on the way to the latest one. A nearby count starts from most of them.
        self._path = [(0, CostToGo(terminal, flow.identity))]

    def __call__(self, count: int) -> CostToGo:
        self._extend(count.bit_length())
        top, path = len(self._powers) - 1, self._path
        if self._transition_norm <= NEGLIGIBLE_TRANSITION:
            count = min(count, 1 << top)
        while path[-1][0] > count or (count - path[-1][0]) >= self._room(path[-1][0], count):
            path.pop()
        done, value = path[-1]
        if count >> top > done >> top:
            value = _repeat(self._powers[top], value, (count >> top) - (done >> top))
            path.append((done := count >> top << top, value))
        while done < count:
            level = (count - done).bit_length() - 1
            value = self._powers[level](value)
            path.append((done := done + (1 << level), value))
        return value

    def _room(self, done: int, count: int) -> int:
        """How far the path may go on from `done`: to its lowest bit, or freely at the top level."""
        lowest = done & -done
        return lowest if 0 < lowest < 1 << len(self._powers) - 1 else count + 1

    def _extend(self, levels: int) -> None:
        while len(self._powers) < levels and not self._is_complete:
            self._is_complete = True
            # Doubling assumes no terminal weight. The real one may keep the cost bounded.
            with suppress(Unbounded):
                flow = self._powers[-1].doubled()
                size = norm(flow.identity + flow.change)
                self.growth = max(self.growth, size)
                if not size > max(MAX_TRANSITION, MAX_DOUBLING_GROWTH * self._transition_norm):
                    self._powers.append(flow)
                    self._transition_norm = size
                    self._is_complete = not size > NEGLIGIBLE_TRANSITION


def _repeat(flow: Flow, value: CostToGo, times: int) -> CostToGo:
    for repeat in range(times):
        last, value = value.P, flow(value)
        if repeat:
            value = CostToGo(symmetric_part(value.P), value.transition)
            if not (abs(value.P - last) > CONVERGED_CHANGE * abs(value.P).diagonal().min()).any():
                break
            if norm(value.transition) <= NEGLIGIBLE_TRANSITION**2 or not norm(value.P) < np.inf:
                break
        if repeat == MAX_REPEATS:
            raise RiccatiError(
                "the horizon is too long for an unstable mode that is unobservable; give that "
                "mode a weight in Q, or shorten the horizon"
            )
    return value
