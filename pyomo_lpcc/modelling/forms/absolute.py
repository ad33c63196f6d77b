"""Reads ``abs(e)``, for an affine expression e, as a column t with t >= e and t >= -e.

Those two rows are enough if nothing can gain from a larger t. Otherwise their slacks make a pair,
``0 <= t - e ⊥ t + e >= 0``, which holds t at |e|. Which case applies is known only once the rest of
the model has been read, so each column waits for its definition until then.

Since min(a, b) = (a + b - |a - b|) / 2, this also reads a pair that is typed as min(a, b) == 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.modelling.assembly import Assembly, Derived, Owner
from pyomo_lpcc.modelling.forms.form import Form
from pyomo_lpcc.modelling.forms.signs import Signs, Slack
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.modelling.postsolve import DualState, PostsolveRecord
from pyomo_lpcc.modelling.settings import FORMS
from pyomo_lpcc.problem import Mask, Vector


@dataclass(frozen=True)
class Absolute:
    """The column ``index``, which stands for ``abs(inner)`` in the component ``owner``."""

    index: int
    inner: Polynomial
    owner: Owner

    @property
    def slacks(self) -> tuple[Polynomial, Polynomial]:
        """Return t - e and t + e, where t is the column and e the inner expression."""
        return column(self.index).add(self.inner, -1.0), column(self.index).add(self.inner)


class Absolutes:
    """The columns that stand for absolute values."""

    def __init__(self, assembly: Assembly) -> None:
        """Start with no such columns."""
        self._assembly = assembly
        # Those whose rows or pair have yet to be added. An inner one comes before an outer one.
        self.waiting: list[Absolute] = []

    def column(self, inner: Polynomial, owner: Owner) -> int:
        """Add a column for ``abs(inner)``, to be defined later, and return its index.

        ``owner`` is the model's component in which it is written.
        """
        index = self._assembly.add_column(Derived(owner), definition=lambda z: abs(inner.at(z)))
        self.waiting.append(Absolute(index, inner, owner))
        return index

    def forget_from(self, first_column: int) -> None:
        """Forget the absolute values in columns from ``first_column`` on, after a rollback."""
        self.waiting = [absolute for absolute in self.waiting if absolute.index < first_column]

    def define_known_pairs(self) -> None:
        """Hold at |e|, by a pair, each waiting column for abs(e) that the constraints may push up.

        A column waits until it has its defining rows or pair. The others go on waiting, since a
        later row or the objective may yet push them up.
        """
        may_gain = self._gains_in_constraints()
        still_waiting = []
        for absolute in reversed(self.waiting):
            may_gain[list(absolute.inner.terms)] = True
            if may_gain[absolute.index]:
                self._add_pair(absolute)
            else:
                still_waiting.append(absolute)
        self.waiting = still_waiting[::-1]

    def define_all(self, may_gain: Mask) -> None:
        """Define each column t for abs(e) that has no rows or pair yet.

        It gets the rows t >= e and t >= -e, or, if it might gain from rising, a pair that holds it
        at |e|. ``may_gain`` marks the columns whose rise might help the objective or a nonlinear
        term.
        """
        if not self.waiting:
            return
        may_gain = may_gain | self._gains_in_constraints()
        for absolute in reversed(self.waiting):
            # An absolute value inside this one might lower it by rising.
            may_gain[list(absolute.inner.terms)] = True
            if may_gain[absolute.index]:
                self._add_pair(absolute)
            else:
                for slack in absolute.slacks:
                    self._assembly.add_row(slack, Derived(absolute.owner), low=0.0, high=math.inf)
        self.waiting = []

    def _gains_in_constraints(self) -> Mask:
        """Return which columns are in a pair, or ease a limit of some row by rising."""
        problem = self._assembly.constraints()
        may_gain = gains_from_rising(problem.rows, problem.row_lower, problem.row_upper)
        may_gain[problem.left.indices] = True
        may_gain[problem.right.indices] = True
        return may_gain

    def _add_pair(self, absolute: Absolute) -> None:
        """Add the pair that holds a column t at |e|, and a row that caps t if e is bounded.

        The row lies just above the chord of |e| between the least and the greatest e. It cuts off
        no feasible point, but keeps t bounded when the pair is relaxed.
        """
        assembly = self._assembly
        owner = Derived(absolute.owner)
        assembly.add_pair(*absolute.slacks, owner)
        least, most = assembly.interval(absolute.inner)
        if -FORMS.largest_chord_end < least < 0 < most < FORMS.largest_chord_end:
            slope = (most + least) / (most - least)
            height = -2 * FORMS.chord_lift * most * least / (most - least)
            body = column(absolute.index).minus(absolute.inner.times(slope))
            assembly.add_row(body, owner, low=-math.inf, high=height)


def gains_from_rising(matrix: sp.csr_array, lower: Vector, upper: Vector) -> Mask:
    """Return which columns ease a finite limit of ``lower <= matrix z <= upper`` by rising."""
    entries = matrix.tocoo()
    eased_limit = np.where(entries.data > 0, lower[entries.row], upper[entries.row])
    gains = np.zeros(matrix.shape[1], bool)
    gains[entries.col[np.isfinite(eased_limit)]] = True
    return gains


class AbsolutePairs(Form):
    """Pairs that are typed with ``abs``, made plain in time to make products linear."""

    def read_components(self) -> None:
        """Add the pairs that absolute values are known to need, if the model has products.

        An abs(e) needs a pair if a constraint might push its column above |e|. The forms that read
        products need to see those pairs. First, each row that says min(a, b) <= 0 for nonnegative a
        and b is made an equality.
        """
        reading = self.reading
        has_products = bool(reading.quadratic_rows or reading.goal.products)
        if not has_products or not reading.absolutes.waiting:
            return
        by_column = {absolute.index: absolute for absolute in reading.absolutes.waiting}
        entries = self.assembly.rows.matrix(self.assembly.width).tocoo()
        for entry in np.flatnonzero(np.isin(entries.col, list(by_column))):
            self._tighten_minimum(int(entries.row[entry]), by_column[int(entries.col[entry])])
        reading.absolutes.define_known_pairs()

    def _tighten_minimum(self, row: int, absolute: Absolute) -> None:
        """Make a row an equality if it says min(a, b) <= 0, for nonnegative a and b.

        Such a row can be written as |e| >= s, with a = s + e and b = s - e. As a and b are
        nonnegative, |e| <= s holds too. The search for linear forms needs to see that equality.
        ``absolute`` is the row's column for |e|, and ``floor`` is s.
        """
        assembly = self.assembly
        lower = assembly.row_lower[row]
        upper = assembly.row_upper[row]
        if lower == upper:
            return
        terms = assembly.rows.row(row).terms
        coefficient = terms.pop(absolute.index)
        limit = lower if coefficient > 0 else upper
        if math.isinf(limit):
            return
        floor = Polynomial(terms, -limit).times(-1 / coefficient)
        sides = []
        for side in (floor.minus(absolute.inner.times(-1.0)), floor.minus(absolute.inner)):
            proof = self._signs.plain_proof(side)
            if proof is None:
                return
            sides.append(Slack(side, proof))
        if lower <= limit <= upper:
            assembly.row_lower[row] = limit
            assembly.row_upper[row] = limit
            assembly.postsolve.append(MinimumRecord(row, coefficient, sides))

    @cached_property
    def _signs(self) -> Signs:
        """Return what the rows say of signs. It is built only if some row keeps an abs large."""
        return Signs(self.assembly, self.reading.clock)


@dataclass(frozen=True)
class MinimumRecord(PostsolveRecord):
    """A row that said min(a, b) <= 0 and was made an equality, as its ``sides`` are nonnegative.

    The row's body is ``-coefficient * min(a, b)``, plus a constant.
    """

    row: int
    coefficient: float
    sides: list[Slack]

    def restore(self, state: DualState) -> None:
        """Pass on the multiplier of a row min(a, b) <= 0, if its sign needs an equality.

        The row was solved as an equality. Such a multiplier holds the smaller of a and b up, so it
        goes to the bounds or rows that prove that side nonnegative.
        """
        upward = -self.coefficient * state.multipliers.row[self.row]
        if upward > 0:
            smaller = min(self.sides, key=lambda side: side.expression.at(state.z))
            state.add(upward, smaller.proof)
            state.multipliers.row[self.row] = 0.0
