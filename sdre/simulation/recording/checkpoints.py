"""A run's state on disk, to go on from after any stop."""

import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sdre.files.archives import read_arrays
from sdre.files.output import replacing
from sdre.files.signals import uninterrupted
from solvers.support.errors import InputError
from solvers.support.warning import warn


@dataclass
class Checkpoints:
    """One file, replaced every so many seconds. The fingerprint stands for the run's input."""

    path: Path
    seconds: float
    fingerprint: str
    resume: bool = False
    _written: float = field(default_factory=time.monotonic, init=False)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._written + self.seconds

    def write(self, arrays: dict[str, np.ndarray]) -> None:
        """A failure is a warning, since the run itself is still sound."""
        try:
            with uninterrupted(), replacing(self.path) as temporary, temporary.open("wb") as file:
                np.savez(file, fingerprint=np.array(self.fingerprint), **arrays)  # type: ignore[arg-type]
        except InputError as error:
            warn(f"the checkpoint was not written: {error}", "checkpoint")
        self._written = time.monotonic()

    def read(self) -> dict[str, np.ndarray]:
        """What was last written, or nothing unless the run is to resume."""
        if not self.resume:
            return {}
        arrays = read_arrays(self.path, f"the checkpoint {self.path}", "run without --resume")
        if str(arrays.pop("fingerprint", "")) != self.fingerprint:
            raise InputError(
                f"the checkpoint {self.path} is of another scenario, plant or version of sdre; "
                "undo the change, or run without --resume"
            )
        return arrays
