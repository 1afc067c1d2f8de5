"""Closed-loop control by State-Dependent Riccati Equations, on structured solvers.

`solve_care` solves one equation. Subclass `Model` for a plant, then `simulate` it or call its
`Controller` in a loop of your own. `run`, `compare` and `sweep` do the same from a scenario file.
"""

# ruff: noqa: I001

import importlib as _importlib
import typing as _typing

from sdre import _imports

_imports.claim_packages()

if _typing.TYPE_CHECKING:  # The same names, for editors and type checkers.
    from models.arguments import trim as trim
    from models.builtin.allen_cahn import AllenCahn1D as AllenCahn1D, AllenCahn2D as AllenCahn2D
    from models.builtin.burgers import Burgers as Burgers
    from models.builtin.cart_pole import CartPole as CartPole
    from models.builtin.convection import Convection2D as Convection2D
    from models.builtin.cucker_smale import CuckerSmale as CuckerSmale
    from models.builtin.fitzhugh_nagumo import FitzHughNagumo as FitzHughNagumo
    from models.builtin.van_der_pol import VanDerPol as VanDerPol
    from models.faults import PlantError as PlantError
    from models.linear import LinearModel as LinearModel
    from models.model import DescriptorModel as DescriptorModel, Model as Model
    from models.nonlinear import NonlinearModel as NonlinearModel
    from sdre import analysis as analysis
    from sdre.controller.controller import Controller as Controller
    from sdre.controller.estimation.observer import Observer as Observer
    from sdre.controller.integral import Integral as Integral
    from sdre.result import Result as Result, load as load
    from sdre.scenario.running import run as run
    from sdre.simulation.errors import (
        Interrupted as Interrupted,
        SimulationError as SimulationError,
    )
    from sdre.simulation.linearising import linearise as linearise
    from sdre.simulation.simulating import simulate as simulate
    from sdre.studies.comparing import compare as compare
    from sdre.studies.sweeping import sweep as sweep
    from solvers.backends.auto import AutoSolver as AutoSolver
    from solvers.backends.dense import DenseSolver as DenseSolver
    from solvers.backends.dissection import DissectionSolver as DissectionSolver
    from solvers.backends.hss import HSSSolver as HSSSolver
    from solvers.backends.low_rank import LowRankSolver as LowRankSolver
    from solvers.backends.matrix_free import MatrixFreeSolver as MatrixFreeSolver
    from solvers.backends.projection import ProjectionSolver as ProjectionSolver
    from solvers.backends.tink import TinkSolver as TinkSolver
    from solvers.base import Solver as Solver
    from solvers.equation.equation import Equation as Equation
    from solvers.equation.solution import Solution as Solution
    from solvers.matrices.hss import HSSMatrix as HSSMatrix
    from solvers.registry import solve_care as solve_care
    from solvers.support.errors import (
        InputError as InputError,
        RiccatiError as RiccatiError,
        SdreError as SdreError,
        StructureError as StructureError,
    )
    from solvers.support.warning import SdreWarning as SdreWarning
    from solvers.variants.discrete import solve_dare as solve_dare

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


def _load(name: str) -> object:
    if name == "analysis":
        return _importlib.import_module("sdre.analysis")
    if name not in _HOMES:
        raise AttributeError(f"module 'sdre' has no attribute {name!r}")
    value = globals()[name] = getattr(_importlib.import_module(_HOMES[name]), name)
    return value


if not _typing.TYPE_CHECKING:  # A type checker should refuse a misspelt name.
    __getattr__ = _load


def __dir__() -> list[str]:
    return list(__all__)
