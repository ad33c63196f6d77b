"""A problem with the pairs that its big-M rows stand for. Columns and rows keep their places."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.matrices import lengths, rows_of, stacked, with_entries
from pyomo_lpcc.problem import (
    LPCC,
    Indices,
    Mask,
    Multipliers,
    Vector,
    derived,
    with_bound_multipliers,
)
from pyomo_lpcc.reductions.big_m_rows import CLOSE, Found, find_switches
from pyomo_lpcc.reductions.solver_input import SolverInput

BOTH_ZERO = 1e-9


def find_pairs(problem: LPCC, clock: Clock, used: Any = ()) -> BigM | None:
    """The columns that are ``used`` elsewhere are no switches."""
    found = find_switches(problem, clock, used) if len(problem.integer) else None
    return None if found is None else BigM(problem, found)


class BigM:
    """The new pairs come last, and the left side of each is pinned in its switch's state 0."""

    def __init__(self, original: LPCC, found: Found) -> None:
        self.original, self.found, self.count = original, found, found.binaries.shape[1]
        pins, count = found.pins, self.count
        self.rows, self.sizes = pins.row, pins.loose - pins.tight  # the M's
        kept = ~np.isin(np.arange(original.size), found.binaries)
        limits = self._limits(with_m=True)
        is_limited = np.isfinite(list(limits.values())).any(axis=0).repeat(lengths(original.rows))
        entries = original.rows.data * (kept[original.rows.indices] & is_limited)
        rows = with_entries(original.rows, entries).copy()
        rows.eliminate_zeros()
        sides = sp.csr_array(pins.way[:, None] * rows_of(rows, self.rows))
        self.problem = derived(
            original,
            lower=np.where(kept, original.lower, 0.0),
            upper=np.where(kept, original.upper, 0.0),
            integer=original.integer[kept[original.integer]],
            rows=rows,
            left=stacked(original.left, sides[:count]),
            left_offset=np.r_[original.left_offset, -pins.tight[:count]],
            right=stacked(original.right, sides[count:]),
            right_offset=np.r_[original.right_offset, -pins.tight[count:]],
            **limits,
        )

    def without_m(self) -> LPCC:
        return derived(self.problem, **self._limits(with_m=False))

    def _limits(self, with_m: bool) -> dict[str, Vector]:
        found, (one, other) = self.found, self.found.twins
        limits = np.array([self.original.row_lower, self.original.row_upper])

        def put(rows: Indices, way: Vector, limit: Vector | float) -> None:
            limits[(way > 0).astype(int), rows] = way * limit

        limits[:, found.links] = [[-np.inf], [np.inf]]
        put(*found.repeated, np.inf)
        put(found.pins.row, found.pins.way, found.pins.loose if with_m else np.inf)
        put(one.row, one.way, one.tight)
        put(other.row, other.way, np.inf)
        return {"row_lower": limits[0], "row_upper": limits[1]}

    @property
    def description(self) -> str:
        found = f"{self.count} pairs were" if self.count > 1 else "1 pair was"
        return f"{found} found in big-M rows. Each M stays as a limit."

    def sides(self, z: Vector) -> Vector:
        """Of the new pairs, in the order of ``pins``."""
        return np.array(self.problem.sides(z))[:, self.original.pairs :].ravel()

    def may_cut_off(self) -> Mask:
        """Which M's are less than the variables' bounds allow their sides to be."""
        problem, own = self.problem, slice(self.original.pairs, None)
        sides = sp.vstack([problem.left[own], problem.right[own]], format="coo")
        ends = np.where(sides.data > 0, problem.upper[sides.col], problem.lower[sides.col])
        loose = self.found.pins.loose
        return np.bincount(sides.row, sides.data * ends, len(loose)) > loose + CLOSE * abs(loose)

    def reduce(self, z: Vector) -> Vector:
        return np.where(self.problem.lower == self.problem.upper, self.problem.lower, z)

    def restore(self, z: Vector, duals: Multipliers | None = None) -> Vector:
        """Where both sides are zero, the one that ``duals`` hold down stays pinned."""
        a, b = self.sides(z).reshape(2, -1)
        states = b < a
        if duals is not None:
            left, right = duals.left[self.original.pairs :], duals.right[self.original.pairs :]
            states = np.where(np.maximum(a, b) <= BOTH_ZERO, right < left, states)
        z = np.r_[z, 0.0]  # for the second binaries that are not there
        z[self.found.binaries] = states, ~states
        return z[:-1]

    def restore_multipliers(self, duals: Multipliers, z: Vector) -> Multipliers:
        """A side's goes to its big-M row if that holds it down, and else to what holds it up."""
        pairs, rows = self.original.pairs, len(duals.row)
        own = np.r_[duals.left[pairs:], duals.right[pairs:]]
        every = np.r_[duals.row, duals.left[:pairs], duals.right[:pairs]]
        np.add.at(every, self.rows, self.found.pins.way * np.minimum(own, 0.0))
        every += np.maximum(own, 0.0) @ self.found.recipes
        one, other = self.found.twins
        moved = np.minimum(one.way * every[one.row], 0.0) * z[self.found.twin_binary]
        np.add.at(every, one.row, -one.way * moved)
        np.add.at(every, other.row, other.way * moved * one.size / other.size)
        row, left, right = np.split(every, [rows, rows + pairs])
        return with_bound_multipliers(self.original, row, left, right, z)


def with_pairs(given: SolverInput, big_m: BigM, keep_m: bool = True) -> SolverInput:
    problem, pairs = big_m.problem if keep_m else big_m.without_m(), given.problem.pairs

    def name(kind: str, index: int) -> str:
        if kind == "pair" and index >= pairs:
            return given.name("row", big_m.rows[index - pairs])
        return given.name(kind, index)

    squares = given.squares
    if squares is not None:
        goal = {key: getattr(squares.rest, key) for key in ("cost", "hessian", "constant")}
        squares = replace(squares, rest=derived(problem, **goal))
    guess, initial = (z if z is None else big_m.reduce(z) for z in (given.guess, given.initial))
    was_mip = not pairs and problem.hessian is None
    hints = tuple(map(big_m.reduce, given.hints))
    return SolverInput(
        problem,
        guess,
        given.levels,
        name,
        squares,
        initial,
        was_mip,
        hints,
        guessed=big_m.rows[big_m.may_cut_off()],
        terms=given.terms,
        memory=given.memory,
    )
