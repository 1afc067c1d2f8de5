"""The benchmark cases, each with its contenders and its targets."""

from typing import Any

from benchmarks.harness import Bench, duration, figure, memory, table
from benchmarks.peers import PEERS
from benchmarks.scoreboard import Scoreboard
from benchmarks.workloads import Record

PHASES = ("ordering", "leaves", "Schur complement", "low-rank", "compression", "check")


def _contest(
    bench: Bench, problem: str, arguments: list[Any], methods: str, **options: Any
) -> dict[str, Record]:
    return {
        method: bench.solve(problem, arguments, method, **({} if method in PEERS else options))
        for method in methods.split()
    }


def _per_control(record: Record) -> Record:
    return record | {"seconds": record["seconds_per_control"]}


def allen_cahn_line(bench: Bench, board: Scoreboard) -> None:
    n = bench.size(2000, 4)
    case = f"Allen–Cahn 1D, n = {n:,}, mean per control"
    for method in ("tink", "matrix_free", "auto"):
        record = bench.loop("allen_cahn_1d", {"n": n, "half_length": 27}, 5, method)
        board.add(case, **{method: _per_control(record)})
    board.add(case, eigh=bench.solve("allen_cahn", [n, 27.0], "eigh"))
    board.speedup(case, "tink", "eigh", 50, headline=True)
    board.speedup(case, "matrix_free", "eigh", 500, headline=True)

    stiff = []
    for n in (bench.size(10**4), bench.size(10**5)):
        plant = {"n": n, "half_length": 1}
        records = {m: bench.control("allen_cahn_1d", plant, m) for m in ("matrix_free", "auto")}
        stiff.append(board.add(f"Stiff Allen–Cahn 1D, n = {n:,}", **records)["matrix_free"])
    board.growth("`matrix_free`: stiff Allen–Cahn 1D, n × 10", *stiff, 15)


def banded(bench: Bench, board: Scoreboard) -> None:
    small, large, largest = map(bench.size, (2000, 8000, 16_000))
    for condition, least in ((1, 200), (10, None), (100, None), (1000, 20)):
        methods = "tink hss auto" + " matrix_free" * (condition == 1)
        cases = [f"Banded test, n = {n:,}, κ(F) = {condition}" for n in (small, large)]
        for case, n in zip(cases, (small, large), strict=True):
            board.add(case, **_contest(bench, "banded", [n, condition], methods, tol=1e-10))
        if least:
            board.add(cases[0], SLICOT=bench.solve("banded", [small, condition], "SLICOT"))
            board.speedup(cases[0], "tink", "SLICOT", least, headline=condition == 1000)
        times = (board.cases[case]["tink"] for case in cases)
        board.growth(f"`tink`: banded test, κ(F) = {condition}, n × 4", *times, 5.5)
    for condition in (1, 1000):
        case = f"Banded test, n = {largest:,}, κ(F) = {condition}"
        record = bench.solve("banded", [largest, condition], "hss", tol=1e-10)
        board.add(case, hss=record)
        start = bench.solve("banded", [small, condition], "hss", tol=1e-10)
        board.growth(f"`hss`: banded test, κ(F) = {condition}, n × 8", start, record, 12)
        board.fits(f"`hss`: {case}", record, 1)


def unstructured(bench: Bench, board: Scoreboard) -> None:
    for n in (bench.size(500, 4), bench.size(1000, 4)):
        case = f"Unstructured, n = {n:,}"
        board.add(case, **_contest(bench, "unstructured", [n], "dense auto SLICOT"))
        board.speedup(case, "dense", "SLICOT", 2, headline=n == 1000)
    case = "Cart-pole, mean per control"
    for method in ("dense", "auto"):
        board.add(case, **{method: _per_control(bench.loop("cart_pole", {}, 10, method))})
    board.add(case, SciPy=bench.solve("cart_pole", [], "SciPy"))
    board.speedup(case, "dense", "SciPy", 3)


def quasiseparable(bench: Bench, board: Scoreboard) -> None:
    n = bench.size(2000, 4)
    for number, least in ((1, 25), (2, 25), (3, 25), (4, 12)):
        case = f"Quasiseparable test {number}, n = {n:,}"
        board.add(
            case, **_contest(bench, "quasiseparable", [number, n], "hss auto SLICOT", tol=1e-9)
        )
        board.speedup(case, "hss", "SLICOT", least, headline=number == 1)
    for order in (2,) if bench.quick else (2, 4, 8, 16, 32):
        records = _contest(bench, "quasiseparable", [5, n, order], "hss auto", tol=1e-9)
        board.add(f"Quasiseparable test 5, n = {n:,}, order {order}", **records)


