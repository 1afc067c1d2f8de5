"""Bring the first-order forms of a mechanical plant to the one in which q′ = v.

M q″ + D q′ + K q = Bu is often written with T q′ = T v, where T is M or K, since that makes E
and A symmetric. Dividing those rows by T changes neither the plant nor the gain. It shows which
velocity belongs to which position, and leaves fewer entries to factorise.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from solvers.equation.equation import Equation
from solvers.equation.state import SecondOrderForm
from solvers.matrices.convert import to_sparse
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.operator import EPS, Matrix, Operator, probes
from solvers.matrices.scaling import fields_of
from solvers.transforms.chain import TransformStep


def find_second_order(
    equation: Equation, earlier: SecondOrderForm | None
) -> SecondOrderForm | None:
    """The rows T q′ = T v with a T that is not diagonal, in any numbering and units; or None."""
    source, mass = equation.coefficients, equation.coefficients.mass
    if mass is None or mass.diagonal is not None or equation.positions is not None:
        return None
    A, E = to_sparse(equation.A), to_sparse(mass.E)
    if A is None or E is None:
        return None
    if earlier and earlier.source is source and not (A[earlier.positions] != earlier.rows).nnz:
        return earlier
    positions = _kinematic_rows(equation, A, E)
    if not positions.size:
        return None
    T, rows = E[positions][:, positions], A[positions]
    if (rates := _quotient(T, rows)) is None:
        return None
    is_position = np.isin(np.arange(equation.size), positions)
    E = sp.diags_array(1.0 * ~is_position) @ E + sp.diags_array(1.0 * is_position)
    return SecondOrderForm(source, source.replace(E=sp.csr_array(E)), positions, rows, rates)


def second_order_step(equation: Equation, form: SecondOrderForm | None) -> TransformStep | None:
    """The step that divides the rows of the positions by T."""
    if form is None:
        return None
    selection = sp.eye_array(equation.size, format="csr")[form.positions]
    others = sp.eye_array(equation.size) - selection.T @ selection
    A = sp.csr_array(others @ to_sparse(equation.A) + selection.T @ form.rates)
    return TransformStep(
        Equation.of(A, form.divided, equation.products),
        lambda X: _Congruence(X, form, divides=False),
        lambda X: _Congruence(X, form, divides=True),
        "the equations of the positions divided by their mass matrix",
        lambda solution: solution.gain,
    )


class _Congruence(Operator):
    """LᵀXL, where L is T or T⁻¹ on the positions and I on the other states."""

    is_symmetric = True

    def __init__(self, X: Matrix, form: SecondOrderForm, divides: bool) -> None:
        super().__init__(X.shape[0])
        self._X, self._form, self._divides = X, form, divides

    def loosened(self, tol: float) -> "_Congruence":
        """With cheaper products, if X offers them."""
        X = self._X.loosened(tol) if hasattr(self._X, "loosened") else self._X
        return _Congruence(X, self._form, self._divides)

    def _apply(self, block: np.ndarray) -> np.ndarray:
        mass, positions = self._form.source.mass, self._form.positions
        assert mass is not None
        # T is a diagonal block of E, so the products and solves of E serve for it.
        M = mass.inverse if self._divides else mass.E

        def on_positions(M: Matrix, block: np.ndarray) -> np.ndarray:
            image = np.array(block)
            image[positions] = (M @ block)[positions]
            return image

        return on_positions(M.T, self._X @ on_positions(M, block))


def _kinematic_rows(equation: Equation, A: sp.csr_array, E: sp.csr_array) -> np.ndarray:
    """The diagonal blocks of E that have no input, and in A as many entries, all outside them."""
    blocks = fields_of(abs(E))
    rows, columns = A.nonzero()
    inputs = equation.F if equation.B is None else equation.B
    is_other = (inputs @ probes(inputs.shape[1], 1)).any(axis=1)
    is_other |= (A != 0).sum(axis=1) != (E != 0).sum(axis=1)
    is_other[rows[blocks[rows] == blocks[columns]]] = True
    is_kinematic = (np.bincount(blocks, is_other) == 0) & (np.bincount(blocks) > 1)
    return np.flatnonzero(is_kinematic[blocks])


def _quotient(T: sp.csr_array, rows: sp.csr_array) -> sp.csr_array | None:
    """T⁻¹ times the rows, if that has one entry a row."""
    count, sizes = T.shape[0], abs(T).sum(axis=0)
    for velocities in _pairings(T, rows):
        block = rows[:, velocities]
        ratios = block.multiply(T.sign()).sum(axis=0) / sizes
        if (abs(block - T * ratios) - 16 * EPS * abs(block)).max() <= 0:
            return sp.csr_array((ratios, (np.arange(count), velocities)), rows.shape)
    return None


def _pairings(T: sp.csr_array, rows: sp.csr_array) -> Iterator[np.ndarray]:
    """Guesses at each position's velocity: the same order, or what two solves with T show."""
    velocities = np.unique(rows.nonzero()[1])
    if len(velocities) != T.shape[0]:
        return
    yield velocities
    ranks = np.arange(len(velocities))
    images = factorise(T).solve(rows[:, velocities] @ np.c_[np.ones(len(ranks)), ranks])
    with np.errstate(all="ignore"):
        order = np.rint(images[:, 1] / images[:, 0])
    if np.array_equal(np.sort(order), ranks):
        yield velocities[order.astype(int)]
