"""From records to Markdown."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Record(dict[str, Any]):
    """What a workload measured. A number that it did not reach is NaN."""

    def __missing__(self, key: str) -> Any:
        return math.nan


class Report(NamedTuple):
    """A section of the page, and its rows for the README: case, backend, time and speed-up.

    Each of `inserts` is a file, the name of a pair of comments in it, and the text between them.
    """

    title: str
    text: str
    headlines: Sequence[Sequence[str]] = ()
    inserts: Sequence[tuple[str, str, str]] = ()


class Races:
    """A table of cases, each beside the fastest of its peers."""

    def __init__(self, accuracy: str = "Residual") -> None:
        """Each record has `seconds`, and its accuracy under that name in lower case."""
        self._accuracy = accuracy
        self._rows: list[list[str]] = []
        self.headlines: list[list[str]] = []

    def add(
        self,
        case: str,
        ours: Record,
        peers: dict[str, Record],
        target: float | None = None,
        *,
        against: str | None = None,
        headline: bool = False,
    ) -> None:
        """The `target` is a speed-up over the fastest peer, or over the one named `against`."""
        name = min(peers, key=lambda name: ("failure" in peers[name], peers[name]["seconds"]))
        ratios = {name: peer["seconds"] / ours["seconds"] for name, peer in peers.items()}
        goal = ""
        if target is not None:
            other = "" if against in (None, name) else f" {against} ({times(ratios[against])})"
            goal = verdict(f"{target:g}×{other}", ratios[against or name] >= target)
        backend = f"`{ours['solver']}`" if "solver" in ours else ""
        cells = [backend, self._cell(ours), name, self._cell(peers[name])]
        self._rows.append([case, *cells, times(ratios[name]), goal])
        if headline:
            self.headlines.append([case, backend, elapsed(ours), f"{times(ratios[name])} {name}"])

    def __str__(self) -> str:
        time = f"Time ({self._accuracy.lower()})"
        headings = ["Case", "Backend", time, "Fastest peer", time, "Speed-up", "Target"]
        return table(headings, self._rows)

    def _cell(self, record: Record) -> str:
        return record.get("failure") or f"{elapsed(record)} ({record[self._accuracy.lower()]:.0e})"


def verdict(target: str, is_met: bool) -> str:
    return f"{target}: {'met' if is_met else '**missed**'}"


def elapsed(record: Record) -> str:
    """The time, or why there is none."""
    return record.get("failure") or duration(record["seconds"])


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return "–"
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{figure(seconds * scale)} {unit}"


def times(ratio: float) -> str:
    return "–" if math.isnan(ratio) else f"{figure(ratio)}×"


def figure(value: float) -> str:
    """Three digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,g}"


def memory(record: Record) -> str:
    return f"{record['peak'] / 1e9:.2f} GB" if "peak" in record else "–"


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
