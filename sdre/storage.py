"""Open a saved run."""

from sdre.files.output import PathLike
from sdre.result import Result
from sdre.result.folder import read_run


def load(folder: PathLike) -> Result:
    """Read back a run that `sdre run` or `Result.save` wrote.

    Raises
    ------
    InputError
        If the folder holds no run, a damaged one, or one in a newer format.
    """
    return read_run(folder, Result)
