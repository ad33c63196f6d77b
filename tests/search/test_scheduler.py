"""The scheduler: effort, the count of work, workers, the history, and each move by itself."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_lpcc import LPCC, plot_history, solve
from pyomo_lpcc.clock import Clock, add_work
from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.applications import operation
from pyomo_lpcc.comparison.case import to_pyomo
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.problem import copy_with
from pyomo_lpcc.reductions.scaling import scale
from pyomo_lpcc.search.accounts import Accounts, Reward
from pyomo_lpcc.search.move import Move
from pyomo_lpcc.search.repertoire import LINEAR
from pyomo_lpcc.search.settings import SCHEDULING
from tests.support import side_by_side, solve_model, solve_with

RUGGED = families.bilevel(24, 0, coupled=True).problem


def gains(result):
    return [(gain.move, gain.objective, gain.bound) for gain in result.history]


class TestMoreIsNeverWorse:
    @settings(max_examples=3)
    @given(
        st.sampled_from([families.bilevel, families.box_qp, families.tariff]),
        st.integers(0, 99),
        st.floats(0.1, 0.25),
        st.floats(1.1, 2),
        st.integers(1, 2),
    )
    def test_effort(self, family, seed, effort, factor, parts):
        problem = side_by_side(*(family(16, seed + k).problem for k in range(parts)))
        less, more = (solve(problem, seed=seed, effort=e) for e in (effort, factor * effort))
        assert parts > 1 or gains(more)[: len(less.history)] == gains(less)
        assert more.objective <= less.objective + 1e-9 * abs(less.objective)
        assert less.bound is None or more.bound >= less.bound - 1e-9 * abs(less.bound)

    def test_other_budgets(self):
        problem = families.bilevel(16, 0).problem
        usual = solve(problem)
        assert usual.nodes < 3000
        assert gains(solve(problem, search_nodes=3000))[: len(usual.history)] == gains(usual)

    def test_a_proof(self):
        problem = families.bilevel(16, 0).problem
        usual, proved = solve(problem, effort=0.2), solve(problem, effort=0.2, prove_global=True)
        assert proved.status == "optimal"
        assert proved.objective <= usual.objective + 1e-9 * abs(usual.objective)


@pytest.mark.parametrize(
    ("options", "place"),
    [({"effort": 0.125}, "threads"), ({"search_nodes": 333}, "processes")],
    ids=str,
)
def test_turns_give_one_answer_wherever_they_run(options, place):
    alone = solve(RUGGED, **options)
    assert len({gain.move for gain in alone.history}) >= 3
    assert len(alone.curves) > 1
    with ThreadPoolExecutor(3) as executor:
        elsewhere = {"executor": executor} if place == "threads" else {"workers": 2}
        result = solve(RUGGED, **options, **elsewhere)
    assert (gains(result), result.nodes) == (gains(alone), alone.nodes)
    assert result.z.tolist() == alone.z.tolist()


def test_endless_effort_ends_with_a_proof():
    assert solve(families.bilevel(14, 0).problem, effort=float("inf")).status == "optimal"


def test_starts_and_search_nodes_are_obeyed():
    result = solve(RUGGED, starts=3, search_nodes=100)
    assert len(result.curves) == 3
    assert 100 <= result.nodes <= 130
    assert solve(RUGGED, search_nodes=0).nodes == 0


def test_unspent_nodes_do_not_keep_the_curves_going():
    concave = LPCC(np.ones(30), hessian=-np.eye(30), lower=-1, upper=2)
    assert solve(concave, search_nodes=10**6, effort=0.2).status == "locally_optimal"


def test_the_history_is_in_the_models_sense_and_is_logged_and_drawn(capsys, tmp_path):
    model = to_pyomo(RUGGED)
    model.objective.set_value(-model.objective.expr)
    model.objective.sense = pyo.maximize
    results = solve_model(model, effort=0.2, tee=True)
    history, log = results.lpcc.history, capsys.readouterr().out
    values = [gain.objective for gain in history if gain.objective is not None]
    assert values == sorted(values)
    assert values[0] < values[-1] == pytest.approx(model.objective())
    last = history[-1]
    assert f"{last.move}: objective {last.objective:.9g}, bound {last.bound:.9g}, gap" in log
    (axes,) = plot_history(results, file=tmp_path / "history.png").axes
    assert axes.lines[0].get_ydata()[-1] == last.objective


def test_work_goes_to_the_move_that_pays_and_the_other_is_still_tried():
    accounts, turns = Accounts(), []
    accounts.curve_work = SCHEDULING.least_turn
    for _ in range(200):
        ((name, _),) = accounts.next_turns({"good": 1, "bad": 1}, 1)
        gain = 1e-4 if name == "good" else 0.0
        accounts.enter(name, Reward(accounts.turn_work, gain, 0.0, 1.0))
        turns.append(name)
    assert 2 <= turns.count("bad") <= 20


def stalled_after(rewards):
    accounts = Accounts()
    accounts.curve_work = SCHEDULING.least_turn
    accounts.next_turns({"move": 1}, 1)
    for reward in rewards:
        accounts.enter("move", replace(reward, work=accounts.stall_limit / 10))
    return accounts.stalled


def test_what_counts_as_stalled_work():
    nothing = Reward(work=0, gain=0.0, gap_closed=0.0, stall_rate=1.0)
    assert stalled_after([nothing] * 3) == pytest.approx(0.3)
    assert stalled_after([nothing] * 3 + [replace(nothing, gain=0.01)]) == 0
    assert stalled_after([replace(nothing, gap_closed=0.05)] * 3) == 0
    assert stalled_after([replace(nothing, found_incumbent=True)] * 2) == pytest.approx(0.35)


def test_a_block_is_left_when_its_work_is_spent():
    clock, steps = Clock(), 0
    with clock.within(10):
        for _ in range(5):
            with clock.within(100):
                add_work(4)
                clock.check()
            steps += 1
    assert steps == 2


def with_pair(seed):
    sides = {"left": np.eye(1, 25), "right": np.eye(1, 25, 1), "left_offset": 0, "right_offset": 0}
    return copy_with(knapsack(seed), hessian=None, **sides)


def knapsack(seed):
    rng = np.random.default_rng(seed)
    rows = rng.uniform(1, 9, (3, 25))
    limits = {"lower": 0, "upper": 1, "rows": rows, "row_upper": rows.sum(axis=1) / 3}
    return LPCC(-rng.uniform(1, 9, 25), hessian=np.eye(25), integer=range(25), **limits)


@pytest.mark.parametrize("move", LINEAR.improving, ids=lambda move: move.name)
def test_each_move_improves_some_first_point_by_itself(move):
    def problem(seed):
        special = {
            "integers": with_pair,
            "tree": lambda s: families.bilevel(8, s).problem,
            "swaps": knapsack,
            "tangents": knapsack,
            "windows": lambda s: extract(operation.storage(720, s)).problem,
        }
        return special.get(move.name, lambda s: families.bilevel(24, s).problem)(seed)

    only = {"improving": [move]}
    options = {"starts": 6} if move.name == "recombine" else {}
    results = (solve_with(only, problem(seed), effort=0.1, **options) for seed in range(6))
    assert any(
        after.move == move.name and before.objective not in (None, after.objective)
        for result in results
        for before, after in zip(result.history, result.history[1:], strict=False)
    )


def test_a_move_is_added_without_touching_another():
    class Idle(Move):
        name = "idle"

        def run(self, turn):
            pass

    result = solve_with({"improving": [*LINEAR.improving, Idle]}, RUGGED, effort=0.2)
    assert result.status == "locally_optimal"
    assert "idle" in result.seconds


def conditions_of_a_box_qp(n, seed):
    """Its relaxation is unbounded. The variables are x and the upper bounds' multipliers."""
    rng, eye, zero = np.random.default_rng(seed), np.eye(n), np.zeros((n, n))
    half, c = rng.integers(-25, 26, (n, n)), rng.integers(-50, 51, n)
    problem = LPCC(
        -np.r_[c, np.ones(n)] / 2,
        left=np.eye(2 * n),
        right=np.block([[-half - half.T, eye], [-eye, zero]]),
        right_offset=np.r_[-c, np.ones(n)],
    )
    return problem, LPCC(-c, hessian=-half - half.T, lower=0, upper=1)


