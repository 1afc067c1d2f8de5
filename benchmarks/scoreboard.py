"""Collect targets and measurements as the cases run."""

from dataclasses import dataclass, field

from benchmarks.harness import duration, figure, memory, table
from benchmarks.workloads import Record


@dataclass
class Scoreboard:
    """The rows of the tables: each target with its verdict, and each case with its contenders."""

    targets: list[tuple[str, str, str, str]] = field(default_factory=list)
    cases: dict[str, dict[str, Record]] = field(default_factory=dict)
    headlines: list[str] = field(default_factory=list)

    def add(self, case: str, **records: Record) -> dict[str, Record]:
        self.cases.setdefault(case, {}).update(records)
        return self.cases[case]

    def judge(self, case: str, target: str, measured: str, met: bool) -> None:
        self.targets.append((case, target, measured, "yes" if met else "**no**"))

    def speedup(
        self, case: str, ours: str, peer: str, least: float, headline: bool = False
    ) -> None:
        records = self.cases[case]
        ratio = records[peer]["seconds"] / records[ours]["seconds"]
        self.judge(f"`{ours}`: {case}", f"{least:g}× {peer}", f"{figure(ratio)}×", ratio >= least)
        if headline:
            seconds = duration(records[ours]["seconds"])
            self.headlines.append(f"{case} | `{ours}` | {seconds} | {figure(ratio)}× {peer}")

    def growth(self, case: str, small: Record, large: Record, most: float) -> None:
        ratio = large["seconds"] / small["seconds"]
        self.judge(case, f"time grows at most {most:g}×", f"{figure(ratio)}×", ratio <= most)

    def fits(self, case: str, record: Record, gigabytes: float) -> None:
        self.judge(
            case, f"under {gigabytes:g} GB", memory(record), record["peak"] < gigabytes * 1e9
        )

    def judge_auto(self, peers: set[str], most: float) -> None:
        ratios = {}
        for case, records in self.cases.items():
            named = [r["seconds"] for name, r in records.items() if name not in {"auto", *peers}]
            if "auto" in records and named:
                ratios[case] = records["auto"]["seconds"] / min(named)
        worst = max(ratios, key=ratios.__getitem__)
        measured = f"{figure(ratios[worst])}× at worst ({worst})"
        target = f"within {most:g}× of the best backend"
        self.judge(f"`auto`: {len(ratios)} cases", target, measured, ratios[worst] <= most)

    def target_table(self) -> str:
        return table(["Case", "Target", "Measured", "Met"], self.targets)

    def case_table(self) -> str:
        rows = []
        for case, records in self.cases.items():
            for index, (name, record) in enumerate(records.items()):
                method = f"auto → {record['solver']}" if name == "auto" else name
                cells = duration(record["seconds"]), f"{record['residual']:.0e}", memory(record)
                rows.append([case if index == 0 else "", method, *cells, _structure(record)])
        return table(["Case", "Method", "Time", "Residual", "Peak memory", "X"], rows)


def _structure(record: Record) -> str:
    for name in ("bandwidth", "rank", "degree", "mean_bandwidth", "mean_rank"):
        if record.get(name) is not None:
            return f"{name.replace('_', ' ')} {figure(record[name])}"
    return ""
