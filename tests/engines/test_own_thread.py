"""A solve leaves the caller's process as it found it, and stops when it is told to."""

import _thread
import copy
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_lpcc import LPCC, SubModel, check_followers, solve
from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.case import to_pyomo
from pyomo_lpcc.engines import scip
from pyomo_lpcc.engines.own_thread import on_own_thread
from pyomo_lpcc.search.moves.scip import ScipProof
from tests.support import ending, solve_model, solve_with, two_minima

ENDLESS = families.box_qp(80, 1).problem


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_the_users_highs_takes_any_threads_before_and_after(threads):
    def own():
        m = two_minima()
        m.pair.deactivate()
        m.least = pyo.Constraint(expr=m.x + m.y >= 1)
        return ending(pyo.SolverFactory("highs").solve(m, options={"threads": threads}))

    def work():
        return [ending(solve_model(two_minima())), own(), ending(solve_model(two_minima())), own()]

    with ThreadPoolExecutor(1) as fresh_thread:
        assert fresh_thread.submit(work).result() == ["optimal"] * 4


def prove_with_scip():
    only_scip = {"proving": [ScipProof]}
    return solve_with(only_scip, ENDLESS, prove_global=True, starts=1, search_nodes=0)


def press_ctrl_c_once_scip_runs(monkeypatch):
    listen, pressed = scip._listen, []

    def press(nodes):
        if not pressed:
            pressed.append(_thread.interrupt_main())

    monkeypatch.setattr(scip, "_listen", lambda model, clock, tell: listen(model, clock, press))


def test_ctrl_c_stops_scip_and_keeps_the_point(monkeypatch):
    press_ctrl_c_once_scip_runs(monkeypatch)
    before = threading.active_count()
    result = prove_with_scip()
    assert (result.status, result.stopped_by) == ("locally_optimal", "interrupt")
    assert threading.active_count() <= before


def test_the_applications_own_handler_fires_and_its_exception_comes_through(monkeypatch):
    def handler(*_):
        raise TimeoutError

    press_ctrl_c_once_scip_runs(monkeypatch)
    usual = signal.signal(signal.SIGINT, handler)
    try:
        with pytest.raises(TimeoutError):
            prove_with_scip()
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, usual)


@pytest.mark.parametrize(
    ("halt", "word"), [(TimeUp, "maxTimeLimit"), (KeyboardInterrupt, "userInterrupt")]
)
def test_reading_stops_too(monkeypatch, halt, word):
    def check(clock):
        raise halt

    m = to_pyomo(families.tariff(200, 0).problem)
    monkeypatch.setattr(Clock, "check", check)
    results = solve_model(m)
    assert (ending(results), list(results.lpcc.seconds)) == (word, ["extraction"])


def test_checking_a_nearly_linear_follower_ends():
    rng, hours, m = np.random.default_rng(6), range(24), pyo.ConcreteModel()
    price = (30 + 10 * np.sin(np.arange(24) / 4) + rng.normal(0, 3, 24)).round(1).tolist()
    m.rebate, m.f = pyo.Var(hours, bounds=(0, 15)), SubModel()
    m.f.charge, m.f.level = pyo.Var(hours, bounds=(-1, 1)), pyo.Var(hours, bounds=(0, 4))
    charge, level = m.f.charge, m.f.level
    m.f.kept = pyo.Constraint(
        hours, rule=lambda _, t: level[t] == (level[t - 1] if t else 0) + charge[t]
    )
    m.f.bill = pyo.Objective(
        expr=sum((price[t] - m.rebate[t] + 1e-3 * charge[t]) * charge[t] for t in hours)
    )
    m.cost = pyo.Objective(expr=sum(0.05 * m.rebate[t] + rng.normal() * charge[t] for t in hours))
    solve_model(m, starts=1, search_nodes=0)
    assert check_followers(m)[0].gap == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory], ids=["classic", "new"])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_the_solver_pickles_and_copies_with_its_options(factory, duplicate):
    solver = factory("lpcc_homotopy", seed=3, tee=True)
    solver.options["starts"] = 2
    twin = duplicate(solver)
    solver.options["starts"] = 5
    assert (type(twin), twin.config.seed, twin.options["starts"]) == (type(solver), 3, 2)
    m = two_minima()
    twin.solve(m)
    assert m.gain() == 15


def test_ipopt_options_are_checked_first_and_an_int_serves_for_a_float(capsys):
    problem = families.tariff(4, 0).problem
    with pytest.raises(ValueError, match="no_such_option"):
        solve(problem, polish="ipopt", ipopt_options={"no_such_option": 1}, tee=True)
    assert "variables" not in capsys.readouterr().out
    settings = {"max_cpu_time": 10, "max_iter": 300.0}
    assert solve(problem, polish="ipopt", ipopt_options=settings).finish == "ipopt"


def test_suffixes_and_other_solvers_keywords():
    m = two_minima()
    m.spare = pyo.Constraint(expr=m.x + m.y <= 8)
    results = solve_model(m, suffixes=[".*"], load_solutions=False, skip_trivial_constraints=True)
    entries = results.solution(0).constraint.values()
    assert sorted((e["Dual"], e["Slack"]) for e in entries if "Dual" in e) == [(0, 3), (3, 0)]
    assert (
        not solve_model(m, suffixes=["ipopt_zL_out"], load_solutions=False).solution(0).constraint
    )


def test_scip_outlasts_many_nonconvex_solves_in_one_process():
    rng = np.random.default_rng(1)
    half, limits = rng.normal(size=(4, 4)), {"row_lower": [-1], "row_upper": [1]}
    box = {"lower": -np.ones(4), "upper": np.ones(4), "rows": np.ones((1, 4))}
    problem = LPCC(rng.normal(size=4), hessian=half + half.T, **box, **limits)
    for _ in range(70):
        outcome = on_own_thread(lambda: scip.solve_with_scip(problem, Clock()), Clock())
        assert outcome.z == pytest.approx([-1, 1, 1, -1])
