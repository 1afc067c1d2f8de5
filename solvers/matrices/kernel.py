"""The HSS form of a smooth kernel on a line, in linear time however the points are spread."""

import functools
import math

import numpy as np
import scipy.linalg

from solvers.matrices.hss import LEAF_SIZE, HSSMatrix
from solvers.matrices.hss.node import Node, as_root, couplings, half
from solvers.matrices.operator import Apply

# Up to this width a cluster is interpolated by a polynomial, whose degree grows with the width.
NARROW = 1.5
# The spacing of proxy points, in asinh(distance from the cluster).
PROXY_SPACING = 0.12


def kernel_matrix(kernel: Apply, sorted_points: np.ndarray, tol: float = 1e-12) -> HSSMatrix:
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
    low, high = float(points[0]), float(points[-1])
    if high - low <= NARROW:
        skeleton, U = _interpolate(sources, low, high, tol)
    else:
        offsets = np.vstack(
            [sources - low + distances[:, None], high - sources + distances[:, None]]
        )
        skeleton, U = _select(sources, kernel(offsets), tol)
    return Node(len(points), D, U, U, children), skeleton


def _interpolate(
    sources: np.ndarray, low: float, high: float, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points, and the Lagrange polynomials on them at the sources."""
    middle, radius = (low + high) / 2, (high - low) / 2
    if radius <= tol:
        return np.array([middle]), np.ones((len(sources), 1))
    count = math.ceil(math.log(4 / tol) / math.asinh(1 / radius))
    if count >= len(sources):
        return sources, np.eye(len(sources))
    nodes, transform = _chebyshev(count)
    angles = np.arccos(np.clip((sources - middle) / radius, -1, 1))
    return middle + radius * nodes, np.cos(angles[:, None] * np.arange(count)) @ transform


@functools.cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the map from values there to Chebyshev coefficients."""
    nodes = np.polynomial.chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, count - 1))


def _select(sources: np.ndarray, effects: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """An interpolative decomposition of the sources' effects on the proxy points."""
    R, order = scipy.linalg.qr(effects, mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(R.diagonal()) > tol)
    U = np.empty((len(sources), rank))
    U[order] = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank], check_finite=False).T
    return sources[order[:rank]], U
