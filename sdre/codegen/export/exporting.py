"""`export_c`: a controller that leaves Python."""

from pathlib import Path

import numpy as np

from models.arguments import state_count
from sdre.controller.controller import Controller, design_of
from sdre.controller.design import Design
from sdre.files.output import PathLike
from solvers.support.arguments import as_flag
from solvers.support.errors import InputError


def export_c(
    control: Controller,
    folder: PathLike,
    name: str = "demo",
    precision: str = "double",
    *,
    overwrite: bool = False,
) -> Path:
    """Write a controller as C99 that needs no heap, no global that changes, and only libm.

    The C starts as a new controller would. It is compared with the Python controller from the
    first state that `control` was called with, or else from the model's `y0` or near the target.

    Parameters
    ----------
    control : Controller
        Any but one with `terminal_weight`, a named structured solver, a singular E, a penalty
        row, over 100 states, a delay without `sample_period`, or a moving set-point that leaves
        states free.
    folder : str or path
        It gets NAME.h and NAME.c, an example, a self-test and a Makefile. Other files stay.
    name : str, optional
        The start of every name in the C, so that several controllers can share a program.
    precision : {"double", "single"}, optional
        In single precision the C calls no routine of double precision.
    overwrite : bool, optional
        Replace an earlier export of this name.

    Returns
    -------
    pathlib.Path
        The folder.

    Raises
    ------
    InputError
        If an option is not covered, CasADi is missing, or the folder cannot be written.
    PlantError
        If a function cannot be traced. The message has its line.

    Warns
    -----
    SdreWarning
        If the self-test's inputs miss Python's by more than 1e-6 of their size, or 1e-3 in single
        precision; or if there is no compiler to run it.

    Examples
    --------
    >>> import sdre, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     written = sdre.export_c(sdre.Controller(sdre.VanDerPol()), folder, "swing")
    ...     sorted(path.name for path in written.glob("swing.*"))
    ['swing.c', 'swing.h']
    """
    if not isinstance(control, Controller):
        raise InputError(
            f"control must be an sdre.Controller, not {type(control).__name__}; for a plant, pass "
            "sdre.Controller(model)"
        )
    if type(control).__call__ is not Controller.__call__:
        raise InputError(
            f"generated C does not cover {type(control).__name__}.__call__; export a plain "
            "Controller, and add the rest in C"
        )
    design, y = design_of(control)
    return export_design(design, y, folder, name, precision, as_flag(overwrite, "overwrite"))


def export_design(
    design: Design,
    y: np.ndarray | None,
    folder: PathLike,
    name: str,
    precision: str,
    overwrite: bool,
) -> Path:
    """`export_c` for a design, and the state that its self-test starts from."""
    from sdre.codegen.export.folder import write_folder  # It needs CasADi.

    if y is None:
        model = design.model
        size = model.state_size or (np.size(model.y0) if np.ndim(model.y0) else None)
        if size is None and np.ndim(np.array(design.set_point, object)) == 1:
            size = np.size(np.array(design.set_point, object))
        size = size or state_count(model)
        if size is None and design.observer is None:
            raise InputError(
                "the model does not say how many states it has; call the controller once with a "
                "state, or give the model a y0"
            )
        y = design.guessed_state(size)
    return write_folder(design, y, Path(folder).expanduser(), name, precision, overwrite)
