"""Bounds on sides, cuts, penalties, and the choice of a prover."""

import itertools
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import ComplementarityList, complements

from pyomo_lpcc import LPCC, SubModel, solve
from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.comparison import families
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.ranges import Ranges
from pyomo_lpcc.reductions.scaling import scale
from pyomo_lpcc.reductions.squares import troublesome_squares
from pyomo_lpcc.scaled import as_written
from pyomo_lpcc.search.moves.tree import BranchAndBound
from pyomo_lpcc.search.parallel import Workers
from pyomo_lpcc.search.settings import PROOF
from pyomo_lpcc.tree.bound_tightening import BoundTightening
from pyomo_lpcc.tree.branch_and_bound import Tree
from pyomo_lpcc.tree.cuts import duality_gaps
from pyomo_lpcc.tree.dominance import needless_sides
from pyomo_lpcc.tree.penalties import Penalties
from tests.long_runs.proofs import OPTIONS, check_proof, drawn, solve_eagerly
from tests.long_runs.rational import exact_differential
from tests.support import solve_model, solve_with

NONE = np.zeros((2, 0), int)


def test_proofs_against_enumeration_and_exact_arithmetic():
    counts = Counter(map(check_proof, [0, 2, 3, 5, 13]))
    assert exact_differential(range(30), solve_eagerly, **OPTIONS)["optimal"] > 15
    assert counts["proved, found by the proof"] >= 2


def test_a_rectifier_gets_its_triangle():
    """max h - x/2 with h = max(x, 0) on [-1, 3] is 1.5, and unbounded without the pair."""
    bounds = {"lower": [-1, -np.inf], "upper": [3, np.inf]}
    problem = LPCC([0.5, -1], left=[[0, 1]], right=[[-1, 1]], **bounds)
    bounding = BoundTightening(Judge(as_written(problem), 1e-6, Gap()), NONE)
    bounding.tighten(0.0, Clock(), lambda: True)
    assert -1.5001 < bounding.bound <= -1.5


def test_a_followers_duality_inequality_holds_its_equalities_multipliers():
    """The follower's cost is at most that of a response that suits every decision."""
    m = pyo.ConcreteModel()
    m.toll, m.f = pyo.Var(bounds=(1, 3)), SubModel()
    m.f.use = pyo.Var(range(2), bounds=(0, None))
    m.f.trip = pyo.Constraint(expr=m.f.use[0] + m.f.use[1] == 1)
    m.f.cost = pyo.Objective(expr=m.toll * m.f.use[0] + 5 * m.f.use[1])
    m.goal = pyo.Objective(expr=-m.f.use[1])
    found = extract(m)
    scaled = scale(found.problem)
    assert duality_gaps(scaled, NONE) is None
    bounding = BoundTightening(Judge(scaled, 1e-6, Gap()), found.levels.equalities)
    bounding.tighten(1.0, Clock(), lambda: False)
    assert -0.5001 < bounding.bound / scaled.objective <= 0


@pytest.mark.parametrize(("limit", "needless"), [(1, [0]), (1.5, [])])
def test_a_bound_that_a_row_implies_needs_no_multiplier(limit, needless):
    """The columns are x, y, and the multipliers of y <= 1 and of y <= limit - x."""
    left, right = [[0, 0, 1, 0], [0, 0, 0, 1]], [[0, -1, 0, 0], [-1, -1, 0, 0]]
    rows = {"rows": [[0, 0, 1, 1]], "row_lower": 2, "row_upper": 2}
    problem = LPCC([1, 1, 0, 0], lower=0, left=left, right=right, right_offset=[1, limit], **rows)
    assert needless_sides(Ranges(problem)).tolist() == needless


def subset_selection(data, target, count):
    m, every = pyo.ConcreteModel(), range(data.shape[1])
    m.up, m.down = pyo.Var(every, bounds=(0, None)), pyo.Var(every, bounds=(0, None))
    m.out, m.pairs = pyo.Var(every, bounds=(0, 1)), ComplementarityList()
    for j in every:
        m.pairs.add(complements(m.up[j] + m.down[j] >= 0, m.out[j] >= 0))
    m.few = pyo.Constraint(expr=sum(m.out.values()) >= len(every) - count)
    fits = (sum(k * (m.up[j] - m.down[j]) for j, k in enumerate(row)) for row in data.tolist())
    m.loss = pyo.Objective(expr=sum((fit - y) ** 2 for fit, y in zip(fits, target, strict=True)))
    return m


