"""Large plants with an input on every state, where the peers are dense."""

from benchmarks import workloads
from benchmarks.harness import Bench
from benchmarks.tables import Races, Record, Report, duration, memory, table, times, verdict

ORDER = 20

TEXT = """
One solve from cold and one product Xy, with every check. "Per control" is a mean over the first run
of a process, as `sdre run` reports it. The flock is timed through `Controller`. So building A(y)
counts for us and not for the peer.
The tests are Massei and Saluzzi's, in `benchmarks/problems.py`.

{races}

How time grows with size:

{growth}
"""


def report(bench: Bench) -> Report:
    races = Races()

    def peers(problem: str, arguments: list[float], *names: str) -> dict[str, Record]:
        return {name: bench.solve(problem, arguments, name) for name in names}

    n = bench.size(2000, 4)
    case = f"Allen–Cahn 1D, n = {n:,}, L = 27, per control"
    line = peers("allen_cahn", [n, 27], "eigh_tridiagonal", "eigh")
    for method, target in (("matrix_free", 500), ("tink", 60)):
        plant = {"n": n, "half_length": 27}
        ours = bench.measure(workloads.first_run, "allen_cahn_1d", plant, 5, method)
        races.add(case, ours, line, target, headline=method == "matrix_free")

    banded = bench.solve("banded", [n, 1000], "tink", tol=1e-10)
    case = f"Banded test, n = {n:,}, κ(F) = 1000"
    races.add(case, banded, peers("banded", [n, 1000], "SLICOT"), 20, headline=True)

    ours = bench.solve("quasiseparable", [1, n], "hss", tol=1e-9)
    case = f"Quasiseparable test 1, n = {n:,}"
    races.add(case, ours, peers("quasiseparable", [1, n], "SLICOT"), 100, headline=True)

    agents = bench.size(4000, 4)
    flock = peers("flock", [agents], "eigh")
    for method, target in (("matrix_free", None), ("hss", 10)):
        ours = bench.control("cucker_smale", {"agents": agents}, method)
        races.add(f"Cucker–Smale, {agents:,} agents", ours, flock, target, headline=not target)

    side = bench.size(100, 3)
    square = peers("allen_cahn", [side, 1, 2], "eigh")
    for method, target in (("matrix_free", None), ("dissection", 25)):
        ours = bench.solve("allen_cahn", [side, 1, 2], method)
        races.add(f"Allen–Cahn 2D, {side}²", ours, square, target)

    size = bench.size(1000, 4)
    ours, dense = (
        bench.solve("unstructured", [size], "dense"),
        peers("unstructured", [size], "SLICOT"),
    )
    races.add(f"Unstructured, n = {size:,}", ours, dense, 2, headline=True)

    text = TEXT.format(races=races, growth=_growth(bench, n, banded))
    return Report("An input on every state", text, races.headlines)


def _growth(bench: Bench, n: int, banded: Record) -> str:
    rows = []

    def add(case: str, sizes: list[int], records: list[Record], most: float) -> None:
        small, large = (record["seconds"] for record in records)
        cells = f"{sizes[0]:,} → {sizes[1]:,}", f"{duration(small)} → {duration(large)}"
        goal = verdict(f"at most {most:g}×", large <= most * small)
        rows.append([case, *cells, memory(records[1]), times(large / small), goal])

    sizes = [bench.size(10**4), bench.size(10**5)]
    plants = [{"n": size, "half_length": 1} for size in sizes]
    records = [bench.control("allen_cahn_1d", plant, "matrix_free") for plant in plants]
    add("`matrix_free`, Allen–Cahn 1D, L = 1", sizes, records, 15)
    larger = bench.solve("banded", [4 * n, 1000], "tink", tol=1e-10)
    add("`tink`, banded test", [n, 4 * n], [banded, larger], 5.5)
    sizes = [bench.size(2000, 3), bench.size(20_000, 3)]
    records = [bench.control("cucker_smale", {"agents": size}, "hss") for size in sizes]
    add("`hss`, Cucker–Smale agents", sizes, records, 13)
    return table(["Case", "Size", "Time", "Memory", "Growth", "Target"], rows)
