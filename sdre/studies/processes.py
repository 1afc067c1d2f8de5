"""Run cases in worker processes of our own, which a `concurrent.futures` thread pool feeds.

Its process pool would run the user's script again in every worker. Both it and loky start workers
with the user's folder first on the search path, lose every running case when one worker dies, and
leave a busy worker running when the parent is killed.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import TypeVar

from sdre.files.installation import ROOT
from sdre.files.streams import TolerantStream
from sdre.scenario.export import fingerprint
from sdre.studies.cases import Case, CaseResult, attempt
from sdre.studies.study import NOT_RUN
from solvers.support.errors import InputError

Item = TypeVar("Item")
Reply = TypeVar("Reply")

# One thread each, however many workers there are, so that the numbers never depend on that.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Calls and replies get the pipes to themselves: a plant reads nothing, and what it prints goes to
# standard error. On Windows, a thread that waits on standard input would also block the loading of
# libraries. The parent's search path comes last, once our packages have their names.
_PROGRAM = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
while (nowhere := os.open(os.devnull, os.O_RDWR)) <= 2:
    pass
calls, replies = os.dup(0), os.dup(1)
os.dup2(nowhere, 0)
os.dup2(2, 1)
sys.path.insert(0, sys.argv[1])
from sdre.studies.processes import serve
sys.path += sys.argv[2:]
serve(calls, replies)
"""


class Worker:
    """A process that takes one call at a time, and is started again if it dies."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._closed = False

    def call(self, function: Callable[..., Reply], *arguments: object) -> Reply | str:
        """Return `function(*arguments)`, or how the process died."""
        with self._lock:
            if self._closed:
                return NOT_RUN
            if self._process is None or self._process.poll() is not None:
                self._reap()
                self._process = _start()
            process = self._process
        assert process.stdin is not None and process.stdout is not None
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


def run_in_processes(
    cases: list[Case], count: int
) -> Generator[tuple[Case, CaseResult], None, None]:
    """Yield each case as it ends."""
    return call_in_processes(_attempt_unchanged, cases, count)


def call_in_processes(
    function: Callable[[Item], Reply], items: Sequence[Item], count: int
) -> Generator[tuple[Item, Reply | str], None, None]:
    """Yield each item as its call ends, with the reply or with how its worker died."""
    workers = [Worker() for _ in range(min(count, len(items)))]
    idle = deque(workers)  # Never empty when asked, since there is one thread for each worker.

    def run_one(item: Item) -> tuple[Item, Reply | str]:
        worker = idle.pop()
        try:
            return item, worker.call(function, item)
        finally:
            idle.append(worker)

    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            # No list of the futures is kept, so each trajectory is freed once it is saved.
            for future in as_completed(pool.submit(run_one, item) for item in items):
                yield future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in workers:
                worker.close()


def serve(incoming: int, outgoing: int) -> None:
    """The worker's side: answer calls until the parent goes away."""
    sys.stdout = sys.stderr = TolerantStream(sys.stderr)
    calls: queue.SimpleQueue[tuple[Callable[..., object], tuple[object, ...]]] = queue.SimpleQueue()

    def listen() -> None:
        # In a thread, so that a worker whose parent was killed stops at once, even in mid-case.
        try:
            with open(incoming, "rb") as pipe:
                while True:
                    calls.put(pickle.load(pipe))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    with open(outgoing, "wb") as replies:
        while True:
            function, arguments = calls.get()
            pickle.dump(function(*arguments), replies, pickle.HIGHEST_PROTOCOL)
            sys.stderr.flush()
            replies.flush()


def _attempt_unchanged(case: Case) -> CaseResult:
    try:
        if fingerprint(case.scenario) != case.fingerprint:
            return (
                "not run: one of its files, or sdre, changed after the sweep began; start it again"
            )
    except InputError as error:
        return str(error)
    return attempt(case.scenario)


def _start() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM, str(ROOT), *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | dict.fromkeys(_THREAD_VARIABLES, "1"),
        start_new_session=True,  # Signals are for the parent, which then ends its workers.
    )
