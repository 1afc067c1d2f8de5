"""Measure sdre beside its peers. Write docs/performance.md and the README's figures.

The developers' targets, and the time that each section took, go to standard output and to a file
under runs/benchmarks.
"""

import argparse
import importlib
import itertools
import pkgutil
import sys
import time
from types import ModuleType

from benchmarks import release, sections
from benchmarks.harness import ROOT, SCRATCH, Bench, Unavailable, add_options
from benchmarks.tables import Report, table, verdicts

# These are measured after the rest, so that a run that is stopped has the main targets.
LAST = ("few_inputs", "mass", "linear", "huge")

INTRODUCTION = """
# Performance

Each case stands beside its peer, the fastest library routine that we know for it. Measured on
{machines}. Times vary by tens of per cent between runs. The command under each heading repeats its
measurements.
"""

METHOD = """
## Measure it yourself

```text
pip install -e ".[benchmarks]"
python -m benchmarks.performance    # about 12 minutes; rewrites this page
```

- `--resume` continues a stopped run, and `--quick` uses small sizes.
- Each measurement has a fresh process and the [compiled kernels](algorithms.md#compiled-kernels).
  Short jobs are repeated, and the best time counts. Memory is the process's peak.
- The residual is $\\|A^\\top X+XA-XFX+Q\\|_F/\\|Q\\|_F$, with $F=BR^{-1}B^\\top$.
- SLICOT is slycot's `sb02md`. `eigh` and `eigh_tridiagonal` give X in closed form, for a symmetric
  A and scalar weights.
- The rail and the CD player are public benchmarks that we do not ship. Set `SDRE_DATA` to a folder
  with `plants/rail5177.mat` and `plants/cdplayer.mat`.
"""


def main() -> None:
    known = _sections()
    parser = argparse.ArgumentParser("python -m benchmarks.performance", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(known)}; by default, all")
    add_options(parser)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="write the page from stored records")
    mode.add_argument("--release", action="store_true", help="only compare with the last release")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(known):
        parser.error(f"there is no section {min(unknown)}; choose from {', '.join(known)}")
    if arguments.sections and (arguments.write or arguments.release):
        parser.error("--write and --release take no sections")
    page = "release" if arguments.release else "performance"
    if arguments.release:
        known = {"release": release}
    in_turn = sorted(known, key=lambda name: name in LAST)
    chosen = [] if arguments.write else arguments.sections or in_turn

    bench = Bench(page, arguments.quick, arguments.resume, is_published=not arguments.release)
    reports, output = _measure(bench, known, chosen)
    if not arguments.release:
        _write(bench, {name: reports[name] for name in known if name in reports})
    bench.drop_stale(unfinished=set(known) - set(reports))
    path = SCRATCH / f"{page}-targets{'-quick' * arguments.quick}.md"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(output, encoding="utf-8")
    targets = [target for report in reports.values() for target in report.targets]
    print(f"{sum(target.is_met for target in targets)} of {len(targets)} targets met; see {path}")
    if any(record.get("failure") == "failed" for record in bench.used.values()):
        sys.exit("Some workloads failed; --resume tries them again")


def _sections() -> dict[str, ModuleType]:
    names = [each.name for each in pkgutil.iter_modules(sections.__path__) if each.name[0] != "_"]
    modules = {name: importlib.import_module(f"{sections.__name__}.{name}") for name in names}
    return dict(sorted(modules.items(), key=lambda item: item[1].ORDER))


def _measure(
    bench: Bench, known: dict[str, ModuleType], chosen: list[str]
) -> tuple[dict[str, Report], str]:
    """Every section's report, from records unless it is chosen, and the text that was printed."""
    reports, output = {}, []

    def say(*paragraphs: str) -> None:
        output.append("".join(f"{paragraph}\n\n" for paragraph in paragraphs if paragraph))
        print(output[-1], end="", flush=True)

    if bench.quick:
        say("The targets are for the full sizes, not for this quick run.")
    bench.start(chosen)
    for name in dict.fromkeys([*chosen, *known]):
        bench.section, bench.measuring, started = name, name in chosen, time.perf_counter()
        try:
            reports[name] = report = known[name].report(bench)
        except Unavailable as reason:
            say(f"## {name}: left out, since {reason}")
            continue
        took = f"took {time.perf_counter() - started:.0f} s" if bench.measuring else "from records"
        if bench.has_outdated(name):
            took += ", some of them older than a run that was stopped; --resume renews them"
        say(f"## {name}: {took}", verdicts(report.targets) * bool(report.targets), report.details)
    return reports, "".join(output)


def _write(bench: Bench, reports: dict[str, Report]) -> None:
    parts = [INTRODUCTION.format(machines=bench.machines())]
    for title, group in itertools.groupby(reports, key=lambda name: reports[name].title):
        names = list(group)
        parts += [f"## {title}", f"`python -m benchmarks.performance {' '.join(names)}`"]
        parts += [reports[name].text for name in names]
    bench.write([*parts, METHOD])
    headlines = [row for report in reports.values() for row in report.headlines]
    figures = table(["Case", "Time", "Beside the fastest peer"], headlines)
    if bench.quick:
        print(f"\nFor README.md:\n\n{figures}\n")
    elif headlines:
        start, end, readme = "<!-- figures -->\n", "<!-- end of figures -->", ROOT / "README.md"
        before, _, rest = readme.read_text("utf-8").partition(start)
        if end not in rest:
            sys.exit(f"README.md needs the lines {start.strip()} and {end}; add them, then --write")
        readme.write_text(f"{before}{start}{figures}\n{rest[rest.index(end) :]}", "utf-8")


if __name__ == "__main__":
    main()
