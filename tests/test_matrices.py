import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_lpcc.matrices import combine_rows, exactly_parallel, magnitudes, rows_of, stacked


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1), (9, 5), (200, 100)])
def test_they_agree_with_numpy(shape):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=shape) * (rng.random(shape) < 0.3)
    matrix, weights = sp.csr_array(dense), rng.normal(size=shape[0])
    rows = rng.permutation(np.arange(shape[0]).repeat(2))[: shape[0]]
    assert combine_rows(weights, matrix) == pytest.approx(weights @ dense)
    assert np.array_equal(rows_of(matrix, rows).toarray(), dense[rows])
    assert np.array_equal(magnitudes(matrix).toarray(), abs(dense))
    whole = stacked(matrix, -matrix, identity_at=1)
    assert np.array_equal(whole.toarray(), np.vstack([dense, np.eye(shape[1]), -dense]))
    assert np.array_equal(matrix.toarray(), dense)


def test_parallel_rows_are_grouped_under_the_earliest():
    rows = [[1, 2, 0], [0, 0, 5], [-3, -6, 0], [0, 0, 0], [0, 0, -1], [1, 2 + 1e-14, 0]]
    group, factor = exactly_parallel(sp.csr_array(rows))
    assert group.tolist() == [0, 1, 0, 3, 1, 5]
    assert factor.tolist() == [1, 5, -3, 1, -1, 1]
