"""Replaces big-M rows by the complementarity pairs that they stand for.

With a, b >= 0 and a binary y that does nothing else, a <= M y and b <= N (1 - y) become

    0 <= a ⊥ b >= 0,    a <= M,    b <= N.

The M's stay as limits, so the two problems have the same points apart from y. Every column and row
keeps its place: y is fixed at zero, and a row that is no longer needed loses its limits.
``big_m_rows`` finds the rows, and defines the words switch, state, pin and twin.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.chain import Reduction
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.matrices import row_lengths, rows_of, stacked, with_entries
from pyomo_lpcc.problem import (
    LPCC,
    Indices,
    Mask,
    Multipliers,
    Vector,
    unchecked_copy_with,
    with_bound_multipliers,
)
from pyomo_lpcc.reductions.big_m_rows import FoundSwitches, find_switches
from pyomo_lpcc.reductions.settings import BIG_M
from pyomo_lpcc.reductions.solver_input import SolverInput


def find_pairs(problem: LPCC, clock: Clock, used: Sequence[int] | Indices = ()) -> BigM | None:
    """Return the reduction that turns big-M rows into pairs, or None if there are no such rows.

    ``used`` lists the columns that are in more than the problem shows. Those binaries stay.
    """
    if not len(problem.integer):
        return None
    found = find_switches(problem, clock, used)
    return None if found is None else BigM(problem, found)


class BigM(Reduction):
    """A problem with a new last pair in place of each binary that only chose a side.

    A new pair's left side is the one that had to be zero while its binary was 0.

    Attributes
    ----------
    original, problem : LPCC
        The problem before and after.
    count : int
        The number of new pairs.
    rows, sizes : Indices, Vector
        The big-M row and the M of each new left side, and then of each new right side.
    """

    def __init__(self, original: LPCC, found: FoundSwitches) -> None:
        """Replace by a pair each binary in ``found``, which only chose which side is zero.

        ``found.pins`` are the big-M rows of ``original``: each says ``body <= tight`` for one value
        of its binary and ``body <= loose`` for the other. Each ``body - tight`` becomes a side, and
        the binaries are fixed at zero.
        """
        pins = found.pins
        count = found.binaries.shape[1]
        self.original = original
        self.found = found
        self.count = count
        self.rows = pins.row
        self.sizes = pins.loose - pins.tight

        # The matrix loses the switches' columns, and the rows that have no limit left.
        is_kept = ~np.isin(np.arange(original.size), found.binaries)
        row_lower, row_upper = self._row_limits(with_m=True)
        has_limit = np.isfinite(row_lower) | np.isfinite(row_upper)
        is_entry_kept = is_kept[original.rows.indices] & has_limit.repeat(
            row_lengths(original.rows)
        )
        rows = with_entries(original.rows, np.where(is_entry_kept, original.rows.data, 0.0)).copy()
        rows.eliminate_zeros()
        sides = sp.csr_array(pins.direction[:, None] * rows_of(rows, pins.row))
        self.problem = unchecked_copy_with(
            original,
            lower=np.where(is_kept, original.lower, 0.0),
            upper=np.where(is_kept, original.upper, 0.0),
            integer=original.integer[is_kept[original.integer]],
            rows=rows,
            row_lower=row_lower,
            row_upper=row_upper,
            left=stacked(original.left, sides[:count]),
            left_offset=np.r_[original.left_offset, -pins.tight[:count]],
            right=stacked(original.right, sides[count:]),
            right_offset=np.r_[original.right_offset, -pins.tight[count:]],
        )

    def without_m(self) -> LPCC:
        """Return the new problem with no upper limit on the new pairs' sides."""
        row_lower, row_upper = self._row_limits(with_m=False)
        return unchecked_copy_with(self.problem, row_lower=row_lower, row_upper=row_upper)

    def _row_limits(self, with_m: bool) -> tuple[Vector, Vector]:
        """Return the rows' lower and upper limits once the binaries are out of them.

        A big-M row limits its side to M if ``with_m``, and otherwise not at all. The pins are the
        big-M rows, the links make two binaries opposite, and twins are two rows that give the same
        limit, one for each value of a binary.
        """
        found = self.found
        lower = self.original.row_lower.copy()
        upper = self.original.row_upper.copy()

        def set_limits(rows: Indices, direction: Vector, limit: Vector | float) -> None:
            """Make ``direction * row <= limit`` the limit of each of ``rows`` in that direction."""
            values = direction * limit
            is_upper = direction > 0
            upper[rows[is_upper]] = values[is_upper]
            lower[rows[~is_upper]] = values[~is_upper]

        lower[found.links] = -np.inf
        upper[found.links] = np.inf
        # The new pairs now say that their sides are nonnegative.
        set_limits(found.sign_rows, found.sign_directions, np.inf)
        set_limits(found.pins.row, found.pins.direction, found.pins.loose if with_m else np.inf)
        # One of two twins is enough.
        kept, dropped = found.twins_at_zero, found.twins_at_one
        set_limits(kept.row, kept.direction, kept.tight)
        set_limits(dropped.row, dropped.direction, np.inf)
        return lower, upper

    @property
    def description(self) -> str:
        """Return sentences for the log that say how many pairs were found."""
        found = f"{self.count} pairs were" if self.count > 1 else "1 pair was"
        return f"{found} found in big-M rows. Each M stays as a limit."

    def sides(self, z: Vector) -> Vector:
        """Return the new pairs' left sides at ``z``, followed by their right sides."""
        left, right = self.problem.sides(z)
        first_new = self.original.pairs
        return np.r_[left[first_new:], right[first_new:]]

    def may_cut_off(self) -> Mask:
        """Return which of the M's in ``sizes`` are less than the bounds allow their sides to be.

        A row of binaries alone, such as y1 + y2 + y3 = 1, states logic, and its M is no guess. The
        result has an entry for each new left side, and then for each new right side.
        """
        problem = self.problem
        first_new = self.original.pairs
        bodies = sp.vstack([problem.left[first_new:], problem.right[first_new:]], format="coo")
        ends = np.where(bodies.data > 0, problem.upper[bodies.col], problem.lower[bodies.col])
        loose = self.found.pins.loose
        greatest = np.bincount(bodies.row, bodies.data * ends, len(loose))
        is_binary = np.isin(bodies.col, problem.integer)
        is_binary &= (problem.lower[bodies.col] >= 0) & (problem.upper[bodies.col] <= 1)
        has_quantity = np.bincount(bodies.row[~is_binary], minlength=len(loose)) > 0
        return (greatest > loose + BIG_M.rounding * abs(loose)) & has_quantity

    def reduce(self, z: Vector) -> Vector:
        """Return a point of the original as one of the new problem, where the binaries are zero.

        Every variable that the new problem fixes, as it does the replaced binaries, is put at its
        value.
        """
        return np.where(self.problem.lower == self.problem.upper, self.problem.lower, z)

    def restore(self, z: Vector, duals: Multipliers | None = None) -> Vector:
        """Return a point of the new problem as one of the original, by setting the binaries.

        Each takes the value that forces the smaller side of its pair to zero. Where both sides are
        zero, it forces the one with the lower multiplier in ``duals``, which is the one that the
        objective would rather raise.
        """
        left, right = self.sides(z).reshape(2, -1)
        pins_right = right < left
        if duals is not None:
            first_new = self.original.pairs
            is_biactive = np.maximum(left, right) <= BIG_M.zero_side
            holds_right_down = duals.right[first_new:] < duals.left[first_new:]
            pins_right = np.where(is_biactive, holds_right_down, pins_right)
        first, second = self.found.binaries
        has_second = second >= 0
        z = np.array(z, float)
        z[first] = pins_right
        z[second[has_second]] = ~pins_right[has_second]
        return z

    def restore_solution(self, z: Vector, duals: Multipliers) -> tuple[Vector, Multipliers]:
        """Restore a point and its multipliers, with each binary in the state that those support.

        Both are given for the new problem, and returned for the original with its big-M rows.
        """
        restored = self.restore(z, duals)
        return restored, self.restore_multipliers(duals, restored)

    def restore_direction(self, direction: Vector) -> Vector:
        """Return the direction as it is: the binaries do not move along a ray."""
        return direction

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """Return the original's multipliers at its point ``z``, given those of the new problem.

        A new side's negative multiplier goes to its big-M row, which holds the side down. A
        positive one goes to the rows and bounds that prove the side nonnegative.
        """
        found = self.found
        pairs = self.original.pairs
        on_new_sides = np.r_[duals.left[pairs:], duals.right[pairs:]]
        stack = np.r_[duals.row, duals.left[:pairs], duals.right[:pairs]]
        np.add.at(stack, self.rows, found.pins.direction * np.minimum(on_new_sides, 0.0))
        stack += np.maximum(on_new_sides, 0.0) @ found.sign_multipliers

        # The twin that was kept is loose where its binary is 1, so the other takes its multiplier.
        kept, dropped = found.twins_at_zero, found.twins_at_one
        moved = np.minimum(kept.direction * stack[kept.row], 0.0) * z[found.twin_binaries]
        np.add.at(stack, kept.row, -kept.direction * moved)
        np.add.at(stack, dropped.row, dropped.direction * moved * kept.factor / dropped.factor)

        row_count = len(duals.row)
        row, left, right = np.split(stack, [row_count, row_count + pairs])
        return with_bound_multipliers(self.original, row, left, right, z)


def with_pairs(given: SolverInput, big_m: BigM, keep_m: bool = True) -> SolverInput:
    """Return the solver's input with the problem of ``big_m``, and its points and names to match.

    Unless ``keep_m``, the new pairs' sides have no upper limit.
    """
    problem = big_m.problem if keep_m else big_m.without_m()
    declared_pairs = given.problem.pairs

    def name(kind: str, index: int) -> str:
        """Return the name of a part of the new problem. A new pair has that of its first row."""
        if kind == "pair" and index >= declared_pairs:
            return given.name("row", big_m.rows[index - declared_pairs])
        return given.name(kind, index)

    def reduced(z: Vector | None) -> Vector | None:
        """Return a point of the given problem as one of the new problem. None stays None."""
        return None if z is None else big_m.reduce(z)

    return SolverInput(
        problem,
        guess=reduced(given.guess),
        levels=given.levels,
        name=name,
        squares=None if given.squares is None else given.squares.with_constraints_of(problem),
        initial=reduced(given.initial),
        was_mip=not declared_pairs and problem.hessian is None,
        hints=tuple(map(big_m.reduce, given.hints)),
        big_m_rows=big_m.rows[big_m.may_cut_off()],
        terms=given.terms,
        memory=given.memory,
    )
