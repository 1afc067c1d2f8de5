"""Large plants with an input on every state, where the peers are dense."""

from benchmarks.harness import Bench
from benchmarks.sections import FULL_INPUT
from benchmarks.tables import Races, Record, Report, Target, duration, times

ORDER = 20

TEXT = """
A row is one control. The first two are the means that `sdre run` reports:

```bash
sdre run allen_cahn --set model.n={n} --set solver.name=matrix_free --no-plots
```

The flock is timed through `Controller`. The other rows are one solve from cold and one product Xy,
on equations from `benchmarks/problems.py`.

{races}
"""


def report(bench: Bench) -> Report:
    races = Races()

    def peer(problem: str, arguments: list[float], name: str) -> dict[str, Record]:
        return {f"`{name}`" if name.islower() else name: bench.solve(problem, arguments, name)}

    n = bench.size(2000, 4)
    line = peer("allen_cahn", [n, 27], "eigh_tridiagonal")
    for method, target in (("matrix_free", 500), ("tink", 60)):
        case, ours = f"Allen–Cahn 1D, {n:,} states, `{method}`", bench.allen_cahn(n, method)
        races.add(case, ours, line, target, headline=method == "matrix_free")

    agents = bench.size(4000, 4)
    flock = peer("flock", [agents], "eigh")
    for method, target in (("matrix_free", None), ("hss", 10)):
        ours = bench.control("cucker_smale", {"agents": agents}, method)
        races.add(f"Flock, {agents:,} agents, `{method}`", ours, flock, target)

    side = bench.size(64, 3)
    square = peer("allen_cahn", [side, 1, 2], "eigh")
    for method in ("matrix_free", "dissection"):
        ours = bench.solve("allen_cahn", [side, 1, 2], method)
        races.add(f"Allen–Cahn 2D, {side}², `{method}`", ours, square)

    banded = bench.solve("banded", [n, 1000], "tink", tol=1e-10)
    case = f"Banded, {n:,} states, `tink`"
    races.add(case, banded, peer("banded", [n, 1000], "SLICOT"), 20, headline=True)

    ours = bench.solve("quasiseparable", [1, n], "hss", tol=1e-9)
    case = f"Quasiseparable, {n:,} states, `hss`"
    races.add(case, ours, peer("quasiseparable", [1, n], "SLICOT"), 100, headline=True)

    size = bench.size(1000, 4)
    ours, dense = (
        bench.solve("unstructured", [size], "dense"),
        peer("unstructured", [size], "SLICOT"),
    )
    races.add(f"Unstructured, {size:,} states, `dense`", ours, dense, 2, headline=True)

    targets = races.targets + _growth(bench, n, banded)
    return Report(FULL_INPUT, TEXT.format(n=n, races=races), races.headlines, targets)


def _growth(bench: Bench, n: int, banded: Record) -> list[Target]:
    """How time grows with size."""
    targets = []

    def add(case: str, sizes: list[int], records: list[Record], most: float) -> None:
        small, large = (record["seconds"] for record in records)
        case = f"{case}, from {sizes[0]:,} to {sizes[1]:,}"
        measured = f"{times(large / small)}, from {duration(small)} to {duration(large)}"
        targets.append(Target(case, measured, f"at most {most:g}×", large <= most * small))

    sizes = [bench.size(10**4), bench.size(10**5)]
    plants = [{"n": size, "half_length": 1} for size in sizes]
    records = [bench.control("allen_cahn_1d", plant, "matrix_free") for plant in plants]
    add("`matrix_free`, Allen–Cahn 1D, L = 1", sizes, records, 15)
    larger = bench.solve("banded", [4 * n, 1000], "tink", tol=1e-10)
    add("`tink`, banded", [n, 4 * n], [banded, larger], 5.5)
    sizes = [bench.size(2000, 3), bench.size(20_000, 3)]
    records = [bench.control("cucker_smale", {"agents": size}, "hss") for size in sizes]
    add("`hss`, flock", sizes, records, 13)
    return targets
