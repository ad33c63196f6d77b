"""The time limit and Ctrl-C, made to strike at a chosen moment and not by the clock."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.applications import power
from pyomo_lpcc.reductions import squares
from pyomo_lpcc.search.moves import mip
from tests.long_runs.enumeration import all_piece_values, check_claims
from tests.support import solve_model

PROBLEM = families.box_qp(3, 4).problem


def strike_at(monkeypatch, moment, halt):
    calls = itertools.count()

    def check(clock):
        if next(calls) >= moment:
            raise halt

    monkeypatch.setattr(Clock, "check", check)
    return calls


@pytest.mark.parametrize(
    ("halt", "reason"), [(TimeUp, "time limit"), (KeyboardInterrupt, "interrupt")]
)
@pytest.mark.parametrize(
    "options",
    [{}, {"starts": 1, "search_nodes": 0, "prove_global": True}, {"starts": 1, "polish": "ipopt"}],
    ids=str,
)
def test_a_stop_at_any_moment_returns_the_best_verified_point(monkeypatch, halt, reason, options):
    values = all_piece_values(PROBLEM)
    calls = strike_at(monkeypatch, 10**9, halt)
    solve(PROBLEM, **options)
    total, objectives = next(calls), []
    for moment in range(0, total, 1 + total // 60):
        strike_at(monkeypatch, moment, halt)
        result = solve(PROBLEM, **options)
        check_claims(PROBLEM, result, values)
        assert result.stopped_by == reason or result.status == "optimal"
        objectives.append(float("inf") if result.objective is None else round(result.objective, 6))
    assert objectives == sorted(objectives, reverse=True)
    assert objectives[0] > objectives[-1]


@pytest.mark.parametrize(
    "options", [{}, {"workers": 2}, {"polish": "none"}, {"prove_global": True}], ids=str
)
def test_no_time_means_no_answer(options):
    result = solve(PROBLEM, time_limit=0, **options)
    assert (result.status, result.stopped_by) == ("no_solution", "time limit")


@pytest.mark.parametrize("halt", [TimeUp, KeyboardInterrupt])
def test_a_stop_keeps_the_point_of_highs_mip_solver(monkeypatch, halt):
    def stopped_as_it_ends(*given, solve_mip=mip.solve_mip, **settings):
        outcome = solve_mip(*given, **settings)
        strike_at(monkeypatch, 0, halt)
        return outcome

    monkeypatch.setattr(mip, "solve_mip", stopped_as_it_ends)
    knapsack = LPCC(
        [-5, -4, -3], lower=0, upper=1, rows=[[4, 3, 2]], row_upper=5.5, integer=range(3)
    )
    result = solve(knapsack)
    assert (result.objective, result.stage, result.z.tolist()) == (-7, "mip", [0, 1, 1])


def test_a_point_is_reported_though_the_limit_has_passed(monkeypatch):
    """Restoring a linearised objective's multipliers looks at the clock, unless told not to."""
    model = power.bidding(power.power_grid(6, 0), 2)
    calls = strike_at(monkeypatch, 10**9, TimeUp)
    solve_model(model, starts=1)
    strike_at(monkeypatch, next(calls) - 1, TimeUp)
    assert solve_model(model, starts=1).lpcc.objective == pytest.approx(
        next(model.component_data_objects(pyo.Objective, descend_into=False))()
    )


def test_the_limit_holds_while_squares_are_completed(monkeypatch):
    def check_time():
        raise TimeUp

    monkeypatch.setattr(squares, "check_time", check_time)
    result = solve(LPCC([1.0, 2.0], hessian=np.full((2, 2), 1e8), lower=0, upper=100))
    assert (result.status, result.stopped_by) == ("no_solution", "time limit")
