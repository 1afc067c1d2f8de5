import json

import pytest

from sdre.scenario.source import read_scenario, shipped_scenarios


@pytest.mark.parametrize("name", shipped_scenarios())
def test_every_shipped_scenario_starts_at_its_own_size_on_its_own_backend(cli, name):
    """Its first instants take every path through the libraries. .ci/wheel runs each one whole."""
    scenario = read_scenario(name)
    changes = {"t_final": scenario.section("simulation")["t_final"] / 1000, "rtol": 1e-2}
    flags = [f"--set=simulation.{key}={value}" for key, value in (changes | {"samples": 2}).items()]
    ended = cli(f"run {name} --json --no-plots", *flags)
    assert ended.status == 0, ended.err
    summary = json.loads(ended.out)
    assert (summary["warnings"], summary["cost"] > 0) == ([], True)
    assert scenario.section("solver").get("name", "auto") in ("auto", summary["solver"])
