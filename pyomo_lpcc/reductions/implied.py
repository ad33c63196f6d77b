"""Shows that an inequality holds wherever a problem's bounds, rows and sides do."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.matrices import stacked
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.problem import LPCC, ROUNDING, derived
from pyomo_lpcc.reductions.scaling import as_written

CLOSE = 8 * ROUNDING
# After this many LPs that prove nothing, no more are tried.
MOST_FAILURES = 10
# Multipliers that stand for an inequality's slack: by place among the rows, the left sides and
# the right sides. The bounds make up the rest.
Recipe = list[tuple[int, float]]


@dataclass(frozen=True)
class Inequality:
    """``size * sum(terms * z[columns]) <= size * limit``, where the largest term is 1 or -1."""

    columns: tuple[int, ...]
    terms: tuple[float, ...]
    limit: float
    size: float
    error: float  # in the limit, from rounding

    def reversed(self) -> Inequality:
        terms = tuple(-k for k in self.terms)
        return Inequality(self.columns, terms, -self.limit, self.size, self.error)

    def implies(self, other: Inequality) -> bool:
        return (
            self.columns == other.columns
            and self.limit <= other.limit + self.error + other.error
            and all(
                abs(u - v) <= CLOSE * abs(u) for u, v in zip(self.terms, other.terms, strict=True)
            )
        )

    def is_like(self, other: Inequality) -> bool:
        return self.implies(other) and other.implies(self)


class Implied:
    def __init__(self, problem: LPCC, clock: Clock) -> None:
        self.problem, self.clock, self._failures = problem, clock, 0

    @cached_property
    def _stack(self) -> tuple[list[int], list[int], list[float]]:
        matrix = stacked(self.problem.rows, self.problem.left, self.problem.right).sorted_indices()
        return matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()

    @cached_property
    def _by_columns(self) -> dict[tuple[int, ...], list[int]]:
        (starts, columns, _), found = self._stack, defaultdict(list)
        for row in range(len(starts) - 1):
            found[tuple(columns[starts[row] : starts[row + 1]])].append(row)
        return found

    @cached_property
    def _limits(self) -> tuple[list[float], list[float]]:
        problem = self.problem
        lower = np.r_[problem.row_lower, -problem.left_offset, -problem.right_offset]
        return lower.tolist(), problem.row_upper.tolist() + [np.inf] * 2 * problem.pairs

    def row(
        self, row: int, way: float, limit: float, without: tuple[int, ...] = (), terms: float = 0.0
    ) -> Inequality:
        """``way`` times the row is at most ``limit``, which is a sum of terms of that size."""
        starts, columns, values = self._stack
        places = [e for e in range(starts[row], starts[row + 1]) if columns[e] not in without]
        size = max((abs(values[e]) for e in places), default=1.0)
        return Inequality(
            tuple(columns[e] for e in places),
            tuple(way * values[e] / size for e in places),
            limit / size,
            size,
            CLOSE * max(abs(limit), terms) / size,
        )

    def proof(self, wanted: Inequality) -> Recipe | None:
        """From the bounds, from one row, or else from all of them by an LP."""
        lower, upper = self.problem.lower, self.problem.upper
        both = zip(wanted.columns, wanted.terms, strict=True)
        ends = [k * (upper[j] if k > 0 else lower[j]) for j, k in both]
        if sum(ends) <= wanted.limit + wanted.error + CLOSE * sum(map(abs, ends)) < np.inf:
            return []
        for row in self._by_columns.get(wanted.columns, ()):
            for way, limits in zip((-1.0, 1.0), self._limits, strict=True):
                if abs(limits[row]) < np.inf:
                    known = self.row(row, way, way * limits[row])
                    if known.implies(wanted):
                        return [(row, -way * wanted.size / known.size)]
        recipe = self._by_lp(wanted) if self._failures < MOST_FAILURES else None
        self._failures += recipe is None
        return recipe

    def _by_lp(self, wanted: Inequality) -> Recipe | None:
        lp, cost = self._lp, np.zeros(self.problem.size)
        cost[list(wanted.columns)] = -np.array(wanted.terms)
        vertex = lp.solve(lp.relaxed, cost=cost)
        if vertex.status != "optimal":
            return [] if vertex.status == "infeasible" and not lp.marginal else None
        limits = lp.ranges.limits(lp.relaxed)
        found = lp.judge.bound(vertex.duals, limits, -wanted.limit, cost, abs(cost))
        if found.bound + found.rounding + wanted.error < -wanted.limit:
            return None
        duals = lp.ranges.multipliers(lp.relaxed, None, found.duals)
        every = wanted.size * np.r_[duals.row, duals.left, duals.right]
        return [(int(place), float(every[place])) for place in np.flatnonzero(every)]

    @cached_property
    def _lp(self) -> PieceLP:
        problem = derived(self.problem, integer=self.problem.integer[:0], hessian=None)
        return PieceLP(Judge(as_written(problem), 1e-6, Gap()), self.clock)