def flock(bench: Bench, board: Scoreboard) -> None:
    sizes = [bench.size(agents, 3) for agents in (2000, 4000, 20_000)]
    cases = [f"Cucker–Smale, {agents:,} agents" for agents in sizes]
    for case, agents in zip(cases, sizes, strict=True):
        for method in ("hss", "matrix_free", "auto"):
            board.add(case, **{method: bench.control("cucker_smale", {"agents": agents}, method)})
    board.add(cases[1], eigh=bench.solve("flock", [sizes[1]], "eigh"))
    board.speedup(cases[1], "hss", "eigh", 10, headline=True)
    small, _, large = (board.cases[case]["hss"] for case in cases)
    board.growth("`hss`: Cucker–Smale, agents × 10", small, large, 15)
    board.fits(f"`hss`: {cases[2]}", large, 1)


def planar(bench: Bench, board: Scoreboard) -> str:
    """Returns the table of phases."""
    rows = []

    def at_each_depth(name: str, problem: str, arguments: list[Any], tol: float) -> list[Record]:
        records = []
        for depth in (0, 1, 2):
            records.append(bench.solve(problem, arguments, "dissection", tol=tol, depth=depth))
        options = {} if tol == 1e-8 else {"tol": tol}
        contest = _contest(bench, problem, arguments, "dissection matrix_free auto", **options)
        records.append(board.add(name, **contest)["dissection"])
        for index, record in enumerate(records):
            seconds = [record["phases"].get(phase, 0.0) for phase in PHASES]
            depth = f"{record['depth']}{' (default)' * (index == 3)}"
            cells = duration(record["seconds"]), f"{record['residual']:.0e}", memory(record)
            shares = (f"{100 * part / sum(seconds):.0f}" for part in seconds)
            rows.append([name if index == 0 else "", depth, *cells, *shares])
        return records

    for side, peer, least in ((bench.size(50, 2), "SLICOT", 40), (bench.size(100, 3), "eigh", 5)):
        case = f"Allen–Cahn 2D, {side}²"
        at_each_depth(case, "allen_cahn", [side, 1, 2], 1e-8)
        board.add(case, **_contest(bench, "allen_cahn", [side, 1, 2], peer))
        board.speedup(case, "dissection", peer, least, headline=peer == "SLICOT")
    for side in (bench.size(side, 5) for side in (100, 150, 200)):
        case = f"Dirichlet Laplacian, {side}²"
        records = at_each_depth(case, "laplacian", [side], 1e-6)
        worst = max(record["residual"] for record in records)
        label = f"`dissection`: {case}, every depth"
        board.judge(label, "residual at most 1e-6", f"{worst:.0e}", worst <= 1e-6)
        board.fits(label, max(records, key=lambda record: record["peak"]), 6)
    return table(["Case", "Depth", "Time", "Residual", "Peak memory", *PHASES], rows)


def closed_loops(bench: Bench, board: Scoreboard) -> str:
    """Returns the table of whole simulations."""
    rows = []

    def run(name: str, model: str, plant: dict[str, Any], t_final: float, method: str) -> Record:
        record = bench.loop(model, plant, t_final, method)
        cells = duration(record["seconds"]), record["riccati_solves"], memory(record)
        costs = f"{record['cost']:.7g}", f"{record['uncontrolled_cost']:.7g}"
        rows.append([name, record["solver"], *cells, f"{record['residual']:.0e}", *costs])
        return record

    n = bench.size(20_000, 20)
    name = f"Allen–Cahn 1D, n = {n:,}, L = {27 * n / 2000:g}"
    record = run(name, "allen_cahn_1d", {"n": n, "half_length": 27 * n / 2000}, 5, "tink")
    board.fits(f"`tink`, whole loop: {name}", record, 1)

    side = bench.size(100, 3)
    record = run(f"Allen–Cahn 2D, {side}²", "allen_cahn_2d", {"n": side}, 2, "matrix_free")
    one = bench.solve("allen_cahn", [side, 1, 2], "dissection")
    ratio = record["seconds"] / one["seconds"]
    case = f"`matrix_free`, whole loop: Allen–Cahn 2D, {side}²"
    board.judge(case, "less than one `dissection` solve", f"{figure(ratio)} of it", ratio < 1)

    n, side, agents = bench.size(10**6, 200), bench.size(512), bench.size(10**5, 100)
    for name, model, plant, t_final in (
        (f"Allen–Cahn 1D, n = {n:,}, L = 27", "allen_cahn_1d", {"n": n, "half_length": 27}, 5),
        (f"Allen–Cahn 2D, {side}²", "allen_cahn_2d", {"n": side}, 2),
        (f"Cucker–Smale, {agents:,} agents", "cucker_smale", {"agents": agents}, 10),
    ):
        record = run(name, model, plant, t_final, "auto")
        board.fits(f"`auto`, whole loop: {name}", record, 8)
        if model == "allen_cahn_1d":
            cells = f"`{record['solver']}`", duration(record["seconds"]), f"in {memory(record)}"
            board.headlines.append(" | ".join([f"{name}, whole simulation", *cells]))
    headings = ["Plant", "Backend", "Time", "Solves", "Peak memory", "Largest residual"]
    return table([*headings, "Cost", "Uncontrolled"], rows)
