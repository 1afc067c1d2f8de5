"""The solvers' progress goes to the logger `sdre`, and only when it is asked for."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp

import sdre

A = sp.diags([1.3, -2.5, 0.7], [-1, 0, 1], shape=(300, 300))


def test_nothing_is_logged_by_default(caplog, capsys):
    sdre.solve_care(A, B=1.0, Q=1.0)
    assert caplog.records == [] and capsys.readouterr() == ("", "")


def test_info_has_the_choice_and_the_first_solve_of_a_run(caplog):
    caplog.set_level(logging.INFO, "sdre")
    run = sdre.simulate(sdre.VanDerPol(), t_final=1)
    choice, solve = caplog.messages
    assert choice == f"auto proposes dense: {run.solver_reason}"
    assert solve.startswith("dense solved an equation of size 2: residual")


def test_debug_has_every_solve_of_a_controller(caplog):
    caplog.set_level(logging.DEBUG, "sdre")
    control = sdre.Controller(sdre.VanDerPol())
    control([1.0, 0.0])
    caplog.clear()
    for x in (1.01, 1.02, 1.03):
        control([x, 0.0])
    assert [text.partition(":")[0] for text in caplog.messages] == 3 * [
        "dense solved an equation of size 2"
    ]


def test_debug_has_each_newton_step(caplog):
    caplog.set_level(logging.DEBUG, "sdre")
    solution = sdre.solve_care(A, B=1.0, Q=1.0, solver="tink")
    steps = [record.args[1:] for record in caplog.records if record.msg.startswith("tink step")]
    assert len(steps) > 1 and steps == list(solution.stats["history"])


@pytest.mark.parametrize(
    ("solver", "start"),
    [("low_rank", "low_rank step"), ("projection", "projection on"), ("hss", "divide and conquer")],
)
def test_debug_shows_a_backend_converge(caplog, solver, start):
    caplog.set_level(logging.DEBUG, "sdre")
    ones = np.ones(300)
    weights = {"B": ones, "C": ones} if solver == "low_rank" else {"B": 1.0, "Q": 1.0}
    sdre.solve_care(A, **weights, solver=solver).X @ ones
    assert min(record.args[-1] for record in caplog.records if record.msg.startswith(start)) < 1e-8


def test_a_backend_that_gives_up_says_why(caplog):
    caplog.set_level(logging.INFO, "sdre")
    with pytest.raises(sdre.RiccatiError) as refusal:
        sdre.solve_care([[1.0]], B=0.0, Q=1.0)
    assert caplog.messages[-1] == f"dense gave up: {refusal.value.finding}"
