"""The true plant's derivatives by y and u, checked, since a gradient needs the whole Jacobian.

The integrator is content with its stiff part, which may be all that a model's `jacobian` gives.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from models.evaluation.derivatives.fixed_steps import (
    ROUGH_STEP,
    directional_derivative,
    one_sided_jacobian,
)
from models.evaluation.derivatives.pattern import JacobianPattern
from models.evaluation.derivatives.vector_field import VectorField
from sdre.controller.gain import THIN
from sdre.simulation.loop.linearised_plant import AGREEMENT, CENTRAL_STEP, ONE_BY_ONE
from sdre.simulation.loop.true_plant import ModelPlant, TruePlant
from solvers.matrices.convert import to_sparse
from solvers.matrices.operator import Matrix
from solvers.matrices.scaling import placed
from solvers.support.errors import PlantError

# What rounding may leave in a row of the test, as a share of that row's terms: for a Jacobian
# that claims to be exact, and for one from one-sided differences.
ROUNDING, DIFFERENCED_ROUNDING = 1e-9, 10 * ROUGH_STEP

Probe = tuple[float, np.ndarray, np.ndarray]


class Derivatives:
    """The integrator's Jacobian if it is exact at the `probes` (t, y, u), and else differences."""

    def __init__(
        self, plant: TruePlant, sizes: np.ndarray, input_sizes: np.ndarray, probes: list[Probe]
    ) -> None:
        self._plant, self._sizes, self._input_sizes = plant, sizes, input_sizes
        self._pattern: JacobianPattern | None = None
        inputs, size = len(input_sizes), plant.size
        is_few = not isinstance(plant, ModelPlant) and (inputs <= THIN or size <= ONE_BY_ONE)
        self._input_pattern = JacobianPattern(inputs, height=size) if is_few else None
        if plant.is_linear or all(self._is_exact(*probe, ROUNDING) for probe in probes):
            return
        entries = [to_sparse(self(*probe)[0]) for probe in probes]
        if size > THIN and all(each is not None for each in entries):
            mass = sp.eye_array(size) if plant.E is None else placed(plant.E, (size, size))
            links = sum((abs(each) for each in entries if each is not None), abs(mass))
            self._pattern = JacobianPattern(size, links + links.T)
            if all(self._is_exact(*probe, DIFFERENCED_ROUNDING) for probe in probes):
                return
        if size > ONE_BY_ONE:
            raise PlantError(
                f"the plant's {size} states are too many to difference one by one, and no sparse "
                "Jacobian matches it; give it as a Model with an exact jacobian"
            )
        self._pattern = JacobianPattern(size)

    def __call__(self, t: float, y: np.ndarray, u: np.ndarray) -> tuple[Matrix, Matrix]:
        plant, B = self._plant, None
        if self._pattern is None:
            J, B = plant.jacobians(t, y, u, self._sizes)
        else:
            if isinstance(plant, ModelPlant):
                field, B = plant.plant.rate(u, t), plant.plant.at(y, t).B
            else:
                field = VectorField(partial(plant.rhs, t, u=u))
            J = one_sided_jacobian(field, y, ROUGH_STEP * (abs(y) + self._sizes), self._pattern)
        if self._input_pattern is not None:
            field = VectorField(partial(plant.rhs, t, y), height=plant.size)
            steps = ROUGH_STEP * (abs(u) + self._input_sizes)
            B = one_sided_jacobian(field, u, steps, self._input_pattern)
        return J, plant.jacobians(t, y, u, self._sizes)[1] if B is None else B

    def _is_exact(self, t: float, y: np.ndarray, u: np.ndarray, rounding: float) -> bool:
        """Compare row by row on a rough direction, and on a smooth one, where no term hides."""
        (J, B), size = self(t, y, u), len(y)
        sizes = np.concatenate([self._sizes, self._input_sizes])
        noise = rounding * (abs(J) @ (abs(y) + self._sizes))
        noise += DIFFERENCED_ROUNDING * abs(B @ (abs(u) + self._input_sizes))

        def rhs(both: np.ndarray) -> np.ndarray:
            return self._plant.rhs(t, both[:size], both[size:])

        for move in (sizes * np.random.default_rng(0).uniform(-1, 1, len(sizes)), sizes):
            derivative = directional_derivative(rhs, np.concatenate([y, u]), move, CENTRAL_STEP)
            missed = J @ move[:size] + B @ move[size:] - derivative
            if not (abs(missed) <= AGREEMENT * abs(derivative) + noise).all():
                return False
        return True