def test_subset_selection_is_proved_and_its_penalties_are_exact():
    rng = np.random.default_rng(0)
    data, target = rng.normal(size=(80, 14)) + rng.normal(size=(80, 1)), rng.normal(size=80)

    def loss(columns):
        return np.linalg.lstsq(data[:, list(columns)], target, rcond=None)[1][0]

    m = subset_selection(data, target, 4)
    result = solve_model(m, **OPTIONS).lpcc
    best = min(map(loss, itertools.combinations(range(14), 4)))
    assert (result.status, result.objective) == ("optimal", pytest.approx(best))
    assert "SCIP" not in result.message
    fit, made = np.linalg.lstsq(data, target, rcond=None)[0], np.zeros((2, 14), bool)
    made[0, :3] = True
    z = np.r_[np.maximum(fit, 0), np.maximum(-fit, 0), 0 * fit]
    rise, further = Penalties(Ranges(extract(m).problem)).at(z, made)
    exact = loss(range(3, 14)) - loss(range(14)), loss(range(4, 14)) - loss(range(3, 14))
    assert 0.999 * exact[0] < rise <= exact[0]
    assert 0.999 * exact[1] < further[0, 3] <= exact[1]


@pytest.mark.parametrize("seed", [165, 180, 236])
def test_a_compressed_fit_keeps_opposite_columns_opposite(seed):
    rng = np.random.default_rng(seed)
    data = 1e-4 * rng.normal(size=(25, 9)) + rng.normal(size=(25, 1))
    m = subset_selection(data * 10.0 ** rng.integers(-3, 4, 9), rng.normal(size=25), 3)
    found = extract(m)
    rows = troublesome_squares(found.squares, found.problem.hessian).matrix.toarray()
    assert len(rows) == 9
    assert (rows[:, :9] == -rows[:, 9:18]).all()


class LongAtWork(BranchAndBound):
    """A tree that has done enough work to be shared among workers."""

    def __init__(self):
        super().__init__()
        self.branching_work = self.tightening_work = PROOF.work_before_sharing


SHARING = {"proving": [LongAtWork]}


class CountingExecutor(ThreadPoolExecutor):
    jobs = 0

    def submit(self, *job):
        self.jobs += 1
        return super().submit(*job)


def test_subtrees_go_to_an_executor():
    problem = families.box_qp(20, 0).problem
    alone = solve(problem, **OPTIONS)
    with CountingExecutor(2) as executor:
        shared = solve_with(SHARING, problem, executor=executor, **OPTIONS)
    assert (shared.status, shared.objective) == ("optimal", pytest.approx(alone.objective))
    assert executor.jobs >= 2


def test_a_restarted_tree_keeps_the_bounds_of_its_nogoods():
    """The optimum lies between the cutoff and the incumbent."""
    problem = families.box_qp(5, 0).problem
    best = solve(problem, **OPTIONS).objective - problem.constant
    lp = PieceLP(Judge(as_written(problem), 1e-6, Gap()), Clock())
    tree = Tree(lp, lp.relaxed, None, best + 1, lambda value: value - 2, thorough=True)
    for _ in range(2):
        list(tree.search(10_000))
        assert tree.finished
        assert tree.lower_bound <= best + 1e-9
        tree.restart()


@pytest.mark.parametrize("seed", [7005, 7009])
def test_parts_whose_values_cancel_are_proved(seed):
    m = pyo.ConcreteModel()
    m.one, m.other = parts = drawn(seed), drawn(seed + 500)
    best = sum(solve_model(part.clone(), **OPTIONS).lpcc.objective for part in parts)
    for part in parts:
        part.goal.deactivate()
    m.goal = pyo.Objective(expr=1e3 * (m.one.goal.expr + m.other.goal.expr - best))
    assert solve_eagerly(m, **OPTIONS).status == "optimal"


def test_a_row_that_is_no_equality_stays_out_of_the_duality_gap():
    bounds = {"lower": 0, "upper": 1, "row_lower": 0, "row_upper": np.inf}
    problem = LPCC([1, 1, 1], rows=[[1, 0, 0]], left=[[1, 0, 0]], right=[[0, 1, 0]], **bounds)
    assert duality_gaps(as_written(problem), np.array([[1], [0]])) is None


def test_an_abandoned_subtree_counts_as_it_was_sent(monkeypatch):
    """Its thread may be between two nodes when the time runs out."""

    def abandoned(workers, job, twins, noun):
        for twin in twins:
            twin.move.tree._set_open_nodes([])
        yield from ()
        raise TimeUp

    outcomes = Workers.outcomes
    monkeypatch.setattr(
        Workers,
        "outcomes",
        lambda *given: (abandoned if given[-1] == "subtree" else outcomes)(*given),
    )
    with ThreadPoolExecutor(2) as executor:
        result = solve_with(SHARING, families.box_qp(20, 0).problem, executor=executor, **OPTIONS)
    assert result.status != "optimal"
