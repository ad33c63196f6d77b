"""Finds the binaries that only choose which of two sides is zero.

With a, b >= 0, the rows a <= M y and b <= N (1 - y) say just that a and b are a pair, with a <= M
and b <= N, provided that y does nothing else. Such a y is a *switch*. So are two binaries that a
row makes opposite, and the switch's state is then the first.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.matrices import exactly_parallel, lengths, rows_of, stacked, with_entries
from pyomo_lpcc.problem import LPCC, ROUNDING, Indices, Mask, Vector, whole_bounds
from pyomo_lpcc.reductions.implied import Implied

CLOSE = 8 * ROUNDING
# A disjunction of two inequalities leaves up to this many rows.
MOST_ROWS = 6
# After this many LPs that prove nothing, no more are tried.
MOST_FAILURES = 10


@dataclass(frozen=True)
class Limits:
    """``way`` times a row, less its switch, is at most ``loose``, and ``tight`` in one state."""

    row: Indices
    way: Vector
    tight: Vector
    loose: Vector
    size: Vector  # of one entry, the same for parallel rows


@dataclass(frozen=True)
class Found:
    binaries: Indices  # a column for each switch: its first binary, and its second or -1
    links: Indices  # the rows that make two binaries opposite
    pins: Limits  # those that are tight in state 0, and then those in state 1
    # For each pin, the multipliers that stand for its side: on rows, left sides and right sides.
    recipes: Any
    repeated: tuple[Indices, Vector]  # the rows, each with a way, that only say a side's sign
    twins: tuple[Limits, Limits]  # one inequality that both states hold
    twin_binary: Indices


def find_switches(problem: LPCC, clock: Clock, used: Any) -> Found | None:
    binaries, links = _candidates(problem, used)
    return _Finder(problem, binaries, links).found(clock) if len(links) else None


def _candidates(problem: LPCC, used: Any) -> tuple[Indices, Indices]:
    """Binaries that are only in a few rows, singly or in twos, and the twos' links or -1."""
    rows, is_idle = problem.rows, np.zeros(problem.size, bool)
    low, high = whole_bounds(problem.lower[problem.integer], problem.upper[problem.integer])
    is_idle[problem.integer[(low == 0) & (high == 1)]] = True
    is_idle &= (problem.cost == 0) & (np.bincount(rows.indices, None, problem.size) <= MOST_ROWS)
    is_idle[np.array(used, int)] = False
    for matrix in (problem.left, problem.right, problem.hessian):
        is_idle[matrix.indices if matrix is not None else []] = False
    links = np.flatnonzero(lengths(rows) == 2)
    places = rows.indptr[links] + np.arange(2)[:, None]
    both, (k, other) = rows.indices[places], rows.data[places]
    low, high = np.sort([problem.row_lower[links] / k, problem.row_upper[links] / k], axis=0)
    is_link = (k == other) & is_idle[both].all(axis=0) & ((low == 1) | (high == 1))
    # An inequality does as well, if its slack could only tighten the other rows.
    for move, has_slack in ((1, high >= 2), (-1, low <= 0)):
        limits = (np.repeat(x, lengths(rows)) for x in (problem.row_lower, problem.row_upper))
        eases = np.isfinite(np.where(move * rows.data > 0, *limits))
        count = np.bincount(rows.indices, eases, problem.size)
        is_link &= ~has_slack | (count[both] == eases[places]).all(axis=0)
    is_link &= (np.bincount(both[:, is_link].ravel(), None, problem.size)[both] == 1).all(axis=0)
    is_idle[both[:, is_link]] = False
    singles = np.flatnonzero(is_idle)
    none = np.full(len(singles), -1)
    return np.hstack([both[:, is_link], [singles, none]]), np.r_[links[is_link], none]


