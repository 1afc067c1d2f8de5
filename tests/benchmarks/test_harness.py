import math

import pytest

from benchmarks import harness, workloads
from benchmarks.harness import Bench, Unavailable
from benchmarks.tables import Races, Record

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


def test_the_workloads_run_on_the_first_release():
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
    first, second = str(races).splitlines()[2:]
    assert first == "| case | `hss` | 1 s (1e-09) | quick | 2 s (1e-12) | 2× | 3×: **missed** |"
    assert second.endswith("| 2× | 3× slow (8×): met |")
    assert races.headlines == [["case", "`hss`", "1 s", "2× quick"]]
