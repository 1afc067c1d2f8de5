"""An ensemble as plain data, with its statistics and tables."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import betaincinv

from sdre.files.tables import Column, Table
from sdre.records import FORMAT_VERSION
from sdre.studies.ensembles.batches import CONVERGED, NUMBERS, OUTCOMES, SKIPPED, Outcomes
from solvers.support.arguments import as_number
from solvers.support.errors import InputError

CONFIDENCE = 0.95
# A table has a column for each state up to this many, and beyond only for those that vary.
MOST_LISTED = 20


@dataclass(kw_only=True, eq=False, repr=False)
class EnsembleRecord(Outcomes):
    """The data of an `Ensemble`, which describes the fields."""

    starts: np.ndarray
    parameters: dict[str, np.ndarray]
    t_final: float
    model: str
    state_names: list[str]
    fixed_gain: bool = False
    baseline: Self | None = None
    warnings: list[str] = field(default_factory=list)
    scenario: dict[str, Any] | None = None
    engine: str = "Python"
    engine_reason: str | None = None

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def converged(self) -> np.ndarray:
        """Whether each run converged."""
        return self.outcome == CONVERGED

    @property
    def complete(self) -> bool:
        """Whether every run was made, those of the baseline included."""
        return all(SKIPPED not in each.outcome for each in self.by_gain().values())

    def share(self, confidence: float = CONFIDENCE) -> tuple[float, float, float]:
        """Return the share of the runs made that converged, and the ends of its interval.

        The interval is Clopper and Pearson's, which takes the runs for independent random draws.
        """
        if not 0 < as_number(confidence, "confidence") < 1:
            raise InputError(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence}")
        made, good = int((self.outcome != SKIPPED).sum()), int(self.converged.sum())
        tail = (1 - confidence) / 2
        low = float(betaincinv(good, made - good + 1, tail)) if good else 0.0
        high = float(betaincinv(good + 1, made - good, 1 - tail)) if good < made else 1.0
        return good / made if made else np.nan, low, high

    def summary(self) -> dict[str, Any]:
        """Return the count of each outcome, the share and its 95 % interval as JSON-able values."""
        return {
            "format_version": FORMAT_VERSION,
            "model": self.model,
            "runs": len(self),
            "complete": self.complete,
            **self._statistics(self),
            "baseline": None if self.baseline is None else self._statistics(self.baseline),
            "engine": self.engine,
            "engine_reason": self.engine_reason,
            "warnings": list(self.warnings),
        }

    def by_gain(self) -> dict[str, Self]:
        """This ensemble and its baseline, by their labels."""
        own = {"Fixed gain" if self.fixed_gain else "SDRE": self}
        return own if self.baseline is None else own | {"Fixed gain": self.baseline}

    def coordinates(self, all_states: bool = False) -> dict[str, np.ndarray]:
        """The states and the entries of the parameters that differ between runs, by name."""
        varies = (self.starts != self.starts[0]).any(axis=0) | all_states
        named = [(self.state_names[i], self.starts[:, i]) for i in np.flatnonzero(varies)]
        for name, values in self.parameters.items():
            for index in np.ndindex(values.shape[1:]):
                if np.ptp(entry := values[:, *index].astype(float)) or all_states:
                    named.append((f"{name}{list(index) or ''}", entry))
        found: dict[str, np.ndarray] = {}
        for name, values in named:
            while name in found:
                name += "′"
            found[name] = values
        return found

    def __repr__(self) -> str:
        rows = []
        for label, each in self.by_gain().items():
            share, low, high = (f"{100 * value:.1f}" for value in each.share())
            interval = {"share": f"{share} %", "interval": f"{low} to {high} %"}
            rows.append(self._statistics(each) | {"gain": label} | interval)
        counted = [name for name in OUTCOMES if name == CONVERGED or any(r[name] for r in rows)]
        columns = [Column("gain", "Gain"), *(Column(name, name.capitalize()) for name in counted)]
        columns += [Column("share", "Share"), Column("interval", "95 % interval")]
        where = "if converged" if self.baseline is None else "where both converged"
        columns.append(Column("median_cost", f"Median cost {where}", "#.5g"))
        reason = f": {self.engine_reason}" if self.engine_reason else ""
        return f"{Table(columns, rows).text()}\nRun in {self.engine}{reason}"

    def _statistics(self, runs: Self) -> dict[str, Any]:
        share, *interval = runs.share()
        # Over the same runs, or the gain that rescues more of the costly starts would look worse.
        costs = runs.cost[np.all([each.converged for each in self.by_gain().values()], axis=0)]
        return {name: int((runs.outcome == name).sum()) for name in OUTCOMES} | {
            "share": None if np.isnan(share) else share,
            "interval": interval,
            "median_cost": float(np.median(costs)) if costs.size else None,
        }


def table_of(runs: EnsembleRecord) -> Table:
    """A row for each run. A start's column has a prefix, so that no name hides one of ours."""
    given = runs.coordinates(all_states=len(runs.state_names) <= MOST_LISTED)
    columns = {"run": np.arange(len(runs))} | {f"given {name}": v for name, v in given.items()}
    for prefix, each in (("", runs), ("baseline_", runs.baseline)):
        for name in ("outcome", *NUMBERS, "cause") if each is not None else ():
            columns[prefix + name] = getattr(each, name)
    cells = [[v if v == v else None for v in values.tolist()] for values in columns.values()]
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]
    return Table([Column(name, name) for name in columns], rows)
