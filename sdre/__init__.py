"""Closed-loop control by State-Dependent Riccati Equations, on structured solvers.

`solve_care` solves one equation. Subclass `Model` for a plant, then `simulate` it or call its
`Controller` in a loop of your own. `run`, `compare` and `sweep` do the same from a scenario file.
"""

# ruff: noqa: F401

import importlib as _importlib
import typing as _typing

from sdre import _imports

_imports.claim_packages()

if _typing.TYPE_CHECKING:  # The same names, for editors and type checkers.
    from models.arguments import trim
    from models.builtin.allen_cahn import AllenCahn1D, AllenCahn2D
    from models.builtin.burgers import Burgers
    from models.builtin.cart_pole import CartPole
    from models.builtin.convection import Convection2D
    from models.builtin.cucker_smale import CuckerSmale
    from models.builtin.fitzhugh_nagumo import FitzHughNagumo
    from models.builtin.van_der_pol import VanDerPol
    from models.faults import PlantError
    from models.linear import LinearModel
    from models.model import DescriptorModel, Model
    from models.nonlinear import NonlinearModel
    from sdre import analysis
    from sdre.controller.controller import Controller
    from sdre.controller.estimation.observer import Observer
    from sdre.controller.integral import Integral
    from sdre.result import Result, load
    from sdre.scenario.running import run
    from sdre.simulation.errors import Interrupted, SimulationError
    from sdre.simulation.linearising import linearise
    from sdre.simulation.simulating import simulate
    from sdre.studies.comparing import compare
    from sdre.studies.sweeping import sweep
    from solvers.backends.auto import AutoSolver
    from solvers.backends.dense import DenseSolver
    from solvers.backends.dissection import DissectionSolver
    from solvers.backends.hss import HSSSolver
    from solvers.backends.low_rank import LowRankSolver
    from solvers.backends.matrix_free import MatrixFreeSolver
    from solvers.backends.projection import ProjectionSolver
    from solvers.backends.tink import TinkSolver
    from solvers.base import Solver
    from solvers.equation.equation import Equation
    from solvers.equation.solution import Solution
    from solvers.matrices.hss import HSSMatrix
    from solvers.registry import solve_care
    from solvers.support.errors import InputError, RiccatiError, SdreError, StructureError
    from solvers.support.warning import SdreWarning
    from solvers.variants.discrete import solve_dare

# Each name is imported when it is first used, so that `import sdre` and `--help` are instant.
_MODULES = {
    "models.builtin.allen_cahn": ["AllenCahn1D", "AllenCahn2D"],
    "models.builtin.burgers": ["Burgers"],
    "models.builtin.cart_pole": ["CartPole"],
    "models.builtin.convection": ["Convection2D"],
    "models.builtin.cucker_smale": ["CuckerSmale"],
    "models.faults": ["PlantError"],
    "models.builtin.fitzhugh_nagumo": ["FitzHughNagumo"],
    "models.arguments": ["trim"],
    "models.linear": ["LinearModel"],
    "models.model": ["DescriptorModel", "Model"],
    "models.nonlinear": ["NonlinearModel"],
    "models.builtin.van_der_pol": ["VanDerPol"],
    "sdre.controller.controller": ["Controller"],
    "sdre.controller.integral": ["Integral"],
    "sdre.controller.estimation.observer": ["Observer"],
    "sdre.simulation.errors": ["Interrupted", "SimulationError"],
    "sdre.result": ["Result", "load"],
    "sdre.scenario.running": ["run"],
    "sdre.simulation.simulating": ["simulate"],
    "sdre.simulation.linearising": ["linearise"],
    "sdre.studies.comparing": ["compare"],
    "sdre.studies.sweeping": ["sweep"],
    "solvers.backends.auto": ["AutoSolver"],
    "solvers.base": ["Solver"],
    "solvers.backends.dense": ["DenseSolver"],
    "solvers.variants.discrete": ["solve_dare"],
    "solvers.backends.dissection": ["DissectionSolver"],
    "solvers.equation.equation": ["Equation"],
    "solvers.support.errors": ["InputError", "RiccatiError", "SdreError", "StructureError"],
    "solvers.backends.hss": ["HSSSolver"],
    "solvers.backends.low_rank": ["LowRankSolver"],
    "solvers.matrices.hss": ["HSSMatrix"],
    "solvers.backends.matrix_free": ["MatrixFreeSolver"],
    "solvers.backends.projection": ["ProjectionSolver"],
    "solvers.registry": ["solve_care"],
    "solvers.equation.solution": ["Solution"],
    "solvers.backends.tink": ["TinkSolver"],
    "solvers.support.warning": ["SdreWarning"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted([*_HOMES, "analysis"])


def __getattr__(name: str) -> _typing.Any:
    if name == "analysis":
        return _importlib.import_module("sdre.analysis")
    if name not in _HOMES:
        raise AttributeError(f"module 'sdre' has no attribute {name!r}")
    value = globals()[name] = getattr(_importlib.import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
