"""Reads price times quantity in a row as a linear row, where the pairs and equalities make it so.

Each pair's product is zero at a feasible point, so any multiple of it may be taken off the row's
body. ``reductions/linearise.py`` looks for multiples that leave the body linear wherever the
equalities hold. For a market's price times a quantity, this is the usual strong-duality step.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyomo_lpcc.modelling.forms.form import Form, WrittenRow
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.postsolve import DualState, PostsolveRecord
from pyomo_lpcc.modelling.tables import gradient_of
from pyomo_lpcc.problem import LPCC, Multipliers, Vector, unchecked_copy_with, zero_multipliers
from pyomo_lpcc.reductions.big_m import BigM, find_pairs
from pyomo_lpcc.reductions.linearise import Linearised, linearise

if TYPE_CHECKING:
    from pyomo_lpcc.modelling.reading import Reading


def linear_form(body: Polynomial, constraints: LPCC) -> Linearised | None:
    """Return ``constraints`` with a linear objective that equals ``body`` where they hold.

    The result's ``problem`` has that objective. Return None if there is none, or if ``body`` has no
    quadratic term.
    """
    hessian, cost = gradient_of(body, constraints.size)
    if not hessian.nnz:
        return None
    products_at_zero = sum(weight * a.constant * b.constant for weight, a, b in body.products)
    constant = body.constant + products_at_zero
    problem = unchecked_copy_with(constraints, cost=cost, hessian=hessian, constant=constant)
    return linearise(problem, only_linear=True)


class KnownPairs:
    """The assembly's constraints at one moment, with and without the pairs in big-M rows."""

    def __init__(self, reading: Reading) -> None:
        """Copy the constraints that have been read so far."""
        self._reading = reading
        self.constraints = reading.assembly.constraints()

    @cached_property
    def big_m(self) -> BigM | None:
        """Return the reduction that turns big-M rows into pairs, or None if there are none.

        A binary that is in a quadratic row does more than choose a side, and is left alone.
        """
        used: set[int] = set()
        for row in self._reading.quadratic_rows:
            used.update(row.body.terms)
            for _, a, b in row.body.products:
                used.update(a.terms, b.terms)
        return find_pairs(self.constraints, self._reading.clock, np.array(sorted(used), np.intp))


class LinearisedRows(Form):
    """Quadratic constraints whose body equals a linear one at every feasible point."""

    def __init__(self, reading: Reading) -> None:
        """Start with no row tried.

        ``_known`` keeps the constraints and pairs that may make a quadratic row linear. Once a row
        has failed, no other is tried.
        """
        super().__init__(reading)
        self._known: KnownPairs | None = None
        self._has_failed = False

    def read_quadratic_row(self, row: WrittenRow) -> bool:
        """Add the row with a linear body if it has one, and return whether it has.

        That is an affine expression which equals the quadratic body wherever the pairs and
        equalities hold. After one failure, all later rows are declined.
        """
        # The search is costly, and one term that stays nonlinear decides the route anyway.
        if self._has_failed or len(self.reading.lifting.terms):
            return False
        if self._add_if_linear(row, row.body) or self._add_with_binary_products(row):
            return True
        self._has_failed = True
        return False

    def _add_with_binary_products(self, row: WrittenRow) -> bool:
        """Try the row with columns for its products with a binary, which need no pair to be linear.

        Return whether the pairs make the rest linear. If not, the new columns are taken back.
        """
        flat = row.body.multiplied_out()
        factors = [j for key in flat.terms if isinstance(key, tuple) for j in key]
        if not any(map(self.assembly.is_binary, factors)):
            return False
        mark = self.assembly.checkpoint()
        body = self.reading.binary.with_product_columns(flat, row.constraint)
        self._known = None
        if self._add_if_linear(row, body):
            return True
        self.reading.roll_back(mark)
        return False

    def _add_if_linear(self, row: WrittenRow, body: Polynomial) -> bool:
        """Add the row with a linear equivalent of ``body``, and return whether there is one.

        The pairs that have been read are tried alone, and then with those in big-M rows.
        """
        if self._known is None:
            self._known = KnownPairs(self.reading)
        big_m = None
        form = linear_form(body, self._known.constraints)
        if form is None:
            big_m = self._known.big_m
            if big_m is not None:
                form = linear_form(body, big_m.problem)
        if form is None:
            return False
        cost = form.problem.cost
        terms = {int(j): float(cost[j]) for j in np.flatnonzero(cost)}
        index = row.add_as(Polynomial(terms, form.problem.constant), self.assembly)
        self.assembly.postsolve.append(LinearisedRecord(index, form, big_m))
        return True


@dataclass(frozen=True)
class LinearisedRecord(PostsolveRecord):
    """A ``row`` whose quadratic body was replaced by the linear ``form``.

    ``big_m`` is set if the form rests on pairs that are typed as big-M rows.
    """

    row: int
    form: Linearised
    big_m: BigM | None

    def restore(self, state: DualState) -> None:
        """Change the other multipliers so that the row's dual fits the body as it was written.

        The two bodies' gradients differ by a combination of the gradients of sides and
        equalities. The multipliers of those take up the row's dual times that difference.
        """
        problem = self.form.problem
        z = state.z[: problem.size]
        difference = self.form.restore_multipliers(zero_multipliers(problem), z)
        dual = state.multipliers.row[self.row]
        change = Multipliers(
            -dual * difference.row,
            -dual * difference.left,
            -dual * difference.right,
            -dual * difference.bound,
        )
        if self.big_m is not None:
            change = _on_big_m_rows(change, self.big_m, z)
        # The assembly may have grown since, so the changes belong to its first entries.
        for kind, values in vars(change).items():
            getattr(state.multipliers, kind)[: len(values)] += values


def _on_big_m_rows(multipliers: Multipliers, big_m: BigM, z: Vector) -> Multipliers:
    """Return multipliers of ``big_m.problem`` as those of ``big_m.original``, at the point ``z``.

    Those of the pairs found in big-M rows go to the rows. The bounds' are set so that the weighted
    sum of all gradients stays the same.
    """
    gradient = _weighted_gradients(big_m.problem, multipliers) + multipliers.bound
    moved = big_m.restore_multipliers(multipliers, z)
    bound = gradient - _weighted_gradients(big_m.original, moved)
    return Multipliers(moved.row, moved.left, moved.right, bound)


def _weighted_gradients(problem: LPCC, multipliers: Multipliers) -> Vector:
    """Return the sum of the gradients of the rows and the sides, each times its multiplier."""
    of_sides = multipliers.left @ problem.left + multipliers.right @ problem.right
    return multipliers.row @ problem.rows + of_sides
