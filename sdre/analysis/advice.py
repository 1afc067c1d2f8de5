"""Will this plant scale, and with which solver? The backends answer, as they do for `auto`."""

import textwrap
from typing import Any, NamedTuple

from solvers.backends.auto import BACKENDS, AutoSolver
from solvers.equation.equation import Equation
from solvers.transforms.constraints import without_constraints

# Below this size every band and every rank is small, and says nothing of larger sizes.
MIN_SIZE_TO_JUDGE = 100
# Up to this size the general backend wins even where a larger plant would have another.
DENSE_WINS_UP_TO = 250
TEXT_WIDTH = 96


class Advice(NamedTuple):
    """The backend to scale with or "none", the answer in words, and what each backend says."""

    solver: str
    verdict: str
    backends: dict[str, str]

    def summary(self) -> dict[str, Any]:
        return self._asdict()

    def text(self) -> str:
        lines = textwrap.wrap(f"Will it scale? {self.verdict}", TEXT_WIDTH)
        for name, finding in self.backends.items():
            lines += textwrap.wrap(f"  {name:<13}{finding}", TEXT_WIDTH, subsequent_indent=" " * 15)
        return "\n".join(lines)


def advise(equation: Equation) -> Advice:
    """What `auto` would choose, at any size and without solving anything."""
    declined: dict[str, str] = {}
    estimates = dict(AutoSolver().survey(without_constraints(equation), declined))
    chosen = next(iter(estimates), "none")
    scaling = next((name for name in estimates if not BACKENDS[name].is_general), None)
    if equation.size < MIN_SIZE_TO_JUDGE and chosen != scaling:
        verdict = (
            f"Too small to tell. At this size use {chosen}; to see how the plant scales, analyse "
            f"it with {MIN_SIZE_TO_JUDGE} states or more."
        )
        return Advice(chosen, verdict, {})
    findings = {name: f"yes: {estimate.reason}" for name, estimate in estimates.items()}
    findings |= {name: f"no: {cause}" for name, cause in declined.items()}
    findings = {name: text for name, text in findings.items() if not BACKENDS[name].is_general}
    if scaling is None:
        verdict = (
            "No: no structured backend suits it, and dense costs n³. If the states have a natural "
            "order in space, number them along it and analyse again."
        )
        return Advice(chosen, verdict, findings)
    verdict = f"Yes, with {scaling}: {estimates[scaling].reason}."
    if chosen != scaling:
        verdict += f" At this size {chosen} is quicker still, and auto takes that."
    best = scaling if equation.size <= DENSE_WINS_UP_TO else chosen
    # A backend that is named gets the states in the user's numbering.
    return Advice("auto" if estimates[best].reordering else best, verdict, findings)
