"""Real sensors and actuators in scenarios, checkpoints, saved runs and sweeps."""

from pathlib import Path

import numpy as np
import pytest

import sdre

# It stops once, halfway, if the file "order" is there.
RIG = """
    from pathlib import Path
    import numpy as np

    def sensors(y):
        return [np.sin(y[0]), y[1]]

    def stop_halfway(y):
        if 0.1 < y[0] < 0.3 and Path("order").exists():
            Path("order").unlink()
            raise KeyboardInterrupt

    def pushed(t, y, u):
        stop_halfway(y)
        return [y[1], u[0] - 0.1]

    def cubic():
        import sdre

        class Cubic(sdre.Model):
            B, Q, R = [0, 1], 1.0, 1.0
            def A(self, y):
                stop_halfway(y)
                return [[0, 1], [-y[0] ** 2, 0]]
        return Cubic()
"""
SAMPLED = """
    model: rig.py:cubic
    simulation:
      y0: [0.6, 0]
      t_final: 3
      uncontrolled: false
      sample_period: 0.1
      delay: 0.13
      rate_limits: {low: -1, high: 2}
      integral: {C: [1, 0]}
      observer: {C: rig.py:sensors, V: noise, noise: 0.01, period: [0.2, 0.1], dropout: 0.2}
"""
CONTINUOUS = """
    model: rig.py:cubic
    simulation: {y0: [0.6, 0], t_final: 3, uncontrolled: false, delay: 0.13, rate_limits: 0.3}
"""
PREDICTED = """
    model: {name: linear, A: [[0, 1], [0, 0]], B: [0, 1], Q: 1, R: 1}
    simulation:
      {y0: [0.6, 0], t_final: 3, uncontrolled: false, delay: 0.13, plant: rig.py:pushed, rtol: 1e-6}
"""


@pytest.mark.filterwarnings("ignore:.*infinitely many poles")
@pytest.mark.parametrize(
    "text", [SAMPLED, CONTINUOUS, PREDICTED], ids=["sampled", "exact", "pushed"]
)
def test_a_run_goes_on_from_its_checkpoint_and_is_saved_whole(cli, write, text):
    write("rig.py", RIG)
    scenario = write("rig.yaml", text)
    assert cli("check rig.yaml").status == 0
    write("order", "")
    assert cli("run rig.yaml --no-plots").status != 0
    assert not Path("order").exists() and 0.3 < sdre.load("runs/rig").t[-1] < 3
    assert cli("run rig.yaml --no-plots --resume").status == 0
    resumed, whole = sdre.load("runs/rig"), sdre.run(scenario)
    np.testing.assert_allclose(resumed.u, whole.u, atol=1e-5)
    assert resumed.scenario["simulation"]["delay"] == 0.13
    assert not whole.u[0, whole.t < 0.13].any() and whole.u[0, whole.t > 0.13].all()


@pytest.mark.parametrize("has_seed", [False, True])
def test_seeds_reach_the_sensors(write, has_seed):
    write("still.py", "import sdre\ndef plant(seed=0):\n    return sdre.LinearModel(0, 1, 1, 1)")
    model = "still.py:plant" if has_seed else {"name": "linear", "A": 0, "B": 1, "Q": 1, "R": 1}
    options = {"y0": [0], "t_final": 1, "sample_period": 0.1}
    scenario = {"model": model, "simulation": options | {"observer": {"C": 1, "noise": 0.1}}}
    study = sdre.sweep(scenario, seeds=2, workers=1, out="study", plots=False)
    for seed, row in enumerate(study.rows):
        observer = sdre.Observer(1, noise=0.1, seed=seed)
        run = sdre.simulate(sdre.LinearModel(0, 1, 1, 1), observer=observer, **options)
        assert row["cost"] == pytest.approx(run.cost)
    assert len(study.rows) == 2 and Path("study/ensemble.csv").exists()
