"""The time limit and Ctrl-C, made to strike at a chosen moment and not by the clock."""

import itertools

import pytest

from pyomo_lpcc import solve
from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.comparison import families
from tests.enumeration import all_piece_values, check_claims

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
