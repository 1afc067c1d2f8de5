"""The classic stiff test problems of Hairer and Wanner, each with its exact Jacobian."""

from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    f: object
    y0: list
    t_final: float

    def jacobian(self, y):
        """By complex steps, which are exact to rounding."""
        return np.array([np.imag(self.f(y + 1e-40j * e)) * 1e40 for e in np.eye(len(y))]).T


def robertson(y):
    slow, medium, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return np.array([medium - slow, slow - medium - fast, fast])


def van_der_pol(y):
    return np.array([y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]])


def oregonator(y):
    return np.array(
        [
            77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
            (y[2] - (1 + y[0]) * y[1]) / 77.27,
            0.161 * (y[0] - y[2]),
        ]
    )


def hires(y):
    bound = 280 * y[5] * y[7]
    return np.array(
        [
            -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2],
            1.71 * y[0] - 8.75 * y[1],
            -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
            -bound + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
            bound - 1.81 * y[6],
            -bound + 1.81 * y[6],
        ]
    )


def kaps(y):
    """From (1, 1) its solution is (exp(−2t), exp(−t))."""
    return np.array([-1002 * y[0] + 1000 * y[1] ** 2, y[0] - y[1] * (1 + y[1])])


PROBLEMS = {
    "Robertson": Problem(robertson, [1, 0, 0], 4e5),
    "Van der Pol": Problem(van_der_pol, [2, 0], 100),
    "Oregonator": Problem(oregonator, [1, 2, 3], 30),
    "HIRES": Problem(hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 300),
    "Kaps": Problem(kaps, [1, 1], 3),
}
