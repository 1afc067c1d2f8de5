"""Measure every backend beside its peers; write docs/performance.md and the README's figures."""

import re

from benchmarks import cases
from benchmarks.harness import ROOT, Bench, machine, table
from benchmarks.peers import PEERS
from benchmarks.scaling import plot_scaling
from benchmarks.scoreboard import Scoreboard

METHOD = """
# Performance

Measured on {machine}. One command writes this page:

```text
pip install ".[benchmarks]"
python -m benchmarks.performance           # about an hour; --resume goes on after a stop
python -m benchmarks.performance --quick   # small sizes, written to runs/benchmarks
```

![Time against the number of states](performance.png)

## Method

- Each measurement runs alone in a fresh process. Peak memory is that process's resident peak, with
  the interpreter and the making of the problem included.
- A time is for one solve from cold and one product Xy, with conversions and checks included. It is
  the best of up to 30 runs within 6 seconds, or of three within 15. "Mean per control" is the mean
  over a whole simulation. Cucker–Smale and stiff Allen–Cahn are timed through `Controller`, at a
  new state each time, so building A(y) counts for our backends, though not for the peer.
- The residual is ‖AᵀX + XA − XFX + Q‖_F / ‖Q‖_F. For single solves it comes from 32 fresh Gaussian
  probes; otherwise it is the largest that the backend reported.
- `tol` is 1e-10 on the banded test, 1e-9 on the quasiseparable tests, 1e-6 on the Laplacian and
  1e-8 elsewhere. The test equations are Massei and Saluzzi's, defined in `benchmarks/problems.py`.
- The peers are SLICOT (python-control's `care` with slycot), SciPy (`solve_continuous_are`) and
  eigh: the closed form from `numpy.linalg.eigh`, applied to y without forming X.
- Timings on a shared machine vary by tens of per cent, and so do the ratios.
"""

PHASES = """
## Nested dissection by depth and phase

The last six columns are per cent of the time, summed over threads. At a small depth, `hss` solves
large parts; its work is in "leaves", "low-rank" and "compression".
"""


def main() -> None:
    bench, board = Bench("performance", __doc__), Scoreboard()
    cases.allen_cahn_line(bench, board)
    cases.banded(bench, board)
    cases.unstructured(bench, board)
    cases.quasiseparable(bench, board)
    cases.flock(bench, board)
    phases = cases.planar(bench, board)
    loops = cases.closed_loops(bench, board)
    board.judge_auto(set(PEERS), 1.5)
    plot_scaling(bench, bench.page.with_suffix(".png"))
    note = "The targets are for the full sizes, not for this quick run." if bench.quick else ""
    bench.write(
        [
            METHOD.format(machine=machine()),
            f"## Targets\n\n{note}",
            board.target_table(),
            "## Single controls",
            board.case_table(),
            PHASES,
            phases,
            "## Whole simulations\n\nAt default tolerances, with the uncontrolled run included.",
            loops,
        ]
    )
    if not bench.quick:
        _update_readme(
            table(["Case", "Backend", "Time", "Speed-up"], ([h] for h in board.headlines))
        )


def _update_readme(figures: str) -> None:
    path = ROOT / "README.md"
    between = r"(?s)(?<=<!-- figures -->\n).*(?=\n<!-- end of figures -->)"
    path.write_text(re.sub(between, figures, path.read_text("utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
