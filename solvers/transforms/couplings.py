"""How the entries of A off its diagonal respond to a diagonal scaling."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from solvers.matrices.banded import entries
from solvers.matrices.factorisations.shifted import factorise
from solvers.matrices.scaling import fields_of, off_diagonal

# A coupling this many times the plant's fastest rate is taken for a sign of poor scaling.
GROWTH = 16.0
# Two states that act on each other this unequally may do so by convection.
CONVECTION = 16.0


class Couplings:
    """The sizes of those entries, and the rate √(fq) of each state's own feedback.

    Under the scaling y = Dz, the coupling a_ij becomes a_ij d_j / d_i.
    """

    def __init__(self, sizes: sp.csr_array, feedback: np.ndarray) -> None:
        self.size, self.feedback = len(feedback), feedback
        self.matrix = off_diagonal(sizes)
        self.rows, self.columns, self.values = entries(self.matrix)
        self.largest = float(self.values.max(initial=0.0))
        self.opposites = self.matrix[self.columns, self.rows] if self.largest else self.values
        loops = np.sqrt(self.values * self.opposites).max(initial=0.0)
        # No scaling changes any of these three.
        self.rate = float(max(loops, np.median(sizes.diagonal()), feedback.max()))

    @property
    def are_oversized(self) -> bool:
        return self.largest > GROWTH * self.rate > 0

    def sizes(self, d: np.ndarray) -> np.ndarray:
        return self.values * (d[self.columns] / d[self.rows])

    def shrink_under(self, d: np.ndarray) -> bool:
        return bool(self.sizes(d).sum() <= self.values.sum())

    def stay_moderate_under(self, d: np.ndarray) -> bool:
        return bool(self.sizes(d).max(initial=0.0) <= GROWTH * max(self.largest, self.rate))

    def stay_below_feedback_under(self, d: np.ndarray) -> bool:
        """Whether each state's feedback outweighs the growth that the scaling could add to it."""
        added = (self.sizes(d) - self.values) / 2
        growth = sum(np.bincount(ends, added, self.size) for ends in (self.rows, self.columns))
        return bool(np.all(growth <= GROWTH * self.feedback))

    def interpolated(self, logs: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The logarithm of a scaling: as given where `known`, and elsewhere what fits A best.

        Coupled states get similar scales, unless their coupling is far from balanced.
        """
        free, count = np.flatnonzero(~known), len(self.values)
        fitted = np.where(known, logs, logs[known].mean())
        if not (len(free) and count):
            return fitted
        mutual = self.opposites > 0
        balanced = np.where(
            mutual, np.sqrt(self.values * self.opposites), self.rate or self.largest
        )
        steps = np.log(balanced / self.values)
        steps[np.abs(steps) <= np.log(np.where(mutual, CONVECTION**0.5, GROWTH))] = 0.0
        ends = np.tile(np.arange(count), 2), np.r_[self.columns, self.rows]
        differences = sp.csc_array((np.repeat([1.0, -1.0], count), ends), (count, self.size))
        G = differences[:, free]
        normal = sp.csr_array(G.T @ G + 1e-10 * sp.eye_array(len(free)))
        fitted[free] += factorise(normal).solve(G.T @ (steps - differences @ fitted))
        return fitted

    def symmetrising(self) -> tuple[np.ndarray, np.ndarray]:
        """The fields of states that act on each other, and the log d that makes each symmetric.

        The scaling follows a spanning tree, so under convection it grows without bound.
        """
        size, mutual = self.size, self.matrix.minimum(self.matrix.T)
        mutual.eliminate_zeros()
        fields = fields_of(mutual)
        roots = np.zeros((1, size))
        roots[0, np.unique(fields, return_index=True)[1]] = 1
        forest = sp.block_array([[mutual, sp.csr_array((size, 1))], [sp.csr_array(roots), None]])
        parents = breadth_first_order(forest.tocsr(), size, directed=False)[1][:size]
        states = np.flatnonzero(parents < size)
        logs, above = np.zeros(size), parents[states]
        if len(states):
            logs[states] = np.log(self.matrix[states, above] / self.matrix[above, states]) / 2
        parents = np.where(parents < size, parents, np.arange(size))
        for _ in range(size.bit_length()):
            logs, parents = logs + logs[parents], parents[parents]
        return fields, logs
