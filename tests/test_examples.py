"""Run each example as a user would, and check that it does what the manual says."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest

from sdre import SdreWarning

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def example(name):
        with warnings.catch_warnings(action="error", category=SdreWarning):
            names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return names["run"]

    return example


def test_the_manual_shows_every_example():
    page = (ROOT / "docs" / "examples.md").read_text("utf-8")
    for script in (ROOT / "examples").glob("*.py"):
        assert f"../examples/{script.name}" in page and f"examples/{script.stem}.png" in page


def test_factorisations():
    names = runpy.run_path(str(ROOT / "examples" / "factorisations.py"))
    axis = np.array([-2, 0.3, 2])
    (wide, first), (narrow, second) = (names["assess"](m, axis) for m in names["MODELS"].values())
    assert wide > 10 and 0 < narrow < 1 and second.converged.all()
    assert first.converged.tolist() == (np.outer(axis, axis).ravel() < 1).tolist()


def test_heat_on_a_mesh(example):
    pytest.importorskip("skfem")
    run = example("heat_on_a_mesh")
    assert np.abs(run.y[:, -1]).max() < 0.1 and np.abs(run.uncontrolled.y[:, -1]).max() > 1
    assert run.cost < run.uncontrolled.cost / 10


def test_navier_stokes(example):
    pytest.importorskip("skfem")
    run = example("navier_stokes")
    start, controlled, alone = (
        np.linalg.norm(y) for y in (run.y[:, 0], run.y[:, -1], run.uncontrolled.y[:, -1])
    )
    assert controlled < start / 5 and alone > 2 * start


def test_quadrotor(example):
    run = example("quadrotor")
    phase = 2 * np.pi * run.t / 8
    miss = run.y[:3] - [2 * np.sin(phase), np.sin(2 * phase), 1 + 0 * phase]
    assert np.abs(miss[:, run.t > 5]).max() < 1e-3


def test_spacecraft(example):
    run = example("spacecraft")
    angles = np.degrees(4 * np.arctan(np.linalg.norm(run.y[:3], axis=0)))
    assert angles[0] == pytest.approx(120) and angles[-1] < 0.2
    assert np.abs(run.u).max() == 0.5


def test_reactor(example):
    run = example("reactor")
    rate = 7.2e10 * np.exp(-8750 / 350)
    concentration = 1 / (1 + rate)
    np.testing.assert_allclose(run.y[:, -1], [concentration, 350], atol=2e-3)
    assert run.u[0, -1] == pytest.approx(350 - (10 + 209 * rate * concentration) / 2.09, abs=0.05)


def test_two_link_arm(example):
    run = example("two_link_arm")
    angles = np.cumsum(run.y[:2], axis=0)
    tip = [0.5, 0.4] @ np.exp(1j * angles)
    miss = np.abs(tip - (0.5 + 0.2j + 0.15 * np.exp(1j * np.pi * run.t)))
    assert miss[0] > 0.1 and miss[run.t > 1.5].max() < 3e-3
    assert np.abs(run.u[0]).max() == 30
    assert np.abs(np.diff(run.u[0]) / np.diff(run.t)).max() == pytest.approx(600)


def test_output_feedback(example):
    run = example("output_feedback")
    assert not run.estimate[:, 0].any() and np.abs(run.estimate - run.y)[:, -1].max() < 1e-4
    assert np.abs(run.y[:, -1]).max() < 1e-3 and np.abs(run.uncontrolled.y[:, -1]).max() > 3
