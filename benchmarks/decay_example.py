"""The paper's example of singular-value decay: what is measured, beside its bounds."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from sdre.analysis.decay import offdiagonal_singular_values
from sdre.analysis.figure import draw_decay
from sdre.analysis.zolotarev import CROUZEIX, EnclosingSet, staircase
from solvers.registry import solve_care

SIZE = 500
FLOOR = 1e-13
THRESHOLD = 1e-8
# 4 r_a + 2 r_q, with A diagonal and Q tridiagonal.
PUBLISHED_STEP = 2
INDICES = (1, 5, 9)


class Case(NamedTuple):
    """The off-diagonal singular values of one X and their bounds, all over ‖X‖₂."""

    title: str
    measured: np.ndarray
    bounds: dict[str, np.ndarray]


def weight(size: int) -> np.ndarray:
    """Q = TTᵀ / ‖TTᵀ‖₂, with ones on and just below the diagonal of T."""
    T = np.eye(size) + np.eye(size, k=-1)
    return T @ T.T / np.linalg.norm(T, 2) ** 2


def real_case(size: int) -> Case:
    """A diagonal, spaced logarithmically in [−1, −0.001]."""
    A = -np.diag(np.logspace(-3, 0, size))
    X = solve_care(A, F=1.0, Q=weight(size), solver="dense", tol=1e-13).X
    norm = np.linalg.norm(X, 2)
    region = EnclosingSet(1e-3, np.sqrt(2))
    # Zolotarev's approximant of type (h, h) to the root on [near², far²] has a relative error of
    # at most 2 √Z_{2h+1}. It bounds σ_{h+1}.
    root_error = 2 * region.far * np.sqrt(region.zolotarev(2 * np.arange(size // 2) + 1))
    bounds = {
        "interval": staircase(region, size // 2, 1.0, PUBLISHED_STEP),
        "rational root": np.minimum(root_error / norm, 1.0),
    }
    return Case("Real spectrum", _measure(X), bounds)


def circle_case(size: int) -> Case:
    """A diagonal, spaced evenly on the circle of centre −1.1 and radius 1."""
    A = np.diag(-1.1 + np.exp(2j * np.pi * np.arange(size) / size))
    # Each complex number becomes a 2×2 real block, which turns Aᴴ into a transpose.
    real_A = np.kron(A.real, np.eye(2)) + np.kron(A.imag, [[0, -1], [1, 0]])
    real_X = solve_care(
        real_A, F=1.0, Q=np.kron(weight(size), np.eye(2)), solver="dense", tol=1e-13
    ).X
    X = real_X[::2, ::2] + 1j * real_X[1::2, ::2]
    region = EnclosingSet(0.1, 2.1, is_disc=True).stretched(2.1 + np.sqrt(2.1**2 + 1))
    bounds = {"disc": staircase(region, size // 2, CROUZEIX, PUBLISHED_STEP)}
    return Case("Spectrum on a circle", _measure(X), bounds)


def report(figure_path: Path) -> str:
    """Save the figure, and return a Markdown section that links to it from the folder above."""
    cases = [real_case(SIZE), circle_case(SIZE)]
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, case in zip(figure.subplots(1, 2, sharey=True), cases, strict=True):
        draw_decay(axes, 1, case.measured, case.bounds, FLOOR)
        axes.set(title=case.title, xlabel="index ℓ")
        axes.legend(fontsize="small")
    figure.axes[0].set_ylabel("off-diagonal singular value, over ‖X‖")
    figure_path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(figure_path, dpi=90)

    rows = [
        _row(f"{case.title}: {name}", curve)
        for case in cases
        for name, curve in {
            "measured": case.measured,
            **{f"{name} bound": bound for name, bound in case.bounds.items()},
        }.items()
    ]
    closest = max(
        (case.measured / bound[: len(case.measured)]).max()
        for case in cases
        for bound in case.bounds.values()
    )
    outcome = (
        "lies under its bounds" if closest <= 1 else "should lie under its bounds, but does not"
    )
    return f"""## Decay of the off-diagonal singular values

F = I, Q is tridiagonal, A is diagonal and n = {SIZE}. The table gives the largest ℓ-th singular
value of any block below the diagonal of X, over ‖X‖₂.

![Measured singular values and their bounds]({figure_path.parent.name}/{figure_path.name})

| | {" | ".join(f"ℓ = {index}" for index in INDICES)} | Rank at {THRESHOLD:g} |
|---|{"---:|" * (len(INDICES) + 1)}
{chr(10).join(rows)}

Every measured value {outcome}; the closest is {closest:.2g} of its bound.
The paper's plot shows the same wide gap to the interval and disc bounds. We differ from the paper
in these details:

- A bound is cut off at 1, and holds its value between the indices at which it is stated.
- Our rational root bound uses Zolotarev's closed form, which minimises the relative error. It is
  looser than the paper's, which comes from a numerical best approximation.
- The paper prints its disc with a positive centre. The disc must lie in the left half-plane, so
  ours spans −6.53 to −0.1.
- The paper does not give the order of A's entries. Here they run from −0.001 to −1, or once round
  the circle from −0.1.
"""


def _measure(X: np.ndarray) -> np.ndarray:
    return offdiagonal_singular_values(X / np.linalg.norm(X, 2), FLOOR).values


def _row(label: str, curve: np.ndarray) -> str:
    values = [f"{curve[index - 1]:.1e}" if index <= len(curve) else "–" for index in INDICES]
    return f"| {label} | {' | '.join(values)} | {np.count_nonzero(curve > THRESHOLD)} |"
