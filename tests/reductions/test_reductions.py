import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_lpcc import LPCC
from pyomo_lpcc.comparison import families
from pyomo_lpcc.problem import copy_with
from pyomo_lpcc.reductions.presolve import presolve
from pyomo_lpcc.reductions.scaling import scale
from pyomo_lpcc.reductions.weights import symmetrising_weights
from tests.long_runs.enumeration import all_piece_values, small_problem
from tests.support import in_random_units


@given(st.integers(0, 10**6))
def test_presolve_keeps_the_optimum(seed):
    problem = small_problem(seed)
    best, reduced = min(all_piece_values(problem).values()), presolve(problem)
    if best < np.inf and reduced.problem.size:
        assert min(all_piece_values(reduced.problem).values()) == pytest.approx(best)
    elif best < np.inf:
        assert problem.objective(reduced.restore(np.empty(0))) == pytest.approx(best)


def test_presolve_removes_what_has_no_interior():
    problem = LPCC(
        [1, 1, 1, 1],
        lower=[2, 0, 0, 0],
        upper=[2, 9, 9, np.inf],
        rows=[[0, 1, 1, 0], [0, -2, -2, 0], [0, 0, 0, 0], [0, 3, 0, 0]],
        row_lower=[4, -8, -1, 0],
        left=[[1, 0, 0, 0], [0, 1, 0, 0]],
        right=[[0, 0, 0, 1], [0, 0, 1, 0]],
    )
    reduced = presolve(problem)
    assert reduced.kept_columns.tolist() == [1, 2]
    assert reduced.kept_pairs.tolist() == [1]
    assert reduced.problem.row_lower == pytest.approx(reduced.problem.row_upper)
    assert reduced.restore(np.array([4.0, 0.0])).tolist() == [2, 4, 0, 0]
    assert reduced.problem.rows.shape[0] == 1


@pytest.mark.parametrize(
    "case", [families.tariff(6, 0), families.box_qp(8, 1)], ids=lambda c: c.name
)
def test_scaling_undoes_a_change_of_units(case):
    one, other = (scale(p).problem for p in (case.problem, in_random_units(case.problem, 1)))
    # Rounding a row's and a column's factor to powers of two leaves up to a factor of four.
    assert abs(np.log2(one.right.data / other.right.data)).max() <= 2.5


def test_weights_recover_a_qps_duality_gap_from_arbitrary_units():
    problem = families.box_qp(8, 0).problem
    units = 10 ** np.random.default_rng(0).uniform(-1, 1, problem.pairs)
    weights = symmetrising_weights(
        copy_with(problem, right=units[:, None] * problem.right), np.ones(16)
    )
    assert weights * units == pytest.approx(np.full(16, weights[0] * units[0]), rel=0.02)


def test_scaling_is_exact():
    problem = in_random_units(families.bilevel(4, 0).problem, 0)
    scaled, z = scale(problem), np.arange(problem.size, dtype=float)
    assert np.array_equal(scaled.problem.rows @ z / scaled.row, problem.rows @ scaled.restore(z))
