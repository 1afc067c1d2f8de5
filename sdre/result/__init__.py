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
        solver : bool, optional
            Add the time, the residual and the size of X for each Riccati solve.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show or to save.
        """
        from sdre.plots import plot_result

        return plot_result(self, solver)

    def save(
        self, folder: str | PathLike[str], *, overwrite: bool = False, plots: bool = True
    ) -> Path:
        """Write the run to a folder that `sdre.load` reads back, and return the folder.

        Parameters
        ----------
        folder : str or path
            Made if it is missing. Other files in it are left alone.
        overwrite : bool, optional
            Replace a run that was saved there before, instead of refusing. A finished run is
            not replaced by an unfinished one, which goes to FOLDER-partial.
        plots : bool, optional
            Write the plots too, as PNG files.

        Returns
        -------
        pathlib.Path
            The folder that was written.

        Raises
        ------
        InputError
            If the folder holds a run and `overwrite` is false, or it cannot be used.
        """
        saved = save_result(self, run_destination(folder, overwrite))
        draw_run(self, saved, plots=plots, animate=False)
        return saved


def load(folder: str | PathLike[str]) -> Result:
    """Read back a run that `sdre run` or `Result.save` wrote.

    Parameters
    ----------
    folder : str or path
        The folder of the run.

    Returns
    -------
    Result
        The run as it was saved.

    Raises
    ------
    InputError
        If the folder holds no run, a damaged one, or one in a newer format.

    Examples
    --------
    >>> import sdre
    >>> run = sdre.simulate(sdre.VanDerPol(), t_final=1)
    >>> folder = run.save("oscillator", plots=False)
    >>> sdre.load(folder).cost == run.cost
    True
    """
    return read_run(folder, Result)
