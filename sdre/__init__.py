"""Closed-loop control by State-Dependent Riccati Equations, on structured solvers.

`solve_care` solves one equation. Subclass `Model` for a plant, then `simulate` it or call its
`Controller` in a loop of your own. `run`, `compare` and `sweep` do the same from a scenario file.
"""

# ruff: noqa: F401

import ast as _ast
import importlib as _importlib
import pkgutil as _pkgutil
import typing as _typing

from sdre import _imports

_imports.claim_packages()

if _typing.TYPE_CHECKING:  # The public names. Editors read this list, and so does the code below.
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
_HOMES = {
    alias.name: str(node.module)
    for block in _ast.parse(_pkgutil.get_data(__name__, "__init__.py") or b"").body
    if isinstance(block, _ast.If)
    for node in block.body
    if isinstance(node, _ast.ImportFrom)
    for alias in node.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> _typing.Any:
    if name == "analysis":
        return _importlib.import_module("sdre.analysis")
    if name not in _HOMES:
        raise AttributeError(f"module 'sdre' has no attribute {name!r}")
    value = globals()[name] = getattr(_importlib.import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
