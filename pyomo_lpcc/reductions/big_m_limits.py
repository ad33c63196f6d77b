"""Lists the binaries that may only choose a side of a pair, and the row limits that they switch.

Such a binary is a *switch*, and its value is the switch's *state*. Two binaries that a *link* row
makes opposite are one switch too, whose state is the value of the first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.matrices import exactly_parallel, row_lengths, rows_of, stacked, with_entries
from pyomo_lpcc.problem import LPCC, Indices, Mask, Vector, whole_bounds
from pyomo_lpcc.reductions.settings import BIG_M


class Candidates(NamedTuple):
    """The possible switches. A switch with one binary has -1 as its second and as its link."""

    binaries: Indices  # shape (2, count): each switch's first binary, and below it the second
    links: Indices  # the row that makes the two opposite


@dataclass(frozen=True)
class SwitchedLimits:
    """Inequalities ``body <= tight`` in one state of a switch, and ``body <= loose`` in the other.

    Each is one finite limit of one row. Its body is ``direction`` times that row without the
    switch's binaries, its *side* is ``body - tight``, and its M is ``loose - tight``.
    """

    row: Indices
    direction: Vector  # 1 for the row's upper limit, and -1 for its lower one
    switch: Indices
    is_tight_at_one: Mask
    tight: Vector
    loose: Vector
    error: Vector  # the rounding error in ``tight``
    key: Indices  # bodies with one key are positive multiples of each other
    factor: Vector  # those multiples

    def take(self, which: Indices) -> SwitchedLimits:
        """Return the inequalities at these positions."""
        return SwitchedLimits(*(getattr(self, field.name)[which] for field in fields(self)))


class LimitTable(NamedTuple):
    """All the switched limits of a problem, with what is needed to compare them with its rows.

    ``row_key`` and ``row_factor`` are the ``key`` and ``factor`` of the problem's own rows, left
    sides and right sides, in that order. Negating an expression flips the last bit of its key.
    """

    limits: SwitchedLimits
    bodies: sp.csr_array
    row_key: Indices
    row_factor: Vector


def find_candidates(problem: LPCC, used: Sequence[int] | Indices) -> Candidates:
    """Return the binaries that are in a few rows and in nothing else, and so may only pick a side.

    Each candidate is one binary, or two that a link row makes opposite. ``used`` lists the columns
    that are in more than the problem shows.
    """
    is_candidate = np.zeros(problem.size, bool)
    low, high = whole_bounds(problem.lower[problem.integer], problem.upper[problem.integer])
    is_candidate[problem.integer[(low == 0) & (high == 1)]] = True
    row_counts = np.bincount(problem.rows.indices, minlength=problem.size)
    is_candidate &= (problem.cost == 0) & (row_counts <= BIG_M.most_rows)
    is_candidate[np.array(used, int)] = False
    for matrix in (problem.left, problem.right, problem.hessian):
        if matrix is not None:
            is_candidate[matrix.indices] = False

    linked = _linked_binaries(problem, is_candidate)
    is_candidate[linked.binaries] = False
    singles = np.flatnonzero(is_candidate)
    absent = np.full(len(singles), -1)
    return Candidates(np.hstack([linked.binaries, [singles, absent]]), np.r_[linked.links, absent])


def _linked_binaries(problem: LPCC, is_candidate: Mask) -> Candidates:
    """Return each two candidate binaries that one row, and no other such row, makes opposite.

    That row says y1 + y2 = 1. It may say only <= 1 or >= 1 if nothing is gained by leaving 1, which
    is so when moving a binary that way loosens no other row.
    """
    rows = problem.rows
    links = np.flatnonzero(row_lengths(rows) == 2)
    # These three arrays have a column for each such row, with its two entries.
    entries = rows.indptr[links] + np.arange(2)[:, None]
    binaries = rows.indices[entries]
    coefficients = rows.data[entries]
    limits = np.array([problem.row_lower[links], problem.row_upper[links]])
    least_sum, greatest_sum = np.sort(limits / coefficients[0], axis=0)
    is_link = (coefficients[0] == coefficients[1]) & is_candidate[binaries].all(axis=0)
    is_link &= (least_sum == 1) | (greatest_sum == 1)

    has_lower = np.isfinite(problem.row_lower).repeat(row_lengths(rows))
    has_upper = np.isfinite(problem.row_upper).repeat(row_lengths(rows))
    for step, sum_may_move in ((1, greatest_sum >= 2), (-1, least_sum <= 0)):
        # For each entry: whether that step of its variable leads away from a limit of its row.
        loosens = np.where(step * rows.data > 0, has_lower, has_upper)
        loosened_rows = np.bincount(rows.indices, loosens, problem.size)
        loosens_no_other = (loosened_rows[binaries] == loosens[entries]).all(axis=0)
        is_link &= ~sum_may_move | loosens_no_other

    link_counts = np.bincount(binaries[:, is_link].ravel(), minlength=problem.size)
    is_link &= (link_counts[binaries] == 1).all(axis=0)
    return Candidates(binaries[:, is_link], links[is_link])


def list_limits(problem: LPCC, candidates: Candidates) -> LimitTable:
    """Return an inequality for each finite limit of each row that holds a candidate binary.

    A candidate, or switch, is one binary or two opposite ones, and the row that links those two is
    left out. Each inequality is ``body <= tight`` for one value of the switch and ``body <= loose``
    for the other, where the body is the signed row without it. Parallel bodies and rows share a
    key.
    """
    row, switch = _rows_with_switches(problem, candidates)
    direction = np.repeat([1.0, -1.0], len(row))
    limit = np.r_[problem.row_upper[row], problem.row_lower[row]]
    is_finite = np.isfinite(limit)
    row = np.tile(row, 2)[is_finite]
    switch = np.tile(switch, 2)[is_finite]
    direction = direction[is_finite]
    limit = limit[is_finite]

    matrix = rows_of(problem.rows, row)
    owner = np.arange(len(row)).repeat(row_lengths(matrix))
    is_first = matrix.indices == candidates.binaries[0, switch[owner]]
    is_second = matrix.indices == candidates.binaries[1, switch[owner]]
    # What the switch adds to each row: in state 0 its second binary is 1, and in state 1 its first.
    added = np.array(
        [
            np.bincount(owner, np.where(is_second, matrix.data, 0.0), len(row)),
            np.bincount(owner, np.where(is_first, matrix.data, 0.0), len(row)),
        ]
    )
    # What is left of a limit that holds M, less M, is rounding error.
    is_nonzero = abs(limit - added) > BIG_M.rounding * abs(added)
    limit_by_state = np.where(is_nonzero, direction * (limit - added), 0.0)
    body_entries = np.where(is_first | is_second, 0.0, matrix.data * direction[owner])
    bodies = with_entries(matrix, body_entries).copy()
    bodies.eliminate_zeros()

    stack = stacked(problem.rows, problem.left, problem.right, bodies, identity_at=0)
    group, factor = exactly_parallel(stack)
    key = np.where(factor > 0, 2 * group + 1, 2 * group)
    first_body = len(group) - len(row)
    limits = SwitchedLimits(
        row,
        direction,
        switch,
        is_tight_at_one=limit_by_state[1] < limit_by_state[0],
        tight=limit_by_state.min(axis=0),
        loose=limit_by_state.max(axis=0),
        error=BIG_M.rounding * np.maximum(abs(limit), abs(added).max(axis=0)),
        key=key[first_body:],
        factor=abs(factor[first_body:]),
    )
    own_rows = slice(problem.size, first_body)
    return LimitTable(limits, bodies, key[own_rows], abs(factor[own_rows]))


def _rows_with_switches(problem: LPCC, candidates: Candidates) -> tuple[Indices, Indices]:
    """Return a row and a switch for each time that a switch is in a row other than its link.

    A switch is a candidate binary, or two that a link row makes opposite. The two arrays hold the
    rows' numbers and the switches' positions in ``candidates``.
    """
    count = len(candidates.links)
    # The extra last entry takes the writes for the second binaries that are absent.
    switch_of_column = np.full(problem.size + 1, -1)
    switch_of_column[candidates.binaries] = np.arange(count)
    entries = problem.rows.tocoo()
    switch = switch_of_column[entries.col]
    is_wanted = (switch >= 0) & (candidates.links[switch] != entries.row)
    codes = np.unique(entries.row[is_wanted] * np.int64(count) + switch[is_wanted])
    return np.divmod(codes, count)
