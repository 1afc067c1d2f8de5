"""The files of an export, and their trial on this machine."""

import re
import subprocess
import tempfile
from importlib.resources import files
from pathlib import Path

import numpy as np

from models.evaluation.plant import Plant
from sdre.codegen.building import run_compiler
from sdre.codegen.controller.options import options_of
from sdre.codegen.controller.refusals import refuse_design, refuse_plant
from sdre.codegen.controller.unit import Unit
from sdre.codegen.export.recording import Recording, record
from sdre.codegen.writing.source import CSource
from sdre.controller.design import Design
from sdre.controller.feedback import Feedback
from sdre.controller.linearisation.stability import check_stability
from sdre.files.output import Destination
from solvers.matrices.native.build import BuildError, find_compiler
from solvers.support.errors import InputError
from solvers.support.warning import WarningLog, warn

# How far the C's inputs may lie from Python's, as a share of their size: double, and single.
TOLERANCE = {False: 1e-6, True: 1e-3}
ENDINGS = (".h", ".c", "_example.c", "_test.c", "_cortex_m4.c")


def write_folder(
    design: Design, y: np.ndarray, folder: Path, name: str, precision: str, overwrite: bool
) -> Path:
    is_single = CSource(name, precision).is_single  # It checks both.
    names = [*(name + ending for ending in ENDINGS), "Makefile"]
    destination = Destination(folder, names, overwrite)
    destination.check(f"{name}_test.c")
    refuse_design(design)
    with WarningLog(), np.errstate(all="ignore"):
        plant = Plant(design.model, y if design.observer is None else design.guessed_state(len(y)))
        refuse_plant(plant)
        feedback = Feedback(design, plant)
        unit = Unit(feedback, name, precision, options_of(feedback, is_single))
        recording = record(feedback, y)
        if feedback.estimator is None:
            unit.traced.check(list(recording.readings), recording.times.tolist())
        if design.sample_period and not feedback.is_stable_by_design(design.sample_period):
            check_stability(feedback, design.sample_period, None, 0.0)
        texts = dict(zip(names, _texts(unit, recording), strict=True))

    def write(into: Path) -> None:
        for file, text in texts.items():
            (into / file).write_text(text, "ascii")

    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        _try_out(Path(scratch), name, is_single)
    return destination.publish(write)


def _texts(unit: Unit, recording: Recording) -> list[str]:
    source = unit.source

    def rows(values: np.ndarray) -> str:
        return ",\n    ".join(map(source.literals, values))

    fields = {
        "count": len(recording.times),
        "times": source.literals(recording.times),
        "readings": rows(recording.readings),
        "inputs": rows(recording.inputs),
        "sizes": source.literals(recording.sizes),
        "first_reading": source.literals(recording.readings[0]),
        "tolerance": source.literal(TOLERANCE[source.is_single]),
    }
    folder = files("sdre.codegen.export").joinpath("files")
    others = ("example.c", "test.c", "cortex_m4.c", "Makefile.in")
    return [
        unit.header,
        f'#include "{source.prefix}.h"\n\n{source.text}',
        *(unit.filled(folder.joinpath(each).read_text("ascii"), **fields) for each in others),
    ]


def without_vectors(name: str) -> list[str]:
    """Options for the solvers' scalar code, as on a microcontroller. It compiles far sooner."""
    return [f"-D{name.upper()}_{solver}_PADDING=1" for solver in ("REGULATOR", "FILTER")]


def _try_out(folder: Path, name: str, is_single: bool) -> None:
    """Run the self-test, and warn if it fails."""
    program = folder / "self_test.exe"
    try:
        command = [*find_compiler(), "-std=c99", "-O0", *without_vectors(name)]
        run_compiler(command, [folder / f"{name}.c", folder / f"{name}_test.c"], program)
        done = subprocess.run([program], capture_output=True, text=True)
    except (BuildError, InputError, OSError) as error:
        warn(f"the exported C was not compared with Python, since {error}. Then run `make test`")
        return
    if done.returncode == 0:
        return
    found = re.search(r"FAILED: (.*)", done.stdout)
    finding = found[1] if found else f"it ended with the status {done.returncode}"
    if is_single:
        warn(
            f"single precision may not be enough for this controller. In its self-test, {finding}; "
            'use precision="double", or states that are measured from their operating point'
        )
    else:
        warn(f"the exported C differs from the Python controller. In its self-test, {finding}")
