"""From an equation with a singular E to one with an invertible E and the same optimal control.

The infinite poles are moved to a finite, stable place, which keeps every matrix sparse. The modes
that this adds are uncontrollable or unobservable, so they do not change the gain on states that
obey the constraints.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from solvers.equation.actuation import SMALL
from solvers.equation.arithmetic import congruence
from solvers.equation.coefficients import Coefficients
from solvers.equation.constraints import Constraints
from solvers.equation.equation import Equation
from solvers.equation.mass import LARGEST_OPERATOR
from solvers.equation.solution import Solution
from solvers.equation.state import Regularisation
from solvers.equation.storage import stored
from solvers.matrices.convert import as_matrix, to_dense, to_entries
from solvers.matrices.operator import Matrix, Operator, product, symmetric_part
from solvers.matrices.scaling import row_sizes
from solvers.matrices.spectrum import fastest_rate
from solvers.support.errors import InputError, StructureError
from solvers.transforms.chain import Transform, TransformStep

# The infinite poles go to this share of the fastest rate. Nearer to either end of the spectrum,
# they would widen the range that the backends' shifts must cover.
POLE_SHARE = 0.1


def solve_constrained(
    solve: Callable[[Equation, Solution | None], Solution],
    equation: Equation,
    guess: Solution | None,
) -> Solution:
    """`solve`, for an equation with a singular E.

    The cost from a state y is yᵀEᵀXEy. The gain depends on Ey alone, so u = −Ky is no algebraic
    loop, even where an input moves the algebraic states at once.
    """
    found = _regularisation(equation, guess.state.regularisation if guess else None)
    transform = Transform(equation)
    transform.add(_step(equation, found))
    try:
        solution = transform.back(solve(transform.equation, transform.forward(guess)))
    except StructureError as error:
        raise transform.explain(error) from None
    return solution.with_state(solution.state._replace(regularisation=found))


def without_constraints(equation: Equation) -> Equation:
    """The equation that a backend is given for this one: itself, unless E is singular."""
    if not equation.has_constraints:
        return equation
    return _step(equation, _regularisation(equation, None)).equation


def _regularisation(equation: Equation, earlier: Regularisation | None) -> Regularisation:
    A, source = equation.A, equation.coefficients
    assert source.mass is not None
    if earlier is None or earlier.constraints.mass is not source.mass:
        constraints = Constraints(source.mass, A)
        regular, depends_on_A = _regular_coefficients(equation, constraints)
        A = constraints.rows @ constraints.regular_A(A, 0.0) @ constraints.states
        rate = POLE_SHARE * fastest_rate(partial(_hamiltonian, A, regular), 2 * regular.size)
        return Regularisation(source, constraints, regular, depends_on_A, rate)
    constraints = earlier.constraints
    if not constraints.holds_for(A):
        constraints = Constraints(source.mass, A)
    elif earlier.source is source and not earlier.depends_on_A:
        return earlier
    regular, depends_on_A = _regular_coefficients(equation, constraints)
    return Regularisation(source, constraints, regular, depends_on_A, earlier.rate)


def _step(equation: Equation, found: Regularisation) -> TransformStep:
    constraints, regular = found.constraints, found.regular
    A = stored(
        constraints.rows @ constraints.regular_A(equation.A, found.rate) @ constraints.states
    )
    A = as_matrix(to_dense(A) if isinstance(equation.A, np.ndarray) else A, "A")
    embedding = product(equation.E, constraints.states, constraints.regular.inverse)

    def outward(X: Matrix) -> Matrix:
        if isinstance(X, np.ndarray):
            return congruence(X, _forces(constraints))
        return ConstrainedX(X, constraints)

    return TransformStep(
        Equation.of(A, regular, equation.products),
        lambda X: congruence(X, embedding),
        outward,
        f"the constraints made into an ordinary plant of {regular.size} states",
        lambda solution: partial(_gain, solution, constraints),
    )


class ConstrainedX(Operator):
    """The X of the given equation, from that of the ordinary one. It can be pickled."""

    is_symmetric = True

    def __init__(self, X: Matrix, constraints: Constraints) -> None:
        super().__init__(constraints.E.shape[0])
        self.ordinary, self._constraints = X, constraints

    def _apply(self, block: np.ndarray) -> np.ndarray:
        forces = _forces(self._constraints)
        return forces.T @ (self.ordinary @ (forces @ block))


def _forces(constraints: Constraints) -> Matrix:
    """From Ey to the same for the ordinary plant. `states` scales only what `inverse` zeroes."""
    return product(constraints.regular.E, constraints.states.T, constraints.inverse)


def _gain(solution: Solution, constraints: Constraints) -> Matrix:
    K, inward = solution.K, product(constraints.states.T, constraints.projector)
    return (inward.T @ K.T).T if isinstance(K, np.ndarray) else product(K, inward)


def _regular_coefficients(
    equation: Equation, constraints: Constraints
) -> tuple[Coefficients, bool]:
    """Those of the plant in x, where y = Px + Wu; and whether they depend on the rest of A."""
    A, old, rows, P = equation.A, equation.coefficients, constraints.rows, constraints.states
    weights = [old.Q if old.C is None else old.C, *([] if old.S is None else [old.S.T])]
    if any(map(constraints.weighs_free_level, weights)):
        raise InputError(
            "the cost weighs a level that the equations leave free, such as that of the pressure "
            "in a closed vessel; weigh only differences of it, or fix it at one node"
        )
    probe = constraints.is_multiplier * np.random.default_rng(0).uniform(1, 2, old.size)
    weighs_multipliers = any((weight @ probe).any() for weight in weights)
    if weighs_multipliers:
        P = product(constraints.completion(A), P)
    C = None if old.C is None else _transposed_times(P, old.C.T).T
    Q = _congruence(old.Q, P) if C is None else None
    regular = partial(Coefficients, rows.shape[0], Q=Q, C=C, E=constraints.regular)

    if old.B is None:
        if weighs_multipliers or (constraints.null @ row_sizes(old.F)).any():
            raise InputError(
                "F alone does not say how the inputs move the algebraic states, so give B and R"
            )
        return regular(F=_congruence(old.F, rows.T)), False

    W = constraints.lift(old.B)
    B, R, S = constraints.regular_B(A, old.B, W), old.R, old.S
    if weighs_multipliers:
        W = _with_multipliers(constraints, old.B, B, W)
    if W is not None:
        QW = _times(old.Q, W) if old.C is None else _times(old.C.T, _times(old.C, W))
        S = QW if S is None else QW + to_entries(S)
        R = symmetric_part(to_entries(R) + W.T @ (2 * S - QW))
        S = S if abs(S).max() else None
    S = None if S is None else _transposed_times(P, S)
    return regular(B=rows @ B, R=R, S=S), W is not None


def _with_multipliers(
    constraints: Constraints, given: Matrix, B: Matrix, lift: Matrix | None
) -> np.ndarray:
    """W, with the multipliers that each input brings about."""
    if B.shape[1] > SMALL and B.shape[0] > LARGEST_OPERATOR:
        raise InputError(
            f"a cost on the pressure (the multipliers) of a large plant takes at most {SMALL} "
            "inputs, since each moves all of it at once; weigh the velocity alone"
        )
    if lift is not None and constraints.needs_impulse(to_dense(given)):
        raise InputError(
            "an input acts through the constraints, so the pressure (the multipliers) depends on "
            "the input's rate of change; leave it out of the cost, or make that input a state"
        )
    return constraints.multipliers(to_dense(B)) + (0.0 if lift is None else to_dense(lift))


def _congruence(M: Matrix, P: Matrix) -> Matrix:
    return congruence(to_dense(M) if M.shape[0] <= SMALL else M, P)


def _times(M: Matrix, N: Matrix) -> Matrix:
    """MN, for an N that is an array or sparse."""
    return M @ N if isinstance(N, np.ndarray) else stored(M) @ N


def _transposed_times(P: Matrix, M: Matrix) -> Matrix:
    """PᵀM, as an operator only if it would be large and full."""
    if isinstance(M, np.ndarray) or M.shape[1] <= SMALL:
        return P.T @ to_dense(M)
    return sp.csr_array(P.T @ stored(M)) if sp.issparse(P) else product(P.T, M)


def _hamiltonian(A: Matrix, coefficients: Coefficients, vector: np.ndarray) -> np.ndarray:
    mass, (y, p) = coefficients.mass, np.split(vector, 2)
    assert mass is not None
    rates = mass.solve(A @ y - coefficients.F @ p), mass.solve(A.T @ p + coefficients.Q @ y, True)
    return np.concatenate([rates[0], -rates[1]])
