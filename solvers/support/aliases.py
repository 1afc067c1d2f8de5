"""Where the releases kept what has moved. Pickles name those places, so they stay importable."""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

BACKENDS = ("dense", "tink", "hss", "dissection", "matrix_free", "low_rank", "projection")
PLANTS = ("allen_cahn", "burgers", "cart_pole", "convection", "cucker_smale", "fitzhugh_nagumo")
# From the dotted name of a package, a module or a member to its present one.
MOVED = {
    **{f"models.{name}": f"models.builtin.{name}" for name in PLANTS},
    "models.faults": "solvers.support.errors",
    "models.given": "models.arguments",
    "models.given.trim": "sdre.controller.actuation.trim.trim",
    "models.stencils": "models.builtin.grids",
    "models.van_der_pol": "models.builtin.van_der_pol",
    "sdre.controller.Controller": "sdre.controller.controller.Controller",
    "sdre.controller.observer": "sdre.controller.estimation.observer",
    "sdre.errors": "sdre.simulation.errors",
    "sdre.running": "sdre.scenario.running",
    "sdre.simulation.initial_equation": "sdre.simulation.checking.initial_equation",
    "sdre.simulation.simulate": "sdre.simulation.simulating.simulate",
    "sdre.storage": "sdre.result",
    **{f"solvers.{name}": f"solvers.backends.{name}.solver" for name in BACKENDS},
    **{f"solvers.{name}.solver": f"solvers.backends.{name}.solver" for name in BACKENDS},
    "solvers.actuation": "solvers.equation.actuation",
    "solvers.auto": "solvers.backends.auto",
    "solvers.base.Checked": "solvers.checks.accuracy.BackendResult",
    "solvers.base.Estimate": "solvers.base.CostEstimate",
    "solvers.discrete": "solvers.variants.discrete.dare",
    "solvers.discrete.dare": "solvers.variants.discrete.dare",
    "solvers.equation.Equation": "solvers.equation.equation.Equation",
    "solvers.errors": "solvers.support.errors",
    "solvers.mass": "solvers.equation.mass",
    "solvers.matrices.errors": "solvers.support.errors",
    "solvers.matrices.shifted": "solvers.matrices.factorisations.shifted",
    "solvers.recast": "solvers.transforms",
    "solvers.solution": "solvers.equation.solution",
    "solvers.warning": "solvers.support.warning",
    "solvers.weights": "solvers.equation.coefficients",
    "solvers.weights.Weights": "solvers.equation.coefficients.Coefficients",
}


class Discarded:
    """Stands for a part of a pickled solution's warm-start state, which is dropped on loading."""

    def __init__(self, *_: object) -> None:
        pass


for _name in (
    "dissection.ordering.Ordering",
    "dissection.ordering.Region",
    "low_rank.plant.Plant",
    "low_rank.run.Anchor",
    "low_rank.run.Schedule",
    "low_rank.thin.Signed",
    "recast.step.Inner",
):
    MOVED[f"solvers.{_name}"] = f"{__name__}.Discarded"


def moved_members(module: str) -> Callable[[str], object]:
    """The `__getattr__` of a module, which finds the members that have left it."""

    def find(name: str) -> object:
        place = _present_name(f"{module}.{name}")
        if place is None or name.startswith("__"):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, member = place.rpartition(".")
        return getattr(importlib.import_module(home), member)

    return find


def _present_name(name: str) -> str | None:
    """By the longest part of the name that has moved; None if no part has."""
    old = name
    while old and old not in MOVED:
        old = old.rpartition(".")[0]
    return MOVED[old] + name.removeprefix(old) if old else None


class MovedModules(MetaPathFinder, Loader):
    """Imports a module that has moved as an empty one, whose members are looked up in `MOVED`."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if _present_name(name) else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_members(module.__name__)


def install() -> None:
    """Come first, since the cache folder that a moved package left behind would pass for it."""
    sys.meta_path.insert(0, MovedModules())
