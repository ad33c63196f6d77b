"""The equalities E z = e of a problem, with least-squares solves and projections on them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.least_squares import LeastSquares
from pyomo_lpcc.problem import LPCC, Vector


class Equalities:
    """The system ``matrix z = limit``: the equality rows, and then a row for each fixed variable.

    ``rows`` and ``columns`` say which of the problem's rows and variables those are.
    """

    def __init__(self, problem: LPCC) -> None:
        """Collect the equalities of ``problem``.

        They are ``matrix @ z == limit``: first the equality ``rows``, and then a unit row for each
        of the fixed ``columns``.
        """
        self.rows = np.flatnonzero(problem.row_lower == problem.row_upper)
        self.columns = np.flatnonzero(problem.lower == problem.upper)
        unit_rows = sp.eye_array(problem.size, format="csr")[self.columns]
        self.matrix = sp.vstack([problem.rows[self.rows], unit_rows], format="csr")
        self.limit = np.r_[problem.row_lower[self.rows], problem.lower[self.columns]]

    def __getstate__(self) -> dict[str, object]:
        """Return what is pickled. The factorisation cannot be, and is made again when needed."""
        return {name: part for name, part in vars(self).items() if name != "transposed"}

    @cached_property
    def transposed(self) -> LeastSquares:
        """Return a least-squares solver for the transpose of ``matrix``."""
        return LeastSquares(self.matrix.T)

    def are_those_of(self, problem: LPCC) -> bool:
        """Return whether ``problem`` has the same equality rows and the same fixed columns."""
        rows = np.flatnonzero(problem.row_lower == problem.row_upper)
        columns = np.flatnonzero(problem.lower == problem.upper)
        return np.array_equal(self.rows, rows) and np.array_equal(self.columns, columns)

    def with_limits_of(self, problem: LPCC) -> Equalities:
        """Return the equalities of a problem with the same matrix, sharing this factorisation."""
        other = Equalities(problem)
        other.transposed = self.transposed
        return other

    def projected(self, direction: Vector) -> Vector:
        """Return the projection of ``direction`` on the null space of ``matrix``."""
        direction = direction - self.transposed.solve(direction) @ self.matrix
        # A fit that leaves a residual is less accurate than this system, which has a solution.
        return direction - self.transposed.solve_transposed(self.matrix @ direction)
