import numpy as np
import pytest

from sdre import InputError, Integral, Interrupted, Model, Observer, SdreWarning, VanDerPol
from sdre.simulation.options import Options
from sdre.simulation.recording.checkpoints import Checkpoints
from sdre.simulation.running import run_experiment


class Counted(VanDerPol):
    calls, stop_at = 0, None

    def A(self, y):
        self.calls += 1
        if self.calls == self.stop_at:
            raise KeyboardInterrupt
        return super().A(y)


OPTIONS = {
    "plain": {},
    "parts": {"observer": Observer([1, 0], 10, 0.1), "integral": Integral([1, 0]), "rtol": 1e-6},
    "noise": {"observer": Observer([1, 0], 10, 0.1, noise=0.1), "sample_period": 0.1},
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("share", [0.4, 0.97])
def test_a_resumed_run_is_the_whole_run(name, share, tmp_path):
    def run(model, resume=None):
        checkpoints = (
            None if resume is None else Checkpoints(tmp_path / "c.npz", 60, "same", resume)
        )
        return run_experiment(
            Options(model=model, y0=[1, 1], t_final=2, samples=21, **OPTIONS[name]), checkpoints
        )

    first, stopped, second = Counted(), Counted(), Counted()
    whole = run(first)
    stopped.stop_at = int(share * first.calls)
    with pytest.raises(Interrupted):
        run(stopped, False)
    resumed = run(second, True)
    assert second.calls < (1.3 - share) * first.calls
    for ours, theirs in ((resumed, whole), (resumed.uncontrolled, whole.uncontrolled)):
        np.testing.assert_array_equal(ours.t, theirs.t)
        np.testing.assert_allclose(ours.y, theirs.y, atol=1e-4)
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-5)
    for name in ("rms_error", "peak_input"):
        assert getattr(resumed, name) == pytest.approx(getattr(whole, name), rel=1e-4)
    assert resumed.complete and len(resumed.history["t"]) >= len(whole.history["t"]) * 0.9


def test_a_resumed_run_holds_the_gain_that_it_was_holding(tmp_path):
    class Failing(Model):
        Q, R, stop_below = 1.0, 1.0, 0.0

        def A(self, y):
            if 0 < y[0] < self.stop_below:
                raise KeyboardInterrupt
            return np.diag([0.0, 1.25 - y[0]])

        def B(self, y):
            return np.diag([1.0, float(y[0] > 0.5)])

    options = Options(model=Failing(), y0=[1, 1], t_final=2, hold_gain=True, sample_period=0.1)
    whole = run_experiment(options)
    options.model.stop_below = 0.3
    with pytest.raises(Interrupted):
        run_experiment(options, Checkpoints(tmp_path / "c.npz", 60, ""))
    options.model.stop_below = 0.0
    resumed = run_experiment(options, Checkpoints(tmp_path / "c.npz", 60, "", resume=True))
    assert resumed.cost == pytest.approx(whole.cost, rel=1e-6)
    assert resumed.held_gains == whole.held_gains > 0


def test_a_checkpoint_of_something_else_is_refused(tmp_path):
    options, path = Options(model=VanDerPol(), t_final=0.1), tmp_path / "c.npz"
    run_experiment(options, Checkpoints(path, 0, "one"))
    with pytest.raises(InputError, match="another scenario"):
        run_experiment(options, Checkpoints(path, 0, "two", resume=True))
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="damaged"):
        run_experiment(options, Checkpoints(path, 0, "one", resume=True))


def test_a_checkpoint_that_cannot_be_written_does_not_stop_the_run(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(SdreWarning, match="checkpoint was not written"):
        run = run_experiment(
            Options(model=VanDerPol(), t_final=0.1), Checkpoints(tmp_path / "file" / "c", 0, "")
        )
    assert run.complete
