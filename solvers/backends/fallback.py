"""A solution whose X is computed on demand, and turns to another backend if a product fails."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from solvers.equation.solution import Solution
from solvers.matrices.operator import Map, Matrix, Operator, SymmetricOperator
from solvers.support.errors import RiccatiError
from solvers.transforms.constraints import ConstrainedX

# From a backend's name and its failure to the next backend's solution. It raises if none is left.
Successor = Callable[[str, RiccatiError], Solution]


class FallbackX(Operator):
    """The X of `solution`, which is that of the first backend that has not failed."""

    is_symmetric = True

    def __init__(self, solution: Solution, successor: Successor) -> None:
        super().__init__(solution.X.shape[0])
        self.solution, self._successor = solution, successor

    def loosened(self, tol: float) -> Matrix:
        """The same X with cheaper products, where the backend has such."""
        first = self.solution
        if not hasattr(first.X, "loosened"):
            return self
        rough = first.X.loosened(tol)
        return SymmetricOperator(
            self.shape[0],
            lambda block: self._attempt(lambda now: (rough if now is first else now.X) @ block),
        )

    def gain(self) -> Matrix:
        """K. If it is an operator, its products fall back too."""
        K = self._attempt(lambda now: now.K)
        if isinstance(K, np.ndarray):
            return K
        return Map(
            K.shape,
            lambda block: self._attempt(lambda now: now.K @ block),
            lambda block: self._attempt(lambda now: now.K.T @ block),
        )

    def _apply(self, block: np.ndarray) -> np.ndarray:
        return self._attempt(lambda now: now.X @ block)

    def _attempt(self, use: Callable[[Solution], Matrix]) -> Matrix:
        while True:
            solution = self.solution
            try:
                return use(solution)
            except RiccatiError as error:
                failure = error
            self.solution = self._successor(solution.solver, failure)


class FallbackSolution(Solution):
    """Its `solver`, `residual` and `stats` are those of the backend that now gives X."""

    @classmethod
    def of(cls, first: Solution, successor: Successor) -> Solution:
        X = FallbackX(first, successor)
        return cls(X, first.residual, first.solver, first.stats, first.state, partial(X.gain))

    # Copies of a solution share its X, so X is the one place where a change is recorded.
    if not TYPE_CHECKING:
        solver = property(lambda self: vars(_reporting(self))["solver"])
        residual = property(lambda self: vars(_reporting(self))["residual"])
        stats = property(lambda self: vars(_reporting(self))["stats"])


def latest(solution: Solution) -> Solution:
    """The backend's own solution, which holds the state for a warm start."""
    return solution.X.solution if isinstance(solution.X, FallbackX) else solution


def _reporting(solution: Solution) -> Solution:
    """The backend's own solution, which for a singular E is that of the ordinary plant."""
    X = solution.X.ordinary if isinstance(solution.X, ConstrainedX) else solution.X
    return X.solution if isinstance(X, FallbackX) else solution
