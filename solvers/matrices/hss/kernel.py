"""The HSS form of a smooth kernel on a line, in linear time however the points are spread."""

import functools
import itertools
import math

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebpts1, chebvander

from solvers.matrices.hss import LEAF_SIZE, HSSMatrix
from solvers.matrices.hss.node import Node, as_root, couplings, half
from solvers.matrices.operator import Apply, Operator

# A panel is a run of points up to this wide. A wider one would need a higher polynomial degree.
PANEL_WIDTH = 1.5
# The spacing of proxy points, in asinh(distance from the cluster).
PROXY_SPACING = 0.12
# Up to this many panels, interpolating each of them whole beats a hierarchy.
MOST_PANELS = 24
TOL = 1e-12


class KernelLaplacian(HSSMatrix):
    """K − diag(K·1), for the `kernel_matrix` K times a weight.

    Points that fill few panels are multiplied through Chebyshev nodes on each, in two products.
    The tree, which costs far more to build, is then made only for a solver that needs it.
    """

    is_symmetric = True

    def __init__(self, kernel: Apply, sorted_points: np.ndarray, weight: float) -> None:
        Operator.__init__(self, len(sorted_points))
        self._given, self._weight = (kernel, sorted_points), weight
        self._panels = _panels(sorted_points)
        if self._panels:
            nodes = np.concatenate([nodes for _, _, nodes, _ in self._panels])
            transform = scipy.linalg.block_diag(*(transform for *_, transform in self._panels))
            self._core = weight * (transform @ kernel(nodes[:, None] - nodes) @ transform.T)
        self.sums = self._kernel_times(np.ones((self.shape[0], 1)))[:, 0]

    @functools.cached_property
    def root(self) -> Node:  # type: ignore[override]
        return self._tree.add_diagonal(-self.sums).root

    @functools.cached_property
    def _tree(self) -> HSSMatrix:
        return kernel_matrix(*self._given) * self._weight

    def _kernel_times(self, block: np.ndarray) -> np.ndarray:
        if not self._panels:
            return self._tree @ block
        effects = self._core @ np.vstack([basis @ block[rows] for rows, basis, *_ in self._panels])
        image, start = np.empty(block.shape), 0
        for rows, basis, *_ in self._panels:
            image[rows] = basis.T @ effects[start : start + len(basis)]
            start += len(basis)
        return image

    def _apply(self, block: np.ndarray) -> np.ndarray:
        return self._kernel_times(block) - self.sums[:, None] * block


def _panels(points: np.ndarray) -> list[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Narrow runs of points, each with its `_interpolation`; none if there would be too many."""
    ends = [0]
    while ends[-1] < len(points):
        if len(ends) > MOST_PANELS:
            return []
        ends.append(int(np.searchsorted(points, points[ends[-1]] + PANEL_WIDTH, "right")))
    runs = (slice(*pair) for pair in itertools.pairwise(ends))
    return [(run, *_interpolation(points[run])) for run in runs]


def kernel_matrix(kernel: Apply, sorted_points: np.ndarray, tol: float = TOL) -> HSSMatrix:
    """The matrix of kernel(xᵢ − xⱼ), each entry within about `tol`.

    The kernel must be even, of size about 1, and analytic within 1 of the real axis.
    """
    extent = float(sorted_points[-1] - sorted_points[0])
    steps = np.arange(math.ceil(math.asinh(extent) / PROXY_SPACING) + 8)
    # A sampled range is least accurate at its end, so the proxies crowd towards the cluster.
    distances = np.sinh(PROXY_SPACING * steps**2 / (steps + 4))
    return HSSMatrix(as_root(_build(kernel, sorted_points, distances, tol)[0]))


def _build(
    kernel: Apply, points: np.ndarray, distances: np.ndarray, tol: float
) -> tuple[Node, np.ndarray]:
    """The node, and its skeleton: a few points that stand in for all of its own, from outside."""
    if len(points) <= LEAF_SIZE:
        children: tuple[Node, ...] = ()
        sources, D = points, kernel(points[:, None] - points)
    else:
        first, left = _build(kernel, points[: half(len(points))], distances, tol)
        second, right = _build(kernel, points[half(len(points)) :], distances, tol)
        coupling = kernel(left[:, None] - right)
        children, sources = (first, second), np.concatenate([left, right])
        D = couplings(coupling, coupling.T)
    offsets = sources - points[0] + distances[:, None], points[-1] - sources + distances[:, None]
    skeleton, U = _select(sources, kernel(np.vstack(offsets)), tol)
    return Node(len(points), D, U, U, children), skeleton


def _interpolation(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A panel's Chebyshev polynomials at its points, its nodes, and their transform."""
    middle, radius = (points[0] + points[-1]) / 2, (points[-1] - points[0]) / 2
    count = math.ceil(math.log(4 / TOL) / math.asinh(1 / radius)) if radius > TOL else 1
    nodes, transform = _chebyshev(count)
    basis = chebvander((points - middle) / (radius or 1.0), count - 1).T
    return basis, middle + radius * nodes, transform


@functools.cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the map from values there to Chebyshev coefficients."""
    nodes = chebpts1(count)
    return nodes, np.linalg.inv(chebvander(nodes, count - 1))


def _select(sources: np.ndarray, effects: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """An interpolative decomposition of the sources' effects on the proxy points."""
    R, order = scipy.linalg.qr(effects, mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(R.diagonal()) > tol)
    U = np.empty((len(sources), rank))
    U[order] = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank], check_finite=False).T
    return sources[order[:rank]], U
