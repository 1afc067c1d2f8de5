"""An incompressible flow, whose E is singular. There is no peer, so the unit is one LU."""

from typing import Any

import numpy as np
import scipy.sparse as sp

import sdre
from benchmarks.harness import Bench
from benchmarks.sections import SPARSE
from benchmarks.sections.sparse import one_lu
from benchmarks.tables import Report, Target, elapsed, figure, memory
from benchmarks.timing import best_time

ORDER = 55
TARGET = 1200
# A uniform source that makes the slowest modes unstable.
GROWTH = 5.2

TEXT = """
The gain of an unstable incompressible flow takes {seconds} and {memory}. It is an Oseen flow on
Taylor–Hood elements, with {states:,.0f} states, two inputs and two outputs.
"""


def report(bench: Bench) -> Report:
    record = bench.measure(gain, bench.size(59, 4))
    cost = record["seconds"] / bench.measure(one_lu)["seconds"]
    measured = f"{figure(cost)} LU, at a residual of {record['residual']:.0e}"
    target = Target("Oseen flow", measured, f"{TARGET:,} LU", cost <= TARGET)
    text = TEXT.format(seconds=elapsed(record), memory=memory(record), states=record["states"])
    return Report(SPARSE, text, targets=[target])


def gain(cells: int) -> dict[str, Any]:
    plant, _ = oseen(cells)

    def solve() -> dict[str, Any]:
        solution = sdre.solve_care(**plant)
        states = solution.K.shape[1]
        return {"states": states, "solver": solution.solver, "residual": solution.residual}

    seconds, record = best_time(solve)
    return {"seconds": seconds, **record}


def oseen(
    cells: int, is_closed: bool = True, walls_by: str = "condense"
) -> tuple[dict[str, Any], np.ndarray]:
    """Taylor–Hood elements on a square, with two forces. Returns the plant and the pressures."""
    import skfem
    from skfem.helpers import ddot, div, dot, grad, mul

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    pressure = velocity.with_element(skfem.ElementTriP1())

    wind = velocity.project(lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[0]]))
    transport = skfem.BilinearForm(
        lambda u, v, w: dot(GROWTH * u - mul(grad(u), w.wind), v) - 0.02 * ddot(grad(u), grad(v))
    )

    M = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(velocity)
    G = skfem.BilinearForm(lambda p, v, _: p * div(v)).assemble(pressure, velocity)
    A = sp.block_array([[transport.assemble(velocity, wind=wind), G], [G.T, None]], format="csr")
    E = sp.csr_array(sp.block_diag([M, sp.csr_array((pressure.N, pressure.N))]))
    x = np.c_[velocity.doflocs, pressure.doflocs]
    is_vertical = np.isin(np.arange(x.shape[1]), velocity.split_indices()[1])
    centres = np.array([[0.3, 0.45], [0.55, 0.7], [0.7, 0.35], [0.45, 0.25]])
    shapes = np.column_stack([np.exp(-30 * ((x.T - c) ** 2).sum(axis=1)) for c in centres])
    loads = E @ (shapes * is_vertical[:, None])
    walls = mesh.facets_satisfying(lambda x: is_closed | (x[0] < 0.999), boundaries_only=True)
    wall = velocity.get_dofs(walls).all()
    is_pressure = np.arange(x.shape[1]) >= velocity.N
    if walls_by == "penalty":
        A = A - 1e30 * sp.diags_array(1.0 * np.isin(np.arange(len(loads)), wall))
    elif walls_by == "enforce":
        A, E = map(sp.csr_array, skfem.enforce(sp.csr_matrix(A), sp.csr_matrix(E), D=wall))
        loads[wall] = 0
    else:
        kept = np.delete(np.arange(x.shape[1]), wall)
        A, E, loads, is_pressure = (
            A[kept][:, kept],
            E[kept][:, kept],
            loads[kept],
            is_pressure[kept],
        )
    plant = {"A": A, "B": loads[:, :2], "C": 30 * loads[:, 2:].T, "R": 0.01 * np.eye(2), "E": E}
    return plant, is_pressure
