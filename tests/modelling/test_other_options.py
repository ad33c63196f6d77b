import pickle
import pydoc

import highspy
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.case import to_pyomo
from pyomo_lpcc.modelling import config
from pyomo_lpcc.options import OPTION_FIELDS, Options
from tests.support import solve_model, two_minima

NAME = "lpcc_homotopy"


@pytest.fixture(params=[pyo.SolverFactory, SolverFactory], ids=["classic", "new"])
def factory(request):
    config._warn_once.cache_clear()
    return request.param


def used(solver, **keywords):
    """Solve a model, and return the options that these keywords stand for on this solver."""
    m = two_minima()
    solver.solve(m, **keywords)
    assert m.gain() == pytest.approx(15)
    return config.solver_options(config.config_for_call(solver.config, keywords))


def test_help_lists_every_option_with_its_default(factory):
    text = pydoc.render_doc(factory(NAME).solve)
    for name, option in OPTION_FIELDS.items():
        assert f"{name} : default {option.default!r}" in text
        assert option.metadata["description"].split()[-1] in text


def test_another_solvers_time_limit_stops_the_solve():
    results = solve_model(two_minima(), options={"TimeLimit": 0})
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit


def test_every_route_honours_the_same_meaning_and_warns_once(factory, caplog):
    theirs = {"TimeLimit": 60, "MIPGap": 0.01, "max_iter": 1, "Threads": 8}
    text = " ".join(f"{name}={setting}" for name, setting in theirs.items())
    by_item = factory(NAME)
    for name, setting in theirs.items():
        by_item.options[name] = setting
    found = [
        used(by_item),
        used(pickle.loads(pickle.dumps(by_item))),
        used(factory(NAME, **theirs)),
        used(factory(NAME, options=theirs)),
        used(factory(NAME, options=text)),
        used(factory(NAME), **theirs),
        used(factory(NAME), options=theirs),
        used(factory(NAME), solver_options=theirs),
        used(factory(NAME), options=text),
        used(factory(NAME), options_string=text),
    ]
    assert set(found) == {Options(time_limit=60, optimality_tolerance=0.01)}
    assert [message.split(": ")[1] for message in caplog.messages] == ["Threads, max_iter."]


def test_a_program_and_its_files_are_not_needed(factory, caplog):
    assert used(factory(NAME, solver_io="nl"), keepfiles=True) == Options()
    assert not caplog.messages
    solver = factory(NAME, executable="ipopt.exe", validate=False, solver="ipopt")
    solver.set_executable("bonmin", validate=False)
    solver.options.epsilon_final = 1e-9
    solver.config.rel_gap, solver.config.abs_gap = 0.02, 5
    assert used(solver) == Options(optimality_tolerance=0.02)
    assert caplog.messages[0].endswith("abs_gap, epsilon_final, executable, solver, validate.")


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"mip tolerances mipgap": 0.1}, {"optimality_tolerance": 0.1}),
        ({"MIPGap": 0}, {}),
        ({"max_cpu_time": "50", "tol": 0.1, "acceptable_tol": 1}, {"time_limit": 50}),
        ({"limits/time": 50, "limits/nodes": 0}, {"time_limit": 50}),
        ({"Seed": 4, "FeasibilityTol": 1e-8}, {"seed": 4, "feasibility_tolerance": 1e-8}),
        ({"OptimalityTol": 0.01, "MIPGapAbs": 9, "MemLimit": 1e-9, "TuneTimeLimit": 0}, {}),
        ({"LPWarmStart": 2, "LogFile": "", "dettimelimit": 0, "workdir": ".", "bigM": 9}, {}),
    ],
    ids=str,
)
def test_only_the_same_meaning_is_honoured(factory, theirs, ours):
    assert used(factory(NAME), options=theirs) == Options(**ours)


def test_the_call_wins_and_then_our_name(factory):
    solver = factory(NAME, time_limit=50)
    solver.options["TimeLimit"] = 60
    assert used(solver).time_limit == 50
    assert used(solver, options={"TimeLimit": 70}).time_limit == 70
    assert used(solver, options={"timelimit": 80}, TimeLimit=70).time_limit == 80


def test_no_option_of_highs_or_scip_is_taken_for_a_slip(factory):
    names = [*dir(highspy.HighsOptions()), *pytest.importorskip("pyscipopt").Model().getParams()]
    assert used(factory(NAME), options=dict.fromkeys(names)) == Options()


@pytest.mark.parametrize("ours", OPTION_FIELDS)
def test_a_slip_in_one_of_ours_is_an_error(factory, ours):
    swapped = ours[1] + ours[0] + ours[2:]
    for slip in (ours[1:], ours + "x", swapped, ours[0] + "q" + ours[2:]):
        with pytest.raises(ValueError, match=f"Did you mean '{ours}'"):
            factory(NAME).solve(two_minima(), options={slip: 1})
        with pytest.raises(ValueError, match=f"Did you mean '{ours}'"):
            type(factory(NAME))(**{slip: 1})


def test_other_errors():
    with pytest.raises(ValueError, match="Did you mean 'optimality_tolerance'"):
        solve_model(two_minima(), optimality_tol=0.1)
    with pytest.raises(ValueError, match="TimeLimit stands for time_limit"):
        solve_model(two_minima(), TimeLimit="soon")
    with pytest.raises(ValueError, match="Did you mean 'time_limit'"):
        solve(LPCC([0]), TimeLimit=1)


def test_a_loose_gap_is_owned_up_to(capsys):
    problem = families.box_qp(12, 0).problem
    exact = solve_model(to_pyomo(problem)).lpcc
    assert (exact.status, "gap allowed" in exact.message) == ("optimal", False)
    results = solve_model(to_pyomo(problem), options={"MIPGap": 0.9}, tee=True)
    assert results.lpcc.bound < exact.objective - 1 < results.lpcc.objective
    said = f"the bound is {100 * results.lpcc.gap:.3g}% away"
    assert said in results.solver.message
    assert said in capsys.readouterr().out
