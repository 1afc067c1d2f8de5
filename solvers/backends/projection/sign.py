"""For many inputs: Xy from the matrix sign function of the Hamiltonian H.

Xy is the p for which [y; p] has no part in the unstable subspace of H. The projector Π on that
subspace is (I + sign H)/2, which a quadrature rule on the imaginary axis gives by sparse solves.
Those hold A, F and Q together, so nothing has to be guessed about the closed loop.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from solvers.backends.projection.correction import TINY, UNSCALED_DEMAND, VANISHING
from solvers.backends.projection.system import OptimalitySystem
from solvers.checks.accuracy import allowed_error
from solvers.checks.hautus import require_solvable
from solvers.matrices.convert import to_sparse
from solvers.matrices.factorisations.factor import Factor
from solvers.matrices.factorisations.shifted import Pencil, factorise
from solvers.matrices.low_rank import LowRankMatrix, orthonormaliser
from solvers.matrices.operator import EPS, Apply, Matrix, norm, probes
from solvers.matrices.quadrature import sign_quadrature
from solvers.matrices.scaling import scaled
from solvers.support.errors import RiccatiError, SingularError, StructureError
from solvers.support.memory import total_memory

# The most frequencies at which the spectrum is sounded, and the most nodes of the rule.
MAX_SOUNDINGS, MAX_NODES = 150, 600
# The poles are taken to keep this share of their estimated distance from each sounding. Less is
# safer, and costs more nodes.
CLEARANCE = 0.7
POWER_STEPS = 8
# The rule is this much more accurate than the product has to be.
RULE_MARGIN = 100.0
# The iteration ends when so many steps leave this share of the residual, or at so many directions.
# Each unstable mode that is hard to control takes a step or two, and may gain little.
PATIENCE, STAGNANT, MAX_DIRECTIONS = 12, 0.95, 600
# A Gaussian vector lies this near a given hyperplane with about this chance.
DECAYED = 1e-3
SAFETY = 2.0
BLOCK = 6


class SignIteration:
    """The rule and its factorisations for one equation, in the balanced variables.

    Let e be the error of p, and P the controllability Gramian of the closed loop. Then Π[y; p] has
    the parts r = −Pe and s = e − XPe. So e = s − Xr, and a bound on ‖X‖ gives one on e.
    """

    name = "the sign function"
    # Orthonormal costates, and the QR factors of their images under Π.
    _space: tuple[np.ndarray, np.ndarray, np.ndarray]

    def __init__(self, system: OptimalitySystem, tol: float) -> None:
        self._factorisations, self._size_of_X = 0, 1.0
        self._set_plant(system)
        self._survey(tol)

    @property
    def stats(self) -> dict[str, int]:
        return {"nodes": len(self._nodes), "factorisations": self._factorisations}

    def follow(self, system: OptimalitySystem, tol: float) -> None:
        """Factorise for this equation, and survey it again if a pole may have moved far."""
        if system.equation is self._system.equation:
            return
        self._set_plant(system)
        if system.has_drifted(self._surveyed, self._slowest * (1 - CLEARANCE)):
            self._survey(tol)
        else:
            self._factorise()

    def apply(self, system: OptimalitySystem, block: np.ndarray, tol: float) -> np.ndarray:
        """X times the block."""
        self.follow(system, tol)
        y, rows = system.coordinates.state(block), system.coordinates.rows[:, None]
        if tol / RULE_MARGIN < self._level:
            self._place_nodes(tol / RULE_MARGIN)
        blocks = np.hsplit(y, range(BLOCK, y.shape[1], BLOCK))
        return rows * np.hstack([self._converged(each, tol) for each in blocks])

    def _set_plant(self, system: OptimalitySystem) -> None:
        H, self._E = _hamiltonian_pencil(system)
        self._system, self._pencil = system, Pencil(H, self._E, budget=0)

    def _survey(self, tol: float) -> None:
        """Find how near the poles come to the axis, show that X exists, and estimate its norm."""
        size, fastest = self._system.equation.size, _fastest(self._system)
        frequencies, distances, block = [0.0], [], probes(2 * size, 2)
        while True:
            try:
                factor = self._pencil.factor(1j * frequencies[-1])
                growth, block = _power_iteration(self._resolvent(factor), block)
            except SingularError:
                growth = np.inf
            distances.append(CLEARANCE / growth)
            if not distances[-1] > EPS * fastest or len(distances) > MAX_SOUNDINGS:
                pole = 1j * frequencies[int(np.argmin(distances))]
                require_solvable(self._system.equation, [pole], [pole])
                raise RiccatiError("the poles came too near the imaginary axis for a quadrature")
            if frequencies[-1] > fastest:
                break
            frequencies.append(frequencies[-1] + distances[-1])
            block = block + probes(2 * size, 2) / size**0.5
        edge = 1j * np.array(frequencies) - distances
        self._edge, self._slowest = np.r_[edge, edge[-1].real], min(distances)
        self._surveyed, self._node_bytes = self._system, factor.nbytes
        self._place_nodes(min(tol, DECAYED / size**0.5) / RULE_MARGIN)
        # No p removes an uncontrollable, unstable mode from a random y.
        y = self._converged(probes(size, 1), DECAYED / size**0.5)
        if y.any():
            growth = norm(self._converged(y, 0.1)) / norm(y) / self._size_of_X
            directions, images, R = self._space
            images[:size] *= growth
            self._space = directions, *np.linalg.qr(images @ R)
            self._size_of_X *= growth

    def _place_nodes(self, level: float) -> None:
        most = min(MAX_NODES, int(total_memory() / 4 / self._node_bytes))
        rule = sign_quadrature(self._edge, max(level, EPS), most)
        if rule is None:
            raise RiccatiError(f"the closed loop needs more than {most} factorisations at once")
        self._level, (self._nodes, self._weights) = level, rule
        self._factorise()

    def _factorise(self) -> None:
        self._solvers: list[Apply] = []  # The old factors go first, to halve the peak of memory.
        self._solvers = [self._resolvent(self._pencil.factor(1j * node)) for node in self._nodes]
        self._factorisations += len(self._nodes)
        size = self._system.equation.size
        self._space = np.empty((size, 0)), np.empty((2 * size, 0)), np.empty((0, 0))

    def _resolvent(self, factor: Factor) -> Apply:
        """The map (iω − E⁻¹H)⁻¹ on states and costates."""
        E = self._E[:, : 2 * self._system.equation.size]
        return lambda block: factor.solve(E @ block)[: len(block)]

    def _unstable_part(self, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Π[y; p], with the states multiplied by ‖X‖ so that both parts measure the error."""
        block = np.vstack([y, p])
        image = block / 2
        for weight, solve in zip(self._weights, self._solvers, strict=True):
            image -= weight * solve(block).real
        image[: len(y)] *= self._size_of_X
        return image

    def _converged(self, y: np.ndarray, tol: float) -> np.ndarray:
        """The costates. If the iteration levels off, the rule is refined while that helps."""
        before = np.inf
        while True:
            p, error = self._minimal_residual(y, tol)
            if error <= tol:
                return p
            if error < min(before / 2, 0.1) and self._level > EPS:
                self._place_nodes(self._level * tol / error / RULE_MARGIN)
            elif error <= min(allowed_error(tol), DECAYED):
                return p
            else:
                raise RiccatiError(f"its iteration stalled at a relative error of {error:.0e}")
            before = error

    def _minimal_residual(self, y: np.ndarray, tol: float) -> tuple[np.ndarray, float]:
        """Minimise Π[y; p] over a space that both parts of each residual enlarge."""
        (directions, images, R), p = self._space, np.zeros(y.shape)
        residual = first = self._unstable_part(y, p)
        history = [np.inf] * PATIENCE
        while True:
            if len(R):
                parts = images.T @ first
                p, residual = -directions @ solve_triangular(R, parts), first - images @ parts
            if self._error(y, p, residual) <= tol / 2 or len(R) >= MAX_DIRECTIONS:
                break
            new = np.hstack(np.vsplit(residual, 2))
            new /= np.linalg.norm(new, axis=0) + TINY
            for _ in range(2):
                new -= directions @ (directions.T @ new)
                new = new @ orthonormaliser(new.T @ new, 1e-6, 1e-12)[0]
            if not (new.size and norm(residual) < STAGNANT * history[-PATIENCE]):
                break
            history.append(norm(residual))
            directions = np.hstack([directions, new])
            images, R = _extended_QR(images, R, self._unstable_part(0 * new, new))
        # The first directions hold the modes that are hard to control, and serve every product.
        self._space = self._space if len(self._space[2]) else (directions, images, R)
        # Rounding lets the updated residual drift from the true one.
        return p, self._error(y, p, self._unstable_part(y, p))

    def _error(self, y: np.ndarray, p: np.ndarray, residual: np.ndarray) -> float:
        """The largest relative error of a column, which must be small in the user's units too."""
        rows = self._system.coordinates.rows[:, None]
        r, s, y, unscaled, p = (
            np.linalg.norm(part, axis=0) for part in (*np.vsplit(residual, 2), y, rows * p, p)
        )
        error = s + r * np.maximum(1.0, p / y / self._size_of_X)
        demand = np.clip(norm(rows) / len(rows) ** 0.5 * p / (unscaled + TINY), 1, UNSCALED_DEMAND)
        return SAFETY * float(
            np.max(demand * error / np.maximum(p, VANISHING * self._size_of_X * y))
        )


