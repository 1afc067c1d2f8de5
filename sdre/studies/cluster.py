"""Run cases on a Dask cluster that shares no disk with this machine."""

import importlib
import os
import pickle
import tempfile
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sdre.files.installation import code_digest
from sdre.result.bundle import INPUTS, Bundle
from sdre.scenario.export import as_data, portable
from sdre.scenario.resolving import resolve
from sdre.scenario.source import Provenance, Scenario, read_scenario
from sdre.scenario.user_code import read_bytes
from sdre.studies.cases import Case, CaseResult, attempt
from sdre.studies.processes import Reply, Worker
from sdre.studies.study import NOT_RUN
from solvers.support.errors import InputError
from solvers.support.warning import warn

_OTHER_VERSION = "another version of sdre"
# How soon a case notices that its sweep has stopped, against how often it wakes to look.
_WATCH_SECONDS = 0.25


class ClusterJob(NamedTuple):
    """Calls that share a process on the cluster, and the resolved scenario that they need."""

    scenario: Scenario | None
    items: Sequence[object]


def require_dask() -> None:
    """Say how to install Dask, if it is missing."""
    try:
        importlib.import_module("distributed")
    except ImportError as error:
        raise InputError(
            'a scheduler needs Dask; install it from a clone of sdre with: pip install ".[dask]"'
        ) from error


def run_on_cluster(
    cases: list[Case], address: str
) -> Generator[tuple[Case, CaseResult], None, None]:
    """Yield each case as it ends."""
    jobs = [ClusterJob(case.scenario, [None]) for case in cases]
    with closing(call_on_cluster(_attempt_copy, jobs, address)) as ended:
        for index, (result,), copies in ended:
            if not isinstance(result, str):
                result.scenario = as_data(cases[index].scenario)  # With this machine's paths.
                result.cause = result.cause and result.cause.replace(copies, "")
                result.warnings = [text.replace(copies, "") for text in result.warnings]
            yield cases[index], result


def call_on_cluster(
    function: Callable[..., Reply], jobs: Sequence[ClusterJob], address: str
) -> Generator[tuple[int, list[Reply | str], str], None, None]:
    """Call `function(scenario, item)` for each item. Dask gives a dead worker's job to another.

    As each job ends, this yields its index, a reply or a fault for each item, and the folder that
    held the copies of the scenario's files. Messages should leave that folder out.
    """
    require_dask()
    from distributed import Client, as_completed

    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        if not client.nthreads():
            warn(f"the scheduler at {address} has no workers yet; waiting")
        uploads: dict[Path, object] = {}
        submitted, task = {}, _checked_task()
        for index, job in enumerate(jobs):
            settings, files = portable(job.scenario) if job.scenario else (None, {})
            for path in set(files.values()) - set(uploads):
                # Sent once, and as a task, so that the scheduler can replace a copy that is lost.
                uploads[path] = client.submit(bytes, read_bytes(path), pure=False)
            contents = [uploads[path] for path in files.values()]
            packed = pickle.dumps((function, job.items, settings, list(files)))
            submitted[client.submit(task, packed, *contents, pure=False)] = index
        for future in as_completed(submitted, loop=client.loop):
            index = submitted.pop(future)
            try:
                worker, replies, copies = future.result()
            except Exception as error:
                fault = f"the cluster lost this case: {type(error).__name__}: {error}"
                replies, copies = [fault] * len(jobs[index].items), ""
            future.release()
            if any(isinstance(reply, str) and reply == _OTHER_VERSION for reply in replies):
                raise InputError(
                    f"the Dask worker {worker} has {_OTHER_VERSION} than this machine, or none; "
                    "install the same code there, and start that worker again"
                )
            yield index, replies, copies


def _checked_task() -> Callable[..., tuple[str, list[object], str]]:
    """The task, which gives its worker's name, the job's replies and the folder of its files.

    A nested function travels as code, not by name, so the check is ours whatever the worker has.
    """
    digest, refusal = code_digest(), _OTHER_VERSION

    def sdre_case(packed: bytes, *contents: bytes) -> tuple[str, list[object], str]:
        from distributed import get_worker

        worker = get_worker()
        name = worker.address
        if worker.name != name:
            name = f"{worker.name} at {name}"
        try:
            from sdre.files import installation

            cluster = importlib.import_module("sdre.studies.cluster")  # The worker's own copy.
            is_same = installation.code_digest() == digest
        except (ImportError, AttributeError):
            is_same = False
        if not is_same:
            return name, [refusal], ""
        # Dask cannot stop a running task. It marks it, once its client has let go or is gone.
        state = worker.state.tasks[worker.get_current_task()]
        function, items, settings, files = pickle.loads(packed)
        contents_of = dict(zip(files, contents, strict=True))
        return name, *cluster._run_isolated(
            function, items, settings, contents_of, digest, lambda: state.state == "cancelled"
        )

    return sdre_case


def _run_isolated(
    function: Callable[..., object],
    items: Sequence[object],
    settings: dict[str, Any] | None,
    files: dict[str, bytes],
    digest: str,
    is_cancelled: Callable[[], bool],
) -> tuple[list[object], str]:
    """In a process of its own, a job has one BLAS thread, and can be stopped or crash alone."""
    replies: list[object] = []
    with (
        tempfile.TemporaryDirectory(prefix="sdre-") as folder,
        ThreadPoolExecutor(1) as pool,
        closing(Worker()) as worker,
    ):
        path = None if settings is None else Bundle(settings, files).write(Path(folder))
        copies = os.path.join(os.path.realpath(folder), INPUTS, "")
        for item in items:
            call = pool.submit(worker.call, _call_with_file, function, item, path, digest)
            while not is_cancelled() and not wait([call], _WATCH_SECONDS).done:
                pass
            if not call.done():
                return [NOT_RUN] * len(items), copies
            reply = call.result()
            replies.append(reply.replace(copies, "") if isinstance(reply, str) else reply)
    return replies, copies


def _call_with_file(
    function: Callable[..., object], item: object, path: Path | None, digest: str
) -> object:
    if code_digest() != digest:  # It was replaced after the Dask worker had loaded it.
        return _OTHER_VERSION
    try:
        if path is None:
            return function(None, item)
        # The user has never seen this file, so messages do not give its lines.
        origin = Provenance("on the cluster", (path.parent.resolve(),))
        return function(replace(read_scenario(path), origins={"": origin}), item)
    except InputError as error:
        return str(error)


def _attempt_copy(scenario: Scenario, _: None) -> CaseResult:
    return attempt(resolve(scenario))
