"""What generated C does not cover, refused by name."""

from contextlib import suppress

import numpy as np

from models.evaluation.plant import Plant
from sdre.controller.design import Design
from sdre.controller.feedback import Feedback
from sdre.controller.reference.completion import CompletedPath
from sdre.controller.reference.output import Output
from sdre.controller.reference.paths import FunctionPath
from solvers.backends.auto import AutoSolver
from solvers.backends.dense.solver import DenseSolver
from solvers.equation.equation import Equation
from solvers.matrices.operator import norm
from solvers.support.errors import InputError, RiccatiError
from solvers.support.warning import muted
from solvers.transforms.penalties import elimination_step, find_penalties
from solvers.variants.strong import solve_strong

# The C is dense and written out entry by entry. Beyond this, the structured backends are quicker.
MOST_STATES = 100
# A reduced equation that changes the input by more than this share is another control law.
SAME_LAW = 1e-6
# A state that decays one over this times faster than all others is too stiff for the C's solver.
PENALTY_TOL = 1e-12


def refuse_design(design: Design) -> None:
    if design.terminal_weight is not None:
        raise _refused(
            "terminal_weight, whose gain is found backwards from t_final", "leave it out"
        )
    if type(design.solver) not in (AutoSolver, DenseSolver):
        raise _refused(
            f"the solver {design.solver.name!r}, since the C has a dense solver of its own",
            "leave solver out",
        )
    if design.delay and design.sample_period is None:
        raise _refused(
            "a delay without sample_period, since its queue of inputs has a fixed size",
            "give sample_period too",
        )


def refuse_plant(plant: Plant) -> None:
    if max(plant.size, plant.inputs) > MOST_STATES:
        raise _refused(
            f"more than {MOST_STATES} states or inputs, and this plant has {plant.size} and "
            f"{plant.inputs}",
            "use a smaller model",
        )
    if plant.has_constraints:
        raise _refused("a singular E", "eliminate the constrained states")


def refuse_feedback(feedback: Feedback) -> None:
    design, path = feedback.design, feedback.reference.path
    refuse_design(design)
    refuse_plant(feedback.plant)
    is_output = isinstance(path, FunctionPath) and isinstance(design.set_point, Output)
    if is_output or isinstance(path, CompletedPath):
        raise _refused(
            "a moving set_point that is an Output or has free entries, since the other states are "
            "found from its future",
            "give the whole state, or a table with the interpolation 'step'",
        )
    if not design.discrete:
        _refuse_penalties(feedback)
    if feedback.plant.reduce is not None and not (design.discrete or feedback.order):
        with muted(), suppress(RiccatiError):  # The first control will report a failure.
            _refuse_other_law(feedback.with_new_gains())


def _refuse_penalties(feedback: Feedback) -> None:
    """Python eliminates such states first. In a discrete design they just decay within a period."""
    plant, first = feedback.plant, feedback.plant.first
    A = first.A if plant.has_A else plant.jacobian_at(first, None)
    equation = Equation.of(A, first.coefficients)
    if elimination_step(equation, find_penalties(equation, PENALTY_TOL, None)) is not None:
        raise _refused(
            "a state that is held by a penalty, a huge entry on the diagonal of A",
            "remove that state from the model, or use discrete=True",
        )


def _refuse_other_law(feedback: Feedback) -> None:
    """The C solves the full equation, which a model's `reduce` may or may not stand for."""
    plant = feedback.plant
    action = feedback.act(0.0, plant.first.y, np.empty(0))
    point = plant.at(action.target.y) if feedback.design.fixed_gain else action.point
    equation = Equation.of(action.target.A(point), point.coefficients)
    probe = plant.scale * np.cos(np.arange(plant.size) ** 2.0)
    full = -(solve_strong(DenseSolver().solve, equation, None).K @ probe)
    if norm(feedback.regulator.respond(probe) - full) > SAME_LAW * norm(full):
        raise _refused(
            f"{plant.name}.reduce, which gives another gain than the full equation", "leave it out"
        )


def _refused(what: str, remedy: str) -> InputError:
    return InputError(
        f"generated C does not cover {what}; {remedy}, or run the controller in Python"
    )
