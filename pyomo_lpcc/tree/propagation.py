"""Find the choices that single rows force at a node, without an LP.

Take a row l <= sum_j k_j z_j <= u whose variables are bounded. Its terms give it a least value m
and a greatest value M. No term can then lie more than u - m above its own least value, or more than
M - l below its own greatest value, and that tightens the bounds of its variable. A side that ends
up with a positive lower bound cannot be zero, so its partner is pinned. Integers' bounds are
rounded inwards.

A typical case is a limit on a count: once it is reached, all other choices in the row are decided.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import FREE, Box, Piece, Ranges
from pyomo_lpcc.tree.choices import with_partners_pinned
from pyomo_lpcc.tree.settings import PROPAGATION


class Propagation:
    """Propagate the rows whose variables are all bounded, for as long as that pays."""

    def __init__(self, ranges: Ranges) -> None:
        """Pick out the rows of the relaxation whose variables all have moderate bounds."""
        variables = ranges.problem.size
        lower, upper = ranges.limits(ranges.relaxed)
        largest_size = np.maximum(-lower[:variables], upper[:variables])
        is_unbounded = ~(largest_size < PROPAGATION.largest_bound)
        rows = np.flatnonzero(abs(ranges.matrix) @ is_unbounded == 0)
        entries = ranges.matrix[rows].tocoo()

        self._ranges = ranges
        # Where those rows stand among the activities, which are the variables and then the rows.
        self._row_activities = variables + rows
        self._entry_rows = entries.row
        self._entry_columns = entries.col
        self._coefficients = entries.data
        # How often propagation was tried and helped, which decides whether it goes on.
        self._calls = 0
        self._successes = PROPAGATION.initial_successes

    def propagate(self, piece: Piece, box: Box) -> tuple[Piece, Box] | None:
        """Return the piece and box with the choices that one pass over the rows forces.

        Return None if some row cannot be met. Return the same two objects if nothing is forced,
        or if this call is skipped because earlier calls have rarely found anything.
        """
        self._calls += 1
        if not self._is_worth_trying():
            return piece, box
        add_work(1e5 + 30 * len(self._coefficients))
        ranges = self._ranges
        lower, upper = ranges.limits(piece, box)
        self._tighten(lower, upper)
        if (lower > upper + PROPAGATION.margin).any():
            self._successes += 1
            return None

        new_piece = piece
        least_sides, _ = ranges.extremes((lower, upper))
        cannot_be_zero = (least_sides > PROPAGATION.margin).reshape(2, -1) & (piece == FREE)
        if cannot_be_zero.any():
            new_piece = with_partners_pinned(piece, cannot_be_zero)
        new_box = box
        if len(ranges.integer):
            new_box = self._rounded_box(box, lower, upper)
        if new_piece is not piece or new_box is not box:
            self._successes += 1
        return new_piece, new_box

    def _is_worth_trying(self) -> bool:
        """Say whether to run this call: always while enough calls succeed, else now and then."""
        if not len(self._coefficients):
            return False
        period = PROPAGATION.calls_per_success
        succeeds_often = self._calls <= period * self._successes
        return succeeds_often or self._calls % period == 0

    def _tighten(self, lower: Vector, upper: Vector) -> None:
        """Tighten the limits of the variables and rows in place, by one pass over the rows."""
        rows = self._row_activities
        entry_rows = self._entry_rows
        columns = self._entry_columns
        coefficients = self._coefficients

        # The range of each row over its variables' bounds, widened to allow for rounding.
        term_at_lower = coefficients * lower[columns]
        term_at_upper = coefficients * upper[columns]
        least = np.bincount(entry_rows, np.minimum(term_at_lower, term_at_upper), len(rows))
        greatest = np.bincount(entry_rows, np.maximum(term_at_lower, term_at_upper), len(rows))
        size = np.bincount(entry_rows, abs(term_at_lower) + abs(term_at_upper), len(rows))
        rounding = PROPAGATION.rounding_share * size
        least = least - rounding
        greatest = greatest + rounding

        # How far each variable can move before the row meets each of its limits. Of the two steps,
        # one is up from the variable's lower bound, and one is down from its upper bound.
        change_to_upper = (upper[rows] - least)[entry_rows] / coefficients
        change_to_lower = (lower[rows] - greatest)[entry_rows] / coefficients
        implied_lower = upper[columns] + np.minimum(change_to_upper, change_to_lower)
        implied_upper = lower[columns] + np.maximum(change_to_upper, change_to_lower)

        np.maximum.at(lower, columns, implied_lower)
        np.minimum.at(upper, columns, implied_upper)
        lower[rows] = np.maximum(lower[rows], least)
        upper[rows] = np.minimum(upper[rows], greatest)

    def _rounded_box(self, box: Box, lower: Vector, upper: Vector) -> Box:
        """Return the integers' limits in ``lower`` and ``upper``, rounded inwards, as a box.

        Return ``box`` itself if that changes nothing, or if it leaves an integer with no value.
        """
        integer = self._ranges.integer
        rounded_lower = np.ceil(lower[integer] - PROPAGATION.margin)
        rounded_upper = np.floor(upper[integer] + PROPAGATION.margin)
        rounded = np.array([rounded_lower, rounded_upper])
        current = self._ranges.box if box is None else box
        if (rounded_lower <= rounded_upper).all() and (rounded != current).any():
            # Adding zero turns the -0.0 that rounding up can give into 0.0.
            return rounded + 0.0
        return box
