"""What a mass matrix costs `matrix_free`."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

import sdre
from benchmarks.harness import Bench
from benchmarks.sections import FULL_INPUT
from benchmarks.tables import Report, Target, elapsed, times
from benchmarks.timing import best_time

ORDER = 25
TARGET = 3

TEXT = """
At {n:,} states, an Allen–Cahn control takes {differences} with finite differences, and {elements}
with finite elements and their mass matrix.
"""


class FiniteElements(sdre.DescriptorModel):
    """My′ = −σKy + My − Dy³ + Mu, where D is the lumped M."""

    def __init__(self, n: int, half_length: float = 27.0, sigma: float = 1e-3) -> None:
        spacing = 2 * half_length / (n - 1)
        slopes = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
        self._lumped = spacing * np.r_[0.5, np.ones(n - 2), 0.5]
        M = sp.csr_array(sp.diags_array(self._lumped) - spacing / 6 * slopes.T @ slopes)
        self.B, self.E, self.Q, self.R = M, M, M, 0.1 * M
        self._linear = sp.csr_array(M - sigma / spacing * slopes.T @ slopes)
        self.y0 = np.sin(np.pi * np.linspace(-half_length, half_length, n))

    def A(self, y: np.ndarray) -> sp.csr_array:
        return self._linear - sp.diags_array(self._lumped * y**2, format="csr")


def report(bench: Bench) -> Report:
    n = bench.size(100_000)
    differences, elements = (bench.measure(control, n, kind) for kind in (False, True))
    ratio = elements["seconds"] / differences["seconds"]
    measured = f"{times(ratio)}, with inputs {elements['distance']:.0e} apart"
    target = Target("Elements over differences", measured, f"at most {TARGET}×", ratio <= TARGET)
    text = TEXT.format(n=n, differences=elapsed(differences), elements=elapsed(elements))
    return Report(FULL_INPUT, text, targets=[target])


def control(n: int, has_mass: bool) -> dict[str, Any]:
    reference = sdre.AllenCahn1D(n)
    expected = sdre.Controller(reference)(reference.y0)
    plant = FiniteElements(n) if has_mass else reference
    controller = sdre.Controller(plant)
    distance = np.linalg.norm(controller(plant.y0) - expected) / np.linalg.norm(expected)
    scales = itertools.cycle([0.9, 1.0])
    seconds, _ = best_time(lambda: controller(next(scales) * plant.y0))
    return {"seconds": seconds, "distance": float(distance)}
