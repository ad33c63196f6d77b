import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_lpcc import LPCC, solve
from pyomo_lpcc.comparison import families
from pyomo_lpcc.homotopy.arclength import Tracker
from pyomo_lpcc.homotopy.jump import track_jumping
from pyomo_lpcc.homotopy.path import PathRecorder
from pyomo_lpcc.homotopy.settings import PATH
from pyomo_lpcc.homotopy.tailored import Schedule, TailoredMap
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.linalg.newton import newton_system
from pyomo_lpcc.linalg.terms import Regularisation
from pyomo_lpcc.problem import copy_with
from tests.support import central_differences


def tailored(problem):
    return TailoredMap(
        BarrierForm(problem), Schedule(), np.ones(problem.pairs), np.random.default_rng(0)
    )


@pytest.mark.parametrize(("hours", "is_sparse"), [(3, False), (40, True)])
def test_the_start_is_a_zero_and_the_jacobian_is_exact(hours, is_sparse):
    homotopy = tailored(families.tariff(hours, 0).problem)
    assert sp.issparse(homotopy.jacobian(homotopy.start)) == is_sparse
    assert homotopy.residual(homotopy.start) == pytest.approx(0, abs=1e-10)
    y = homotopy.start + np.random.default_rng(1).uniform(0, 1, len(homotopy.start))
    jacobian = sp.csr_array(homotopy.jacobian(y)).toarray()
    np.testing.assert_allclose(jacobian, central_differences(homotopy.residual, y), atol=1e-5)


class Cubic:
    """x^3 - 3x = p - 3 turns back at x = -1 and x = 1."""

    start = np.array([min(np.roots([1, 0, -3, 3]).real), 0.0])

    def residual(self, y):
        return np.array([y[0] ** 3 - 3 * y[0] - y[1] + 3])

    def jacobian(self, y):
        return self.kind([[3 * y[0] ** 2 - 3, -1.0]])

    def metric(self, y):
        return np.ones(2)

    def ending(self, y):
        return "reached" if y[1] > 8 else None

    def point(self, y):
        return y


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_the_tracker_goes_round_folds_and_stays_on_the_curve(kind):
    cubic, seen = Cubic(), []
    cubic.kind = kind
    tracker = Tracker(cubic, lambda t, z, is_fold: seen.append((*z, is_fold)))
    assert tracker.follow(500) == "reached"
    x, p, folds = np.array(seen).T
    assert np.all(np.diff(x) > 0)
    assert p == pytest.approx(x**3 - 3 * x + 3, abs=1e-8)
    assert x[folds == 1] == pytest.approx([-1, 1], abs=0.2)


def test_following_passes_folds_where_lambda_falls():
    result = solve(
        families.tariff(4, 0).problem, folds="follow", polish="none", starts=1, keep_path=True
    )
    assert result.curves[0].ending == "reached"
    assert result.folds == result.path.folds.sum() >= 2
    assert np.diff(result.path.lambdas).min() < 0
    assert result.violation < 1e-5