def _extended_QR(Q: np.ndarray, R: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The QR factors with more columns, by block Gram–Schmidt done twice."""
    above, corner = np.zeros((len(R), new.shape[1])), np.eye(new.shape[1])
    for _ in range(2):
        overlap = Q.T @ new
        new, triangle = np.linalg.qr(new - Q @ overlap)
        above, corner = above + overlap @ corner, triangle @ corner
    return np.hstack([Q, new]), np.block([[R, above], [0 * above.T, corner]])


def _power_iteration(apply: Apply, block: np.ndarray) -> tuple[float, np.ndarray]:
    """About the spectral radius, and the last block. The mean growth evens out non-normality."""
    logs = []
    for _ in range(POWER_STEPS):
        block = apply(block)
        logs.append(np.log(np.linalg.norm(block)))
        block = block / np.exp(logs[-1])
    return float(np.exp(np.mean(logs[POWER_STEPS // 2 :]))), block


def _fastest(system: OptimalitySystem) -> float:
    """A rate above that of the fastest closed-loop pole."""
    M = system.coordinates.M
    divide: Callable[[np.ndarray], np.ndarray] = np.asarray if M is None else factorise(M).solve

    def hamiltonian(block: np.ndarray) -> np.ndarray:
        y, p = np.vsplit(block, 2)
        return np.vstack([divide(system.A(y) - system.F(p)), -divide(system.Q(y) + system.At(p))])

    return 2 * _power_iteration(hamiltonian, probes(2 * system.equation.size, 2))[0]


def _hamiltonian_pencil(system: OptimalitySystem) -> tuple[sp.csr_array, sp.csr_array]:
    """H and its mass matrix. Inputs and outputs become unknowns too where F or Q would be full."""
    equation, coordinates = system.equation, system.coordinates
    rows, scale, size = coordinates.rows, coordinates.scale, equation.size
    A, F, Q = (
        scaled(to_sparse(equation.A), rows, scale),
        to_sparse(equation.F),
        to_sparse(equation.Q),
    )
    blocks: list[list[Matrix | None]] = [[A, None, None, None], [None, -A.T, None, None]]
    if equation.S is None and F is not None:
        blocks[0][1] = -scaled(F, rows, rows)
    else:
        B = scaled(_entries(equation.B), rows)
        S = sp.csr_array(B.shape) if equation.S is None else scaled(_entries(equation.S), scale)
        blocks[0][2], blocks[1][2] = B, -S
        blocks.append([S.T, B.T, _entries(equation.R), None])
    if Q is not None:
        blocks[1][0] = -scaled(Q, scale, scale)
    else:
        C = None if equation.C is None else equation.C.T
        thin = (equation.Q.U, equation.Q.V) if isinstance(equation.Q, LowRankMatrix) else (C, C)
        U, V = (scaled(_entries(part), scale) for part in thin)
        blocks[1][3] = -U
        blocks.append([V.T, None, None, -sp.eye_array(U.shape[1])])
    used = [j for j in range(4) if any(row[j] is not None for row in blocks)]
    H = sp.block_array([[row[j] for j in used] for row in blocks], format="csr")
    E = sp.eye_array(size) if coordinates.E is None else coordinates.E
    return H, sp.csr_array(sp.block_diag([E, E.T, sp.csr_array((H.shape[0] - 2 * size,) * 2)]))


def _entries(M: Matrix | None) -> sp.csr_array:
    entries = sp.csr_array(M) if isinstance(M, np.ndarray) else None if M is None else to_sparse(M)
    if entries is None:
        raise StructureError("it needs the entries of F and Q, or of their thin factors")
    return entries
