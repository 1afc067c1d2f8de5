"""What every way of running an ensemble takes and gives: an `Engine`, its batches and outcomes."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from sdre.records import FIGURES
from sdre.scenario.building import build
from sdre.scenario.export import fingerprint
from sdre.scenario.nested import dynamics_arguments
from sdre.scenario.resolving import override, resolve
from sdre.scenario.source import Scenario
from sdre.scenario.user_code import reporting_user_errors
from sdre.simulation.options import Options
from solvers.support.errors import InputError
from solvers.support.warning import Entry

OUTCOMES = CONVERGED, DIVERGED, STUCK, UNDECIDED, FAILED, SKIPPED = (
    "converged",
    "diverged",
    "stuck",
    "undecided",
    "failed",
    "not run",
)
NUMBERS = ("cost", *FIGURES)
# The keys of a scenario that ask for what an ensemble does not keep.
OF_ONE_RUN = ("uncontrolled", "optimum", "baseline")


@dataclass(frozen=True)
class Batch:
    """Runs by their numbers in the ensemble, with a row of starts and of each parameter a run."""

    runs: np.ndarray
    starts: np.ndarray
    parameters: dict[str, np.ndarray]
    is_baseline: bool = False

    def __len__(self) -> int:
        return len(self.runs)

    def row(self, index: int) -> "Batch":
        """The batch of one of the runs."""
        return self.rows(slice(index, index + 1))

    def rows(self, rows: slice | np.ndarray) -> "Batch":
        parameters = {name: values[rows] for name, values in self.parameters.items()}
        return Batch(self.runs[rows], self.starts[rows], parameters, self.is_baseline)


@dataclass(kw_only=True, eq=False, repr=False)
class Outcomes:
    """How each run of a batch ended. `Ensemble` describes the arrays."""

    outcome: np.ndarray
    cause: np.ndarray
    final_state: np.ndarray
    cost: np.ndarray
    rms_error: np.ndarray
    peak_input: np.ndarray
    saturated_time: np.ndarray
    settling_time: np.ndarray

    @classmethod
    def blank(cls, starts: np.ndarray, outcome: str = SKIPPED, cause: str = SKIPPED) -> Self:
        """For runs that have given no numbers."""
        return cls(
            outcome=np.full(len(starts), outcome, f"U{max(map(len, OUTCOMES))}"),
            cause=np.full(len(starts), cause, object),
            final_state=np.full(starts.shape, np.nan),
            **{name: np.full(len(starts), np.nan) for name in NUMBERS},
        )

    def fill(self, rows: np.ndarray, part: "Outcomes") -> None:
        """Take these rows from the outcomes of a smaller batch."""
        for each in fields(Outcomes):
            getattr(self, each.name)[rows] = getattr(part, each.name)


@dataclass(frozen=True)
class Finished:
    """Some runs, their outcomes, and the warnings that each of them gave."""

    batch: Batch
    outcomes: Outcomes
    warnings: list[Entry] = field(default_factory=list)


@dataclass(frozen=True)
class GivenArguments:
    """The arguments of `simulate` as given in Python. The parameters go to `plant`."""

    arguments: dict[str, Any]

    def __call__(self, values: Mapping[str, object]) -> dict[str, Any]:
        if not values:
            return self.arguments
        plant = self.arguments["plant"]
        if dynamics_arguments(plant, values):
            return self.arguments | {"plant": partial(plant, **values)}
        with reporting_user_errors("making the plant"):
            return self.arguments | {"plant": plant(**values)}


class ChangedFilesError(InputError):
    """Further runs would be of another plant than the earlier ones."""


class ScenarioArguments:
    """The arguments of `simulate` from a scenario. The parameters are its dotted keys."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.resolved = scenario, resolve(scenario)
        self._fingerprint = fingerprint(self.resolved)

    def __call__(self, values: Mapping[str, object]) -> dict[str, Any]:
        return self._built(values) if values else self._nominal

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_nominal"}

    @cached_property
    def _nominal(self) -> dict[str, Any]:
        return self._built({})

    def _built(self, values: Mapping[str, object]) -> dict[str, Any]:
        if fingerprint(self.resolved) != self._fingerprint:
            raise ChangedFilesError(
                "a file of the scenario, or sdre, changed after the ensemble began; start it again"
            )
        arguments = build(resolve(override(self.scenario, values, "ensemble")))
        return {name: value for name, value in arguments.items() if name not in OF_ONE_RUN}


@dataclass(frozen=True)
class Setup:
    """What the runs share: the loop, and the `tolerance` and `growth` of `ensemble`."""

    arguments: GivenArguments | ScenarioArguments
    tolerance: np.ndarray | float
    growth: float

    def options(self, run: Batch) -> Options:
        """The simulation of a batch of one run. Its noise depends on its number alone."""
        values = {name: column[0].tolist() for name, column in run.parameters.items()}
        values |= {name: column[0] for name, column in run.parameters.items() if column.ndim > 1}
        own = {"y0": run.starts[0], "uncontrolled": False}
        options = Options.of(**self.arguments(values) | own)
        options.fixed_gain |= run.is_baseline
        if (observer := options.observer) and isinstance(observer.seed, int | np.integer):
            options.observer = replace(observer, seed=int(observer.seed + run.runs[0]))
        return options


# An engine yields every run of the batches once, in parts of any size and in any order. A run's
# numbers must not depend on the other runs. Closing the generator stops the work.
Engine = Callable[[Setup, Sequence[Batch]], Generator[Finished, None, None]]
