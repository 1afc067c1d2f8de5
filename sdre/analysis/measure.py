"""Solve an equation densely, and set what is measured of X beside what the theory bounds."""

from numbers import Real
from typing import Any

import numpy as np

from sdre.analysis import bounds
from sdre.analysis.advice import advise
from sdre.analysis.coefficients import DenseCoefficients
from sdre.analysis.decay import entry_decay, offdiagonal_singular_values
from sdre.analysis.report import Structure
from solvers.backends.dense.solver import DenseSolver
from solvers.equation.equation import Equation
from solvers.matrices.convert import to_dense
from solvers.support.errors import InputError
from solvers.support.memory import require_memory
from solvers.transforms.standard_form import standard_form

MAX_SIZE = 3000
MIN_TOL = 1e-11
# Singular values are followed this far below tol, which the tensor-train ranks need.
_FLOOR = 1e-3
_ARRAYS_HELD = 25
_TOO_LARGE = (
    "analyse the same plant at two smaller sizes, such as 500 and 1000 states, to see how the "
    "bandwidth and the rank grow"
)


def structure(equation: Equation, *, tol: float = 1e-8) -> Structure:
    """Measure the structure of the X that solves AᵀX + XA − XFX + Q = 0, and bound it.

    The analysis is dense, in O(n³) time and O(n²) memory, and takes up to 3000 states. With E or
    S, it is that of the equation in standard form, whose solution is EᵀXE.

    Parameters
    ----------
    equation : Equation
        The equation. For a nonlinear plant, it is the equation at one state.
    tol : float, optional
        Entries below `tol` times the largest, and singular values below `tol` times ‖X‖₂, do not
        count toward the bandwidth and the rank.

    Returns
    -------
    Structure
        The bandwidth and the ranks of X, their bounds, and the backend to scale with.

    Raises
    ------
    InputError
        If the equation is too large, or `tol` is not between 1e-11 and 1.
    RiccatiError
        If the equation has no stabilising solution.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> import sdre
    >>> A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(100, 100))
    >>> report = sdre.analysis.structure(sdre.Equation(A, F=1.0, Q=1.0), tol=1e-6)
    >>> report.bandwidths["A"], report.bandwidths["X"] < 20, report.ranks["X"] < 8
    (1, True, True)
    """
    _validate(equation, tol)
    if equation.coefficients.mass is not None:
        equation.coefficients.mass.require_invertible("the analysis of X's structure")
    size, advice, equation = equation.size, advise(equation), standard_form(equation)
    solution = DenseSolver(tol=tol * _FLOOR / 10).solve(equation)
    X = to_dense(solution.X)
    coefficients = DenseCoefficients(*equation.toarrays(), X)

    norm = float(np.abs(np.linalg.eigvalsh(X)).max())
    singular_values, every_cut = offdiagonal_singular_values(X / (norm or 1.0), tol * _FLOOR)
    entries = entry_decay(X)
    largest = entries.max() or 1.0
    bandwidth = int(np.flatnonzero(entries > tol * largest).max(initial=0))
    rank = int(np.count_nonzero(singular_values > tol))

    curves: dict[str, Any] = {}
    not_applicable = {}
    others = {"entries": bounds.entry_bound, "norm": bounds.norm_bound}
    for name, bound in (bounds.SINGULAR_VALUE_BOUNDS | others).items():
        try:
            curves[name] = bound(coefficients)
        except bounds.NotApplicable as failure:
            not_applicable[name] = str(failure)
    entry_bound, norm_bound = curves.pop("entries", None), curves.pop("norm", None)
    matrices = {"A": coefficients.A, "F": coefficients.F, "Q": coefficients.Q}
    return Structure(
        size=size,
        tol=float(tol),
        residual=solution.residual,
        **advice.summary(),
        bandwidths={name: M.bandwidth for name, M in matrices.items()} | {"X": bandwidth},
        ranks={name: M.ranks.order for name, M in matrices.items()} | {"X": rank},
        every_cut=every_cut and all(M.ranks.every_cut for M in matrices.values()),
        norm=norm,
        norm_bound=norm_bound,
        entries=entries / largest,
        entry_bound=None if entry_bound is None else entry_bound / largest,
        singular_values=singular_values,
        singular_value_bounds=curves,
        tensor_train_rank=bounds.tensor_train_rank(singular_values, size, tol),
        tensor_train_bound=min(
            (bounds.tensor_train_rank(curve, size, tol) for curve in curves.values()), default=None
        ),
        not_applicable=not_applicable,
    )


def _validate(equation: Equation, tol: float) -> None:
    if not isinstance(equation, Equation):
        raise InputError(
            f"equation must be an sdre.Equation(A, F, Q), not {type(equation).__name__}"
        )
    if not isinstance(tol, Real) or not MIN_TOL <= tol < 1:
        raise InputError(f"tol must be a number from {MIN_TOL:g} up to 1, not {tol!r}")
    if equation.size > MAX_SIZE:
        raise InputError(
            f"the structure analysis is dense, and takes up to {MAX_SIZE} states, not "
            f"{equation.size}; {_TOO_LARGE}. Will it scale? {advise(equation).verdict}"
        )
    require_memory(8 * _ARRAYS_HELD * equation.size**2, "the structure analysis", _TOO_LARGE)
