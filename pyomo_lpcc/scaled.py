"""A scaled problem, with the factors that lead back to the units in which it was written."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_lpcc.matrices import lengths, with_entries
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, derived


@dataclass(frozen=True)
class Scaled:
    """The scaled problem and the factors that lead back: ``z = column * scaled z``."""

    problem: LPCC
    column: Vector
    row: Vector
    left: Vector
    right: Vector
    objective: float
    # What each pair's product would still be multiplied by, had the factors not been rounded.
    product_rounding: Vector

    def unscaled(self) -> LPCC:
        inverses = 1 / self.column, 1 / self.row, 1 / self.left, 1 / self.right
        return multiplied(self.problem, *inverses, 1 / self.objective)

    def for_other_data(self, problem: LPCC) -> Scaled | None:
        """``problem`` in these units, if only its costs and limits differ from this one's."""
        old = self.problem
        if (problem.size, problem.rows.shape, problem.pairs) != (
            old.size,
            old.rows.shape,
            old.pairs,
        ):
            return None
        new = multiplied(problem, self.column, self.row, self.left, self.right, self.objective)
        names = "rows", "left", "right", "hessian"
        differs = any((getattr(new, name) != getattr(old, name)).nnz for name in names)
        return None if differs else replace(self, problem=new)

    def reduce(self, z: Vector) -> Vector:
        return z / self.column

    def restore(self, z: Vector) -> Vector:
        return self.column * z

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        return Multipliers(
            duals.row * self.row / self.objective,
            duals.left * self.left / self.objective,
            duals.right * self.right / self.objective,
            duals.bound / self.column / self.objective,
        )


def as_written(problem: LPCC) -> Scaled:
    """For a problem that is already in good units."""
    ones = np.ones(problem.pairs)
    columns, rows = np.ones(problem.size), np.ones(len(problem.row_lower))
    return Scaled(problem, columns, rows, ones, ones, 1.0, ones)


def multiplied(
    problem: LPCC, column: Vector, row: Vector, left: Vector, right: Vector, objective: float
) -> LPCC:
    hessian = problem.hessian
    return derived(
        problem,
        constant=0.0,
        cost=problem.cost * column * objective,
        hessian=None if hessian is None else scale_matrix(objective * column, hessian, column),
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


def scale_matrix(row: Vector, matrix: Any, column: Vector) -> Any:
    return with_entries(matrix, matrix.data * row.repeat(lengths(matrix)) * column[matrix.indices])
