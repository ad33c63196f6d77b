"""What rows, nogoods and reduced costs decide at a node, against hand values and enumeration."""

import itertools

import numpy as np
import pytest

from pyomo_lpcc import LPCC
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.ranges import FREE, LEFT, RIGHT, Ranges, pinned_sides
from pyomo_lpcc.scaled import as_written
from pyomo_lpcc.tree.nogoods import Nogoods, TreeNogoods
from pyomo_lpcc.tree.propagation import Propagation
from pyomo_lpcc.tree.reduced_costs import fix_integers, fix_pairs
from tests.tree.points import least_on_piece

NO_OPPOSITES = np.zeros((2, 0), int)


def piece(*pins):
    return np.array(pins, np.int8)


def solver(problem):
    return PieceLP(Judge(as_written(problem), 1e-6, Gap()), Clock())


def at_most_one_of_three():
    """Each x is paired with its own s in [0, 1], and the s sum to at least 2."""
    sides = {"left": np.eye(6)[:3], "right": np.eye(6)[3:]}
    return LPCC(np.zeros(6), lower=0, upper=1, rows=[[0, 0, 0, 1, 1, 1]], row_lower=2, **sides)


def test_a_count_that_is_reached_decides_the_other_pairs():
    propagation = Propagation(Ranges(at_most_one_of_three()))
    forced, _ = propagation.propagate(piece(RIGHT, FREE, FREE), None)
    assert forced.tolist() == [RIGHT, LEFT, LEFT]
    assert propagation.propagate(piece(RIGHT, RIGHT, FREE), None) is None
    undecided = piece(LEFT, FREE, FREE)
    assert propagation.propagate(undecided, None)[0] is undecided


def test_a_row_rounds_the_bounds_of_its_integers_inwards():
    """3 x + 2 y <= 10 with x >= 1 gives x <= 3 and y <= 3."""
    row = {"rows": [[3, 2, 0]], "row_upper": 10}
    sides = {"left": [[0, 0, 1]], "right": [[0, 0, 1]]}
    problem = LPCC(np.zeros(3), lower=0, upper=9, integer=[0, 1], **row, **sides)
    box = np.array([[1.0, 0], [9, 9]])
    _, tightened = Propagation(Ranges(problem)).propagate(piece(FREE), box)
    assert tightened.tolist() == [[1, 0], [3, 3]]
    assert box.tolist() == [[1, 0], [9, 9]]


def test_propagation_cuts_off_no_feasible_piece():
    rng = np.random.default_rng(0)
    outcomes = set()
    for _ in range(40):
        rows = rng.integers(-3, 4, (2, 6))
        limits = {"lower": 0, "upper": rng.integers(1, 4, 6), "row_lower": rng.integers(0, 6, 2)}
        problem = LPCC(np.zeros(6), rows=rows, left=np.eye(6)[:3], right=np.eye(6)[3:], **limits)
        node = piece(rng.integers(2), FREE, FREE)
        narrowed = Propagation(Ranges(problem)).propagate(node, None)
        forced = None if narrowed is None else narrowed[0]
        outcomes.add("closed" if forced is None else np.count_nonzero(forced != node))
        for rest in itertools.product((LEFT, RIGHT), repeat=2):
            pins = piece(node[0], *rest)
            if forced is None or ((forced != FREE) & (forced != pins)).any():
                assert least_on_piece(problem, pins, problem.cost) is None
    assert outcomes >= {"closed", 0, 1}


def unit_propagation(nogoods, pins):
    """The same rule on sets of (pair, side), one nogood at a time."""
    pinned = {(pair, side) for pair, side in enumerate(pins) if side != FREE}
    for _ in pins:
        for nogood in nogoods:
            missing = nogood - pinned
            if len(missing) == 1:
                ((pair, side),) = missing
                pinned.add((pair, 1 - side))
    if any(nogood <= pinned for nogood in nogoods):
        return None
    return [dict(pinned).get(pair, FREE) for pair in range(len(pins))]


def test_nogoods_force_what_unit_propagation_on_sets_does():
    rng = np.random.default_rng(0)
    outcomes = set()
    for _ in range(300):
        store = Nogoods(6, NO_OPPOSITES)
        sets = []
        for _ in range(rng.integers(1, 25)):
            members = np.full(6, FREE, np.int8)
            pairs = rng.choice(6, rng.integers(2, 5), replace=False)
            members[pairs] = rng.integers(2, size=len(pairs))
            store.add(pinned_sides(members))
            sets.append({(pair, members[pair]) for pair in pairs})
        node = rng.choice([LEFT, RIGHT, FREE, FREE], 6).astype(np.int8)
        forced = store.propagate(node)
        assert (None if forced is None else forced.tolist()) == unit_propagation(sets, node)
        outcomes.add("closed" if forced is None else forced is node)
    assert outcomes == {"closed", True, False}


def test_a_nogood_holds_only_the_choices_that_its_proof_needs():
    """x0 + y >= 1 fails with x0 pinned and the binary y at 0, whatever the second pair does."""
    sides = {"left": np.eye(5)[:2], "right": np.eye(5)[2:4]}
    row = {"rows": [[1, 0, 0, 0, 1]], "row_lower": 1}
    lp = solver(LPCC(np.zeros(5), lower=0, upper=1, integer=[4], **row, **sides))
    nogoods = TreeNogoods(lp.ranges, lp.relaxed, None, lp.judge.leeway)
    y_is_zero = np.zeros((2, 1))
    assert nogoods.learn(lp.solve(piece(LEFT, LEFT), y_is_zero), lp.ranges)
    assert nogoods.propagate(piece(LEFT, RIGHT), y_is_zero) is None
    assert nogoods.propagate(piece(LEFT, FREE), None)[1].tolist() == [[1], [1]]
    assert nogoods.propagate(piece(FREE, FREE), y_is_zero)[0].tolist() == [RIGHT, FREE]


def test_a_variable_on_one_bound_is_off_the_other():
    """The pairs are x against u, and v against 1 - x. The last variable is a binary."""
    left, right = [[1, 0, 0, 0], [0, 0, 1, 0]], [[0, 1, 0, 0], [-1, 0, 0, 0]]
    sides = {"left": left, "right": right, "right_offset": [0, 1]}
    lp = solver(LPCC(np.zeros(4), lower=0, upper=1, integer=[3], **sides))
    nogoods = TreeNogoods(lp.ranges, lp.relaxed, None, lp.judge.leeway)
    assert nogoods.propagate(piece(LEFT, FREE), None)[0].tolist() == [LEFT, LEFT]
    assert nogoods.propagate(piece(FREE, RIGHT), None)[0].tolist() == [RIGHT, RIGHT]


def test_reduced_costs_fix_what_would_reach_the_cutoff():
    """min -3 a - b + 2 n on a, b <= 1 and n in 0..9 has the bound -4, at a = b = 1 and n = 0."""
    sides = {"left": [[1, 0, 0]], "right": [[0, 1, 0]]}
    lp = solver(LPCC([-3, -1, 2], lower=0, upper=[1, 1, 9], integer=[2], **sides))
    root = lp.solve(lp.relaxed)
    pins, excluded = fix_pairs(lp.ranges, lp.relaxed, root, cutoff=-2.0)
    assert (pins.tolist(), excluded) == ([RIGHT], pytest.approx(-1))
    assert fix_pairs(lp.ranges, lp.relaxed, root, cutoff=0.0) is None
    box, excluded = fix_integers(lp.ranges, lp.ranges.box, root, cutoff=1.0)
    assert (box.tolist(), excluded) == ([[0], [2]], pytest.approx(2))
