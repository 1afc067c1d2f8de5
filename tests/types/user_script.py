"""A user's program that calls every public name. `make lint` checks its types; nothing runs it."""

from typing import assert_type

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse as sp

import sdre


class Constants(sdre.Model):
    A = np.array([[0.0, 1.0], [1.0, 0.0]])
    B = (0.0, 1.0)
    Q, R = 1.0, 0.1
    y0 = (1.0, 0.0)
    state_names = ("angle", "speed")


class Methods(sdre.Model):
    def A(self, y: np.ndarray) -> np.ndarray:
        return np.diag(1 - y**2)

    def B(self, y: np.ndarray, t: float) -> list[float]:
        return [0.0, 1.0 + t]

    def Q(self, y: np.ndarray) -> float:
        return 1.0 + float(y @ y)

    def R(self, y: np.ndarray) -> float:
        return 1.0

    def reduce(self, y: np.ndarray) -> None:
        return None


class WithMass(sdre.DescriptorModel):
    def __init__(self, n: int) -> None:
        self.E, self.B, self.C, self.R = sp.eye_array(n), np.ones((n, 1)), np.ones(n), 1.0
        self.y0, self.sparsity = self.B @ [1.0], sp.eye_array(n)
        self.plot_layout = {"kind": "line", "extent": [0, 1]}

    def f(self, y: np.ndarray) -> np.ndarray:
        return y - y**3

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        return np.diag(1 - 3 * y**2)


class ViaSciPy(sdre.Solver):
    name = "scipy"

    def _solve(self, equation: sdre.Equation, guess: sdre.Solution | None) -> np.ndarray:
        A, F, Q = equation.toarrays()
        return scipy.linalg.solve_continuous_are(A, scipy.linalg.sqrtm(F), Q, np.eye(len(A)))


def equations() -> None:
    A = [[0, 1], [0, 0]]
    solution = sdre.solve_care(A, [0, 1], 1.0, np.eye(1), solver="dense", tol=1e-10)
    assert_type(solution, sdre.Solution)
    assert_type(sdre.solve_dare(A, [0, 1], C=[1, 0]), sdre.Solution)
    solvers: list[sdre.Solver] = [
        sdre.AutoSolver(),
        sdre.DenseSolver(tol=1e-9),
        sdre.TinkSolver(),
        sdre.HSSSolver(),
        sdre.DissectionSolver(),
        sdre.MatrixFreeSolver(),
        sdre.LowRankSolver(),
        sdre.ProjectionSolver(),
        ViaSciPy(),
    ]
    equation = sdre.Equation(sdre.HSSMatrix.from_dense(-np.eye(2)), 1.0, sp.eye_array(2))
    for solver in solvers:
        print(solver.solve(equation, solution).X @ np.ones(2))
    assert_type(sdre.analysis.structure(equation, tol=1e-6).ranks["X"], int)


def plants() -> list[sdre.Model]:
    y, u = sdre.trim(sdre.VanDerPol(mu=1), [0.5, None], guess=np.zeros(2))
    y, u = sdre.trim(sdre.VanDerPol(), sdre.Output([1, 0], 0.5), limits={"low": 0})
    print(y + u, sdre.CartPole(length=1).A(np.zeros(4)) @ np.ones(4))
    return [
        Constants(),
        Methods(),
        WithMass(3),
        sdre.LinearModel([[0, 1], [0, 0]], [0, 1], C=[1, 0], E=sp.eye_array(2)),
        sdre.NonlinearModel(np.sin, lambda y: np.cos(y), 1.0, S=0.0, sparsity=np.eye(2)),
        sdre.SecondOrderModel(lambda y: 2 + np.cos(y[0]), K=1, B=[1], C=[1, 0], f=[9.81]),
        sdre.AllenCahn1D(50),
        sdre.AllenCahn2D(8, sigma=0.1),
        sdre.Burgers(),
        sdre.Convection2D(wind=(1, 0)),
        sdre.CuckerSmale(agents=10),
        sdre.FitzHughNagumo(),
    ]


def loops(model: sdre.Model) -> None:
    observer = sdre.Observer([[1, 0]], W=10, V=0.01, noise=[0.1])
    control = sdre.Controller(
        model, ViaSciPy(), set_point=[1, None], limits=(None, 2), observer=observer, angles=[0]
    )
    control.limits = {"low": [-1.0], "high": None}
    assert_type(control([0.3], t=0.0), np.ndarray)
    assert_type(control.state_estimate(), np.ndarray | None)
    control.to_iosystem(name="sdre")
    try:
        run = sdre.simulate(
            model,
            [1, 0],
            5,
            method=scipy.integrate.BDF,
            set_point=lambda t: [np.sin(t), None],
            limits=[(-1, 1)],
            disturbance=lambda t: [0, t],
            plant=lambda t, y, u: -y + u,
            integral=sdre.Integral([1, 0], weight=2),
            observer={"C": [1, 0]},
        )
    except (sdre.SimulationError, sdre.Interrupted) as error:
        run = error.result
    except sdre.RiccatiError as error:
        print(error.eigenvalue)
    except (
        sdre.PlantError,
        sdre.InputError,
        sdre.StructureError,
        sdre.SdreError,
        sdre.SdreWarning,
    ):
        raise
    assert_type(run.cost, float)
    assert_type(run.settling_time, float | None)
    if run.optimum is not None:
        assert_type(run.optimum.converged, bool)
    assert_type(sdre.load(run.save("runs/mine", plots=False)), sdre.Result)
    sdre.simulate(model, set_point={"times": [0, 1], "values": [0, 1]}, plant=Constants())
    assert_type(sdre.linearise(model, sample_period=0.1).is_stable, bool | None)
    assert_type(sdre.linearise(model).margins[0].phase, float)


def scenarios() -> None:
    assert_type(sdre.run("allen_cahn", {"model.n": 50}, out="runs/small"), sdre.Result)
    print(sdre.compare({"model": {"name": "burgers"}}, ["dense"], [20, 40]).rows[0]["cost"] * 2)
    sdre.sweep("van_der_pol", {"model.mu": np.linspace(1, 2, 3)}, workers=2).plot()
    runs = sdre.ensemble(sdre.VanDerPol(), [[1, 0], [2, 0]], 5, limits=1, baseline=True)
    print(runs.cost[runs.converged], runs.share()[0], runs.baseline and runs.baseline.cause)
    sdre.Ensemble.load(runs.save("runs")).plot(["position"])


def generated(model: sdre.Model) -> str:
    control = sdre.Controller(model, compiled=True)
    return sdre.export_c(control, "folder", name="loop", precision="single").name


def mistakes(model: sdre.Model) -> None:
    """mypy reports an ignore that is not needed, so each of these must be an error."""
    sdre.simulat(model)  # type: ignore[attr-defined]
    sdre.simulate("van_der_pol")  # type: ignore[arg-type]
    sdre.simulate(model, t_final="10")  # type: ignore[arg-type]
    sdre.Controller(model, observer=sdre.Integral([1, 0]))  # type: ignore[arg-type]
    sdre.Controller(model, angles=[0.5])  # type: ignore[list-item]


version: str = sdre.__version__
