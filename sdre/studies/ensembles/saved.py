"""`Ensemble`, and the folder that holds one."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sdre.files.archives import read_arrays
from sdre.files.output import Destination, PathLike, free_name, write_json
from sdre.files.tables import csv_encoding
from sdre.records import FORMAT_VERSION
from sdre.studies.ensembles.batches import Outcomes
from sdre.studies.ensembles.record import EnsembleRecord, table_of
from solvers.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAMES = ENSEMBLE_FILE, _ARRAYS, _TABLE, _PICTURE = (
    "ensemble.json",
    "runs.npz",
    "runs.csv",
    "ensemble.png",
)
_DESCRIBED = ("t_final", "model", "state_names", "fixed_gain", "warnings", "scenario")
# Causes are long text and go in the JSON file, since an archive holds no objects.
_IN_ARCHIVE = [each.name for each in fields(Outcomes) if each.name != "cause"]


@dataclass(kw_only=True, eq=False, repr=False)
class Ensemble(EnsembleRecord):
    """The k runs that `ensemble` returns. Printing it gives the share that converged.

    Attributes
    ----------
    starts : ndarray, shape (k, n)
    parameters : dict of ndarray
        The value of each parameter in each run.
    converged : ndarray of bool, shape (k,)
    outcome : ndarray of str, shape (k,)
        "converged", "diverged", "stuck", "undecided" or "failed", as `ensemble` defines them. In
        an ensemble that was stopped, the rest are "not run".
    cause : ndarray of object, shape (k,)
        When, where and why a run did not converge, or None if it did.
    cost, rms_error, peak_input, saturated_time, settling_time : ndarray, shape (k,)
        Those of `simulate`, up to `t_final`. NaN if the run ended before then or, for the
        settling time, had not settled.
    final_state : ndarray, shape (k, n)
        The state at `t_final`, or NaN.
    baseline : Ensemble or None
        The same runs under the fixed LQR gain.
    engine : str
        "C" or "Python": what the runs were integrated in.
    engine_reason : str or None
        Why that was not C.
    warnings : list of str
        Each kind of warning once, with the number of runs that gave it.
    scenario : dict or None
        The resolved scenario, if `sdre ensemble` made the runs.

    Examples
    --------
    >>> import sdre
    >>> runs = sdre.ensemble(sdre.LinearModel(1, 1, 1, 1), [[0.5], [2]], limits=1)
    >>> runs.converged.tolist(), runs.share()[0]
    ([True, False], 0.5)
    """

    def plot(self, axes: Sequence[str | int] | None = None) -> Figure:
        """Draw the region of attraction, coloured by cost, beside the baseline's.

        Parameters
        ----------
        axes : sequence of str or int, optional
            What to draw against: states by name or index, and parameters by name. By default
            all that vary, or the three that matter most. One gives a plot of the cost, and more
            give a map for each pair.
        """
        from sdre.files.notebook import new_figure
        from sdre.studies.ensembles.plot import choose_axes, draw_ensemble

        chosen = choose_axes(self, axes)
        return draw_ensemble(new_figure(), self, chosen)

    def save(self, folder: PathLike, *, overwrite: bool = False, plots: bool = True) -> Path:
        """Write the runs to a folder that `Ensemble.load` reads back, and return the folder.

        With `overwrite`, an earlier ensemble there is replaced, but a finished one not by an
        unfinished one, which goes to FOLDER-partial.
        """
        destination = ensemble_destination(folder, overwrite)
        if not self.complete and _is_complete(destination.path):
            beside = free_name(Path(f"{destination.path.resolve()}-partial"))
            destination = Destination(beside, NAMES)
        saved = destination.publish(lambda staging: _write(self, staging))
        if plots:
            write_picture(self, saved)
        return saved

    @classmethod
    def load(cls, folder: PathLike) -> Ensemble:
        """Read back what `sdre ensemble` or `save` wrote.

        Raises
        ------
        InputError
            If the folder holds no ensemble, a damaged one, or one in a newer format.
        """
        path = Path(folder).expanduser()
        try:
            saved = json.loads((path / ENSEMBLE_FILE).read_bytes())
            if (version := saved["format_version"]) != FORMAT_VERSION:
                raise InputError(f"{path} is in format {version!r}; upgrade sdre to read it")
            arrays = read_arrays(path / _ARRAYS, str(path / _ARRAYS), "run the ensemble again")
            shared: dict[str, Any] = {name: saved[name] for name in _DESCRIBED}
            shared |= {name: saved[name] for name in ("engine", "engine_reason") if name in saved}
            shared["starts"] = arrays["starts"]
            names = enumerate(saved["parameters"])
            shared["parameters"] = {name: arrays[f"parameter_{index}"] for index, name in names}
            gains = []
            for index, causes in enumerate(saved["causes"]):
                shared.update({name: arrays[f"{name}_{index}"] for name in _IN_ARCHIVE})
                shared["cause"] = np.array(causes, object).reshape(len(arrays["starts"]))
                gains.append(cls(**shared))
            own, *others = gains
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read {path / ENSEMBLE_FILE}: {error.strerror}") from error
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} is damaged; run the ensemble again") from error
        for baseline in others:
            own.baseline, baseline.fixed_gain = baseline, True
        return own


def ensemble_destination(folder: PathLike, overwrite: bool) -> Destination:
    """The folder for an ensemble, checked."""
    destination = Destination(Path(folder).expanduser(), NAMES, overwrite)
    destination.check(_ARRAYS)
    return destination


def write_picture(runs: Ensemble, folder: Path) -> None:
    """Write the default plot. No window or backend is involved."""
    from matplotlib.figure import Figure

    from sdre.plots.drawing import save_figure
    from sdre.studies.ensembles.plot import choose_axes, draw_ensemble

    save_figure(draw_ensemble(Figure(), runs, choose_axes(runs, None)), folder / _PICTURE)


def _write(runs: Ensemble, folder: Path) -> None:
    gains = list(runs.by_gain().values())
    arrays = {"starts": runs.starts}
    arrays |= {f"parameter_{i}": values for i, values in enumerate(runs.parameters.values())}
    for index, each in enumerate(gains):
        arrays |= {f"{name}_{index}": getattr(each, name) for name in _IN_ARCHIVE}
    np.savez_compressed(folder / _ARRAYS, **arrays)  # type: ignore[arg-type]
    text = table_of(runs).csv()
    (folder / _TABLE).write_text(text, encoding=csv_encoding(text))
    described = {name: getattr(runs, name) for name in _DESCRIBED}
    described |= {"parameters": list(runs.parameters), "causes": [e.cause.tolist() for e in gains]}
    write_json(folder / ENSEMBLE_FILE, runs.summary() | described)


def _is_complete(folder: Path) -> bool:
    try:
        return Ensemble.load(folder).complete
    except InputError:
        return False
