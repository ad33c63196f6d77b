"""The loop: effort, the count of work, workers, the history, and each move by itself."""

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
from pyomo_lpcc.pipeline import proof
from pyomo_lpcc.problem import changed
from pyomo_lpcc.reductions.scaling import scale
from pyomo_lpcc.search import ledger, loop
from pyomo_lpcc.search.ledger import Ledger, Payoff
from pyomo_lpcc.search.repertoire import MOVES
from tests.support import side_by_side, solve_model

RUGGED = families.bilevel(24, 0, coupled=True).problem


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(ledger, "PATIENCE", ledger.PATIENCE / 10)
    monkeypatch.setattr(ledger, "EARNED", ledger.EARNED / 50)


def gains(result):
    return [(gain.move, gain.objective, gain.bound) for gain in result.history]


@pytest.mark.usefixtures("impatient")
class TestMoreIsNeverWorse:
    @settings(max_examples=10)
    @given(
        st.sampled_from([families.bilevel, families.box_qp, families.tariff]),
        st.integers(0, 99),
        st.floats(0.1, 1),
        st.floats(1.1, 3),
        st.integers(1, 2),
    )
    def test_effort(self, family, seed, effort, factor, parts):
        problem = side_by_side(*(family(20, seed + k).problem for k in range(parts)))
        less, more = (solve(problem, seed=seed, effort=e) for e in (effort, factor * effort))
        assert parts > 1 or gains(more)[: len(less.history)] == gains(less)
        assert more.objective <= less.objective + 1e-9 * abs(less.objective)
        assert less.bound is None or more.bound >= less.bound - 1e-9 * abs(less.bound)

    def test_other_budgets(self):
        problem = families.bilevel(16, 0).problem
        usual = solve(problem)
        assert usual.nodes < 3000
        assert gains(solve(problem, search_nodes=3000))[: len(usual.history)] == gains(usual)

    def test_a_proof_that_does_not_end_leaves_the_search_its_route(self, monkeypatch):
        monkeypatch.setattr(proof, "HEAD_START", 1e8)
        problem = families.bilevel(16, 0).problem
        usual, proved = solve(problem), solve(problem, prove_global=True)
        assert gains(proved)[: len(usual.history)] == gains(usual)


@pytest.mark.parametrize("options", [{"effort": 0.3}, {"search_nodes": 333}], ids=str)
def test_turns_give_one_answer_wherever_they_run(options):
    alone = solve(RUGGED, **options)
    assert len({gain.move for gain in alone.history}) >= 3
    assert len(alone.curves) > 1
    with ThreadPoolExecutor(3) as executor:
        for elsewhere in ({"executor": executor}, {"workers": 2}):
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
    book = Ledger()
    book.unit = ledger.LEAST_TURN
    for _ in range(200):
        ((name, _),) = book.plan({"good": 1, "bad": 1}, 1)
        book.charge(name, Payoff(book.turn, 1e-4 * (name == "good"), 0, 1, False, False), 1)
    assert 2 <= book.accounts["bad"].turns <= 20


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
    return changed(knapsack(seed), hessian=None, **sides)


def knapsack(seed):
    rng = np.random.default_rng(seed)
    rows = rng.uniform(1, 9, (3, 25))
    limits = {"lower": 0, "upper": 1, "rows": rows, "row_upper": rows.sum(axis=1) / 3}
    return LPCC(-rng.uniform(1, 9, 25), hessian=np.eye(25), integer=range(25), **limits)


@pytest.mark.parametrize("move", MOVES, ids=lambda move: move.name)
def test_each_move_improves_some_first_point_by_itself(monkeypatch, move):
    def models(seed):
        special = {
            "integers": with_pair,
            "swaps": knapsack,
            "tangents": knapsack,
            "windows": lambda s: extract(operation.storage(720, s)).problem,
        }
        return to_pyomo(special.get(move.name, lambda s: families.bilevel(24, s).problem)(seed))

    monkeypatch.setattr(loop, "MOVES", [move])
    options = {"starts": 6} if move.name == "recombine" else {}
    results = (solve_model(models(seed), effort=0.3, **options).lpcc for seed in range(6))
    assert any(
        after.move == move.name and before.objective not in (None, after.objective)
        for result in results
        for before, after in zip(result.history, result.history[1:], strict=False)
    )


def test_a_move_is_added_without_touching_another(monkeypatch):
    turns = []
    idle = replace(MOVES[2], name="idle", run=lambda turn: turns.append(turn.part.value))
    monkeypatch.setattr(loop, "MOVES", (*MOVES, idle))
    assert solve(RUGGED, effort=0.5).status == "locally_optimal"
    assert turns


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
    with_ties = changed(problem, cost=np.where(problem.cost == 0, 1e-10, problem.cost))
    assert (problem.cost == 0).any()
    assert scale(with_ties).column.tolist() == scale(problem).column.tolist()


def test_a_curve_that_breaks_a_row_to_part_its_pair_has_not_arrived():
    pair = {"left": [[1, 0]], "right": [[0, 1]]}
    equal = LPCC([1, 1], rows=[[1, -1], [1, 1]], row_lower=[0, 1], row_upper=[0, 1], **pair)
    assert "reached" not in {curve.ending for curve in solve(equal, polish="none").curves}
