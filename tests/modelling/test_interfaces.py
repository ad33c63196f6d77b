import json
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.case import to_pyomo
from tests.support import ROOT, ending, solve_model, two_minima

FACTORIES = pytest.mark.parametrize(
    "factory", [pyo.SolverFactory, SolverFactory], ids=["classic", "new"]
)


def curves(results):
    return len((results.extra_info.result if not hasattr(results, "lpcc") else results.lpcc).curves)


@FACTORIES
def test_options_arrive_by_every_route_and_do_not_leak(factory):
    m, solver = two_minima(), factory("lpcc_homotopy")
    default = curves(solver.solve(m))
    assert curves(solver.solve(m, options={"starts": 2})) == 2
    assert curves(solver.solve(m, solver_options={"starts": "3"})) == 3
    assert curves(solver.solve(m, starts=5)) == 5
    assert (
        curves(
            solver.solve(
                m, timelimit=0, load_solutions=False, raise_exception_on_nonoptimal_result=False
            )
        )
        == 0
    )
    assert curves(solver.solve(m)) == default
    solver.config.starts = 6
    assert curves(solver.solve(m)) == 6
    solver.options["starts"] = 7
    assert curves(solver.solve(m)) == 7
    assert curves(solver.solve(m, options={"starts": 1})) == 1
    assert curves(solver.solve(m)) == 7
    assert curves(factory("lpcc_homotopy", starts=2).solve(m)) == 2
    assert curves(factory("lpcc_homotopy", options={"starts": 3}).solve(m)) == 3
    assert curves(factory("lpcc_homotopy").solve(m)) == default


@FACTORIES
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"options": {"strats": 2}}, "Unknown option 'strats'. Did you mean 'starts'"),
        ({"sead": 2}, "Did you mean 'seed'"),
        ({"starts": 0}, "starts=0 .* at least 1"),
        ({"starts": 1.5}, "whole number"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"polish": "ipop"}, "'highs', 'ipopt', 'none'"),
        ({"homotopy": "watson", "folds": "jump"}, "follows its folds"),
    ],
)
def test_bad_options(factory, keywords, message):
    with pytest.raises(ValueError, match=message):
        factory("lpcc_homotopy").solve(two_minima(), **keywords)


def test_optimal_only_with_a_proof():
    local = solve_model(two_minima(), search_nodes=0)
    assert (ending(local), local.solver.stationarity) == ("locallyOptimal", "strong")
    assert (local.problem.lower_bound, local.problem.upper_bound) == (15, 23)
    assert pyo.check_optimal_termination(local)
    proved = solve_model(two_minima())
    assert (ending(proved), proved.problem.upper_bound, proved.lpcc.relaxation) == (
        "optimal",
        15,
        23,
    )
    assert pickle.loads(pickle.dumps(proved)).lpcc.objective == 15


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_no_solution_leaves_values_and_suffixes(status):
    m = two_minima()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve_model(m)
    if status == "infeasible":
        m.y.setlb(6)
    else:
        m.cap.deactivate()
    assert ending(solve_model(m)) == status
    assert (m.x.value, m.y.value, m.dual[m.cap]) == (0, 5, 3)
    with pytest.raises(NoOptimalSolutionError):
        SolverFactory("lpcc_homotopy").solve(m)


def test_the_new_interface_and_its_loader():
    m = two_minima()
    results = SolverFactory("lpcc_homotopy").solve(m, starts=24)
    assert results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    assert (results.solution_status, results.incumbent_objective) == (SolutionStatus.optimal, 15)
    assert (results.extra_info.stationarity, results.extra_info.violation) == ("strong", 0)
    assert {"extraction", "tracking", "pieces"} <= set(results.extra_info.seconds)
    loader = results.solution_loader
    assert loader.get_pair_duals()[m.pair] == (2, 0)
    assert loader.get_solution_ids() == [0, 1]
    loader.solution(1).load_solution()
    assert (m.gain(), loader.solution(1).get_reduced_costs()[m.x]) == (8, 2)
    assert loader.get_vars()[m.y] == 5


def test_other_minima_through_the_classic_interface():
    m = two_minima()
    results = solve_model(m, starts=24, load_solutions=False)
    m.solutions.load_from(results)
    assert m.gain() == 15
    results.solution_loader.solution(1).load_vars()
    assert m.gain() == 8


def test_a_raw_endpoint_is_loaded_with_an_honest_status():
    m = two_minima()
    assert ending(solve_model(m, polish="none")) == "feasible"
    assert m.y.value == pytest.approx(5)
    results = solve_model(m, polish="none", max_steps=1)
    assert (ending(results), pyo.check_optimal_termination(results)) == ("other", False)
    assert ending(solve_model(m, timelimit=0)) == "maxTimeLimit"


def test_tee_and_logfile_show_the_table_in_the_models_sense(tmp_path, capsys):
    solve_model(two_minima())
    assert capsys.readouterr().out == ""
    solve_model(two_minima(), tee=True, logfile=tmp_path / "log")
    text = capsys.readouterr().out
    assert text == (tmp_path / "log").read_text()
    assert ["start", "steps", "lambda", "objective", "complementarity"] in map(
        str.split, text.splitlines()
    )
    assert "objective 15, bound 15" in text


def test_warmstart_stays_with_the_values_it_is_given():
    m = two_minima()
    m.x.value, m.y.value = 3.99, 0
    result = solve_model(m, warmstart=True).lpcc
    assert (result.objective, result.stage, result.steps) == (8, "warm start", 0)
    assert solve_model(m, warmstart=True, starts=4).lpcc.objective == 15
    assert solve_model(two_minima(), warmstart=True).lpcc.stage == "first curve"


def test_warmstart_from_a_rough_guess_begins_the_curve_there():
    m = to_pyomo(families.tariff(4, 0).problem)
    m.z.set_values(dict.fromkeys(m.z, 1.5))
    result = solve_model(m, warmstart=True, starts=1, polish="none", keep_path=True).lpcc
    assert result.path.points[0, :16] == pytest.approx(1.5)


def run_command(folder, *arguments):
    command = [
        sys.executable,
        "-m",
        "pyomo.scripting.pyomo_main",
        "solve",
        "--solver=lpcc_homotopy",
        *arguments,
    ]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_the_pyomo_command(tmp_path):
    source = (ROOT / "examples" / "market_equilibrium.py").read_text()
    (tmp_path / "market.py").write_text(source.replace("import pyomo_lpcc", "# "))
    options = "--solver-options=seed=3 starts=1 homotopy=watson"
    run = run_command(tmp_path, "market.py", options, "--summary", "--results-format=json")
    assert run.returncode == 0, run.stdout + run.stderr
    assert "Solution Summary" in run.stdout
    saved = json.loads((tmp_path / "results.json").read_text())
    assert saved["Solution"][1]["Variable"]["price"]["Value"] == pytest.approx(40)
    assert saved["Solver"][0]["Factorisation"] == "LU"
    run = run_command(tmp_path, "market.py", "--solver-options=sed=3")
    assert "Did you mean 'seed'" in " ".join((run.stdout + run.stderr).split())
