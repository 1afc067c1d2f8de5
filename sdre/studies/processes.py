"""Run cases in worker processes of our own.

`multiprocessing` would run the user's script again in every worker, with the user's folder first
on the search path; and one dead worker would break its whole pool.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any

from sdre.files.installation import ROOT
from sdre.scenario.export import fingerprint
from sdre.studies.cases import NOT_RUN, Case, Ending, attempt
from solvers.errors import InputError

# One thread each, however many workers there are, so that the numbers never depend on that.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Replies get the pipe to themselves: what a plant prints goes to standard error. The parent's
# search path comes last, once our packages have their names.
_PROGRAM = """
import os, sys
replies = os.dup(1)
os.dup2(2, 1)
sys.path.insert(0, sys.argv[1])
from sdre.studies.processes import serve
sys.path += sys.argv[2:]
serve(replies)
"""


class Worker:
    """A process that takes one call at a time, and is started again if it dies."""

    def __init__(self) -> None:
        self._process: Any = None
        self._lock = threading.Lock()
        self._closed = False

    def call(self, function: Callable[..., Ending], *arguments: Any) -> Ending:
        """Return `function(*arguments)`, or how the process died."""
        with self._lock:
            if self._closed:
                return NOT_RUN
            if self._process is None or self._process.poll() is not None:
                self._reap()
                self._process = _start()
            process = self._process
        try:
            pickle.dump((function, arguments), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            status = process.wait()
            if status < 0:
                return f"the worker died of signal {-status}; it may have run out of memory"
            return f"the worker died with exit status {status}"

    def close(self) -> None:
        """End the process, even in the middle of a call."""
        with self._lock:
            self._closed = True
            self._reap()

    def _reap(self) -> None:
        if self._process is not None:
            self._process.kill()
            with suppress(OSError), self._process:  # Closes its pipes and waits for it.
                self._process = None


def run_in_processes(cases: list[Case], count: int) -> Generator[tuple[Case, Ending], None, None]:
    """Yield each case as it ends."""
    workers = [Worker() for _ in range(min(count, len(cases)))]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run_one(case: Case) -> tuple[Case, Ending]:
        worker = idle.get()
        try:
            return case, worker.call(_attempt_unchanged, case)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            # No list of the futures is kept, so each trajectory is freed once it is saved.
            for future in as_completed(pool.submit(run_one, case) for case in cases):
                yield future.result()
        finally:
            for worker in workers:
                worker.close()


def available_cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def serve(descriptor: int) -> None:
    """The worker's side: answer calls until the parent goes away."""
    calls: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        # In a thread, so that a worker whose parent was killed stops at once, even in mid-case.
        try:
            while True:
                calls.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    try:
        with open(descriptor, "wb") as replies:
            while True:
                function, arguments = calls.get()
                pickle.dump(function(*arguments), replies, pickle.HIGHEST_PROTOCOL)
                sys.stdout.flush()
                replies.flush()
    except (
        SystemExit
    ) as stop:  # Python would abort on its way out, over the thread's hold on stdin.
        os._exit(stop.code if isinstance(stop.code, int) else 1)


def _attempt_unchanged(case: Case) -> Ending:
    try:
        if fingerprint(case.scenario) != case.fingerprint:
            return "not run: one of its files changed after the sweep began; start it again"
    except InputError as error:
        return str(error)
    return attempt(case.scenario)


def _start() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM, str(ROOT), *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | dict.fromkeys(_THREAD_VARIABLES, "1"),
        start_new_session=True,  # Ctrl-C is for the parent, which then ends its workers.
    )
