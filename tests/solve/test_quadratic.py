"""Quadratic objectives: convex, made convex, and neither."""

import itertools
import json

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy.optimize import linprog

from pyomo_lpcc import LPCC, ModelError, compare, diagnose, solve
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison.applications import operation, power
from pyomo_lpcc.comparison.case import read_case, to_pyomo
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.pieces import curvature
from pyomo_lpcc.pieces.convex import ConvexEngines
from pyomo_lpcc.pieces.qp import PieceQP
from pyomo_lpcc.pieces.settings import ConvexSettings
from pyomo_lpcc.pieces.subproblem import Unbounded
from pyomo_lpcc.problem import copy_with
from pyomo_lpcc.ranges import LEFT, RIGHT
from pyomo_lpcc.reductions.duality import WeightSearch
from pyomo_lpcc.scaled import as_written
from tests.comparison.test_compare import INSTANCE
from tests.long_runs.faces import quadratic_differential, small_quadratic, true_minimum
from tests.modelling import written
from tests.support import solve_model, with_suffixes

PAIR = {"left": [[1, 0]], "right": [[0, 1]]}
NEAREST = LPCC([-6, -8], hessian=np.diag([2, 4]), constant=17, **PAIR)  # 8, at (3, 0)
# x y on a box, beside a pair: the origin is a saddle, and the minimum is -1.
SADDLE = LPCC(
    [0, 0, 1, 1],
    hessian=np.pad([[0, 1], [1, 0]], (0, 2)),
    lower=-1,
    upper=1,
    rows=[[1, 1, 1, 1]],
    row_upper=9,
    left=[[0, 0, 1, 0]],
    right=[[0, 0, 0, 1]],
)


def test_small_problems_against_enumeration():
    counts = quadratic_differential(range(84), effort=0.03)
    counts += quadratic_differential([143, 241, 652, 763])
    assert (
        min(counts[kind] for kind in ("optimal", "locally_optimal", "infeasible", "unbounded")) >= 5
    )
    assert counts["feasible"] + counts["no_solution"] == 0


@pytest.mark.parametrize(
    "options",
    [
        {"search_nodes": 0},
        {"folds": "follow"},
        {"factorisation": "sparse"},
        {"polish": "ipopt"},
        {"prove_global": True, "search_nodes": 0, "time_limit": 2},
    ],
    ids=str,
)
def test_no_route_makes_a_false_claim(options):
    assert (
        quadratic_differential(range(1000, 1036), starts=1, effort=0.1, **options)["optimal"] >= 12
    )


@pytest.mark.parametrize("longest_piqp_factor", [np.inf, -1], ids=["PIQP", "step by step"])
def test_the_sparse_engines_find_the_best_piece(longest_piqp_factor):
    settings = ConvexSettings(most_dense_entries=0, longest_piqp_factor=longest_piqp_factor)
    for seed in range(300, 372, 3):  # these are the convex ones
        problem = small_quadratic(seed)
        if problem.hessian is None:
            continue
        solver = PieceQP(Judge(as_written(problem), 1e-6, Gap()), Clock())
        solver.engines = ConvexEngines(problem.hessian, solver.ranges.matrix, Clock(), settings)
        pieces = itertools.product((LEFT, RIGHT), repeat=problem.pairs)
        try:
            results = [solver.solve(np.array(piece, np.int8)) for piece in pieces]
        except Unbounded:
            assert true_minimum(problem) == -np.inf, seed
            continue
        best = pytest.approx(true_minimum(problem), abs=1e-6)
        assert min(result.value for result in results) == best, seed
        assert min(result.bound for result in results) == best, seed


