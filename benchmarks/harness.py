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
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks import workloads
from benchmarks.tables import Record, elapsed

ROOT = Path(__file__).resolve().parents[1]
SCRATCH = ROOT / "runs" / "benchmarks"
# The SLICOT and Oberwolfach plants, which are not ours to ship.
DATA = Path(os.environ.get("SDRE_DATA") or ROOT / "data")
PLANTS = Path(os.environ.get("SDRE_PLANTS") or DATA / "plants").resolve()

RELEASE = "4d86eaf"
# With one of these set, a dense peer may not get every core.
THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class Unavailable(Exception):
    """A section needs a record, a file or a commit that is not there."""


class Bench:
    """One page's records. While `measuring`, workloads run; otherwise they are looked up."""

    def __init__(self, page: str, quick: bool, resume: bool, is_published: bool = True) -> None:
        self.quick, self.measuring, self._resume = quick, True, resume
        # Each record names the section that measured it.
        self.section = page
        is_kept = is_published and not quick
        self.page = (ROOT / "docs" if is_kept else SCRATCH) / f"{page}.md"
        name = f"{page}{'-quick' * quick}.jsonl"
        self._path = (ROOT / "benchmarks" / "records" if is_kept else SCRATCH) / name
        self._path.parent.mkdir(parents=True, exist_ok=True)
        lines = self._path.read_text("utf-8").splitlines() if self._path.exists() else []
        self._records: dict[str, dict[str, Any]] = dict(map(json.loads, lines))
        self.used: dict[str, Record] = {}

    def start(self, sections: Collection[str]) -> None:
        """Mark these sections' records, so that resuming this run does not take them for its own.

        They are not deleted, since the page can still be written from them.
        """
        if self._resume or not sections:
            return
        for record in self._records.values():
            if "section" not in record or record["section"] in sections:
                record["outdated"] = True
        self._save()

    def size(self, full: int, quick_divisor: int = 8) -> int:
        return full // quick_divisor if self.quick else full

    def measure(
        self,
        workload: Callable[..., Any],
        *arguments: Any,
        release: bool = False,
        limit: float = 300,
    ) -> Record:
        """The dict that a module's function returns for these JSON arguments, with its `peak`.

        With `release`, it runs on that commit. If it raises, or takes over `limit` seconds, the
        record has `failure` and its numbers are NaN.
        """
        call = [f"{workload.__module__}:{workload.__name__}", *arguments]
        key = f"{RELEASE} " * release + json.dumps(call, ensure_ascii=False).replace('"', "'")
        if key not in self.used:
            known = self._records.get(key)
            is_good = known and known.get("failure") != "failed" and "outdated" not in known
            if self.measuring and not (self._resume and is_good):
                print(key, file=sys.stderr, flush=True)
                started = time.perf_counter()
                self._records[key] = known = self._run(call, release, limit)
                known["section"] = self.section
                spent = time.perf_counter() - started
                print(f"    {elapsed(Record(known))}; the job took {spent:.1f} s", file=sys.stderr)
                self._save()
            if known is None:
                raise Unavailable("it has not been measured")
            known.setdefault("section", self.section)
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

    def allen_cahn(self, n: int, method: str) -> Record:
        """A control of the shipped scenario, which has L = 27 and T = 5."""
        return self.measure(workloads.command, "allen_cahn", {"model.n": n, "solver.name": method})

    def has_plant(self, name: str) -> bool:
        """Whether the rows for this file of `PLANTS` can be had, by measuring or from records."""
        if self.measuring and not self._resume:
            return (PLANTS / f"{name}.mat").exists()
        is_recorded = any(f"'{name}'" in key for key in self._records)
        return is_recorded or (self.measuring and (PLANTS / f"{name}.mat").exists())

    def has_outdated(self, section: str) -> bool:
        return any(each["section"] == section and "outdated" in each for each in self.used.values())

    def machines(self) -> str:
        """Where the records in use were measured."""
        return "; and on ".join(dict.fromkeys(record["machine"] for record in self.used.values()))

    def write(self, sections: Iterable[str]) -> None:
        text = "\n\n".join(section.strip() for section in sections if section.strip())
        self.page.write_text(text + "\n", encoding="utf-8")
        print(f"Wrote {self.page}, {len(text.split()):,} words")

    def drop_stale(self, unfinished: Collection[str] = ()) -> None:
        """Drop the records that were not used, except those that an unfinished section may need."""
        self._records = {
            key: record
            for key, record in self._records.items()
            if key in self.used or record.get("section") in unfinished
        }
        self._save()

    def _save(self) -> None:
        lines = (json.dumps(item, ensure_ascii=False) + "\n" for item in self._records.items())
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
            record = {"failure": f"over {limit:.3g} s"}
        else:
            failed = done.returncode != 0
            record = {"failure": "failed"} if failed else json.loads(done.stdout.splitlines()[-1])
        return record | {"machine": machine()}

    @cached_property
    def _environment(self) -> dict[str, str]:
        """With the kernels compiled beforehand, unless the user has switched them off."""
        environment = {"SDRE_KERNELS": "now"} | os.environ
        for limit in _thread_limits():
            print(f"Warning: {limit} may slow the peers; unset it", file=sys.stderr)
        if environment["SDRE_KERNELS"] != "off":
            script = ROOT / "solvers" / "matrices" / "native" / "build.py"
            subprocess.run([sys.executable, script], check=True)
        return environment

    @cached_property
    def _release(self) -> tempfile.TemporaryDirectory[str]:
        """The packages of the last release, from git."""
        command = ["git", "archive", RELEASE, "sdre", "models", "solvers"]
        try:
            archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            raise Unavailable(f"it needs a git clone that has commit {RELEASE}") from None
        folder = tempfile.TemporaryDirectory()
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder.name, filter="data")
        # Its numba kernels are compiled beforehand, so that no job pays for that.
        if self._environment["SDRE_KERNELS"] != "off":
            command = [sys.executable, "-c", "from solvers.compiled import preload; preload()"]
            subprocess.run(command, cwd=folder.name, env=self._environment, check=True)
        return folder


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="small sizes, written to runs/")
    parser.add_argument("--resume", action="store_true", help="go on with a run that was stopped")


def machine() -> str:
    """The hardware and the libraries, in one phrase."""
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    libraries = f"NumPy {version('numpy')} and SciPy {version('scipy')}"
    python = f"Python {platform.python_version()}"
    return ", ".join(
        [f"{os.cpu_count()} cores ({processor})", *_thread_limits(), python, libraries]
    )


def _thread_limits() -> list[str]:
    return [f"{name}={os.environ[name]}" for name in THREAD_LIMITS if os.environ.get(name)]
