import itertools
import math
import re

import pytest

from benchmarks import harness, workloads
from benchmarks.harness import Bench, Unavailable
from benchmarks.tables import Races, Record, Target, speed

SOLVE = workloads.solve, "banded_test", [80], "tink", {}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "SCRATCH", tmp_path)


def test_records_are_kept_and_a_refusal_is_one(monkeypatch):
    bench = Bench("page", quick=True, resume=False)
    record, refusal = bench.measure(*SOLVE), bench.solve("allen_cahn", [600, 0.1], "tink")
    assert record["residual"] < 1e-8
    assert refusal["failure"] == "refused"
    assert math.isnan(refusal["seconds"])
    monkeypatch.setattr(Bench, "_run", lambda *_: pytest.fail("it was measured again"))
    resumed = Bench("page", quick=True, resume=True)
    assert resumed.measure(*SOLVE) == record
    resumed.measuring = False
    with pytest.raises(Unavailable):
        resumed.solve("banded", [81], "tink")


def test_resuming_a_stopped_run_renews_only_what_that_run_had_not_reached(monkeypatch):
    runs = itertools.count()
    monkeypatch.setattr(Bench, "_run", lambda *_: {"seconds": next(runs)})

    def run(jobs, resume):
        bench = Bench("page", quick=True, resume=resume)
        bench.start(["page"])
        return [bench.measure(workloads.solve, job)["seconds"] for job in jobs]

    assert run("abc", resume=False) == [0, 1, 2]
    assert run("a", resume=False) == [3]
    assert run("abc", resume=True) == [3, 4, 5]


def test_stale_records_are_dropped_unless_their_section_is_unfinished(monkeypatch, tmp_path):
    monkeypatch.setattr(Bench, "_run", lambda *_: {})
    bench = Bench("page", quick=True, resume=False)
    for bench.section, job in [("done", "used"), ("done", "stale"), ("stopped", "needed")]:
        bench.measure(workloads.solve, job)
    bench = Bench("page", quick=True, resume=True)
    bench.measure(workloads.solve, "used")
    bench.drop_stale(unfinished=["stopped"])
    assert re.findall("used|stale|needed", (tmp_path / "page-quick.jsonl").read_text()) == [
        "used",
        "needed",
    ]


def test_the_workloads_run_on_the_last_release(monkeypatch):
    monkeypatch.setenv("SDRE_KERNELS", "off")
    try:
        record = Bench("page", quick=True, resume=False).measure(*SOLVE, release=True)
    except Unavailable as reason:
        pytest.skip(str(reason))
    assert record["residual"] < 1e-8


def test_the_speed_up_is_over_the_fastest_peer_that_solved_it():
    races = Races()
    peers = {
        "broken": Record(failure="failed"),
        "slow": Record(seconds=8.0, residual=1e-14),
        "quick": Record(seconds=2.0, residual=1e-12),
    }
    ours = Record(seconds=1.0, residual=1e-9, solver="hss")
    races.add("case", ours, peers, 3, headline=True)
    races.add("case", ours, peers, 3, against="slow")
    rows = str(races).splitlines()[2:]
    assert rows == ["| case | 1 s (1e-09) | quick, 2 s (1e-12) | 2× faster |"] * 2
    assert races.targets == [
        Target("case", "2× faster than quick", "3× faster", False),
        Target("case", "8× faster than slow", "3× faster", True),
    ]
    assert races.headlines == [["case", "1 s", "2× faster than quick"]]


@pytest.mark.parametrize(
    ("ratio", "text"), [(0.408, "2.5× slower"), (1_490_000, "1,500,000× faster"), (math.nan, "–")]
)
def test_no_speed_up_is_below_one(ratio, text):
    assert speed(ratio) == text
