"""A flock of agents on a line, each steered by its own force."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from models.model import Model, Reduction
from solvers.equation.equation import Equation
from solvers.matrices.hss.kernel import KernelLaplacian
from solvers.matrices.operator import Map, Matrix, SymmetricOperator
from solvers.support.arguments import as_flag, as_positive, as_vector, check_count
from solvers.support.memory import require_memory

# Up to this many agents, the plain array is quicker to build than the HSS matrix.
DENSE_AGENTS = 500
# Up to this many, A and f neither sort nor cache. That gains little, and cannot be traced to C.
FEW_AGENTS = 32
BYTES_PER_AGENT = 4000
# The interaction is minus a graph Laplacian whose weights are at most 1/N.
SPECTRUM = (-1.0, 0.0)


class Interaction(NamedTuple):
    """The matrix 𝒜 at some positions, with the agents taken from left to right."""

    positions: np.ndarray
    order: np.ndarray
    place: np.ndarray
    matrix: Matrix
    diagonal: np.ndarray

    def apply(self, velocities: np.ndarray) -> np.ndarray:
        """𝒜 times a vector or a block, in the agents' own order."""
        return (self.matrix @ velocities[self.order])[self.place]

    def unsorted(self) -> Matrix:
        if isinstance(self.matrix, np.ndarray):
            return self.matrix[np.ix_(self.place, self.place)]
        return SymmetricOperator(len(self.order), self.apply)


class CuckerSmale(Model):
    """The Cucker–Smale flock: x′ = v, v′ = 𝒜(x) v + u, to be brought to rest at the origin.

    The state is the N positions, then the N velocities. Agent j pulls the velocity of agent i
    towards its own with the weight 1 / (N (1 + (xᵢ − xⱼ)²)), and Q = R = I / N.

    With these weights, the equation in 2N states reduces to 𝒜X + X𝒜 − NX² + 3I/N = 0 on the
    velocities, and u = −x − NXv.

    Parameters
    ----------
    agents : int, optional
        N.
    seed : int, optional
        Seeds the initial positions and velocities, which are uniform on [0, 1].
    spread : float, optional
        Multiplies the initial positions.
    sort : bool, optional
        Order the equation by position, which keeps the off-diagonal ranks of X low.

    Raises
    ------
    InputError
        If an argument has the wrong type or is out of range.

    Examples
    --------
    >>> import sdre
    >>> run = sdre.simulate(sdre.CuckerSmale(10), t_final=2)
    >>> run.y.shape[0], run.cost < run.uncontrolled.cost
    (20, True)
    """

    def __init__(
        self, agents: int = 250, *, seed: int = 0, spread: float = 1.0, sort: bool = True
    ) -> None:
        check_count("agents", agents)
        check_count("seed", seed, 0)
        spread = as_positive(spread, "spread", or_zero=True)
        require_memory(BYTES_PER_AGENT * int(agents), f"agents = {agents}", "choose fewer")
        self._agents, self._sort = int(agents), as_flag(sort, "sort")
        self.state_size = 2 * self._agents
        self.y0 = np.random.default_rng(seed).random(self.state_size)
        self.y0[:agents] *= spread
        self.plot_layout = {"kind": "agents"}
        self.B = sp.eye_array(2 * agents, agents, k=-agents, format="csr")
        self.Q = self.R = 1 / agents
        self._own = self.B, self.Q, self.R
        self._reduced = Equation(sp.csr_array((agents, agents)), agents, 3 / agents)
        self._latest: Interaction | None = None

    def A(self, y: np.ndarray) -> Matrix:
        """[[0, I], [0, 𝒜]]: an array for a small flock, an operator for a large one."""
        N = self._agents
        if N <= DENSE_AGENTS:
            zero = np.zeros((N, N))
            pull = self._pull(y) if N <= FEW_AGENTS else self._interaction(y).unsorted()
            return np.block([[zero, np.eye(N)], [zero, pull]])
        interaction = self._interaction(y)

        def forward(z: np.ndarray) -> np.ndarray:
            return np.concatenate([z[N:], interaction.apply(z[N:])])

        def backward(z: np.ndarray) -> np.ndarray:
            return np.concatenate([np.zeros_like(z[:N]), z[:N] + interaction.apply(z[N:])])

        return Map((2 * N, 2 * N), forward, backward)

    def f(self, y: np.ndarray) -> np.ndarray:
        """[v, 𝒜 v]."""
        velocities = np.asarray(y)[self._agents :]
        if self._agents <= FEW_AGENTS:
            return np.concatenate([velocities, self._pull(y) @ velocities])
        return np.concatenate([velocities, self._interaction(y).apply(velocities)])

    def jacobian(self, y: np.ndarray) -> sp.csr_array:
        """A(y) with only the diagonal of 𝒜, which is all that the integrator needs."""
        N, interaction = self._agents, self._interaction(y)
        diagonal = np.concatenate([np.zeros(N), interaction.diagonal[interaction.place]])
        return sp.diags_array([diagonal, np.ones(N)], offsets=[0, N], format="csr")

    def reduce(self, y: np.ndarray) -> Reduction | None:
        """The equation 𝒜X + X𝒜 − N X² + 3I/N = 0 of the velocity block; u = −x − N X v."""
        if any(a is not b for a, b in zip((self.B, self.Q, self.R), self._own, strict=True)):
            return None  # The reduction holds only for the constructor's B, Q and R.
        N, interaction = self._agents, self._interaction(y)
        order = interaction.order if self._sort else slice(None)
        place = interaction.place if self._sort else slice(None)
        matrix = interaction.matrix if self._sort else interaction.unsorted()

        def feedback(X: Matrix, state: np.ndarray) -> np.ndarray:
            return -state[:N] - N * (X @ state[N:][order])[place]

        return Reduction(self._reduced.with_A(matrix, SPECTRUM), feedback)

    def _pull(self, y: np.ndarray) -> np.ndarray:
        """𝒜 as an array, in the agents' own order."""
        return _laplacian(as_vector(y, "y", self.state_size)[: self._agents])[0]

    def _interaction(self, y: np.ndarray) -> Interaction:
        """Built once for each state, since the dynamics and the equation both ask for it."""
        positions = as_vector(y, "y", self.state_size)[: self._agents]
        latest = self._latest
        if latest is None or not np.array_equal(positions, latest.positions):
            latest = self._latest = _interact(positions)
        return latest


def _kernel(distance: np.ndarray) -> np.ndarray:
    return 1 / (1 + distance**2)


def _laplacian(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """𝒜, and the sums of each agent's weights."""
    weights = _kernel(points[:, None] - points) / len(points)
    sums = weights.sum(axis=1)
    return weights - np.diag(sums), sums


def _interact(positions: np.ndarray) -> Interaction:
    N = len(positions)
    order = np.argsort(positions)
    place = np.empty_like(order)
    place[order] = np.arange(N)
    points = positions[order]
    matrix: Matrix
    if N <= DENSE_AGENTS:
        matrix, sums = _laplacian(points)
    else:
        matrix = KernelLaplacian(_kernel, points, 1 / N)
        sums = matrix.sums
    return Interaction(positions, order, place, matrix, 1 / N - sums)
