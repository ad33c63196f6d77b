"""Finds the pairs that were typed as a binary and big-M rows.

With a, b >= 0, the rows a <= M y and b <= N (1 - y) say just that a and b are a pair, with a <= M
and b <= N, provided that y does nothing else. Columns and rows keep their places.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.matrices import lengths, rows_of, stacked, with_entries
from pyomo_lpcc.problem import (
    LPCC,
    Mask,
    Multipliers,
    Vector,
    derived,
    whole_bounds,
    with_bound_multipliers,
)
from pyomo_lpcc.reductions.implied import CLOSE, Implied, Inequality, Recipe

# A disjunction of two inequalities leaves up to this many rows.
MOST_ROWS = 6
BOTH_ZERO = 1e-9


@dataclass(frozen=True)
class Switched:
    """``way`` times a row, less its binaries, is at most ``loose``, and ``tight`` in ``state``."""

    row: int
    way: float
    state: int
    tight: float
    loose: float
    inequality: Inequality  # the tight one


@dataclass(frozen=True)
class Switch:
    """Its state is its first binary. A second one is the first's opposite, by the row ``link``."""

    binaries: tuple[int, ...]
    link: int | None
    pins: list[Switched]  # by the state in which each is tight
    recipes: list[Recipe]  # why each pin's side is never negative
    twins: list[tuple[Switched, Switched]]  # one inequality that both states hold


def find_pairs(problem: LPCC, clock: Clock) -> BigM | None:
    finder = _Finder(problem, clock)
    found = [switch for binaries in finder.candidates() if (switch := finder.switch(*binaries))]
    # A row that has two switches in it is no plain limit on a side.
    uses = Counter(row for switch in found for row in finder.rows_with(switch.binaries))
    found = [s for s in found if all(uses[row] == 1 for row in finder.rows_with(s.binaries))]
    return BigM(problem, found) if found else None


class _Finder:
    def __init__(self, problem: LPCC, clock: Clock) -> None:
        self.problem, self.clock, self.implied = problem, clock, Implied(problem, clock)
        self.columns = sp.csc_array(problem.rows)

    def entries(self, column: int) -> Iterator[tuple[int, float]]:
        span = slice(*self.columns.indptr[column : column + 2])
        return zip(
            self.columns.indices[span].tolist(), self.columns.data[span].tolist(), strict=True
        )

    def rows_with(self, binaries: tuple[int, ...]) -> set[int]:
        return {row for column in binaries for row, _ in self.entries(column)}

    def candidates(self) -> Iterator[tuple[tuple[int, ...], int | None]]:
        """Binaries that are only in a few rows, singly or in twos that a row makes opposite."""
        problem, is_idle = self.problem, np.zeros(self.problem.size, bool)
        low, high = whole_bounds(problem.lower[problem.integer], problem.upper[problem.integer])
        is_idle[problem.integer[(low == 0) & (high == 1)]] = True
        is_idle &= (problem.cost == 0) & (np.diff(self.columns.indptr) <= MOST_ROWS)
        for matrix in (problem.left, problem.right, problem.hessian):
            is_idle[matrix.indices if matrix is not None else []] = False
        for row in np.flatnonzero(lengths(problem.rows) == 2).tolist():
            span = slice(*problem.rows.indptr[row : row + 2])
            both, (k, other) = problem.rows.indices[span], problem.rows.data[span]
            if k == other and is_idle[both].all():
                limits = np.sort([problem.row_lower[row] / k, problem.row_upper[row] / k])
                # An inequality does as well, if its slack could only tighten the other rows.
                slack = int(limits[1] >= 2) - int(limits[0] <= 0)
                is_tight = all(self._tightens(column, slack, row) for column in both)
                if 1 in limits and is_tight:
                    is_idle[both] = False
                    yield tuple(both.tolist()), row
        for column in np.flatnonzero(is_idle).tolist():
            yield (column,), None

    def _tightens(self, column: int, move: int, link: int) -> bool:
        lower, upper = self.problem.row_lower, self.problem.row_upper
        others = ((row, k) for row, k in self.entries(column) if row != link)
        return not move or all(np.isinf((lower if k * move > 0 else upper)[r]) for r, k in others)

    def switch(self, binaries: tuple[int, ...], link: int | None) -> Switch | None:
        self.clock.check()
        by_state: tuple[list[Switched], list[Switched]] = [], []
        for switched in self._switched(binaries, link):
            by_state[switched.state].append(switched)
        twins = [
            (u, v) for u in by_state[0] for v in by_state[1] if u.inequality.is_like(v.inequality)
        ]
        shared = {id(switched) for both in twins for switched in both}
        rest = [[switched for switched in own if id(switched) not in shared] for own in by_state]
        if [len(own) for own in rest] != [1, 1] or len(shared) != 2 * len(twins):
            return None
        pins, recipes = [own[0] for own in rest], []
        for pin in pins:
            wanted = pin.inequality.reversed()
            twin = next((u for u, _ in twins if u.inequality.is_like(wanted)), None)
            if twin is not None:
                recipes.append([(twin.row, -twin.way * wanted.size / twin.inequality.size)])
            elif (recipe := self.implied.proof(wanted)) is not None:
                recipes.append(recipe)
            else:
                return None
        return Switch(binaries, link, pins, recipes, twins)

    def _switched(self, binaries: tuple[int, ...], link: int | None) -> Iterator[Switched]:
        shifts: dict[int, list[float]] = {}  # what the binaries add to a row in each state
        for place, column in enumerate(binaries):
            for row, k in self.entries(column):
                shifts.setdefault(row, [0.0, 0.0])[1 - place] += k
        for row, shift in shifts.items():
            for way, limit in (
                (1.0, self.problem.row_upper[row]),
                (-1.0, self.problem.row_lower[row]),
            ):
                if row != link and abs(limit) < np.inf:
                    # What is left of a limit that holds M, less M, is rounding error.
                    limits = [way * (limit - k) * (abs(limit - k) > CLOSE * abs(k)) for k in shift]
                    state, tight = int(limits[1] < limits[0]), min(limits)
                    terms = max(map(abs, (limit, *shift)))
                    inequality = self.implied.row(row, way, tight, binaries, terms)
                    yield Switched(row, way, state, tight, max(limits), inequality)


