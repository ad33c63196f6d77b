"""A scaled problem, with the factors that lead back to the units in which it was written.

With the diagonal matrices C of the column factors and R of the row factors, the scaled variables
are x = C⁻¹ z and the scaled rows are R A C. The pairs' sides are scaled as rows are, and the
objective is multiplied by one number and loses its constant. ``reductions.scaling`` chooses the
factors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.chain import Reduction
from pyomo_lpcc.matrices import row_lengths, with_entries
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, unchecked_copy_with


@dataclass(frozen=True)
class Scaled(Reduction):
    """A scaled problem and its factors.

    Attributes
    ----------
    problem : LPCC
        The scaled problem.
    column : Vector
        A variable as written is its factor times the scaled variable.
    row, left, right : Vector
        A scaled row, left side or right side is its factor times the one that was written.
    objective : float
        The scaled objective is this times the written one, less the written constant.
    product_rounding : Vector
        What each pair's product would still be multiplied by, had the factors not been rounded to
        powers of two.
    """

    problem: LPCC
    column: Vector
    row: Vector
    left: Vector
    right: Vector
    objective: float
    product_rounding: Vector

    def unscaled(self) -> LPCC:
        """Return the problem in the units in which it was written, without its constant."""
        return multiplied(
            self.problem,
            column=1 / self.column,
            row=1 / self.row,
            left=1 / self.left,
            right=1 / self.right,
            objective=1 / self.objective,
        )

    def for_other_data(self, problem: LPCC) -> Scaled | None:
        """Return ``problem`` scaled by these factors, or None if its matrices are not this one's.

        Only its linear costs and its limits may differ. Both problems must have a Hessian.
        """
        old = self.problem
        if problem.rows.shape != old.rows.shape or problem.pairs != old.pairs:
            return None
        new = multiplied(problem, self.column, self.row, self.left, self.right, self.objective)
        for name in ("rows", "left", "right", "hessian"):
            differences = getattr(new, name) != getattr(old, name)
            if differences.nnz:
                return None
        return replace(self, problem=new)

    def reduce(self, z: Vector) -> Vector:
        """Return a point of the written problem in scaled units."""
        return z / self.column

    def restore(self, z: Vector) -> Vector:
        """Return a point of the scaled problem in the units that were written."""
        return self.column * z

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """Return the scaled problem's multipliers in the written units, whatever the point."""
        return Multipliers(
            duals.row * self.row / self.objective,
            duals.left * self.left / self.objective,
            duals.right * self.right / self.objective,
            duals.bound / self.column / self.objective,
        )


def as_written(problem: LPCC) -> Scaled:
    """Return ``problem`` as a ``Scaled`` whose factors are all 1, for one that needs no scaling."""
    by_pair = np.ones(problem.pairs)
    return Scaled(
        problem,
        column=np.ones(problem.size),
        row=np.ones(len(problem.row_lower)),
        left=by_pair,
        right=by_pair,
        objective=1.0,
        product_rounding=by_pair,
    )


def multiplied(
    problem: LPCC, column: Vector, row: Vector, left: Vector, right: Vector, objective: float
) -> LPCC:
    """Return a scaled copy of ``problem``, without the objective's constant.

    Each variable is divided by its factor in ``column``. The rows, the pairs' left and right sides,
    and the objective are multiplied by theirs.
    """
    hessian = None
    if problem.hessian is not None:
        hessian = scale_matrix(objective * column, problem.hessian, column)
    return unchecked_copy_with(
        problem,
        constant=0.0,
        cost=problem.cost * column * objective,
        hessian=hessian,
        lower=problem.lower / column,
        upper=problem.upper / column,
        rows=scale_matrix(row, problem.rows, column),
        row_lower=problem.row_lower * row,
        row_upper=problem.row_upper * row,
        left=scale_matrix(left, problem.left, column),
        left_offset=problem.left_offset * left,
        right=scale_matrix(right, problem.right, column),
        right_offset=problem.right_offset * right,
    )


def scale_matrix(row: Vector, matrix: sp.csr_array, column: Vector) -> sp.csr_array:
    """Return ``diag(row) @ matrix @ diag(column)``, which shares the index arrays of ``matrix``."""
    return with_entries(
        matrix, matrix.data * row.repeat(row_lengths(matrix)) * column[matrix.indices]
    )
