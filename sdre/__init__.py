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
    from models.allen_cahn import AllenCahn1D, AllenCahn2D
    from models.burgers import Burgers
    from models.cart_pole import CartPole
    from models.convection import Convection2D
    from models.cucker_smale import CuckerSmale
    from models.faults import PlantError
    from models.fitzhugh_nagumo import FitzHughNagumo
    from models.given import trim
    from models.linear import LinearModel
    from models.model import DescriptorModel, Model
    from models.nonlinear import NonlinearModel
    from models.van_der_pol import VanDerPol
    from sdre import analysis
    from sdre.controller import Controller
    from sdre.controller.integral import Integral
    from sdre.controller.observer import Observer
    from sdre.errors import Interrupted, SimulationError
    from sdre.result import Result
    from sdre.scenario.running import run
    from sdre.simulation import simulate
    from sdre.simulation.linear_loop import linearise
    from sdre.storage import load
    from sdre.studies.comparing import compare
    from sdre.studies.sweeping import sweep
    from solvers.auto import AutoSolver
    from solvers.base import Solver
    from solvers.dense import DenseSolver
    from solvers.discrete import solve_dare
    from solvers.dissection import DissectionSolver
    from solvers.equation import Equation
    from solvers.errors import InputError, RiccatiError, SdreError, StructureError
    from solvers.hss import HSSSolver
    from solvers.low_rank import LowRankSolver
    from solvers.matrices.hss import HSSMatrix
    from solvers.matrix_free import MatrixFreeSolver
    from solvers.projection import ProjectionSolver
    from solvers.registry import solve_care
    from solvers.solution import Solution
    from solvers.tink import TinkSolver
    from solvers.warning import SdreWarning

# Each name is imported when it is first used, so that `import sdre` and `--help` are instant.
_MODULES = {
    "models.allen_cahn": ["AllenCahn1D", "AllenCahn2D"],
    "models.burgers": ["Burgers"],
    "models.cart_pole": ["CartPole"],
    "models.convection": ["Convection2D"],
    "models.cucker_smale": ["CuckerSmale"],
    "models.faults": ["PlantError"],
    "models.fitzhugh_nagumo": ["FitzHughNagumo"],
    "models.given": ["trim"],
    "models.linear": ["LinearModel"],
    "models.model": ["DescriptorModel", "Model"],
    "models.nonlinear": ["NonlinearModel"],
    "models.van_der_pol": ["VanDerPol"],
    "sdre.controller": ["Controller"],
    "sdre.controller.integral": ["Integral"],
    "sdre.controller.observer": ["Observer"],
    "sdre.errors": ["Interrupted", "SimulationError"],
    "sdre.result": ["Result"],
    "sdre.scenario.running": ["run"],
    "sdre.simulation": ["simulate"],
    "sdre.simulation.linear_loop": ["linearise"],
    "sdre.storage": ["load"],
    "sdre.studies.comparing": ["compare"],
    "sdre.studies.sweeping": ["sweep"],
    "solvers.auto": ["AutoSolver"],
    "solvers.base": ["Solver"],
    "solvers.dense": ["DenseSolver"],
    "solvers.discrete": ["solve_dare"],
    "solvers.dissection": ["DissectionSolver"],
    "solvers.equation": ["Equation"],
    "solvers.errors": ["InputError", "RiccatiError", "SdreError", "StructureError"],
    "solvers.hss": ["HSSSolver"],
    "solvers.low_rank": ["LowRankSolver"],
    "solvers.matrices.hss": ["HSSMatrix"],
    "solvers.matrix_free": ["MatrixFreeSolver"],
    "solvers.projection": ["ProjectionSolver"],
    "solvers.registry": ["solve_care"],
    "solvers.solution": ["Solution"],
    "solvers.tink": ["TinkSolver"],
    "solvers.warning": ["SdreWarning"],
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
