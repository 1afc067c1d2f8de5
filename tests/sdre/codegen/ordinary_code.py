"""Functions of a vector of length 3, written in the many ways that users write them."""

import collections
import dataclasses
import enum
import functools
import math
from math import atan2
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from numpy import sin, zeros
from scipy.interpolate import CubicSpline

M = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])
BUFFER = np.zeros(3)
SPARSE = sp.csr_array(M)
SPLINE = CubicSpline([-1, 0, 1, 2], [[0, 1], [1, 0], [4, 2], [2, 2]])


def assigned(y):
    A, copy = zeros((3, 3)), M.copy()
    A[0, 1], A[1] = math.cos(y[0]), y
    A[2, :2] += y[:2] ** 2
    copy[0, 0] *= float(y[1])
    np.fill_diagonal(A[1:, 1:], 5.0)
    BUFFER[:] = y
    y[y < 0] = 0
    return A + copy + np.eye(3) * BUFFER + y


def branching(y):
    total = 0
    for x in y:
        if x > 0.5 and not y[0] < -1:
            total += math.sqrt(x)
        elif x:
            total -= x if abs(x) < 2 else 1 / x
    return total


def local_imports(y):
    import math as m

    from numpy.linalg import solve

    return solve(M + np.diag(y**2), [m.exp(y[0]), 1, 2])


def newton(y):
    x = y[0]
    for _ in range(30):
        step = (x - 0.3 * math.sin(x) - y[0]) / (1 - 0.3 * math.cos(x))
        x -= step
        if abs(step) < 1e-14:
            break
    return x


class Side(enum.Enum):
    LEFT = -1


class Pair(NamedTuple):
    a: float
    b: float

    def angle(self):
        return atan2(self.a, self.b)


@dataclasses.dataclass(frozen=True, slots=True)
class Spring:
    k: float
    shape: object = math.tanh

    def __call__(self, x):
        return self.k * self.shape(x)


class Parent:
    def rate(self, y):
        return math.sin(y[0]) * self.gain

    @property
    def gain(self):
        return self.twice(2.0)

    @staticmethod
    def twice(x):
        return math.fabs(2 * x)


class Child(Parent):
    def __init__(self):
        self.parts, self.work = {"spring": Spring(3.0)}, np.zeros(2)
        self.log, self.side = collections.deque(maxlen=3), Side.LEFT

    @functools.cached_property
    def table(self):
        return np.ones(2)

    def rate(self, y):
        assert isinstance(self, Parent) and isinstance(y[0], float | int)
        self.work[0] = super().rate(y) + self.parts["spring"](y[1]) * self.side.value
        self.log.append(y[0])
        return self.work + Pair(y[1], y[2]).angle() + Spring(y[0])(y[2]) + self.table


@functools.lru_cache
def cached(x):
    return math.exp(-x * x)


def closure(gain, function=math.sin):
    return lambda y: gain * function(y[0])


def filled_sparse(y):
    A = sp.lil_array((3, 3))
    A[0, 1] = y[2]
    A.setdiag(y)
    return A.tocsr()


ORDINARY = [
    assigned,
    branching,
    local_imports,
    newton,
    filled_sparse,
    Child().rate,
    closure(2.0),
    functools.partial(lambda f, y, k: k * f(y[0]), math.cos, k=2),
    lambda y: cached(y[0]),
    lambda y: np.array([[sin(y[0]), 1], [0, y[1] * y[2]]], dtype=float),
    lambda y: np.asarray(y, float) @ M @ y.astype(np.float64) + y.dot(y) + np.dot(M, y),
    lambda y: np.block([[np.diag(y), np.outer(y, y)], [np.zeros((3, 3)), np.eye(3)]]),
    lambda y: np.cross(y, M @ y) + np.cross([1, 0, 2], y) + np.roll(y, 1) + np.cumsum(y),
    lambda y: np.where(y > 0, np.sqrt(np.abs(y)), -y) + np.where(y[0] < y[1], 1, y[2]),
    lambda y: np.clip(y, -0.5, [1, 2, 3]) + y.clip(0) + np.clip(y[0], None, y[1]),
    lambda y: np.maximum(y, 0) + np.minimum(y, y[::-1]) + np.max(y) + y.min() + np.mean(y),
    lambda y: np.sinc(y) + np.sinc(y / 20) + np.sign(y) + np.heaviside(y, 0.5) + np.cbrt(y),
    lambda y: np.linalg.solve([[0, y[0], 1], [y[1], 0, 2], [1, y[2], 0]], M),
    lambda y: np.linalg.inv(M + np.outer(y, y)) * np.linalg.det(np.outer(y, y) - M),
    lambda y: scipy.linalg.cho_solve(scipy.linalg.cho_factor(M + np.outer(y, y)), y),
    lambda y: [np.linalg.norm(y, order) for order in (None, 1, 3, np.inf)],
    lambda y: np.interp(y, [-1, 0, 0.5, 2], [3, 1, 2, -1]) + np.interp(y[0], [0, 1], y[1:], 5, 6),
    lambda y: np.interp(y, [0.5, 0, 1], [3, 1, 2], period=1.5),
    lambda y: SPLINE(y) + SPLINE(y[0], 1),
    lambda y: [
        max(y),
        min(y[0], 0, y[1]),
        abs(y[1]),
        sum(y),
        round(y[0], 1),
        int(y[2]),
        y[0] // 0.4,
    ],
    lambda y: (y + np.pi) % (2 * np.pi) + y % -0.8 + 2**y + y**-3 + np.floor(y) + np.round(y),
    lambda y: [
        math.hypot(*y),
        math.log(1 + y[0] ** 2, 3),
        math.copysign(y[0], y[1]),
        math.erf(y[2]),
    ],
    lambda y: np.arctan2(y, y[0]) + np.logaddexp(y, 1) + scipy.special.expit(y) + np.deg2rad(y),
    lambda y: np.select([(y > 0) & (y < 1), ~(y < 2)], [y, y**2], -1.0) * (y[0] > 0),
    lambda y: np.piecewise(y, [y < 0, y > 1], [lambda x: -x, 1.0, np.square]),
    lambda y: np.r_[y, 1.0, np.hstack([y[0], np.full(2, y[1])]), np.polyval([1, 2, 3], y)],
    lambda y: np.einsum("ij,j", M, y) + np.kron(y, y)[:3] + np.trace(np.outer(y, y)) + np.sort(y),
    lambda y: (
        np.vectorize(lambda x: math.exp(x) if x < 0 else 1 + x)(y) + np.pad(np.diff(y), (1, 0))
    ),
    lambda y: scipy.linalg.expm(M) @ y + np.linalg.eigvalsh(M) * y + np.gradient(y, 0.1),
    lambda y: np.divide(1, y, out=np.zeros_like(y), where=y > 0) + np.convolve(y, [1, 2], "same"),
    lambda y: [np.std(y), *divmod(y[0].real, 0.7), np.polynomial.Polynomial([1, 2])(y[1])],
    lambda y: SPARSE @ y + y @ SPARSE.T + sp.csr_matrix(M) * y,
    lambda y: 2 * SPARSE - sp.diags_array([y**2, y[1:]], offsets=[0, 1]) @ SPARSE,
    lambda y: sp.block_array([[sp.csr_array((y, ([0, 1, 2], [1, 2, 0]))), None], [None, SPARSE]]),
    lambda y: scipy.linalg.block_diag(y[0], np.outer(y, y)),
]
