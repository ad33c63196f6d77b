"""Ipopt's polish and SCIP's proof."""

import functools
import sys

import numpy as np
import pyscipopt
import pytest

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.comparison import families
from pyomo_lpcc.engines.scip import ScipOutcome, solve_with_scip
from pyomo_lpcc.problem import copy_with
from pyomo_lpcc.search.move import Move
from pyomo_lpcc.search.moves import scip
from pyomo_lpcc.search.repertoire import LINEAR
from tests.long_runs.enumeration import all_piece_values
from tests.support import solve_with

# One curve alone ends at a local minimum here.
HARD = families.bilevel(4, 2).problem


@functools.cache
def least_of_hard():
    return min(all_piece_values(HARD).values())


@pytest.mark.parametrize("seed", range(4))
def test_ipopt_agrees_with_highs_on_values_and_unique_duals(seed):
    rng = np.random.default_rng(seed)
    A, B, N, M = (rng.normal(size=shape) for shape in ((3, 4), (3, 6), (6, 4), (6, 6)))
    c, d, q = (rng.normal(size=size) for size in (4, 6, 6))
    problem = LPCC.from_standard_form(c, d, A, B, [-9] * 3, N, M @ M.T + np.eye(6), q)
    problem = copy_with(problem, lower=-1, upper=9)
    highs, ipopt = solve(problem), solve(problem, polish="ipopt")
    assert (ipopt.finish, ipopt.status) == ("ipopt", "optimal")
    assert ipopt.z == pytest.approx(highs.z, abs=1e-6)
    for part, expected in vars(highs.multipliers).items():
        assert getattr(ipopt.multipliers, part) == pytest.approx(expected, abs=1e-6)


def test_ipopt_takes_more_equalities_than_variables():
    problem = LPCC(
        [1, 1],
        rows=[[1, 1], [2, 2]],
        row_lower=[1, 2],
        row_upper=[1, 2],
        left=[[1, -1]],
        right=[[1, 1]],
    )
    result = solve(problem, polish="ipopt")
    assert result.finish == "ipopt"
    assert result.z == pytest.approx([0.5, 0.5])


def test_when_ipopt_fails_the_verified_point_is_kept():
    result = solve(HARD, polish="ipopt", ipopt_options={"max_iter": 0})
    assert "Ipopt failed" in result.message
    assert result.finish != "ipopt"
    assert result.z.tolist() == solve(HARD).z.tolist()


@pytest.mark.parametrize(
    ("module", "options"), [("cyipopt", {"polish": "ipopt"}), ("pyscipopt", {"prove_global": True})]
)
def test_a_missing_package_stops_the_solve_before_it_begins(monkeypatch, capsys, module, options):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module}"):
        solve(HARD, tee=True, **options)
    assert capsys.readouterr().out == ""


class Stalls(Move):
    """A tree that gets nowhere."""

    name = "tree"

    def run(self, turn):
        pass


class GivesUp(Stalls):
    def run(self, turn):
        turn.part.note_all_pieces_tried()


def prove_with(tree, problem):
    provers = {"proving": [tree, *LINEAR.proving[1:]]}
    return solve_with(provers, problem, starts=1, search_nodes=0, prove_global=True)


def test_scip_improves_a_local_minimum_and_its_piece_is_solved_again():
    best = least_of_hard()
    assert solve(HARD, starts=1, search_nodes=0).objective > best + 1
    result = prove_with(GivesUp, HARD)
    assert (result.status, result.stage, result.stationarity) == ("optimal", "scip", "strong")
    assert result.objective == pytest.approx(best, rel=1e-12)
    assert result.dual_residual < 1e-9


def sparse_integer_data(seed):
    rng = np.random.default_rng(seed)
    n, m, k = rng.integers(1, 8), rng.integers(8, 30), rng.integers(0, 8)
    shapes = (m, n), (m, m), (k, n), (k, m)
    N, M, A, B = (rng.integers(-4, 5, shape) * (rng.random(shape) < 0.25) for shape in shapes)
    x, y = rng.integers(0, 3, n), rng.integers(0, 3, m) * (rng.random(m) < 0.4)
    q = -N @ x - M @ y + (y == 0) * rng.integers(0, 2, m) - (seed % 4 == 0) * rng.integers(0, 3, m)
    c, d, f = rng.integers(-3, 4, n), rng.integers(-3, 4, m), A @ x + B @ y - rng.integers(0, 2, k)
    return copy_with(LPCC.from_standard_form(c, d, A, B, f, N, M, q), lower=-5, upper=20)


