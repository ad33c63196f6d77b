"""Claims on ordinary data: residue, huge costs and bounds, and the user's tolerances."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pyomo_lpcc import LPCC, SubModel, solve
from pyomo_lpcc.comparison import families
from pyomo_lpcc.comparison.case import to_pyomo
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.problem import copy_with
from pyomo_lpcc.scaled import as_written
from tests.long_runs.enumeration import all_piece_values, piece_value, small_problem
from tests.long_runs.rational import Exact, exact_differential, ordinary_problem
from tests.support import pair, solve_model, two_minima

PAIR = {"left": [[1, 0]], "right": [[0, 1]]}


def test_the_exact_reference_agrees_with_highs_on_whole_numbers():
    from fractions import Fraction

    def exact(values):
        return [Fraction(x) if np.isfinite(x) else None for x in values]

    for seed in range(25):
        p = small_problem(seed)
        rows, left, right = (list(map(exact, x.toarray())) for x in (p.rows, p.left, p.right))
        sides = [
            zip(a, exact(b), strict=True)
            for a, b in ((left, p.left_offset), (right, p.right_offset))
        ]
        reference = Exact(
            exact(p.cost),
            Fraction(0),
            list(zip(exact(p.lower), exact(p.upper), strict=True)),
            list(zip(exact(p.row_lower), rows, exact(p.row_upper), strict=True)),
            list(zip(*sides, strict=True)),
        )
        pins = (seed % 2,) * p.pairs
        assert float(reference.piece_value(pins)) == pytest.approx(piece_value(p, pins))


@pytest.mark.parametrize(
    ("count", "share", "options"),
    # Without our search, SCIP alone cannot prove costs that span twelve orders.
    [(100, 0.97, {}), (30, 0.9, {"prove_global": True, "starts": 1, "search_nodes": 0})],
)
def test_ordinary_data_against_exact_arithmetic(count, share, options):
    counts = exact_differential(range(count), **options)
    assert counts["optimal"] + counts["infeasible"] + counts["unbounded"] >= share * count


def test_a_side_that_is_only_rounding_error_leaves_its_pair_degenerate():
    """With terms of 1e9, a vertex of this problem looks open on one side, and so a minimum."""
    assert exact_differential([3829]) == {"optimal": 1}


@given(st.integers(0, 10**6), st.lists(st.booleans(), min_size=40, max_size=40), st.booleans())
def test_fixing_variables_at_the_answer_keeps_it(seed, chosen, from_a_family):
    problem = (
        families.bilevel(4, seed).problem if from_a_family else ordinary_problem(seed).rounded()
    )
    m = to_pyomo(problem)
    first = solve_model(m).lpcc
    if first.solutions:
        for variable, is_chosen in zip(m.z.values(), chosen, strict=False):
            variable.fixed = is_chosen and variable.value is not None
        again = solve_model(m).lpcc
        terms = abs(problem.cost) @ np.array([abs(v.value or 0) for v in m.z.values()])
        assert (
            again.objective <= first.objective + 1e-6 * max(1, abs(first.objective)) + 1e-13 * terms
        )


@pytest.mark.parametrize("shift", [0, 1e6, 1e12])
@pytest.mark.parametrize("slack", [False, True])
def test_fixed_variables_that_add_up(shift, slack):
    m = two_minima()
    m.a, m.b, m.c, m.s = pyo.Var(), pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, 100))
    m.total = pyo.Constraint(expr=m.a + m.b - m.c + int(slack) * m.s == 0.3)
    m.a.fix(shift + 0.1), m.b.fix(0.2), m.c.fix(shift)
    assert solve_model(m).lpcc.objective == 15


def test_residue_in_a_side_or_a_coefficient_is_not_data():
    m = pyo.ConcreteModel()
    m.a, m.b, m.price, m.free = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, 50)), pyo.Var()
    m.a.fix(0.1), m.b.fix(0.7)
    m.pair = pair(0.8 - m.a - m.b, m.price)
    m.gain = pyo.Objective(expr=-m.price + 0.1 * m.free + 0.2 * m.free - 0.3 * m.free)
    assert solve_model(m).lpcc.objective == -50


@pytest.mark.parametrize("seed", range(6))
def test_a_leader_fixed_at_its_answer_is_feasible(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()

    def dot(variables):
        return sum(round(rng.uniform(0.1, 2), 2) * v for v in variables.values())

    m.x, m.f = pyo.Var(range(4), bounds=(0, 10)), SubModel()
    m.f.y = pyo.Var(range(4), bounds=(0, 10))
    m.budget = pyo.Constraint(expr=dot(m.x) <= 7.3)
    m.f.rows = pyo.Constraint(range(2), rule=lambda f, _: dot(f.y) - dot(m.x) <= 1)
    m.f.cost, m.cost = pyo.Objective(expr=-dot(m.f.y)), pyo.Objective(expr=-dot(m.f.y) - dot(m.x))
    first = solve_model(m).lpcc
    m.x.fix()
    assert solve_model(m).lpcc.objective == pytest.approx(first.objective)


@pytest.mark.parametrize(("tolerance", "status"), [(1e-3, "optimal"), (1e-6, "infeasible")])
@pytest.mark.parametrize("parts", [{"row_lower": 2 + 1e-5}, {"row_lower": 1 + 1e-4, **PAIR}])
def test_infeasible_means_beyond_the_users_tolerance(parts, tolerance, status):
    problem = LPCC([1, 1], lower=0, upper=1, rows=[[1, 1]], **parts)
    result = solve(problem, feasibility_tolerance=tolerance)
    assert result.status == status
    assert (result.violation or 0) <= tolerance


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("options", [{}, {"starts": 1, "search_nodes": 0}], ids=str)
def test_a_huge_price_hides_no_small_cost(penalty, options):
    n = 10
    problem = LPCC(
        np.r_[np.full(n, -8e-4), np.full(n, -1e-3), penalty],
        lower=0,
        upper=np.r_[np.full(n, 4e4), np.full(n, 5e4), 1e5],
        rows=np.ones((1, 2 * n + 1)),
        row_lower=1e4,
        left=sp.eye_array(n, 2 * n + 1),
        right=sp.eye_array(n, 2 * n + 1, k=n),
    )
    result = solve(problem, **options)
    assert result.bound <= -500 + 1e-6
    assert result.status != "optimal" or result.objective == pytest.approx(-500)
    assert set(np.maximum(result.z[:n], result.z[n:-1])) <= {4e4, 5e4}


def test_scip_sees_small_costs_beside_a_penalty():
    problem = families.tariff(2, 24).problem
    best = min(all_piece_values(problem).values())

    def padded(matrix, column=None):
        return sp.hstack([matrix, sp.csr_array((matrix.shape[0], 1)) if column is None else column])

    slack = copy_with(
        problem,
        cost=np.r_[problem.cost, 1e6],
        lower=np.r_[problem.lower, 0],
        upper=np.r_[problem.upper, 10],
        rows=padded(problem.rows, sp.eye_array(problem.rows.shape[0], 1)),
        left=padded(problem.left),
        right=padded(problem.right),
    )
    result = solve(slack, prove_global=True, starts=1, search_nodes=0)
    assert (result.status, result.objective) == ("optimal", pytest.approx(best))


def test_a_finite_bound_stays_finite():
    problem = LPCC([-1, 1], lower=0, upper=[1e18, 1e-3], rows=[[1, 1]], row_lower=1e-3, **PAIR)
    assert solve(problem).objective == -1e18


@pytest.mark.parametrize("seed", range(4))
def test_a_plainly_infeasible_lp_is_infeasible(seed):
    rng, n = np.random.default_rng(seed), 60
    rows = rng.normal(size=(n, n)) * (rng.random((n, n)) < 8 / n)
    limit, y = rows @ rng.random(n) - 0.1, rng.random(n)
    problem = LPCC(
        rng.random(n),
        lower=0,
        rows=np.vstack([rows, y @ rows]),
        row_lower=np.r_[limit, -np.inf],
        row_upper=np.r_[limit + np.inf, y @ limit - 1],
    )
    assert solve(problem).status == "infeasible"


def test_a_long_conflict_is_named_in_full_with_no_search():
    m, hours = pyo.ConcreteModel(), range(200)
    m.level, m.inflow = pyo.Var(hours, bounds=(0, None)), pyo.Var(hours, bounds=(0, 1))
    m.kept = pyo.Constraint(
        hours, rule=lambda m, t: m.level[t] == (m.level[t - 1] if t else 0) + m.inflow[t]
    )
    m.full, m.idle = (
        pyo.Constraint(expr=m.level[199] >= 201),
        pyo.Constraint(expr=m.level[5] <= 900),
    )
    result = solve_model(m).lpcc
    assert set(result.conflict) == {"full"} | {
        f"{kind}[{t}]" for t in hours for kind in ("kept", "bounds of inflow")
    }
    assert "irreducible" not in result.message


def test_a_conflict_that_may_be_reducible_says_so(monkeypatch):
    monkeypatch.setattr("pyomo_lpcc.engines.highs.HighsLP.farkas_ray", lambda self: None)
    result = solve(LPCC([1, 1], lower=0, rows=[[1, 1], [1, 2]], row_upper=[-1, -2]))
    assert result.status == "infeasible"
    assert "may not be irreducible" in result.message


@pytest.mark.parametrize(
    ("y", "bound"), [([1, 0], 1), ([1 - 1e-9, 0], -np.inf), ([1e15, -1e15], -np.inf)]
)
def test_only_multipliers_that_check_give_a_bound(y, bound):
    """min x, for a free x, with x >= 1 written twice as an equality."""
    judge = Judge(as_written(LPCC([1], rows=[[1], [1]], row_lower=1, row_upper=1)), 1e-6, Gap())
    limits = judge.ranges.limits(judge.ranges.relaxed)
    assert judge.bound(np.array(y, float), limits, 1.0, judge.problem.cost).bound == bound
