"""The outcome of a structure analysis, as data, text and a figure."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from sdre.analysis.advice import Advice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVES = ("entries", "entry_bound", "singular_values", "singular_value_bounds")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Structure:
    """What `structure` measured of X, beside the bounds whose assumptions hold.

    Attributes
    ----------
    size : int
        The number of states, n.
    tol, residual : float
        The threshold asked for, and the residual of the X analysed.
    solver, verdict : str
        The backend to scale with, and the answer to "will it scale?" in words.
    backends : dict of str
        For each structured backend, whether it suits and why. Empty if n is too small to tell.
    bandwidths, ranks : dict of int
        The bandwidths and quasiseparable ranks of "A", "F" and "Q", and those of "X" at `tol`.
    every_cut : bool
        False if a rank was so high that only some of the off-diagonal blocks were measured.
    norm, norm_bound : float
        ‖X‖₂, and a bound on it from A, F and Q alone, or None.
    entries, entry_bound : ndarray, shape (n,)
        The largest |X[i, j]| at each distance |i − j| = 0, 1, ..., over the largest of all, and
        its bound or None. The bound is infinite within the band of A.
    singular_values, singular_value_bounds : ndarray, and dict of ndarray
        The largest ℓ-th singular value of an off-diagonal block over ‖X‖₂, for ℓ = 1, 2, ... down
        to tol / 1000, and each bound that applies, by name, for ℓ up to n // 2.
    tensor_train_rank, tensor_train_bound : int
        A rank that suffices for a tensor train within tol ‖X‖₂ ‖y‖² of the value function yᵀXy:
        from the measured singular values, and from the best of their bounds, or None.
    not_applicable : dict of str
        For each bound that is left out, the reason.

    Examples
    --------
    A diagonal equation has a diagonal X:

    >>> import numpy as np
    >>> import sdre
    >>> report = sdre.analysis.structure(sdre.Equation(np.diag([1.0, -1.0]), F=1.0, Q=3.0))
    >>> report.bandwidths["X"], round(report.norm, 6)
    (0, 3.0)
    """

    size: int
    tol: float
    residual: float
    solver: str
    verdict: str
    backends: dict[str, str]
    bandwidths: dict[str, int]
    ranks: dict[str, int]
    every_cut: bool
    norm: float
    norm_bound: float | None
    entries: np.ndarray
    entry_bound: np.ndarray | None
    singular_values: np.ndarray
    singular_value_bounds: dict[str, np.ndarray]
    tensor_train_rank: int
    tensor_train_bound: int | None
    not_applicable: dict[str, str]

    def __repr__(self) -> str:
        return (
            f"<Structure at n = {self.size}: X has bandwidth {self.bandwidths['X']} and rank "
            f"{self.ranks['X']}; use {self.solver}>"
        )

    def summary(self) -> dict[str, Any]:
        """Return every attribute but the curves, ready for JSON.

        "rank_bounds" is added: the rank of X at `tol` that each bound guarantees.
        """
        names = [field.name for field in fields(self) if field.name not in _CURVES]
        return {name: getattr(self, name) for name in names} | {"rank_bounds": self._rank_bounds()}

    def text(self) -> str:
        """Return the report for a terminal."""
        lines = [Advice(self.solver, self.verdict, self.backends).text()]
        lines += ["", f"n = {self.size}; X counted down to {self.tol:g}"]
        lines.append(" " * 22 + "".join(f"{name:>7}" for name in self.ranks))
        for label, values in (("bandwidth", self.bandwidths), ("quasiseparable rank", self.ranks)):
            lines.append(f"  {label:<20}" + "".join(f"{value:>7}" for value in values.values()))
        if not self.every_cut:
            lines.append("  High ranks were measured on a sample of the blocks, and may be higher.")

        lines += ["", " " * 22 + f"{'measured':>11}{'bound':>11}"]
        rows = [
            ("norm of X", self.norm, self.norm_bound),
            ("tensor-train rank", self.tensor_train_rank, self.tensor_train_bound),
        ]
        rows += [
            (f"rank: {name}", self.ranks["X"], rank) for name, rank in self._rank_bounds().items()
        ]
        for label, measured, bound in rows:
            shown = "none" if bound is None else f"{bound:.4g}"
            lines.append(f"  {label:<20}{measured:>11.4g}{shown:>11}")

        lines += ["", "Bounds left out"]
        lines += [f"  {name:<13}{reason}" for name, reason in self.not_applicable.items()]
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Plot the decay of X's entries and off-diagonal singular values, beside their bounds."""
        from sdre.analysis.figure import draw_decay
        from sdre.files.notebook import new_figure

        figure = new_figure((10, 4.2))
        figure.suptitle(f"Structure of X at n = {self.size}")
        left, right = figure.subplots(1, 2)
        bounds = {} if self.entry_bound is None else {"polynomial": self.entry_bound}
        # The envelope, since a mesh's X has nearly empty diagonals between its full ones.
        envelope = np.maximum.accumulate(self.entries[::-1])[::-1]
        draw_decay(left, 0, envelope, bounds, self.tol / 1000)
        left.set(
            title=f"Entries: bandwidth {self.bandwidths['X']}",
            xlabel="distance from the diagonal, |i − j|",
            ylabel="largest entry this far out, over max |X|",
        )
        draw_decay(right, 1, self.singular_values, self.singular_value_bounds, self.tol / 1000)
        right.set(
            title=f"Off-diagonal singular values: rank {self.ranks['X']}",
            xlabel="index ℓ",
            ylabel="largest ℓ-th singular value, over ‖X‖",
        )
        for axes in (left, right):
            axes.axhline(self.tol, color="grey", linestyle=":", label=f"tol = {self.tol:g}")
            axes.legend(fontsize="small", title=None if len(axes.lines) > 2 else "no bound applies")
        return figure

    def _rank_bounds(self) -> dict[str, int]:
        return {
            name: int(np.count_nonzero(curve > self.tol))
            for name, curve in self.singular_value_bounds.items()
        }
