"""The continuous-time algebraic Riccati equation."""

from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from solvers.equation.coefficients import Coefficients
from solvers.matrices.convert import as_matrix, to_dense
from solvers.matrices.operator import Matrix, MatrixLike, probes
from solvers.matrices.pattern import Pattern
from solvers.support.arguments import as_array, check_count
from solvers.support.errors import InputError

# How often X is taken to be applied, unless the caller says.
DEFAULT_PRODUCTS = 5


class Equation:
    """AᵀXE + EᵀXA − (EᵀXB + S) R⁻¹ (BᵀXE + Sᵀ) + Q = 0.

    Without E and S, that is the standard form AᵀX + XA − XFX + Q = 0, with F = B R⁻¹ Bᵀ. Matrices
    are arrays, sparse matrices, HSS matrices or operators, and a scalar stands for that multiple
    of the identity. They are not copied, so leave them unchanged while the equation is in use.

    Parameters
    ----------
    A : matrix, shape (n, n)
        The state matrix.
    F, Q : matrix, shape (n, n), optional
        Symmetric. B and R may stand for F, and C for Q = CᵀC; F and Q are then formed on demand.
    B : matrix, shape (n, m), optional
        The input matrix. A vector is one input.
    R : matrix, shape (m, m), optional
        The weight of the input, by default the identity.
    C : matrix, shape (p, n), optional
        The outputs. A vector is one output.
    E : matrix, shape (n, n), optional
        A mass matrix, which may be singular as in `solve_care`.
    S : matrix, shape (n, m), optional
        The cross term of the cost.
    spectrum : tuple of two floats, optional
        An interval (low, high) that holds the eigenvalues of a self-adjoint E⁻¹A, if one is known.
    positions : int, optional
        Declares a mechanical plant with so many positions, followed by as many velocities:
        E = diag(I, M), the upper rows of A are [0, I], and those of B are zero.

    Attributes
    ----------
    size : int
        The number of states, n.
    products : float
        About how many times X will be applied: once along a nonlinear loop, many times for a
        constant plant. It guides the choice of a backend.

    Raises
    ------
    InputError
        If a matrix is missing, has the wrong shape or is not finite, or a weight is not
        symmetric.

    Examples
    --------
    Two equations that differ only in A, so that the other matrices are checked once:

    >>> import sdre
    >>> equation, solver = sdre.Equation([[1.0]], B=1.0, Q=3.0), sdre.DenseSolver()
    >>> first = solver.solve(equation)
    >>> second = solver.solve(equation.with_A([[-1.0]]), guess=first)
    >>> first.X.round(6), second.X.round(6)
    (array([[3.]]), array([[1.]]))
    """

    B, R, C, E, S, F, Q = (property(attrgetter(f"coefficients.{name}")) for name in "BRCESFQ")

    def __init__(
        self,
        A: MatrixLike,
        F: MatrixLike | None = None,
        Q: MatrixLike | None = None,
        *,
        B: MatrixLike | None = None,
        R: MatrixLike | None = None,
        C: MatrixLike | None = None,
        E: MatrixLike | None = None,
        S: MatrixLike | None = None,
        spectrum: tuple[float, float] | None = None,
        positions: int | None = None,
    ) -> None:
        self.A = as_matrix(A, "A")
        self.size: int = self.A.shape[0]
        if positions is not None:
            check_count("positions", positions)
        self.coefficients = Coefficients(
            self.size, B=B, R=R, Q=Q, C=C, E=E, S=S, F=F, positions=positions
        )
        self.spectrum = _as_interval(spectrum)
        self.products: float = DEFAULT_PRODUCTS
        if self.positions != positions:
            raise InputError(
                f"positions={positions} declares {2 * (positions or 0)} states with "
                "E = diag(I, M), A = [[0, I], [−K, −D]] and no input in the upper rows, but the "
                "matrices have another form; leave positions out"
            )

    @classmethod
    def of(
        cls,
        A: Matrix,
        coefficients: Coefficients,
        products: float = DEFAULT_PRODUCTS,
        spectrum: tuple[float, float] | None = None,
    ) -> "Equation":
        """From an A that has been validated already."""
        equation = object.__new__(cls)
        equation.A, equation.size, equation.coefficients = A, coefficients.size, coefficients
        equation.spectrum, equation.products = spectrum, products
        return equation

    def with_A(self, A: MatrixLike, spectrum: tuple[float, float] | None = None) -> "Equation":
        """The same equation with another A. The other matrices are not checked again.

        Parameters
        ----------
        A : matrix, shape (n, n)
            The new state matrix.
        spectrum : tuple of float, optional
            As for the constructor, for the new A.

        Returns
        -------
        Equation
            A new equation, which shares the other matrices.

        Raises
        ------
        InputError
            If A has another shape, or is not finite.
        """
        A = as_matrix(A, "A", self.size)
        return self.of(A, self.coefficients, self.products, _as_interval(spectrum))

    @property
    def is_standard(self) -> bool:
        """Whether it has neither E nor S."""
        return self.coefficients.E is None and self.coefficients.S is None

    @cached_property
    def positions(self) -> int | None:
        """The number of positions of a declared second-order form, and else None.

        It is None too where a transform or another A has not kept that form.
        """
        count = self.coefficients.positions
        if count is None or 2 * count != self.size:
            return None
        # The entries that are tested are zeros and ones, so the products are exact.
        upper = probes(self.size, 1).copy()
        upper[count:] = 0.0
        inputs = self.F if self.B is None else self.B
        masses = () if self.E is None else (self.E, self.E.T)
        holds = (
            np.array_equal(self.A.T @ upper, np.roll(upper, count, axis=0))
            and not (inputs.T @ upper).any()
            and all(np.array_equal(E @ upper, upper) for E in masses)
        )
        return count if holds else None

    @property
    def has_constraints(self) -> bool:
        """Whether E is singular."""
        return self.coefficients.mass is not None and self.coefficients.mass.is_singular

    @cached_property
    def structure(self) -> Pattern:
        """The sparsity pattern of A."""
        return Pattern(self.A)

    def toarrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, F and Q of an equation without E and S, as dense arrays.

        Returns
        -------
        A, F, Q : ndarray, shape (n, n)
            The coefficients of AᵀX + XA − XFX + Q = 0.

        Raises
        ------
        InputError
            If the equation has E or S.
        """
        if not self.is_standard:
            raise InputError("A, F and Q alone do not make this equation, which has E or S too")
        return to_dense(self.A), *self.coefficients.dense_F_and_Q

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "weights" in state:  # As the second release stored it.
            state["coefficients"] = state.pop("weights")
        elif "coefficients" not in state:  # As the first did.
            state = vars(Equation(state["A"], state["F"], state["Q"], spectrum=state["spectrum"]))
        vars(self).update(state)


def _as_interval(spectrum: object) -> tuple[float, float] | None:
    if spectrum is None:
        return None
    ends = as_array(spectrum, "spectrum")
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise InputError(f"spectrum must be a pair (low, high), not {spectrum!r}")
    return float(ends[0]), float(ends[1])
