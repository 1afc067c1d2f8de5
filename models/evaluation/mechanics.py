"""The equation M q″ + D q′ + K q = f(y) + B u, written as E y′ = A y + … for y = [q, q′]."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from models.evaluation.members import FunctionMember, MemberLike, ModelBase, is_function
from solvers.equation.actuation import SMALL
from solvers.matrices.convert import as_matrix, diagonal_of, to_dense, to_entries
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import Matrix
from solvers.matrices.scaling import placed
from solvers.matrices.spectrum import has_entries
from solvers.support.arguments import as_vector, require_double
from solvers.support.errors import InputError, PlantError, SingularError
from solvers.support.memory import require_memory

MEMBERS = ("M", "D", "K", "B", "f")


class Mechanics(ModelBase):
    """The user's M, D, K, B and f, each a constant or a function, and the first-order form.

    A constant M goes into E = diag(I, M). One that varies is solved with, and E is the identity.

    Attributes
    ----------
    count
        The number of positions, or None if only the state tells it.
    """

    def __init__(self, owner: str, given: dict[str, MemberLike | None], count: int | None) -> None:
        self.given, self.count, self._owner = given, count, owner
        vars(self).update(given)  # A `FunctionMember` reads its function by name.
        self._functions = {n: FunctionMember(self, n) for n in MEMBERS if is_function(given[n])}
        for name, function in self._functions.items():
            function.label = f"{owner}.{name}"
        self._constants: dict[tuple[str, int], Matrix] = {}
        for name in MEMBERS:
            if name not in self._functions:
                self.value(name, np.zeros(2 * (count or 1)), 0.0)
        is_unit_mass = np.isscalar(given["M"]) and given["M"] == 1
        self._divides = "M" in self._functions or (count is None and not is_unit_mass)
        self.has_E = not (self._divides or is_unit_mass)

    def varies(self, names: str) -> bool:
        """Whether the first-order form of any of these members depends on the state."""
        return any(name in self._functions for name in names + "M")

    def first_order(self, method: Callable[..., Matrix], names: str) -> MemberLike:
        """The member that `method` makes of these: a constant, or a function of y and perhaps t."""
        if self.count and not self.varies(names) and "f" not in names:
            return method(np.zeros(2 * self.count), 0.0)
        functions = (self._functions.get(name) for name in names + "M")
        is_timed = any(function and function.takes_time for function in functions)
        return method if is_timed else partial(method, t=0.0)

    def value(self, name: str, y: np.ndarray, t: float) -> Matrix:
        """One of the user's members at y, checked. An absent one is zero."""
        count = len(y) // 2
        if len(y) % 2:
            raise PlantError(
                f"the state of a {self._owner} holds the positions and then as many velocities, so "
                f"its length must be even, not {len(y)}"
            )
        if name in self._functions:
            return self._functions[name](y, t, partial(_checked, name, count))
        if (name, count) not in self._constants:
            given = self.given[name]
            given = 0.0 if given is None else given
            # A constant load may be one number for all positions.
            given = as_vector(given, name, count, fill=True) if name == "f" else given
            self._constants[name, count] = _checked(name, count, given).copy()
        return self._constants[name, count]

    def mass_matrix(self) -> Matrix:
        """E = diag(I, M), for a constant M."""
        count = self.count or 0
        M = self.value("M", np.zeros(2 * count), 0.0)
        E = sp.block_diag([sp.eye_array(count), sp.csr_array(M)], format="csr")
        return E.toarray() if isinstance(M, np.ndarray) and 2 * count <= SMALL else E

    def state_matrix(self, y: np.ndarray, t: float) -> Matrix:
        """[[0, I], [−K, −D]]."""
        count, K, D = len(y) // 2, self.value("K", y, t), self.value("D", y, t)
        if isinstance(K, np.ndarray) and isinstance(D, np.ndarray):
            lower = np.hstack([K, D])
        else:
            lower = sp.hstack([sp.csr_array(K), sp.csr_array(D)], format="csr")
        lower = self._divided(-lower, y, t)
        if isinstance(lower, np.ndarray):
            return np.vstack([np.eye(count, 2 * count, count), lower])
        return sp.vstack([sp.eye_array(count, 2 * count, k=count), lower], format="csr")

    def input_matrix(self, y: np.ndarray, t: float) -> Matrix:
        """[0; B]."""
        B = self._divided(self.value("B", y, t), y, t)
        if isinstance(B, np.ndarray):
            return np.vstack([np.zeros(B.shape), B])
        return placed(B, (len(y), B.shape[1]), B.shape[0])

    def drift(self, y: np.ndarray, t: float) -> np.ndarray:
        """[q′; f − Dq′ − Kq]."""
        return np.concatenate([y[len(y) // 2 :], self._lower_rows("DK", y, y, t)])

    def remainder(self, start: np.ndarray, y: np.ndarray, t: float) -> np.ndarray:
        """A₀(y) start + [0; f(y)], for the `state_matrix` A₀, without its constant terms."""
        names = "".join(name for name in "DK" if self.varies(name))
        return np.concatenate([np.zeros(len(y) // 2), self._lower_rows(names, start, y, t)])

    def _lower_rows(self, names: str, state: np.ndarray, y: np.ndarray, t: float) -> np.ndarray:
        """f − Dq′ − Kq with the matrices `names` only. They are taken at y, and q from `state`."""
        forces = self.value("f", y, t)
        for name in names:
            part = state[: len(y) // 2] if name == "K" else state[len(y) // 2 :]
            if self.given[name] is not None and part.any():
                forces = forces - self.value(name, y, t) @ part
        return self._divided(forces, y, t)

    def _divided(self, forces: Matrix, y: np.ndarray, t: float) -> Matrix:
        """The accelerations that the forces give, unless M is in E."""
        if not self._divides:
            return forces
        M = self.value("M", y, t)
        try:
            if isinstance(M, np.ndarray):
                return np.linalg.solve(M, to_dense(forces))
            if (diagonal := diagonal_of(M)) is not None and diagonal.all():
                return sp.diags_array(1 / diagonal) @ forces
            remedy = "give a constant or a diagonal M"
            require_memory(32 * np.prod(forces.shape), "solving with M(y)", remedy)
            return factorise(M).solve(to_dense(forces))
        except (np.linalg.LinAlgError, SingularError):
            raise PlantError(
                f"{self._owner}.M is singular at this state; give every position a mass"
            ) from None


def _checked(name: str, count: int, value: object) -> Matrix:
    """A member with a row for each position: an array if the plant is small, else as stored."""
    if name == "f":
        require_double(value, "f", "its differences and the integrator's tolerance")
        return as_vector(value, "f, which holds a force for each position,", count)
    matrix = as_matrix(value, name, count, square=name != "B")
    if 2 * count <= SMALL:
        return to_dense(matrix)
    if not has_entries(matrix):
        raise InputError(f"{name} must be a scalar, an array or a sparse matrix")
    return to_entries(matrix)
