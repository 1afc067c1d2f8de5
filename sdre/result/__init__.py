"""What a simulation returns: a record that can draw and save itself."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from sdre.records import Record, Trajectory
from sdre.result.folder import draw_run, read_run, run_destination, save_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Result", "Trajectory", "load"]


class Result(Record):
    __doc__ = Record.__doc__

    def plot(self, *, solver: bool = False) -> "Figure":
        """Draw the state, its tracking error, the control and the cost in one pyplot figure.

        Parameters
        ----------
        solver
            Add the time, the residual and the size of X for each Riccati solve.
        """
        from sdre.plots import plot_result

        return plot_result(self, solver)

    def save(
        self, folder: str | PathLike[str], *, overwrite: bool = False, plots: bool = True
    ) -> Path:
        """Write the run to a folder that `sdre.load` reads back, and return the folder.

        Parameters
        ----------
        folder
            Made if it is missing. Other files in it are left alone.
        overwrite
            Replace a run that was saved there before, instead of refusing. A finished run is
            not replaced by an unfinished one, which goes to FOLDER-partial.
        plots
            Write the plots too, as PNG files.
        """
        saved = save_result(self, run_destination(folder, overwrite))
        draw_run(self, saved, plots=plots, animate=False)
        return saved


def load(folder: str | PathLike[str]) -> Result:
    """Read back a run that `sdre run` or `Result.save` wrote.

    Raises
    ------
    InputError
        If the folder holds no run, a damaged one, or one in a newer format.
    """
    return read_run(folder, Result)