@pytest.mark.parametrize("options", [{}, {"folds": "follow"}, {"factorisation": "sparse"}], ids=str)
def test_the_curve_itself_minimises_a_quadratic(options):
    lopsided = copy_with(NEAREST, cost=np.array([-6.0, -4.0]))  # 8 at (3, 0), and 15 at (0, 1)
    result = solve(lopsided, polish="none", starts=1, **options)
    assert result.z == pytest.approx([3, 0], abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_every_curve_ends_at_a_local_minimum(seed):
    """The later starts wander under a heavy penalty, whose damping must not stop them short."""
    for curve in solve(NEAREST, polish="none", starts=4, seed=seed).curves:
        assert min(abs(curve.z - minimum).max() for minimum in ([3, 0], [0, 2])) < 1e-5


def test_only_the_symmetric_part_counts_and_zero_is_none():
    assert LPCC([0, 0], hessian=[[1, 4], [0, 1]]).objective(np.ones(2)) == 3
    assert LPCC([0, 0], hessian=[[0, 1], [-1, 0]]).hessian is None
    with pytest.raises(ModelError, match="hessian has shape"):
        LPCC([0, 0], hessian=[[1, 0]])


def test_a_warm_start_stays_in_its_basin():
    result = solve(NEAREST, start=[0, 1.9])
    assert (result.stage, result.objective) == ("warm start", pytest.approx(9))


def test_a_saddle_is_left():
    assert solve(SADDLE, start=np.zeros(4)).objective == pytest.approx(-1)


def test_an_undecided_stationary_point_says_so_and_does_not_raise(monkeypatch):
    monkeypatch.setattr(curvature.Curvature, "_least", lambda *_: None)
    results = SolverFactory("lpcc_homotopy").solve(to_pyomo(SADDLE))
    assert (results.extra_info.status, results.extra_info.stationarity) == ("feasible", "strong")
    assert "may be a saddle" in results.extra_info.message


@pytest.mark.parametrize(
    "build",
    [
        lambda: power.bidding_by_hand(power.power_grid(5, 2), 1),
        lambda: operation.retailer(2, 3),
        lambda: operation.membrane(3),
        lambda: written.nonconvex_quadratic_objective()[0],
    ],
    ids=["linear", "convex remainder", "convex", "one multiple"],
)
def test_multipliers_lie_between_the_one_sided_differences(build):
    problem = extract(build()).problem
    result, step = solve(problem), 1e-5

    def slope(part, index, way):
        names = ["row_lower", "row_upper"] if part == "row" else [f"{part}_offset"]
        move = (
            step
            * way
            * np.eye(len(getattr(problem, names[0])))[index]
            * (1 if part == "row" else -1)
        )
        moved = copy_with(problem, **{name: getattr(problem, name) + move for name in names})
        value = solve(moved, start=result.z).objective
        return np.inf if value is None else (value - result.objective) / step

    matched = 0
    for part in ("row", "left", "right"):
        for index, dual in enumerate(getattr(result.multipliers, part)[:12]):
            up, down = slope(part, index, 1), -slope(part, index, -1)
            if abs(up - down) <= 1e-3 * (1 + abs(dual)):
                assert dual == pytest.approx(up, abs=2e-3 * (1 + abs(dual)))
                matched += abs(dual) > 1e-6
    assert matched >= 1


def test_the_log_and_the_result_tell_of_the_rewrite(capsys):
    m, best = written.leader_price_times_quantity()
    results = solve_model(with_suffixes(m), tee=True)
    assert results.solver.reformulation in capsys.readouterr().out
    assert results.problem.lower_bound == pytest.approx(best)


def test_the_papers_map_and_diagnose_take_only_what_becomes_linear():
    m, best = written.leader_price_times_quantity()
    assert solve_model(m, homotopy="watson").lpcc.objective == pytest.approx(best)
    assert diagnose(m).nonempty
    m = written.convex_quadratic_objective()[0]
    with pytest.raises(ModelError, match="Objective 'error' is quadratic"):
        solve_model(m, homotopy="watson")
    with pytest.raises(ModelError, match="quadratic"):
        diagnose(m)


def test_every_peer_honours_the_hessian_or_refuses_it():
    for row in compare(to_pyomo(NEAREST)).rows:
        if row.method in ("watson", "big_m"):
            assert (row.status, "quadratic" in row.claim) == ("failed", True)
        elif row.status != "not installed":
            assert round(row.objective, 3) in (8, 9), row


def test_an_instance_file_with_a_hessian(tmp_path):
    hessian = {"shape": [2, 2], "row": [0, 1], "col": [0, 1], "value": [-1, -1]}
    (tmp_path / "a.json").write_text(json.dumps(INSTANCE | {"hessian": hessian}))
    assert solve(read_case(tmp_path / "a.json").problem).objective == pytest.approx(-4.5)


def test_a_deep_or_shared_expression_is_read():
    m = pyo.ConcreteModel()
    m.x, m.scale = pyo.Var(bounds=(0, 1)), pyo.Param(initialize=0.5, mutable=True)
    m.level = pyo.Expression(range(3000))
    for t in m.level:
        m.level[t] = m.scale * (m.level[t - 1] + m.level[t - 2]) if t > 1 else m.x
    m.cost = pyo.Objective(expr=(m.level[2999] - 0.25) ** 2)
    solve_model(m)
    assert m.x.value == pytest.approx(0.25)


def flat_on_its_equalities(seed):
    """The objective is linear where the rows hold, beside sides that have no bound or cost."""
    rng = np.random.default_rng(seed)
    n, k = rng.integers(3, 9), rng.integers(1, 3)
    unit = 10.0 ** rng.uniform(-2, 2, n) if seed % 2 else np.ones(n)
    rows, others = rng.uniform(0.1, 1, (k, n)) / unit, rng.normal(size=(k, n)) / unit
    cost, limit = rng.normal(size=n) / unit, rows @ (unit * rng.uniform(0.5, 2, n))
    half, eye = np.pad(rows.T @ others, (0, n)), np.eye(2 * n)
    problem = LPCC(
        np.pad(cost, (0, n)),
        hessian=half + half.T,
        lower=0,
        upper=np.r_[3 * unit, np.full(n, np.inf)],
        rows=np.pad(rows, [(0, 0), (0, n)]),
        row_lower=limit,
        row_upper=limit,
        left=-eye[:n],
        left_offset=3 * unit,
        right=eye[n:],
        right_offset=0,
    )
    bounds = np.column_stack([0 * unit, 3 * unit])
    return problem, linprog(cost + limit @ others, A_eq=rows, b_eq=limit, bounds=bounds).fun


def test_noise_in_the_weights_of_the_products_tilts_no_cost():
    for problem, optimum in map(flat_on_its_equalities, range(20)):
        result = solve(problem)
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))


def test_a_ray_must_lower_the_objective_as_written(monkeypatch):
    candidates = WeightSearch.candidates

    def with_noise(search, only_linear):
        for fit in candidates(search, only_linear):
            yield fit._replace(weights=fit.weights + 1e-11)

    monkeypatch.setattr(WeightSearch, "candidates", with_noise)
    statuses = {solve(flat_on_its_equalities(seed)[0], effort=0.1).status for seed in range(6)}
    assert "unbounded" not in statuses and statuses != {"optimal"}
