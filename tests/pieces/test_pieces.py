import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison import families
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.pieces.descent import descend
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.repair import repair
from pyomo_lpcc.pieces.subproblem import Unbounded
from pyomo_lpcc.ranges import FREE, LEFT, RIGHT
from pyomo_lpcc.scaled import as_written
from pyomo_lpcc.tree.branch_and_bound import Tree
from pyomo_lpcc.tree.certificate import certify
from pyomo_lpcc.tree.nogoods import Nogoods
from tests.long_runs.enumeration import all_piece_values, piece_value, small_problem

# min x + y - w with w <= 4x, w <= 4y and x ⊥ y: the origin is optimal, but not strongly stationary.
CORNER = LPCC(
    [1, 1, -1], rows=[[4, 0, -1], [0, 4, -1]], row_lower=0, left=[[1, 0, 0]], right=[[0, 1, 0]]
)


def piece_lp(problem):
    return PieceLP(Judge(as_written(problem), 1e-6, Gap()), Clock())


def piece(*pins):
    return np.array(pins, np.int8)


@given(st.integers(0, 10**6))
def test_every_piece_has_its_enumerated_value_and_valid_nogood(seed):
    problem = small_problem(seed)
    lp = piece_lp(problem)
    for pins, value in itertools.islice(all_piece_values(problem).items(), 0, None, 3):
        if value == -np.inf:
            with pytest.raises(Unbounded):
                lp.solve(piece(*pins))
            continue
        vertex = lp.solve(piece(*pins))
        bound, sides = vertex.bound, lp.ranges.pins_used(vertex.piece, vertex.duals)
        assert vertex.value == pytest.approx(value) == bound
        needed = sides.reshape(2, -1).any(axis=0)
        assert (
            piece_value(problem, [p if n else None for p, n in zip(pins, needed, strict=True)])
            >= value - 1e-9
        )


def test_a_point_that_fails_verification_is_never_optimal_and_proves_nothing():
    lp = piece_lp(CORNER)
    lp.judge.accepts = lambda x, limits: False
    tree = Tree(lp, lp.relaxed, None, np.inf, lp.judge.gap.below)
    assert not any(tree.search(100))
    assert tree.finished
    assert not tree.exhausted
    assert tree.lower_bound < np.inf


def test_descent_switches_a_degenerate_pair():
    lp = piece_lp(LPCC([-1, 1], upper=3, left=[[1, 0]], right=[[0, 1]]))
    assert {vertex.value for vertex in descend(lp, lp.solve(piece(LEFT)))} == {-3}


def test_b_stationarity_needs_a_finished_search():
    lp = piece_lp(CORNER)
    origin = lp.solve(piece(LEFT))
    assert certify(lp, origin, 10)[1] == "B"
    assert certify(lp, origin, 0)[1] is None
    result = solve(CORNER)
    assert (result.status, result.stationarity, result.relaxation) == ("optimal", "B", None)


def test_repair_reaches_a_feasible_piece():
    problem = families.box_qp(10, 0).problem
    lp, wrong = piece_lp(problem), np.full(problem.pairs, RIGHT, np.int8)
    assert lp.solve(wrong).status == "infeasible"
    assert problem.violation(repair(lp, wrong, None).z) < 1e-9


def test_nogoods_force_and_exclude():
    nogoods = Nogoods(3, np.zeros((2, 0), int))
    nogoods.add(np.array([1, 1, 0, 0, 0, 0], bool))
    nogoods.add(np.array([0, 0, 1, 0, 1, 0], bool))
    assert nogoods.propagate(piece(LEFT, FREE, FREE)).tolist() == [LEFT, RIGHT, RIGHT]
    assert nogoods.propagate(piece(RIGHT, FREE, FREE)).tolist() == [RIGHT, FREE, FREE]
    assert nogoods.propagate(piece(LEFT, FREE, LEFT)) is None


@pytest.mark.parametrize("seed", [303, 311])
def test_an_ill_conditioned_vertex_is_refined_onto_its_rows(seed):
    result = solve(families.obstacle(50, seed).problem, starts=1)
    assert result.stationarity == "strong" and result.violation < 1e-9
