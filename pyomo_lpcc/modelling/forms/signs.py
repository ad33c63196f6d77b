"""Shows from the bounds, the rows and the pairs that an affine expression is never negative."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.assembly import Assembly, Recipe
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.reductions.implied import Implied

# A quantity that is never negative, and the multipliers that stand for it.
Slack = tuple[Polynomial, Recipe]
CLOSE = 1e-12


class Signs:
    """Knows the assembly as it is now. A proof is the slacks that add up to the expression."""

    def __init__(self, assembly: Assembly, clock: Clock) -> None:
        self._assembly, self._clock = assembly, clock
        self._problem, self._width = assembly.constraints(), assembly.width
        self._by_columns: dict[tuple[int, ...], list[Slack]] = defaultdict(list)
        self._by_first: dict[int, set[tuple[int, ...]]] = defaultdict(set)
        for i, limits in enumerate(zip(assembly.row_lower, assembly.row_upper, strict=True)):
            body = assembly.rows.row(i)
            for way, limit in zip((1.0, -1.0), limits, strict=True):
                if math.isfinite(limit):
                    terms = body.terms if way > 0 else {j: -k for j, k in body.terms.items()}
                    self._learn(Polynomial(terms, -way * limit), (way, "row", i))
        for kind, table in (("left", assembly.left), ("right", assembly.right)):
            for i in range(len(table)):
                self._learn(table.row(i), (1.0, kind, i))

    def _learn(self, slack: Polynomial, source: tuple[float, str, int]) -> None:
        if columns := tuple(sorted(slack.terms)):
            self._by_columns[columns].append((slack, [source]))
            self._by_first[columns[0]].add(columns)

    def slacks_within(self, columns: set[int]) -> list[Slack]:
        """The bounds and rows that hold no other columns."""
        keys = sorted(key for j in columns for key in self._by_first[j] if columns.issuperset(key))
        return self._bounds(sorted(columns)) + [s for key in keys for s in self._by_columns[key]]

    def _bounds(self, columns: Iterable[int]) -> list[Slack]:
        return [
            (Polynomial({j: way}, -way * limit), [(way, "bound", j)])
            for j in columns
            for way, limit in ((1.0, self._assembly.lower[j]), (-1.0, self._assembly.upper[j]))
            if math.isfinite(limit)
        ]

    def constraints(self) -> list[tuple[Slack, bool]]:
        """Every row, side and bound, and whether it is an equality, which is listed once."""
        assembly, found = self._assembly, []
        for slack in (slack for group in self._by_columns.values() for slack in group):
            way, kind, i = slack[1][0]
            is_equality = kind == "row" and assembly.row_lower[i] == assembly.row_upper[i]
            found += [(slack, is_equality)] * (way > 0 or not is_equality)
        return found + [(slack, False) for slack in self._bounds(range(self._width))]

    def has_sign(self, index: int, way: float) -> bool:
        limit = (self._assembly.lower if way > 0 else self._assembly.upper)[index]
        return way * limit >= 0 or self.plain_proof(Polynomial({index: way})) is not None

    def plain_proof(self, affine: Polynomial) -> Recipe | None:
        """From the bounds alone, or from one row."""
        terms = {j: k for j, k in affine.terms.items() if k}
        if self._assembly.interval(affine)[0] >= 0:
            return [(k, "bound", j) for j, k in terms.items()]
        first = next(iter(terms), None)
        for slack, ((way, kind, index),) in self._by_columns.get(tuple(sorted(terms)), ()):
            ratio = terms[first] / slack.terms[first]
            alike = all(abs(k - ratio * slack.terms[j]) <= CLOSE * abs(k) for j, k in terms.items())
            spare = affine.constant - ratio * slack.constant
            if ratio > 0 and alike and spare >= -CLOSE * abs(affine.constant):
                return [(ratio * way, kind, index)]
        return None

    def proof(self, affine: Polynomial) -> Recipe | None:
        """From all the constraints together, by an LP."""
        terms = np.zeros(self._width)
        terms[list(affine.terms)] = list(affine.terms.values())
        found = self._implied.proof(terms, -affine.constant, CLOSE * abs(affine.constant))
        if found is None:
            return None
        return [(y[i], kind, int(i)) for kind, y in vars(found).items() for i in np.flatnonzero(y)]

    @cached_property
    def _implied(self) -> Implied:
        return Implied(self._problem, self._clock)