@pytest.mark.parametrize("seed", [454, 602, 1188, 1666, 3646, 3794])
def test_scips_settings_keep_optima_that_its_defaults_can_cut_off(seed):
    problem = sparse_integer_data(seed)
    ours = solve(problem)
    assert ours.status == "optimal"
    assert solve_with_scip(problem, Clock(), settings=scip.WITHOUT_PRESOLVE).bound == pytest.approx(
        ours.objective
    )


def test_scip_out_of_time_returns_the_point_the_bound_and_the_gap(monkeypatch):
    class StopsAfterOneNode(pyscipopt.Model):
        def optimizeNogil(self):
            self.setParam("limits/nodes", 1)
            super().optimizeNogil()

    monkeypatch.setattr(pyscipopt, "Model", StopsAfterOneNode)
    result = prove_with(GivesUp, families.inverse_qp(80, 0).problem)
    assert (result.status, result.stopped_by) == ("locally_optimal", "time limit")
    assert result.relaxation <= result.bound < result.objective
    assert result.gap == pytest.approx(1 - result.bound / result.objective)


def test_when_scip_fails_the_local_answer_stands(monkeypatch):
    class Failing(pyscipopt.Model):
        def optimizeNogil(self):
            raise Exception("SCIP: error in LP solver!")

    monkeypatch.setattr(pyscipopt, "Model", Failing)
    result = prove_with(GivesUp, HARD)
    assert result.status == "locally_optimal"
    assert "no usable bound" in result.message
    assert "Global optimality was not proved" in result.message


def test_an_unbounded_relaxation_needs_no_ray_problem():
    """Two layers of rectifiers over a box. The optimum is checked on a grid of inputs."""
    rng, w, k, zeros = np.random.default_rng(2), 8, 2, np.zeros
    first, second, eye = rng.normal(size=(w, k)), rng.normal(size=(w, w)) / 4, np.eye(w)
    cost, bias = rng.normal(size=w), rng.normal(size=2 * w)
    problem = LPCC(
        np.r_[zeros(k + w), cost],
        lower=np.r_[-np.ones(k), zeros(2 * w)],
        upper=np.r_[np.ones(k), np.full(2 * w, np.inf)],
        left=np.eye(2 * w, k + 2 * w, k),
        right=np.block([[-first, eye, 0 * eye], [zeros((w, k)), -second, eye]]),
        right_offset=bias,
    )
    result = solve(problem, prove_global=True, starts=1, search_nodes=0)
    inputs = np.mgrid[-1:1:201j, -1:1:201j].reshape(2, -1).T
    hidden = np.maximum(inputs @ first.T - bias[:w], 0)
    least = (np.maximum(hidden @ second.T - bias[w:], 0) @ cost).min()
    assert (result.status, result.relaxation) == ("optimal", None)
    assert least - 0.02 <= result.objective <= least + 1e-9


def test_a_wrong_bound_from_scip_is_refuted(monkeypatch):
    local = solve(HARD, starts=1, search_nodes=0)

    def echo(problem, clock, incumbent, *others):
        return ScipOutcome("optimal", incumbent, problem.objective(incumbent), 1)

    monkeypatch.setattr(scip, "solve_with_scip", echo)
    result = prove_with(GivesUp, HARD)
    assert result.objective == pytest.approx(least_of_hard())
    assert result.objective < local.objective


def test_an_integer_variable_with_and_without_scip():
    problem = copy_with(
        LPCC([-1, -1], upper=[2.5, 2.25], left=[[1, 0]], right=[[0, 1]]), integer=[0]
    )
    assert solve(problem).z.tolist() == [0, 2.25]
    assert solve(problem, prove_global=True).z.tolist() == [0, 2.25]


def test_a_rival_that_does_better_than_a_stalled_tree_takes_over():
    result = prove_with(Stalls, HARD)
    assert (result.status, result.stage) == ("optimal", "scip")
