"""What Pyomo's users, their terminals and their processes expect of a solver."""

import contextlib
import io

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.base import constraint, objective
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc import LPCC, ModelError, SubModel, benchmark, check_followers, solve
from tests.support import solve_model, with_suffixes


def with_idle_parts():
    m = pyo.ConcreteModel()
    m.x, m.fixed, m.unused = pyo.Var(bounds=(0, 40)), pyo.Var(), pyo.Var()
    m.fixed.fix(1)
    m.zero = pyo.Param(initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=5 * m.fixed - m.x)
    m.rows = pyo.ConstraintList()
    for row in (m.x + 2 * m.fixed <= 9, m.fixed <= 3, m.zero * m.x <= 3, (None, m.x, 1e30)):
        m.rows.add(row)
    return with_suffixes(m)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory], ids=["classic", "new"])
def test_fixed_variables_and_trivial_rows_have_multipliers(factory):
    m = with_idle_parts()
    loader = factory("lpcc_homotopy").solve(m).solution_loader
    assert [m.dual[row] for row in m.rows.values()] == [-1, 0, 0, 0]
    assert {v.name: cost for v, cost in m.rc.items()} == {"x": 0, "fixed": 0}
    assert list(loader.get_reduced_costs([m.fixed, m.unused]).values()) == [0, 0]
    m.fixed.fix(2)
    assert (loader.get_vars()[m.fixed], loader.get_slacks()[m.rows[1]]) == (1, 0)
    loader.load_vars([m.x, m.fixed])
    assert (m.x.value, m.fixed.value) == (7, 2)


def test_results_with_a_fixed_variable_load_later():
    m = with_idle_parts()
    m.solutions.load_from(solve_model(m, load_solutions=False))
    assert (m.x.value, m.fixed.value, m.rc[m.x]) == (7, 1, 0)


@pytest.mark.parametrize("transformed", [False, True])
def test_templatized_constraints_and_objectives(monkeypatch, transformed):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", True)
    monkeypatch.setattr(objective, "TEMPLATIZE_OBJECTIVES", True)
    m = with_suffixes(pyo.ConcreteModel())
    m.i = pyo.RangeSet(3)
    m.x = pyo.Var(m.i)
    m.floor = pyo.Constraint(m.i, rule=lambda m, i: m.x[i] >= i)
    m.total = pyo.Constraint(rule=lambda m: sum(m.x[i] for i in m.i) >= 7)
    m.follower = f = SubModel(fixed=[m.x])
    f.y = pyo.Var(m.i)
    f.above = pyo.Constraint(m.i, rule=lambda f, i: f.y[i] >= m.x[i])
    f.cost = pyo.Objective(rule=lambda f: sum(f.y[i] for i in m.i))
    m.cost = pyo.Objective(rule=lambda m: sum(i * f.y[i] for i in m.i))
    assert all(hasattr(part, "template_expr") for part in (m.floor[1], m.total, m.cost, f.cost))
    if transformed:
        pyo.TransformationFactory("lpcc.bilevel_kkt").apply_to(m)
    assert solve_model(m).lpcc.objective == pytest.approx(15)
    assert [m.dual[row] for row in (m.total, *m.floor.values())] == pytest.approx([1, 0, 1, 2])
    assert transformed or check_followers(m)[0].gap == pytest.approx(0)


def code_page():
    return io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)


def test_names_reach_a_code_page_escaped_and_a_logfile_whole(tmp_path, caplog):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.add_component("λé", Complementarity(expr=complements(m.x == 9, m.x >= 0)))
    with contextlib.redirect_stdout(code_page()) as terminal:
        assert "λé" in solve_model(m, tee=True, logfile=tmp_path / "log").lpcc.conflict
    assert "\\u03bbé" in terminal.buffer.getvalue().decode("cp1252")
    assert "\\u03bbé" in caplog.text
    assert "λé" in (tmp_path / "log").read_text(encoding="utf-8")


def test_the_benchmark_prints_to_a_code_page(tmp_path):
    with contextlib.redirect_stdout(code_page()) as terminal:
        benchmark.main(["--suites", "--output", str(tmp_path / "λ")])
    assert b"\\u03bb" in terminal.buffer.getvalue()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("bound", "most"), [((0.3 - 0.1) / 0.1, 2), (2 - 1e-7, 1), (1.5, 1)])
def test_one_rule_rounds_an_integers_bounds(bound, most, sign):
    m, (low, high) = pyo.ConcreteModel(), sorted([0, sign * bound])
    m.k = pyo.Var(domain=pyo.Integers, bounds=(low, high))
    m.cost = pyo.Objective(expr=-sign * m.k)
    assert solve_model(m).lpcc.objective == -most
    assert solve(LPCC([-sign], lower=low, upper=high, integer=[0])).objective == -most
    m.square = pyo.Constraint(expr=m.k**2 <= 2.5)
    if most == 1:
        assert solve_model(m).lpcc.objective == -1
    else:
        with pytest.raises(ModelError, match="nonlinear"):
            solve_model(m)


def test_integers_as_a_mask():
    box = {"cost": [-1, -1, -1], "lower": 0, "upper": 2.5}
    assert solve(LPCC(**box, integer=[False, False, True])).z.tolist() == [2.5, 2.5, 2]
    for given, indices in ((True, [0, 1, 2]), ([], []), ([2.0, 0, 2], [0, 2]), ([1, 0], [0, 1])):
        assert LPCC(**box, integer=given).integer.tolist() == indices
    for unclear in ([True, False], [0, 0, 1], [0.5], [float("nan")], [3]):
        with pytest.raises(ModelError, match="integer"):
            LPCC(**box, integer=unclear)


def test_prove_global_writes_nothing(capfd):
    problem = LPCC([4, 0], lower=0, upper=1000, hessian=[[2e6 - 0.02, -2e6], [-2e6, 2e6]])
    assert solve(problem, prove_global=True, time_limit=1).objective == pytest.approx(
        -6000, abs=0.01
    )
    assert capfd.readouterr() == ("", "")
