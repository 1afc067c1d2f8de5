"""Run cases on a Dask cluster that shares no disk with this machine."""

import importlib
import os
import pickle
import tempfile
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from sdre.files.installation import code_digest
from sdre.result.bundle import INPUTS, Bundle
from sdre.scenario.export import as_data, portable
from sdre.scenario.resolving import resolve
from sdre.scenario.source import Provenance, read_scenario
from sdre.scenario.user_code import read_bytes
from sdre.studies.cases import Case, CaseResult, attempt
from sdre.studies.processes import Worker
from sdre.studies.study import NOT_RUN
from solvers.support.errors import InputError
from solvers.support.warning import warn

_OTHER_VERSION = "another version of sdre"
# How soon a case notices that its sweep has stopped, against how often it wakes to look.
_WATCH_SECONDS = 0.25


def run_on_cluster(
    cases: list[Case], address: str
) -> Generator[tuple[Case, CaseResult], None, None]:
    """Yield each case as it ends. Dask gives the case of a worker that died to another."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise InputError(
            'a scheduler needs Dask; install it from a clone of sdre with: pip install ".[dask]"'
        ) from error
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        if not client.nthreads():
            warn(f"the scheduler at {address} has no workers yet; waiting")
        uploads: dict[Path, object] = {}
        submitted, task = {}, _checked_task()
        for case in cases:
            settings, files = portable(case.scenario)
            for path in set(files.values()) - set(uploads):
                # Sent once, and as a task, so that the scheduler can replace a copy that is lost.
                uploads[path] = client.submit(bytes, read_bytes(path), pure=False)
            contents = [uploads[path] for path in files.values()]
            packed = pickle.dumps((settings, list(files)))
            submitted[client.submit(task, packed, *contents, pure=False)] = case
        for future in as_completed(submitted, loop=client.loop):
            case = submitted.pop(future)
            try:
                worker, result = future.result()
            except Exception as error:
                result = f"the cluster lost this case: {type(error).__name__}: {error}"
            future.release()
            if result == _OTHER_VERSION:
                raise InputError(
                    f"the Dask worker {worker} has {_OTHER_VERSION} than this machine, or none; "
                    "install the same code there, and start that worker again"
                )
            if not isinstance(result, str):
                result.scenario = as_data(case.scenario)  # With this machine's paths.
            yield case, result


def _checked_task() -> Callable[..., tuple[str, CaseResult]]:
    """The task, which gives its worker's name and the case's result.

    A nested function travels as code, not by name, so the check is ours whatever the worker has.
    """
    digest, refusal = code_digest(), _OTHER_VERSION

    def sdre_case(packed: bytes, *contents: bytes) -> tuple[str, CaseResult]:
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
            return name, refusal
        # Dask cannot stop a running task. It marks it, once its client has let go or is gone.
        state = worker.state.tasks[worker.get_current_task()]
        settings, files = pickle.loads(packed)
        contents_of = dict(zip(files, contents, strict=True))
        return name, cluster._run_isolated(
            settings, contents_of, digest, lambda: state.state == "cancelled"
        )

    return sdre_case


def _run_isolated(
    settings: dict[str, Any], files: dict[str, bytes], digest: str, is_cancelled: Callable[[], bool]
) -> CaseResult:
    """In a process of its own, a case has one BLAS thread, and can be stopped or crash alone."""
    with (
        tempfile.TemporaryDirectory(prefix="sdre-") as folder,
        ThreadPoolExecutor(1) as pool,
        closing(Worker()) as worker,
    ):
        path = Bundle(settings, files).write(Path(folder))
        call = pool.submit(worker.call, _attempt_file, path, digest)
        while not wait([call], _WATCH_SECONDS).done:
            if is_cancelled():
                return NOT_RUN
        result = call.result()
    # Messages should name the user's files, not copies that no longer exist.
    copies = os.path.join(os.path.realpath(folder), INPUTS, "")
    if isinstance(result, str):
        return result.replace(copies, "")
    result.cause = result.cause and result.cause.replace(copies, "")
    result.warnings = [text.replace(copies, "") for text in result.warnings]
    return result


def _attempt_file(path: Path, digest: str) -> CaseResult:
    if code_digest() != digest:  # It was replaced after the Dask worker had loaded it.
        return _OTHER_VERSION
    try:
        # The user has never seen this file, so messages do not give its lines.
        origin = Provenance("on the cluster", (path.parent.resolve(),))
        scenario = resolve(replace(read_scenario(path), origins={"": origin}))
    except InputError as error:
        return str(error)
    return attempt(scenario)
