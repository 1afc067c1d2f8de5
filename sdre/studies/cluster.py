"""Run cases on a Dask cluster that shares no disk with this machine."""

import os
import tempfile
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Any

from sdre.result.bundle import INPUTS, Bundle
from sdre.scenario.export import as_data, portable
from sdre.scenario.resolving import resolve
from sdre.scenario.source import read_scenario
from sdre.scenario.user_code import read_bytes
from sdre.studies.cases import Case, Ending, attempt
from sdre.studies.processes import Worker
from solvers.errors import InputError
from solvers.warning import warn


def run_on_cluster(cases: list[Case], address: str) -> Generator[tuple[Case, Ending], None, None]:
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
        uploads: dict[Path, Any] = {}
        submitted = {}
        for case in cases:
            settings, files = portable(case.scenario)
            for path in set(files.values()) - set(uploads):
                # Sent once, and as a task, so that the scheduler can replace a copy that is lost.
                uploads[path] = client.submit(bytes, read_bytes(path), pure=False)
            contents = [uploads[path] for path in files.values()]
            empty = Bundle(settings, dict.fromkeys(files, b""))
            submitted[client.submit(_run_isolated, empty, *contents, pure=False)] = case
        for future in as_completed(submitted, loop=client.loop):
            case = submitted.pop(future)
            try:
                ending = future.result()
            except Exception as error:
                ending = f"the cluster lost this case: {type(error).__name__}: {error}"
            future.release()
            if not isinstance(ending, str):
                ending.scenario = as_data(case.scenario)  # With this machine's paths.
            yield case, ending


def _run_isolated(empty: Bundle, *contents: bytes) -> Ending:
    """The task. In a process of its own, a case has one BLAS thread and cannot hurt its worker."""
    bundle = Bundle(empty.settings, dict(zip(empty.files, contents, strict=True)))
    with tempfile.TemporaryDirectory(prefix="sdre-") as folder, closing(Worker()) as worker:
        ending = worker.call(_attempt_file, bundle.write(Path(folder)))
    # Messages should name the user's files, not copies that no longer exist.
    copies = os.path.join(os.path.realpath(folder), INPUTS, "")
    if isinstance(ending, str):
        return ending.replace(copies, "")
    ending.cause = ending.cause and ending.cause.replace(copies, "")
    ending.warnings = [text.replace(copies, "") for text in ending.warnings]
    return ending


def _attempt_file(path: Path) -> Ending:
    try:
        scenario = resolve(read_scenario(path).placed("on the cluster"))
    except InputError as error:
        return str(error)
    return attempt(scenario)
