"""Where a run goes while it lasts, if it stops, and once it is finished; and finding it again."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from sdre.files.output import DEFAULT_PARENT, Destination, PathLike, default_folder, safe_name
from sdre.files.signals import uninterrupted
from sdre.result import Result
from sdre.result.bundle import Bundle
from sdre.result.folder import (
    PARTIAL,
    holds_finished_run,
    partial_folder,
    remove_run,
    run_destination,
    save_result,
)
from solvers.support.errors import InputError

# With the fingerprint in its name, the checkpoint of one scenario never replaces another's.
_CHECKPOINT = "checkpoint-{}.npz"
_ANY_FINGERPRINT = "[0-9a-f]" * 16


@dataclass(frozen=True)
class RunFolders:
    """`destination` takes the finished run. Until then, all goes in the checkpoint's folder.

    The two are the same, unless a finished run is being replaced.
    """

    destination: Destination
    checkpoint: Path
    resumed: bool

    def save(self, result: Result, inputs: Bundle) -> Path:
        """Save the run, and return where."""
        target, work = self.destination, self.checkpoint.parent
        if not result.complete and work != target.path:
            target = replace(target, path=work, overwrite=self.resumed)
        folder = None
        try:
            with uninterrupted():
                folder = save_result(result, target, inputs)
                with suppress(OSError, InputError):  # The run is safe either way.
                    self._tidy(folder, result.complete, target.overwrite)
        except KeyboardInterrupt as stop:
            if folder is not None:
                stop.args = (f"{str(stop) or 'interrupted'} while saving; the run is in {folder}",)
            raise
        return folder

    def _tidy(self, folder: Path, is_finished: bool, has_replaced: bool) -> None:
        """An unfinished run keeps its checkpoint with it. A finished one leaves no trace."""
        for stale in set(_checkpoints(folder)) - {self.checkpoint} if has_replaced else ():
            stale.unlink()
        if not is_finished:
            self.checkpoint.replace(folder / self.checkpoint.name)
            return
        self.checkpoint.unlink(missing_ok=True)
        if (work := self.checkpoint.parent) != folder:
            if self.resumed and not holds_finished_run(work):
                remove_run(work)
            work.rmdir()


def fresh_folders(name: str, fingerprint: str, out: PathLike | None, overwrite: bool) -> RunFolders:
    """The folders of a run from the start, checked."""
    path = default_folder(name) if out is None else Path(out).expanduser()
    if not overwrite and _checkpoints(path) and not holds_finished_run(path):
        raise InputError(
            f"{path} holds an unfinished run; go on with --resume, start again with --overwrite "
            "(resume=True or overwrite=True in Python), or choose another folder"
        )
    destination = run_destination(path, overwrite)
    work = partial_folder(path) if holds_finished_run(path) else path
    return RunFolders(destination, work / _CHECKPOINT.format(fingerprint), resumed=False)


def resumed_folders(
    name: str, fingerprint: str, out: PathLike | None, overwrite: bool
) -> RunFolders:
    """The folders of the latest run of this very scenario that left a checkpoint."""
    path = DEFAULT_PARENT / safe_name(name) if out is None else Path(out).expanduser()
    folders = [path, *_beside(path, r"-\d+" if out is None else rf"{PARTIAL}(-\d+)?")]
    found = [file for folder in folders for file in _checkpoints(folder, fingerprint)]
    if not found:
        cause = f"there is no checkpoint in {path}; start without --resume"
        if other := next(filter(_checkpoints, folders), None):
            cause = (
                "the scenario, its plant or files, or sdre itself has changed since the checkpoint "
                f"in {other} was written; undo the change, or start again without --resume"
            )
        elif holds_finished_run(path):
            cause = f"the run in {path} is finished, so it has no checkpoint"
        raise InputError(f"cannot resume: {cause}")
    checkpoint = max(found, key=lambda file: file.stat().st_mtime)
    if out is None:
        path = default_folder(name) if holds_finished_run(checkpoint.parent) else checkpoint.parent
    destination = run_destination(path, overwrite or not holds_finished_run(path))
    return RunFolders(destination, checkpoint, resumed=True)


def _beside(path: Path, ending: str) -> list[Path]:
    named = path.resolve() if path.name in ("", "..") else path
    pattern = re.compile(re.escape(named.name) + ending)
    with suppress(OSError):
        return sorted(item for item in named.parent.iterdir() if pattern.fullmatch(item.name))
    return []


def _checkpoints(folder: Path, fingerprint: str = _ANY_FINGERPRINT) -> list[Path]:
    with suppress(OSError):  # `run_destination` says what is wrong with the folder.
        return list(folder.glob(_CHECKPOINT.format(fingerprint)))
    return []
