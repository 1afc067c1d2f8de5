"""Run each workload alone in a fresh process, and turn the records into Markdown."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks import workloads
from benchmarks.workloads import Record

ROOT = Path(__file__).resolve().parents[1]
SCRATCH = ROOT / "runs" / "benchmarks"


class Bench:
    """One run of a page's command. A workload asked for twice is measured once."""

    def __init__(self, page: str, description: str | None) -> None:
        parser = argparse.ArgumentParser(f"python -m benchmarks.{page}", description=description)
        parser.add_argument("--quick", action="store_true", help="small sizes, written to runs/")
        parser.add_argument("--resume", action="store_true", help="go on with a stopped run")
        arguments = parser.parse_args()
        self.quick: bool = arguments.quick
        self.page = (SCRATCH if self.quick else ROOT / "docs") / f"{page}.md"
        SCRATCH.mkdir(parents=True, exist_ok=True)
        self._log = SCRATCH / f"{page}{'-quick' * self.quick}.jsonl"
        if not (arguments.resume and self._log.exists()):
            self._log.write_text("")
        self._records = dict(map(json.loads, self._log.read_text().splitlines()))

    def size(self, full: int, quick_divisor: int = 8) -> int:
        return full // quick_divisor if self.quick else full

    def solve(self, problem: str, arguments: Sequence[Any], method: str, **options: Any) -> Record:
        return self._measure("solve", f"{problem}_test", list(arguments), method, options)

    def control(self, model: str, parameters: dict[str, Any], method: str) -> Record:
        return self._measure("control", model, parameters, method)

    def loop(
        self, model: str, parameters: dict[str, Any], t_final: float, method: str, **options: Any
    ) -> Record:
        return self._measure("loop", model, parameters, t_final, method, options)

    def write(self, sections: Iterable[str]) -> None:
        self.page.write_text("\n\n".join(s.strip() for s in sections) + "\n", encoding="utf-8")
        print(f"Wrote {self.page}")

    def _measure(self, *call: Any) -> Record:
        key = json.dumps(call)
        if key not in self._records:
            print(key, end=" ", file=sys.stderr, flush=True)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                self._records[key] = record = process.submit(_work, *call).result()
            print(duration(record["seconds"]), file=sys.stderr)
            with self._log.open("a") as log:
                print(json.dumps([key, record]), file=log)
        return self._records[key]


def _work(workload: str, *arguments: Any) -> Record:
    record = getattr(workloads, workload)(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    return record | {"peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit}


def machine() -> str:
    """The hardware and the libraries, in one phrase."""
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    libraries = f"NumPy {version('numpy')} and SciPy {version('scipy')}"
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, {libraries}"


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{figure(seconds * scale)} {unit}"


def figure(value: float) -> str:
    """Three digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,g}"


def memory(record: Record) -> str:
    return f"{record['peak'] / 1e9:.2f} GB"


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
