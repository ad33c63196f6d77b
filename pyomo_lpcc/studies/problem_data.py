"""An LPCC's numbers in a form that can be added, scaled and so differentiated.

An *activity* is anything that has limits: a variable, a row, or one side of a pair. With all of
them in one matrix, the problem is::

    minimise    cost'z + z' hessian z / 2 + constant
    subject to  lower <= matrix z <= upper
                in each pair, the left or the right side is at its lower limit
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, Mask, Vector
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.result import Result
from pyomo_lpcc.studies.settings import SENSITIVITY
from pyomo_lpcc.studies.solving import solve_quietly

_OPTIONS = Options(
    effort=SENSITIVITY.effort,
    optimality_tolerance=SENSITIVITY.optimality_tolerance,
    feasibility_tolerance=SENSITIVITY.feasibility_tolerance,
)


@dataclass(frozen=True)
class ActiveSet:
    """Mark, for each activity, whether it is at its lower limit and whether at its upper one."""

    at_lower: Mask
    at_upper: Mask

    def contains(self, other: ActiveSet) -> bool:
        """Return whether every limit that is active in ``other`` is active here too."""
        only_in_other = (other.at_lower & ~self.at_lower) | (other.at_upper & ~self.at_upper)
        return not only_in_other.any()

    def joined_with(self, other: ActiveSet) -> ActiveSet:
        """Return the limits that are active here or in ``other``."""
        return ActiveSet(self.at_lower | other.at_lower, self.at_upper | other.at_upper)


@dataclass(frozen=True)
class ProblemData:
    """Hold the numbers of a problem with no integer variables, or their rates of change.

    ``matrix`` has one row for each activity: first the variables (an identity matrix), then the
    rows, then the left sides and last the right sides. ``pairs`` is the number of pairs. In rates
    of change, the variables' part of the matrix is zero, and so is the rate of an infinite limit.
    """

    matrix: sp.csr_array
    lower: Vector
    upper: Vector
    cost: Vector
    hessian: sp.csr_array
    constant: float
    pairs: int

    @classmethod
    def from_problem(cls, problem: LPCC) -> ProblemData:
        """Return the numbers of ``problem``. Which variables are integer is not among them."""
        hessian = problem.hessian
        if hessian is None:
            hessian = sp.csr_array((problem.size, problem.size))
        blocks = [sp.eye_array(problem.size), problem.rows, problem.left, problem.right]
        side_lower = -np.r_[problem.left_offset, problem.right_offset]
        return cls(
            matrix=sp.vstack(blocks, format="csr"),
            lower=np.r_[problem.lower, problem.row_lower, side_lower],
            upper=np.r_[problem.upper, problem.row_upper, np.full(len(side_lower), np.inf)],
            cost=problem.cost,
            hessian=hessian,
            constant=problem.constant,
            pairs=problem.pairs,
        )

    @property
    def size(self) -> int:
        """Return the number of variables."""
        return len(self.cost)

    @property
    def left(self) -> slice:
        """Return where the pairs' left sides are among the activities."""
        return slice(len(self.lower) - 2 * self.pairs, len(self.lower) - self.pairs)

    @property
    def right(self) -> slice:
        """Return where the pairs' right sides are among the activities."""
        return slice(len(self.lower) - self.pairs, len(self.lower))

    def objective(self, z: Vector) -> float:
        """Return the objective at ``z`` without its constant, which could drown a small change."""
        return float(self.cost @ z + z @ (self.hessian @ z) / 2)

    def gradient_terms(self, z: Vector) -> Vector:
        """Return, for each entry of the objective's gradient, the sum of its terms' magnitudes."""
        return abs(self.cost) + abs(self.hessian) @ abs(z)

    def with_linear_objective(self, cost: Vector) -> ProblemData:
        """Return the same constraints with the objective ``cost'z``."""
        return replace(self, cost=cost, hessian=sp.csr_array(self.hessian.shape), constant=0.0)

    def moved(self, rates: ProblemData, step: float) -> ProblemData:
        """Return these data plus ``step`` times their rates of change."""
        return replace(
            self,
            matrix=self.matrix + step * rates.matrix,
            lower=self.lower + step * rates.lower,
            upper=self.upper + step * rates.upper,
            cost=self.cost + step * rates.cost,
            hessian=self.hessian + step * rates.hessian,
            constant=self.constant + step * rates.constant,
        )

    def within(self, centre: Vector, radius: Vector) -> ProblemData:
        """Return these data with each variable also kept within ``radius`` of ``centre``."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[: self.size] = np.maximum(lower[: self.size], centre - radius)
        upper[: self.size] = np.minimum(upper[: self.size], centre + radius)
        return replace(self, lower=lower, upper=upper)

    def held_at(self, active: ActiveSet) -> ProblemData:
        """Return these data with the marked activities held at the marked limits."""
        only_at_upper = active.at_upper & ~active.at_lower
        return replace(
            self,
            lower=np.where(only_at_upper, self.upper, self.lower),
            upper=np.where(active.at_lower, np.minimum(self.lower, self.upper), self.upper),
        )

    def scales(self, z: Vector) -> Vector:
        """Return, for each variable, the size of the numbers from which it is computed at ``z``.

        That is the greatest sum of terms of a binding row that holds it, in the variable's units.
        So a quantity of 1e-10 is zero in a balance of millions, but not in one of thousandths.
        """
        magnitudes = abs(self.matrix)
        terms = magnitudes @ abs(z)
        level = self.matrix @ z
        slack = np.minimum(level - self.lower, self.upper - level)
        binding_terms = np.where(slack <= SENSITIVITY.binding_slack * terms, terms, 0.0)

        entries = magnitudes.tocoo()
        entries.eliminate_zeros()
        inherited = np.zeros(self.size)
        np.maximum.at(inherited, entries.col, binding_terms[entries.row] / entries.data)
        return np.maximum(inherited, abs(z))

    def errors(self, z: Vector) -> Vector:
        """Estimate how far rounding can have put each variable of ``z`` from its exact value."""
        own_error = SENSITIVITY.absolute_error + SENSITIVITY.relative_error * abs(z)
        return own_error + SENSITIVITY.row_error * self.scales(z)

    def active_set(self, z: Vector, errors: Vector) -> ActiveSet:
        """Return the limits that ``z`` is on, if each variable may be out by its ``errors``.

        The limits are those of the activities: variables, rows and pairs' sides. In every pair at
        least one side is marked as at its lower limit.
        """
        tolerance = abs(self.matrix) @ errors
        level = self.matrix @ z
        above_lower = level - self.lower
        is_equality = self.lower == self.upper
        at_lower = is_equality | (above_lower <= tolerance)
        at_upper = is_equality | (self.upper - level <= tolerance)

        # One side of each pair is zero, even if the point misses that by more than its errors.
        is_unsettled = ~at_lower[self.left] & ~at_lower[self.right]
        left_is_less = above_lower[self.left] <= above_lower[self.right]
        at_lower[self.left] |= is_unsettled & left_is_less
        at_lower[self.right] |= is_unsettled & ~left_is_less
        return ActiveSet(at_lower, at_upper)

    def as_problem(self, kept_pairs: Mask | None = None) -> LPCC:
        """Return these data as an ``LPCC`` whose objective has no constant.

        Only the pairs marked in ``kept_pairs`` (by default all) stay complementary. The sides of
        the others become ordinary rows. A side with an upper limit gets a row for it in any case.
        """
        if kept_pairs is None:
            kept_pairs = np.ones(self.pairs, bool)
        left = self.left.start + np.flatnonzero(kept_pairs)
        right = left + self.pairs
        needs_row = np.isfinite(self.upper)
        needs_row |= np.isfinite(self.lower)
        needs_row[: self.size] = False
        needs_row[left] = np.isfinite(self.upper[left])
        needs_row[right] = np.isfinite(self.upper[right])
        rows = np.flatnonzero(needs_row)
        return LPCC(
            self.cost,
            hessian=self.hessian,
            lower=self.lower[: self.size],
            upper=self.upper[: self.size],
            rows=self.matrix[rows],
            row_lower=self.lower[rows],
            row_upper=self.upper[rows],
            left=self.matrix[left],
            left_offset=-self.lower[left],
            right=self.matrix[right],
            right_offset=-self.lower[right],
        )


def with_distance_cost(problem: LPCC, centre: Vector, weights: Vector) -> LPCC:
    """Return a linear ``problem`` with ``weights @ abs(z - centre)`` added to its objective.

    Each variable z with a weight gets a new column m, placed after the old ones, with the rows
    m + z >= centre and m - z >= -centre.
    """
    weighted = np.flatnonzero(weights)
    count = len(weighted)
    picked = sp.eye_array(problem.size, format="csr")[weighted]
    identity = sp.eye_array(count)
    no_entries = sp.csr_array((problem.pairs, count))
    return LPCC(
        np.r_[problem.cost, weights[weighted]],
        lower=np.r_[problem.lower, np.zeros(count)],
        upper=np.r_[problem.upper, np.full(count, np.inf)],
        rows=sp.block_array([[problem.rows, None], [picked, identity], [-picked, identity]]),
        row_lower=np.r_[problem.row_lower, centre[weighted], -centre[weighted]],
        row_upper=np.r_[problem.row_upper, np.full(2 * count, np.inf)],
        left=sp.hstack([problem.left, no_entries]),
        left_offset=problem.left_offset,
        right=sp.hstack([problem.right, no_entries]),
        right_offset=problem.right_offset,
    )


def solve_accurately(problem: LPCC, hint: Vector | None = None) -> Result:
    """Solve ``problem`` briefly and to tight tolerances, trying the piece of ``hint`` first."""
    hints = () if hint is None else (hint,)
    return solve_quietly(SolverInput(problem, hints=hints), _OPTIONS)
