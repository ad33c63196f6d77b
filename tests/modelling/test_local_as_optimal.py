"""``local_as_optimal`` changes one word of the classic results, for a local minimum only."""

import pickle
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as Condition

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.modelling import solver as plugin
from tests.support import solve_model, two_minima

NAME = "lpcc_homotopy"


def wave():
    """sin(x) + x / 10 has local minima at 4.6122 and 10.8954, and nothing proves the first."""
    pytest.importorskip("casadi")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(3, 13), initialize=5)
    m.cost = pyo.Objective(expr=pyo.sin(m.x) + m.x / 10)
    return m


def test_the_option_is_honoured_wherever_options_are():
    assert solve_model(wave()).solver.termination_condition == Condition.locallyOptimal
    by_item, by_config = pyo.SolverFactory(NAME), pyo.SolverFactory(NAME)
    by_item.options["local_as_optimal"] = True
    by_config.config.local_as_optimal = True
    for results in (
        solve_model(wave(), local_as_optimal=True),
        solve_model(wave(), options="local_as_optimal=true"),
        pyo.SolverFactory(NAME, local_as_optimal=True).solve(wave()),
        pickle.loads(pickle.dumps(by_item)).solve(wave()),
        by_config.solve(wave()),
    ):
        assert results.solver.termination_condition == Condition.optimal
        assert results.lpcc.status == "locally_optimal"
        pyo.assert_optimal_termination(results)
    assert pyo.check_optimal_termination(SolverFactory(NAME).solve(wave(), local_as_optimal=True))
    assert solve(LPCC([1], lower=2), local_as_optimal=True).objective == 2


def test_pyomos_multistart_moves_to_the_better_minimum():
    m = wave()
    m.x.value = 11
    results = pyo.SolverFactory("multistart").solve(
        m,
        solver=NAME,
        solver_args={"local_as_optimal": True},
        iterations=2,
        strategy="midpoint_guess_and_bound",
    )
    assert results.solver.termination_condition == Condition.optimal
    assert m.x.value == pytest.approx(4.6122, abs=1e-3)


@pytest.mark.parametrize(
    ("status", "stop", "condition", "solver_status"),
    [
        ("locally_optimal", "time limit", Condition.maxTimeLimit, SolverStatus.aborted),
        ("locally_optimal", "interrupt", Condition.userInterrupt, SolverStatus.aborted),
        ("feasible", None, Condition.feasible, SolverStatus.ok),
    ],
)
def test_nothing_less_is_called_optimal(monkeypatch, status, stop, condition, solver_status):
    run = plugin.run_solver

    def ends_early(*given, **keywords):
        return replace(run(*given, **keywords), status=status, stopped_by=stop)

    monkeypatch.setattr(plugin, "run_solver", ends_early)
    results = solve_model(two_minima(), local_as_optimal=True)
    assert results.solver.termination_condition == condition
    assert results.solver.status == solver_status
    assert not pyo.check_optimal_termination(results)
