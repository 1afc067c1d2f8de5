"""From records to Markdown."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Record(dict[str, Any]):
    """What a workload measured. A number that it did not reach is NaN."""

    def __missing__(self, key: str) -> Any:
        return math.nan


class Target(NamedTuple):
    """A goal of the developers. It goes to the benchmark's output, and never to a page."""

    case: str
    measured: str
    goal: str
    is_met: bool


class Report(NamedTuple):
    """What a section found. Sections with the same title share one heading of the page.

    `text` goes to the page. `headlines` are rows for the README: the case, its time, and how it
    compares with the peer. `targets` and `details` go to the benchmark's output only.
    """

    title: str
    text: str
    headlines: Sequence[Sequence[str]] = ()
    targets: Sequence[Target] = ()
    details: str = ""


class Races:
    """A table of cases, each beside the fastest of its peers."""

    def __init__(self, accuracy: str = "Residual") -> None:
        """Each record has `seconds`, and may have its accuracy under that name in lower case."""
        self._accuracy = accuracy.lower()
        self._rows: list[list[str]] = []
        self.headlines: list[list[str]] = []
        self.targets: list[Target] = []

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
        if target is not None:
            rival = against or name
            measured = f"{speed(ratios[rival], 3)} than {rival}"
            self.targets.append(Target(case, measured, speed(target), ratios[rival] >= target))
        peer = f"{name}, {self._cell(peers[name])}"
        self._rows.append([case, self._cell(ours), peer, speed(ratios[name])])
        if headline:
            self.headlines.append([case, elapsed(ours), f"{speed(ratios[name])} than {name}"])

    def __str__(self) -> str:
        return table(["Case", f"Time ({self._accuracy})", "Fastest peer", "sdre is"], self._rows)

    def _cell(self, record: Record) -> str:
        if "failure" in record or self._accuracy not in record:
            return elapsed(record)
        return f"{elapsed(record)} ({record[self._accuracy]:.0e})"


def verdicts(targets: Iterable[Target]) -> str:
    rows = ([*cells, "met" if is_met else "**missed**"] for *cells, is_met in targets)
    return table(["Case", "Measured", "Target", "Verdict"], rows)


def elapsed(record: Record) -> str:
    """The time, or why there is none."""
    return record.get("failure") or duration(record["seconds"])


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return "–"
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{figure(seconds * scale)} {unit}"


def speed(ratio: float, digits: int = 2) -> str:
    """The other's time over ours, as "3× faster" or "2.5× slower"."""
    if math.isnan(ratio):
        return "–"
    return f"{times(ratio, digits)} faster" if ratio >= 1 else f"{times(1 / ratio, digits)} slower"


def times(ratio: float, digits: int = 2) -> str:
    """Two digits by default, since a ratio of times does not repeat to three."""
    return "–" if math.isnan(ratio) else f"{figure(ratio, digits)}×"


def figure(value: float, digits: int = 3) -> str:
    """So many digits, without an exponent."""
    return "–" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):,.12g}"


def memory(record: Record) -> str:
    return f"{record['peak'] / 1e9:.2f} GB" if "peak" in record else "–"


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    first, *rest = ("| " + " | ".join(map(str, line)) + " |" for line in [headings, *rows])
    return "\n".join([first, "|" + "---|" * len(headings), *rest])