@pytest.mark.parametrize("seed", range(3))
def test_an_unbounded_relaxation_still_guides_the_curve(seed):
    conditions, qp = conditions_of_a_box_qp(60, seed)
    first = solve(conditions, starts=1, search_nodes=0)
    assert (first.relaxation, first.stage) == (None, "first curve")
    assert first.objective <= 0.94 * solve(qp, effort=0.2).objective


def test_terms_that_break_ties_do_not_steer_the_scaling():
    problem = families.tariff(10, 0).problem
    with_ties = copy_with(problem, cost=np.where(problem.cost == 0, 1e-10, problem.cost))
    assert (problem.cost == 0).any()
    assert scale(with_ties).column.tolist() == scale(problem).column.tolist()


def test_a_curve_that_breaks_a_row_to_part_its_pair_has_not_arrived():
    pair = {"left": [[1, 0]], "right": [[0, 1]]}
    equal = LPCC([1, 1], rows=[[1, -1], [1, 1]], row_lower=[0, 1], row_upper=[0, 1], **pair)
    assert "reached" not in {curve.ending for curve in solve(equal, polish="none").curves}


def test_the_log_says_what_each_further_start_gives(capsys):
    solve(RUGGED, starts=3, search_nodes=0, tee=True)
    assert "start 3: its piece gives" in capsys.readouterr().out