class BigM:
    """The new pairs come last, and the left side of each is pinned in its switch's state 0."""

    def __init__(self, original: LPCC, switches: list[Switch]) -> None:
        self.original, self.switches = original, switches
        self.pins = [switch.pins[state] for state in (0, 1) for switch in switches]
        self.rows = np.array([pin.row for pin in self.pins])
        self.ways = np.array([pin.way for pin in self.pins])
        self.sizes = np.array([pin.loose - pin.tight for pin in self.pins])  # the M's
        kept = np.ones(original.size, bool)
        kept[[column for switch in switches for column in switch.binaries]] = False
        rows = with_entries(original.rows, original.rows.data * kept[original.rows.indices]).copy()
        rows.eliminate_zeros()
        sides = sp.csr_array(self.ways[:, None] * rows_of(rows, self.rows))
        offsets, count = -np.array([pin.tight for pin in self.pins]), len(switches)
        self.problem = derived(
            original,
            lower=np.where(kept, original.lower, 0.0),
            upper=np.where(kept, original.upper, 0.0),
            integer=original.integer[kept[original.integer]],
            rows=rows,
            left=stacked(original.left, sides[:count]),
            left_offset=np.r_[original.left_offset, offsets[:count]],
            right=stacked(original.right, sides[count:]),
            right_offset=np.r_[original.right_offset, offsets[count:]],
            **self._limits(with_m=True),
        )

    def without_m(self) -> LPCC:
        return derived(self.problem, **self._limits(with_m=False))

    def _limits(self, with_m: bool) -> dict[str, Vector]:
        limits = {-1.0: self.original.row_lower.copy(), 1.0: self.original.row_upper.copy()}
        for switch in self.switches:
            if switch.link is not None:
                limits[-1][switch.link], limits[1][switch.link] = -np.inf, np.inf
            for pin in switch.pins:
                limits[pin.way][pin.row] = pin.way * (pin.loose if with_m else np.inf)
            for one, other in switch.twins:
                limits[one.way][one.row] = one.way * one.tight
                limits[other.way][other.row] = other.way * np.inf
        return {"row_lower": limits[-1], "row_upper": limits[1]}

    @property
    def description(self) -> str:
        count = len(self.switches)
        found = f"{count} pairs were" if count > 1 else "1 pair was"
        return f"{found} found in big-M rows. Each M stays as a limit."

    def sides(self, z: Vector) -> Vector:
        """Of the new pairs, in the order of ``pins``."""
        return np.array(self.problem.sides(z))[:, self.original.pairs :].ravel()

    def may_cut_off(self) -> Mask:
        """Which M's are less than the variables' bounds allow their sides to be."""
        problem, own = self.problem, slice(self.original.pairs, None)
        sides = sp.vstack([problem.left[own], problem.right[own]], format="coo")
        ends = np.where(sides.data > 0, problem.upper[sides.col], problem.lower[sides.col])
        most = np.bincount(sides.row, sides.data * ends, len(self.pins))
        return most > np.array([pin.loose + CLOSE * abs(pin.loose) for pin in self.pins])

    def reduce(self, z: Vector) -> Vector:
        return np.where(self.problem.lower == self.problem.upper, self.problem.lower, z)

    def restore(self, z: Vector, duals: Multipliers | None = None) -> Vector:
        """Where both sides are zero, the one that ``duals`` hold down stays pinned."""
        a, b = self.sides(z).reshape(2, -1)
        states = b < a
        if duals is not None:
            left, right = duals.left[self.original.pairs :], duals.right[self.original.pairs :]
            states = np.where(np.maximum(a, b) <= BOTH_ZERO, right < left, states)
        z = z.copy()
        for switch, state in zip(self.switches, states.tolist(), strict=True):
            z[list(switch.binaries)] = (state, not state)[: len(switch.binaries)]
        return z

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """A side's goes to its big-M row if that holds it down, and else to what holds it up."""
        pairs, rows = self.original.pairs, len(duals.row)
        own = np.r_[duals.left[pairs:], duals.right[pairs:]]
        every = np.r_[duals.row, duals.left[:pairs], duals.right[:pairs]]
        np.add.at(every, self.rows, self.ways * np.minimum(own, 0.0))
        for side in np.flatnonzero(own > 0).tolist():
            state, place = divmod(side, len(self.switches))
            for source, weight in self.switches[place].recipes[state]:
                every[source] += weight * own[side]
        for switch in self.switches:
            for one, other in switch.twins if z[switch.binaries[0]] else ():
                dual = min(one.way * every[one.row], 0.0)
                every[one.row] -= one.way * dual
                every[other.row] += other.way * dual * one.inequality.size / other.inequality.size
        row, left, right = np.split(every, [rows, rows + pairs])
        return with_bound_multipliers(self.original, row, left, right, z)
