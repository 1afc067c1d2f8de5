"""Find the unobservable modes on the imaginary axis, by the Hautus test."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg

from solvers.backends.dense.direct import hamiltonian
from solvers.equation.equation import Equation
from solvers.equation.state import HiddenModes
from solvers.matrices.convert import to_dense
from solvers.matrices.factorisations.shifted import Pencil
from solvers.matrices.operator import EPS, Matrix, norm
from solvers.matrices.scaling import row_sizes
from solvers.matrices.spectrum import has_entries
from solvers.support.errors import RiccatiError
from solvers.transforms.dense_balancing import hamiltonian_scaling
from solvers.transforms.standard_form import standard_form

# Above this size, only the few modes nearest to a frequency are searched, by inverse iteration.
DENSE_SIZE, BLOCK, ITERATIONS = 400, 12, 4
# A mode is unobservable, or weakly observable, if it drives the other states at this fraction of
# the feedback's rate.
HIDDEN, WEAKLY_OBSERVABLE = 1e-7, 3e-3
# Q is quadratic in the outputs, so a small Qv counts for more than a small residual.
OUTPUT_WEIGHT = 1e5
# A row is judged beside the feedback's rate, or beside this fraction of itself if that is more.
STIFF = 1e-6


def is_worth_searching(equation: Equation) -> bool:
    """Whether to search before solving. For a large plant that is far quicker than a refusal."""
    A = equation.A
    if equation.size <= DENSE_SIZE or isinstance(A, np.ndarray) or not has_entries(A):
        return False
    Q = equation.Q
    # Positive row sums mark a diagonal or a mass matrix, which makes every mode observable.
    return not has_entries(Q) or not (Q @ np.ones(equation.size) > 1e-8 * Q.diagonal()).all()


def search(
    equation: Equation, held: bool, known: HiddenModes | None, error: RiccatiError | None = None
) -> Iterator[HiddenModes]:
    """Sets of modes that may be why the equation has no stabilising solution, likeliest first."""
    if known is not None and not known.is_faint and _still_hidden(equation, known):
        yield known
    hints = {0.0, *(known.frequencies if known else ())}
    if error is not None and error.eigenvalue is not None:
        hints.add(abs(complex(error.eigenvalue).imag))
    with suppress(np.linalg.LinAlgError):
        if equation.size > DENSE_SIZE and has_entries(equation.A):
            yield from _LargeTest(equation).modes(sorted(hints), HIDDEN)
        elif equation.size <= 5 * DENSE_SIZE:
            test = _DenseTest(equation, held)
            frequencies = test.frequencies()
            if known is None or not known.is_faint:
                yield from test.modes(frequencies, HIDDEN)
            yield from filter(test.can_be_moved, test.modes(frequencies, WEAKLY_OBSERVABLE))


def unreachable(A: np.ndarray, F: np.ndarray, Q: np.ndarray) -> HiddenModes | None:
    """The left eigenvectors of the uncontrollable modes on the imaginary axis."""
    test = _DenseTest(Equation(A.T, Q, F), held=False)
    return next(test.modes(test.frequencies(), HIDDEN), None)


def _still_hidden(equation: Equation, known: HiddenModes) -> bool:
    """Whether the same modes are still unobservable, at the same frequencies."""
    V, units = known.V, known.units[:, None]
    moved, mass = equation.A @ V, equation.coefficients.mass
    moved = moved if mass is None else mass.solve(moved)
    own = moved[known.pivots]
    rounding = 1e-10 * known.rate * norm(V / units)
    return bool(
        norm((moved - V @ own) / units) <= rounding
        and norm(units * (equation.Q @ V)) <= rounding
        and (equation.S is None or not (equation.S.T @ V).any())
        and (not own.any() or abs(np.linalg.eigvals(own).real).max() <= 1e-10 * known.rate)
    )


class _HautusTest:
    """The Hautus test, for the states y/`units`. The rows of `outputs` have about unit length."""

    A: Matrix
    E: Matrix | None = None
    outputs: list[Matrix]
    units: np.ndarray
    rows: np.ndarray
    rate: float
    mass_size = 1.0

    def space(self, frequency: float) -> np.ndarray:
        """An orthonormal basis that holds the modes at this frequency."""
        raise NotImplementedError

    def times_E(self, block: np.ndarray) -> np.ndarray:
        return block if self.E is None else self.E @ block

    def modes(self, frequencies: list[float], threshold: float) -> Iterator[HiddenModes]:
        """All the modes at these frequencies that pass the threshold, if there are any."""
        V, found = np.zeros((len(self.units), 0)), []
        for frequency in frequencies:
            space = self.space(frequency)
            # Each pass finds one more link of every Jordan chain.
            while (new := self._null(space, V, frequency, threshold)).size:
                V = scipy.linalg.orth(np.c_[V, new.real, new.imag], 1e-4)
                found.append(frequency)
        if found:
            pivots = np.sort(scipy.linalg.qr(V.T, pivoting=True, mode="r")[1][: V.shape[1]])
            V = V @ np.linalg.inv(V[pivots])
            V[abs(V) < 1e-13] = 0.0
            V *= self.units[:, None] / self.units[pivots]
            is_faint = threshold > HIDDEN
            yield HiddenModes(V, pivots, tuple(found), self.units, self.rate, is_faint)

    def _null(
        self, space: np.ndarray, V: np.ndarray, frequency: float, threshold: float
    ) -> np.ndarray:
        """The unobservable directions in `space`, outside V, that A − iωE maps into EV."""
        if V.size:
            space, sizes, _ = np.linalg.svd(space - V @ (V.T @ space), full_matrices=False)
            space = space[:, sizes > 0.5]
        if not space.size:
            return space
        moved = self.A @ space - (1j * frequency if frequency else 0.0) * self.times_E(space)
        residuals = moved / self.rows[:, None]
        if V.size:
            inside = np.linalg.qr(self.times_E(V) / self.rows[:, None])[0]
            residuals -= inside @ (inside.T @ residuals)
        tests = np.concatenate(
            [residuals, *(OUTPUT_WEIGHT * (output @ space) for output in self.outputs)]
        )
        _, values, vectors = np.linalg.svd(tests, full_matrices=False)
        null = space @ vectors[values <= threshold].conj().T
        if not null.size:
            return null
        # A slow unstable mode passes too, and must be stabilised or refused rather than left.
        basis = np.c_[V, null]
        growth = np.linalg.lstsq(self.times_E(basis), self.A @ basis)[0].diagonal()[V.shape[1] :]
        limit = max(10 * threshold**2, HIDDEN) * self.rate
        rounding = 100 * EPS / STIFF * (self.rows @ abs(null) ** 2) / self.mass_size
        return null if growth.real.sum() <= limit + rounding.sum() else null[:, :0]


class _DenseTest(_HautusTest):
    def __init__(self, equation: Equation, held: bool) -> None:
        # A held input cannot cancel the cross term, so there Q itself must annul the mode.
        if held and equation.S is not None:
            equation = Equation.of(equation.A, equation.coefficients.replace(S=None))
        A, F, Q = standard_form(equation).toarrays()
        self.units = units = hamiltonian_scaling(A, F, Q)
        both = units[:, None] * units
        self.A, self.F, Q = A * units / units[:, None], F / both, Q * both
        fastest = float(abs(np.linalg.eigvals(hamiltonian(self.A, self.F, Q))).max())
        self.rate = min(filter(None, [(norm(self.F) * norm(Q)) ** 0.5, fastest]), default=1.0)
        self.rows = np.maximum(STIFF * abs(self.A).sum(axis=1), self.rate)
        # What cancels between Q and S is rounding, and must not be scaled up.
        sizes = (abs(Q) + abs(to_dense(equation.Q) * both)).sum(axis=1)
        self.outputs = [Q[sizes > 0] / sizes[sizes > 0, None]]

    def space(self, frequency: float) -> np.ndarray:
        return np.eye(len(self.A))

    def frequencies(self) -> list[float]:
        """Zero, and those of undamped modes that look unobservable or are repeated."""
        poles, vectors = np.linalg.eig(self.A)
        gaps = abs(poles[:, None] - poles) <= 1e-6 * abs(poles)
        suspect = (np.linalg.norm(self.outputs[0] @ vectors, axis=0) <= 1e-4) | (gaps.sum(1) > 1)
        suspect &= (abs(poles.real) <= 1e-6 * abs(poles)) & (poles.imag > HIDDEN * self.rate)
        # The mean of a cluster is far more accurate than its members.
        return [0.0, *sorted({float(poles.imag[row].mean()) for row in gaps[suspect]})]

    def can_be_moved(self, modes: HiddenModes) -> bool:
        """Whether anything drives the modes. If not, they are a small but lasting disturbance."""
        drivers = np.delete(self.A[modes.pivots], modes.pivots, axis=1)
        return bool(drivers.any() or self.F[modes.pivots].any())


class _LargeTest(_HautusTest):
    def __init__(self, equation: Equation) -> None:
        self.A, self.E, size = equation.A, equation.E, equation.size
        self._pencil = Pencil(self.A, self.E, budget=0)
        self._block = np.random.default_rng(0).standard_normal((size, BLOCK))
        F_norm, Q_norm = (self._norm(M) for M in (equation.F, equation.Q))
        self.mass_size = norm(self.times_E(self._block)) / norm(self._block)
        self.rate = (F_norm * Q_norm) ** 0.5 / self.mass_size or 1.0
        self.units = np.full(size, (self.rate / Q_norm) ** 0.5 if Q_norm else 1.0)
        self.rows = np.maximum(STIFF * row_sizes(self.A), self.rate * self.mass_size)
        self.outputs = [equation.Q / (Q_norm or 1.0)]
        if equation.S is not None:
            self.outputs.append(equation.S.T / (norm(equation.S.T @ self._block) or 1.0))

    def _norm(self, matrix: Matrix) -> float:
        image = matrix @ self._block[:, 0]
        return norm(matrix @ image) / (norm(image) or 1.0)

    def space(self, frequency: float) -> np.ndarray:
        factor, block = self._pencil.factor(1j * frequency + 1e-5 * self.rate), self._block
        for _ in range(ITERATIONS):
            block = np.linalg.qr(factor.solve(self.times_E(block)))[0]
        return block
