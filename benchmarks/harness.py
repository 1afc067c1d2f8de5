"""Run each workload alone in a fresh process, and keep its record on disk."""

import argparse
import io
import json
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks import workloads
from benchmarks.tables import Record, duration

ROOT = Path(__file__).resolve().parents[1]
SCRATCH = ROOT / "runs" / "benchmarks"
# The SLICOT and Oberwolfach plants, which are not ours to ship.
DATA = Path(os.environ.get("SDRE_DATA") or ROOT / "data")
PLANTS = Path(os.environ.get("SDRE_PLANTS") or DATA / "plants").resolve()

RELEASE = "a21ba12"
# That commit skips LinearOperator's constructor, which SciPy 1.18 needs. Calling it each time would
# slow the baseline, so its effects are copied from an operator that is built once.
BROKEN = "        self.dtype, self.shape = FLOAT, (int(size), int(size))\n"
MENDED = "        vars(self).update(_BUILT)\n" + BROKEN
BUILT = """
_first = object.__new__(Operator)
LinearOperator.__init__(_first, FLOAT, (1, 1))
_BUILT = vars(_first)
"""


class Unavailable(Exception):
    """A section needs a record, a file or a commit that is not there."""


class Bench:
    """One page's records. While `measuring`, workloads run; otherwise they are looked up."""

    def __init__(self, page: str, quick: bool, resume: bool) -> None:
        self.quick, self.measuring, self._resume = quick, True, resume
        self.page = (SCRATCH if quick else ROOT / "docs") / f"{page}.md"
        self._path = (SCRATCH if quick else ROOT / "benchmarks" / "records") / f"{page}.jsonl"
        self._path.parent.mkdir(parents=True, exist_ok=True)
        lines = self._path.read_text("utf-8").splitlines() if self._path.exists() else []
        self._records: dict[str, dict[str, Any]] = dict(map(json.loads, lines))
        self.used: dict[str, Record] = {}

    def size(self, full: int, quick_divisor: int = 8) -> int:
        return full // quick_divisor if self.quick else full

    def measure(
        self,
        workload: Callable[..., Any],
        *arguments: Any,
        release: bool = False,
        limit: float = 900,
    ) -> Record:
        """The dict that a module's function returns for these JSON arguments, with its `peak`.

        With `release`, it runs on that commit. If it raises, or takes over `limit` seconds, the
        record has `failure` and its numbers are NaN.
        """
        call = [f"{workload.__module__}:{workload.__name__}", *arguments]
        key = f"{RELEASE} " * release + json.dumps(call, ensure_ascii=False).replace('"', "'")
        if key not in self.used:
            known = self._records.get(key)
            is_kept = self._resume and known is not None and known.get("failure") != "failed"
            if self.measuring and not is_kept:
                print(key, end=" ", file=sys.stderr, flush=True)
                self._records[key] = known = self._run(call, release, limit)
                print(known.get("failure") or duration(Record(known)["seconds"]), file=sys.stderr)
                self._save(self._records)
            if known is None:
                raise Unavailable("it has not been measured")
            self.used[key] = Record(known)
        return self.used[key]

    def solve(self, problem: str, arguments: Sequence[Any], method: str, **options: Any) -> Record:
        return self.measure(workloads.solve, f"{problem}_test", list(arguments), method, options)

    def control(self, model: str, parameters: dict[str, Any], method: str) -> Record:
        return self.measure(workloads.control, model, parameters, method)

    def loop(
        self, model: str, parameters: dict[str, Any], t_final: float, method: str, **options: Any
    ) -> Record:
        return self.measure(workloads.loop, model, parameters, t_final, method, options)

    def has_plant(self, name: str) -> bool:
        """Whether the rows for this file of `PLANTS` can be had, by measuring or from records."""
        if self.measuring and not self._resume:
            return (PLANTS / f"{name}.mat").exists()
        is_recorded = any(f"'{name}'" in key for key in self._records)
        return is_recorded or (self.measuring and (PLANTS / f"{name}.mat").exists())

    def machines(self) -> str:
        """Where the records in use were measured."""
        return "; and on ".join(dict.fromkeys(record["machine"] for record in self.used.values()))

    def write(self, sections: Iterable[str], *, is_whole: bool = True) -> None:
        """Write the page. If it is whole, records that it did not use are dropped."""
        text = "\n\n".join(section.strip() for section in sections if section.strip())
        self.page.write_text(text + "\n", encoding="utf-8")
        if is_whole:
            self._save(self.used)
        print(f"Wrote {self.page}")

    def _save(self, records: dict[str, Any]) -> None:
        lines = (json.dumps(item, ensure_ascii=False) + "\n" for item in records.items())
        draft = self._path.with_suffix(".draft")
        draft.write_text("".join(lines), encoding="utf-8")
        draft.replace(self._path)

    def _run(self, call: list[Any], release: bool, limit: float) -> dict[str, Any]:
        folders = [self._release.name, str(ROOT)] if release else [str(ROOT)]
        environment = self._environment | {"PYTHONPATH": os.pathsep.join(folders)}
        command = [sys.executable, "-m", "benchmarks.worker", json.dumps([self.quick, *call])]
        try:
            done = subprocess.run(
                command, cwd=folders[0], env=environment, stdout=subprocess.PIPE, timeout=limit
            )
        except subprocess.TimeoutExpired:
            record = {"failure": f"over {limit:g} s"}
        else:
            failed = done.returncode != 0
            record = {"failure": "failed"} if failed else json.loads(done.stdout.splitlines()[-1])
        return record | {"machine": machine()}

    @cached_property
    def _environment(self) -> dict[str, str]:
        """With the kernels compiled beforehand, unless the user has switched them off."""
        environment = {"SDRE_KERNELS": "now"} | os.environ
        if environment["SDRE_KERNELS"] != "off":
            script = ROOT / "solvers" / "matrices" / "native" / "build.py"
            subprocess.run([sys.executable, script], check=True)
        return environment

    @cached_property
    def _release(self) -> tempfile.TemporaryDirectory[str]:
        """The packages of the first release, from git."""
        command = ["git", "archive", RELEASE, "sdre", "models", "solvers"]
        try:
            archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            raise Unavailable(f"it needs a git clone that has commit {RELEASE}") from None
        folder = tempfile.TemporaryDirectory()
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder.name, filter="data")
        path = Path(folder.name, "solvers", "matrices", "operator.py")
        path.write_text(path.read_text("utf-8").replace(BROKEN, MENDED) + BUILT, encoding="utf-8")
        return folder


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="small sizes, written to runs/")
    parser.add_argument("--resume", action="store_true", help="measure only what has no record")


def machine() -> str:
    """The hardware and the libraries, in one phrase."""
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    libraries = f"NumPy {version('numpy')} and SciPy {version('scipy')}"
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, {libraries}"
