"""Measure sdre beside its peers. Write docs/performance.md and the README's figures."""

import argparse
import importlib
import pkgutil
import sys
from types import ModuleType

from benchmarks import sections
from benchmarks.harness import ROOT, Bench, Unavailable, add_options
from benchmarks.tables import Report, table

INTRODUCTION = """
# Performance

Each case stands beside the fastest library routine that we know to solve it, with the accuracy of
both. Measured on {machines}. Times vary by tens of per cent from run to run, and so do their
ratios.
"""

METHOD = """
## Measure it yourself

```text
pip install -e ".[benchmarks]"
python -m benchmarks.performance               # everything; --resume goes on after a stop
python -m benchmarks.performance small auto    # these sections, and the rest from the records
python -m benchmarks.performance --quick       # small sizes, written to runs/benchmarks
```

- The sections are {names}. `--write` only writes this page, from `benchmarks/records`.
- Each measurement runs alone in a fresh process, and the best of several runs counts. A job that
  takes over 6 s runs once. Memory is that process's resident peak, with the interpreter included.
- The [compiled kernels](algorithms.md#compiled-kernels) are in use.
- The residual is ‖AᵀX + XA − XFX + Q‖_F / ‖Q‖_F: from 32 fresh probes for a single solve, and the
  largest that the backend reported along a trajectory.
- SLICOT is slycot's `sb02md`, and SciPy `solve_continuous_are`. `eigh` and `eigh_tridiagonal` give
  the closed form for a symmetric A and scalar weights, which is applied without forming X.
- The rail and the CD player are public benchmarks that we do not ship. Set `SDRE_DATA` to a
  folder with `plants/rail5177.mat` and `plants/cdplayer.mat`, or their rows are left out.
"""


def main() -> None:
    known = _sections()
    parser = argparse.ArgumentParser("python -m benchmarks.performance", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(known)}; by default, all")
    add_options(parser)
    parser.add_argument("--write", action="store_true", help="measure nothing")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(known):
        parser.error(f"there is no section {min(unknown)}; choose from {', '.join(known)}")
    if arguments.write and arguments.sections:
        parser.error("--write measures nothing, so it takes no sections")
    chosen = [] if arguments.write else arguments.sections or list(known)

    bench, reports = Bench("performance", arguments.quick, arguments.resume), {}
    for name in dict.fromkeys([*chosen, *known]):
        bench.measuring = name in chosen
        try:
            reports[name] = known[name].report(bench)
        except Unavailable as reason:
            print(f"The section {name} is left out: {reason}", file=sys.stderr)
    _write(bench, [reports[name] for name in known if name in reports], list(known))
    if any(record.get("failure") == "failed" for record in bench.used.values()):
        sys.exit("Some workloads failed; --resume tries them again")


def _sections() -> dict[str, ModuleType]:
    names = [each.name for each in pkgutil.iter_modules(sections.__path__) if each.name[0] != "_"]
    modules = {name: importlib.import_module(f"{sections.__name__}.{name}") for name in names}
    return dict(sorted(modules.items(), key=lambda item: item[1].ORDER))


def _write(bench: Bench, reports: list[Report], names: list[str]) -> None:
    bench.write(
        [
            INTRODUCTION.format(machines=bench.machines()),
            "The targets are for the full sizes, not for this quick run." if bench.quick else "",
            *(f"## {report.title}\n\n{report.text.strip()}" for report in reports),
            METHOD.format(names=", ".join(f"`{name}`" for name in names)),
        ],
        is_whole=len(reports) == len(names),
    )
    headlines = [row for report in reports for row in report.headlines]
    inserts = [insert for report in reports for insert in report.inserts]
    if headlines:
        figures = table(["Case", "Backend", "Time", "Speed-up over the fastest peer"], headlines)
        inserts.append(("README.md", "figures", figures))
    for name, mark, text in inserts:
        if bench.quick:
            print(f"\nFor {name}:\n\n{text}")
            continue
        start, end = f"<!-- {mark} -->\n", f"<!-- end of {mark} -->"
        before, _, rest = (ROOT / name).read_text("utf-8").partition(start)
        if end not in rest:
            sys.exit(f"{name} needs the lines {start.strip()} and {end}; add them, and use --write")
        (ROOT / name).write_text(f"{before}{start}{text}\n{rest[rest.index(end) :]}", "utf-8")


if __name__ == "__main__":
    main()
