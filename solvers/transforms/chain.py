"""The steps from the user's equation to the one that a backend solves, and the way back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from solvers.equation.equation import Equation
from solvers.equation.solution import LazyGain, Solution, SolverState
from solvers.equation.state import Elimination, Scaling, SecondOrderForm
from solvers.matrices.operator import Matrix
from solvers.support.errors import StructureError


class TransformStep(NamedTuple):
    """The new equation, the maps of an X into it and out of it, and what was done, in words."""

    equation: Equation
    inward: Callable[[Matrix], Matrix]
    outward: Callable[[Matrix], Matrix]
    description: str
    # K from the new equation's solution, where that is more accurate than K from the original X.
    gain: Callable[[Solution], LazyGain | None] = lambda _: None


class Transform:
    """A chain of steps, which may be empty.

    Attributes
    ----------
    equation
        The equation that the steps lead to.
    elimination, scaling, second_order
        What was found in choosing the steps, and is worth keeping for the next solve.
    """

    elimination: Elimination | None = None
    scaling: Scaling | None = None
    second_order: SecondOrderForm | None = None

    def __init__(self, equation: Equation) -> None:
        self._given = self.equation = equation
        self._steps: list[TransformStep] = []

    def add(self, step: TransformStep | None) -> None:
        if step is not None:
            self._steps.append(step)
            self.equation = step.equation

    def forward(self, guess: Solution | None) -> Solution | None:
        """A guess for the transformed equation, from one for the given equation."""
        if guess is None or not self._steps:
            return guess
        if guess.state.transformed and guess.state.transformed[0] == self._description:
            return guess.state.transformed[1]
        X = guess.X
        for step in self._steps:
            X = step.inward(X)
        return Solution(X, np.inf, "", {})

    def back(self, solution: Solution) -> Solution:
        """The solution of the given equation, from that of the transformed one."""
        if not self._steps:
            has_news = self.elimination or self.scaling
            return solution.with_state(self.record(solution.state)) if has_news else solution
        X = solution.X
        for step in reversed(self._steps):
            X = step.outward(X)
        gain = self._steps[0].gain(solution) if len(self._steps) == 1 else None
        gain = partial(self._given.coefficients.gain, X) if gain is None else gain
        state = self.record(SolverState(transformed=(self._description, solution)))
        return replace(solution, X=X, state=state, gain=gain)

    def record(self, state: SolverState) -> SolverState:
        """The state, with what was found in choosing the steps."""
        state = state._replace(second_order=self.second_order) if self.second_order else state
        return state._replace(elimination=self.elimination, scaling=self.scaling or state.scaling)

    def explain(self, error: StructureError) -> StructureError:
        """A backend's refusal, which says that it concerns the transformed equation."""
        return StructureError(f"with {self._description}, {error}") if self._steps else error

    @property
    def _description(self) -> str:
        return " and ".join(step.description for step in self._steps)