@pytest.mark.parametrize(
    ("case", "method", "kind"),
    [
        (families.bilevel(24, 0), "auto", "dense"),
        (families.bilevel(24, 0), "sparse", "sparse"),
        (families.tariff(50, 0), "auto", "sparse"),
        (families.tariff(50, 0), "dense", "dense"),
        (families.obstacle(40, 0), "auto", "sparse"),
        (families.inverse_qp(500, 0), "auto", "sparse with a dense core"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
@pytest.mark.parametrize("is_mixed", [False, True])
def test_every_factorisation_solves_the_same_system(case, method, kind, is_mixed):
    problem = case.problem
    if is_mixed:
        problem = copy_with(problem, left=problem.left + 0.5 * problem.right)
    system = newton_system(problem, method, 1e9)
    assert system.kind == kind
    form, rng = system.form, np.random.default_rng(0)
    m, k = form.pairs, form.inequalities
    d, coupling = rng.uniform(1, 2, k), rng.uniform(0, 1, m)
    S, E = form.matrix[:k], form.matrix[k:]
    cross = S[:m].T @ sp.diags_array(coupling) @ S[m : 2 * m]
    top = S.T @ sp.diags_array(d) @ S + cross + cross.T + 0.1 * sp.eye_array(form.size)
    matrix = sp.block_array([[top, E.T], [E, -0.01 * sp.eye_array(form.equalities)]])
    rhs = rng.normal(size=matrix.shape[0])
    solve_system = system.factoriser()(d, coupling, Regularisation(0.1, 0.01, 0.0))
    assert matrix @ solve_system(rhs) == pytest.approx(rhs, abs=1e-7)


def test_one_row_over_all_variables_does_not_fill_the_factor():
    problem = families.tariff(500, 0).problem
    budget = sp.csr_array(np.arange(problem.size)[None] < 500, dtype=float)
    limits = {
        "row_lower": np.r_[problem.row_lower, -np.inf],
        "row_upper": np.r_[problem.row_upper, 100],
    }
    result = solve(
        copy_with(problem, rows=sp.vstack([problem.rows, budget]), **limits),
        starts=1,
        memory_limit=0.01,
    )
    assert result.factorisation == "sparse"
    assert 0 < result.z[:500].sum() <= 100 + 1e-6


@pytest.mark.parametrize("method", ["auto", "dense", "sparse"])
def test_a_factor_too_large_is_refused(method):
    n, rng = 5000, np.random.default_rng(0)
    tangle = sp.csr_array((np.ones(6 * n), (np.arange(6 * n) // 6, rng.integers(0, n, 6 * n))))
    problem = LPCC(np.ones(n), left=sp.eye_array(n), right=tangle, right_offset=-1)
    with pytest.raises(MemoryError, match="GB.*memory_limit"):
        solve(problem, factorisation=method, memory_limit=0.01)


def test_a_long_path_is_thinned_but_keeps_its_ends_and_folds():
    recorder = PathRecorder(1)
    for step in range(50_001):
        recorder.add(1.0, np.array([step]), step in (7, 33_333))
    _, points, folds = recorder.arrays()
    assert PATH.most_points / 3 < len(points) <= PATH.most_points
    assert (points[0, 0], points[-1, 0], points[folds, 0].tolist()) == (0, 50_000, [7, 33_333])


@pytest.mark.parametrize("seed", [1, 7])
def test_the_penalty_waits_for_a_solution_that_is_small_beside_the_limits(seed):
    result = solve(families.monotone(250, seed).problem, starts=1)
    assert (result.curves[0].ending, result.finish) == ("reached", "piece LP")


@pytest.mark.parametrize(
    "size, seed",
    [(40, 24), (40, 113), (50, 15), (75, 2), (120, 4), (150, 60), (150, 72), (150, 88)],
)
def test_restarts_find_one_of_a_few_isolated_points(size, seed):
    problem = families.box_qp(size, seed).problem
    result = solve(problem, starts=1)
    assert result.status == "locally_optimal"
    assert problem.violation(result.z) < 1e-6


def jumping_curve(problem, **options):
    system = newton_system(problem, "auto", 1e9)
    assert system.is_narrow
    rng = np.random.default_rng(0)
    homotopy = TailoredMap(system.form, Schedule(), np.ones(problem.pairs), rng)
    with np.errstate(all="ignore"):
        return track_jumping(homotopy, system, 1000, lambda t, z, is_fold: None, **options)


def test_the_steps_for_vast_problems_end_as_well_as_the_usual_ones():
    problem = families.tariff(1000, 1).problem
    usual = jumping_curve(problem)
    vast = jumping_curve(problem, vast_inequalities=0)
    assert usual.ending == vast.ending == "reached"
    assert not np.array_equal(vast.z, usual.z)
    assert problem.violation(vast.z) < 1e-2
    assert problem.objective(vast.z) == pytest.approx(problem.objective(usual.z), rel=0.01)


def test_a_longer_horizon_needs_no_more_steps():
    short = jumping_curve(families.tariff(500, 1).problem, vast_inequalities=0)
    long = jumping_curve(families.tariff(5000, 1).problem, vast_inequalities=0)
    assert short.ending == long.ending == "reached"
    assert long.steps <= 1.25 * short.steps