class _Finder:
    """Its arrays have an entry for each finite limit of each row that a switch is in."""

    def __init__(self, problem: LPCC, binaries: Indices, links: Indices) -> None:
        self.problem, self.binaries, self.links = problem, binaries, links
        owner = np.full(problem.size + 1, -1)
        owner[binaries] = np.arange(len(links))
        entries = problem.rows.tocoo()
        mine = owner[entries.col]
        held = (mine >= 0) & (links[mine] != entries.row)
        keys = np.unique(entries.row[held] * np.int64(len(links)) + mine[held])
        row, switch = np.divmod(np.tile(keys, 2), len(links))
        way = np.repeat([1.0, -1.0], len(keys))
        limit = np.where(way > 0, problem.row_upper[row], problem.row_lower[row])
        row, switch, way, limit = (x[np.isfinite(limit)] for x in (row, switch, way, limit))
        whole, each = rows_of(problem.rows, row), np.arange(len(row))
        of = each.repeat(lengths(whole))
        is_own = whole.indices == binaries[::-1, switch[of]]
        shifts = np.array([np.bincount(of, whole.data * own, len(row)) for own in is_own])
        # What is left of a limit that holds M, less M, is rounding error.
        limits = way * (limit - shifts) * (abs(limit - shifts) > CLOSE * abs(shifts))
        self.bodies = with_entries(whole, whole.data * way[of] * ~is_own.any(axis=0)).copy()
        self.bodies.eliminate_zeros()
        self.row, self.switch, self.way, self.state = row, switch, way, limits[1] < limits[0]
        self.tight, self.loose = limits.min(axis=0), limits.max(axis=0)
        self.error = CLOSE * np.maximum(abs(limit), abs(shifts).max(axis=0))
        stack = stacked(problem.rows, problem.left, problem.right, self.bodies, identity_at=0)
        group, factor = exactly_parallel(stack)
        own = len(group) - len(row)
        # Inequalities with one key differ only in their size and their limit.
        keys = 2 * group + (factor > 0)
        self.key, self.size = keys[own:], abs(factor[own:])
        self.known = keys[problem.size : own], abs(factor[problem.size : own])

    def found(self, clock: Clock) -> Found | None:
        count, twins = len(self.links), self._twins()
        rest = np.setdiff1d(np.arange(len(self.row)), twins)
        places = self.state[rest] * count + self.switch[rest]
        pins = np.zeros(2 * count, np.intp)
        pins[places] = rest
        is_one = np.bincount(places, minlength=2 * count).reshape(2, -1) == 1
        pins = pins.reshape(2, -1)[:, is_one.all(axis=0)].ravel()
        is_signed, recipes, repeats = self._signs(pins, twins[0], clock)
        kept = np.tile(is_signed.reshape(2, -1).all(axis=0), 2)
        # A row that has two switches in it is no plain limit on a side.
        is_in = np.isin(self.switch, self.switch[pins[kept]])
        rows = np.unique(np.array([self.row, self.switch])[:, is_in], axis=1)[0]
        is_shared = np.bincount(rows, minlength=len(self.problem.row_lower))[self.row] > 1
        kept &= ~np.isin(self.switch[pins], self.switch[is_shared])
        if not kept.any():
            return None
        switches = self.switch[pins[kept][: kept.sum() // 2]]
        twins, repeats = twins[:, np.isin(self.switch[twins[0]], switches)], repeats[kept]
        upper, rows = np.divmod(repeats[repeats >= 0], len(self.problem.row_lower))
        return Found(
            self.binaries[:, switches],
            self.links[switches][self.links[switches] >= 0],
            self._limits(pins[kept]),
            recipes[np.flatnonzero(kept)],
            (rows, 2.0 * upper - 1),
            (self._limits(twins[0]), self._limits(twins[1])),
            self.binaries[0, self.switch[twins[0]]],
        )

    def _limits(self, places: Indices) -> Limits:
        parts = self.way, self.tight, self.loose, self.size
        return Limits(self.row[places], *(part[places] for part in parts))

    def _twins(self) -> Indices:
        """Those of state 0 above those of state 1. A switch's only two rows are its pins."""
        level, error = self.tight / self.size, self.error / self.size
        order = np.lexsort((level, self.key, self.switch))
        u, v = order[:-1], order[1:]
        alike = (self.switch[u] == self.switch[v]) & (self.key[u] == self.key[v])
        alike &= (level[v] - level[u] <= error[u] + error[v]) & (self.state[u] != self.state[v])
        alike &= np.bincount(self.switch, minlength=1)[self.switch[u]] > 2
        alike[1:] &= ~alike[:-1]
        return np.where(self.state[u], [v, u], [u, v])[:, alike]

    def _signs(self, pins: Indices, twins: Indices, clock: Clock) -> tuple[Mask, Any, Indices]:
        """Which sides are never negative: by the bounds, by one row, or else by an LP.

        Then their recipes, and the limit that each repeats, among the rows' lower and upper ones.
        """
        problem, bodies, rows = (
            self.problem,
            rows_of(self.bodies, pins),
            len(self.problem.row_lower),
        )
        tight, size, error = self.tight[pins], self.size[pins], self.error[pins]
        ends = bodies.data * np.where(
            bodies.data > 0, problem.lower[bodies.indices], problem.upper[bodies.indices]
        )
        of = np.arange(len(pins)).repeat(lengths(bodies))
        least = np.bincount(of, ends + CLOSE * abs(np.nan_to_num(ends, neginf=0)), len(pins))
        by_bounds = least + error >= tight
        keys, sizes = self.known
        lower = np.r_[problem.row_lower, -problem.left_offset, -problem.right_offset]
        upper = np.r_[problem.row_upper, np.full(2 * problem.pairs, np.inf)]
        # Each says that ``way`` times its source is at least ``floor``.
        source = np.r_[np.tile(np.arange(len(lower)), 2), self.row[twins]]
        way = np.r_[np.repeat([1.0, -1.0], len(lower)), -self.way[twins]]
        keys, sizes = (
            np.r_[keys, keys ^ 1, self.key[twins] ^ 1],
            np.r_[sizes, sizes, self.size[twins]],
        )
        floor = np.r_[lower, -upper, self.error[twins] - self.tight[twins]] / sizes
        order = np.lexsort((-floor, keys))
        best = order[np.minimum(keys[order].searchsorted(self.key[pins]), len(order) - 1)]
        spare, allowed = floor[best] * size - tight, error + CLOSE * abs(tight)
        by_row = (keys[best] == self.key[pins]) & (spare >= -allowed)
        is_plain = by_row & (spare <= allowed) & (best < 2 * len(lower)) & (source[best] < rows)
        repeats = np.where(is_plain, source[best] + rows * (way[best] < 0), -1)
        by_row &= is_plain | ~by_bounds
        parts = [
            (
                np.flatnonzero(by_row),
                source[best][by_row],
                (way / sizes)[best][by_row] * size[by_row],
            )
        ]
        is_signed, implied, failures = by_bounds | by_row, Implied(problem, clock), 0
        for pin in np.flatnonzero(~is_signed).tolist():
            terms = bodies[[pin]].toarray().ravel()
            scale = abs(terms).max() or 1.0
            duals = implied.proof(terms / scale, tight[pin] / scale, error[pin] / scale)
            if duals is not None:
                every = scale * np.r_[duals.row, duals.left, duals.right]
                used, is_signed[pin] = np.flatnonzero(every), True
                parts.append((0 * used + pin, used, every[used]))
            elif (failures := failures + 1) == MOST_FAILURES:
                break
        *places, weights = map(np.concatenate, zip(*parts, strict=True))
        return is_signed, sp.csr_array((weights, places), (len(pins), len(lower))), repeats
