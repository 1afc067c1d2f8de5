"""Check a suspected mode on the whole plant, by sparse solves."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from solvers.checks.diagnosis import NEAR_AXIS, not_detectable, not_stabilisable
from solvers.equation.equation import Equation
from solvers.matrices.convert import to_dense, to_sparse
from solvers.matrices.factorisations.balanced import BalancedPencil
from solvers.matrices.factorisations.factor import Action
from solvers.matrices.operator import EPS, Apply, Matrix, norm, probes
from solvers.support.errors import RiccatiError, SingularError
from solvers.transforms.standard_form import without_S

RAYLEIGH_STEPS = 8
# A pole is off the imaginary axis if it is this many times its rounding error away.
OFF_AXIS = 64
# A mode is uncontrollable if vᵀB cancels to this fraction of its terms.
UNCONTROLLABLE = 1e-9
# So many neighbouring poles are looked at. More would find a larger eigenspace, at a solve each.
NEIGHBOURS = 6
# A pole is placed on the axis only if its rounding error is below this share of their distance.
RESOLVED = 0.01

# The thin G and K of a closed loop A − GKᵀ.
Feedback = tuple[np.ndarray, np.ndarray]


class Mode(NamedTuple):
    """A pole, its left eigenvector v as a column, and how far rounding may have moved the pole."""

    pole: complex
    v: np.ndarray
    margin: float
    is_controllable: bool

    @property
    def rounded(self) -> complex:
        parts = (self.pole.real, self.pole.imag)
        return complex(*(part if abs(part) > self.margin else 0.0 for part in parts))

    def refusal(self) -> RiccatiError:
        """The error for an uncontrollable mode. It claims no more than rounding lets us know."""
        place = "" if self.pole.real > self.margin else f", which lies on {NEAR_AXIS[:-1]}"
        return not_stabilisable(self.rounded, place or ", or too weakly to tell")


def require_solvable(
    equation: Equation, unstable: Sequence[complex], on_axis: Sequence[complex]
) -> None:
    """Raise if the plant has a mode, near one of these guesses, that rules out a solution.

    The `unstable` ones are tested for controllability, and those `on_axis` for observability.
    """
    A, E = _entries(equation.A), None if equation.E is None else _entries(equation.E)
    start = probes(equation.size, 1)
    if len(unstable):
        plant = BalancedPencil(A, E)
        B = _columns(equation.F if equation.B is None else equation.B)
        for pole in unstable:
            with suppress(SingularError):
                mode = hautus_test(plant, B, pole, start / plant.scale)
                if mode is not None and not mode.is_controllable:
                    raise mode.refusal()
    if len(on_axis):
        folded, feedback = without_S(equation), None
        if isinstance(folded.A, np.ndarray) or to_sparse(folded.A) is not None:
            A = _entries(folded.A)
        elif 4 * equation.B.shape[1] <= equation.size:
            feedback = equation.coefficients.divide(to_dense(equation.S).T).T, to_dense(equation.B)
        else:
            return
        plant = BalancedPencil(A.T, None if E is None else E.T)
        outputs = _columns(folded.Q if folded.C is None else folded.C.T)
        for pole in on_axis:
            with suppress(SingularError):
                mode = hautus_test(plant, outputs, pole, start / plant.scale, feedback)
                if mode is not None and not mode.is_controllable and not mode.rounded.real:
                    raise not_detectable(mode.rounded, NEAR_AXIS)


def hautus_test(
    plant: BalancedPencil,
    B: Matrix,
    pole: complex,
    start: np.ndarray,
    feedback: Feedback | None = None,
) -> Mode | None:
    """The mode of (A − GKᵀ, E) near `pole`, and whether an input acts on it (the Hautus test).

    Rayleigh quotient iteration starts from the column `start`. A repeated pole is uncontrollable
    if any of its eigenvectors is. The result is None if the mode is stable, if none is found, or
    if rounding hides where it lies. B is an array or sparse. For observability, pass the pencil of
    Aᵀ and Eᵀ, and Cᵀ or Q for B.
    """
    d, fastest, u = plant.scale, plant.fastest, start
    if pole.real < -1e-3 * abs(pole) - 1e-12 * fastest:
        return None
    G, K = feedback or (np.zeros((len(d), 0)),) * 2

    def closed_loop(v: np.ndarray) -> np.ndarray:
        return plant.A.T @ v - K @ (G.T @ v)

    for _ in range(RAYLEIGH_STEPS):
        pole = pole if abs(pole.imag) > 1e-7 * abs(pole) else pole.real
        shift, solve = _beside(plant, pole, 1e-6 * abs(pole) + 1e-13 * fastest, G, K)
        for _ in range(3):
            v = solve(u if pole.imag else u.real, False)
            v = v / v.flat[np.abs(v).argmax()]
            u = plant.Et(v)
        image = closed_loop(v)
        terms = abs(plant.A.T) @ np.abs(v) + np.abs(K) @ np.abs(G.T @ v)
        size = np.linalg.norm(d * u)
        pole = complex(np.vdot(d * u, d * image) / size**2)
        rounding = EPS * (norm(d * terms) / size + 1e-4 * fastest)
        residual = np.linalg.norm(d * (image - pole * u)) / size
        if residual <= OFF_AXIS * rounding:
            break
    else:
        return None
    # The right eigenvector gives the pole's condition number.
    right = (d**2 * u).conj()
    for _ in range(3):
        right = solve(right if plant.E is None else plant.E @ right, True)
        right /= np.linalg.norm(right / d)
    error = min(size / abs(np.sum(u * right)) * (rounding + residual), EPS**0.5 * fastest)
    margin = float(max(OFF_AXIS * error, 1e-10 * abs(pole)))
    if pole.real < -margin:
        return None
    if margin > abs(shift - pole):
        shift, solve = _beside(plant, pole if np.iscomplexobj(v) else pole.real, margin, G, K)
    space, gap = _cluster(plant, lambda block: solve(block, False), 2 * abs(shift - pole))
    if pole.real <= margin and margin > max(RESOLVED * gap, EPS * fastest, 1e-9 * abs(pole)):
        return None
    is_controllable = _controllability(plant, B)
    if is_controllable(v) and space.shape[1] > 1:
        other = space @ np.linalg.svd(np.linalg.qr(B.T @ space, mode="r"))[2][-1:].conj().T
        u, image = d * plant.Et(other), d * closed_loop(other)
        residual = np.linalg.norm(image - np.vdot(u, image) / np.vdot(u, u) * u)
        if residual <= OFF_AXIS * rounding * np.linalg.norm(u) and not is_controllable(other):
            v = other
    return Mode(pole if np.iscomplexobj(v) else pole.real, v, margin, is_controllable(v))


def _beside(
    plant: BalancedPencil, pole: complex, offset: float, G: np.ndarray, K: np.ndarray
) -> tuple[complex, Action]:
    """A shift just off the pole, and its solver. A defective pole needs a larger offset."""
    try:
        return pole + offset, plant.solver(pole + offset, G, K)
    except SingularError:
        return pole + 1e4 * offset, plant.solver(pole + 1e4 * offset, G, K)


def _cluster(plant: BalancedPencil, solve: Apply, radius: float) -> tuple[np.ndarray, float]:
    """The left invariant subspace of the poles this near the shift, by subspace iteration.

    Also gives the distance to the next pole, or zero if all those looked at are that near.
    """
    d, images = plant.scale, probes(len(plant.scale), NEIGHBOURS)
    for _ in range(RAYLEIGH_STEPS):
        U = np.linalg.qr(images)[0]
        V = solve(U / d)
        images = d * plant.Et(V)
    sizes = np.abs(np.linalg.eigvals(U.conj().T @ images))
    is_near = sizes * radius > 1
    _, values, vectors = np.linalg.svd(images, full_matrices=False)
    count = np.count_nonzero(is_near)
    gap = 0.0 if is_near.all() else 1 / max(sizes[~is_near].max(), EPS * sizes.max())
    return V @ vectors[:count].conj().T / values[:count], gap


def _controllability(plant: BalancedPencil, B: Matrix) -> Callable[[np.ndarray], bool]:
    """The test of whether vᵀB stands above its rounding error."""
    d = plant.scale
    sizes = np.sqrt((B * B).T @ (~plant.is_penalised[:, None] / d**2))

    def test(v: np.ndarray) -> bool:
        terms = sizes * np.linalg.norm(d * v) + abs(B).T @ np.abs(v)
        return bool((np.abs(B.T @ v) > UNCONTROLLABLE * terms).any())

    return test


def _entries(M: Matrix) -> Matrix:
    sparse = to_sparse(M)
    return to_dense(M) if sparse is None else sparse


def _columns(M: Matrix) -> Matrix:
    """The entries of a matrix, or of an operator some random combinations of its columns."""
    entries = M if isinstance(M, np.ndarray) else to_sparse(M)
    return M @ probes(M.shape[1]) if entries is None else entries
