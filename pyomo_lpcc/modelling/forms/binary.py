"""Reads a binary variable y times another variable x as a column w of its own.

If x has the moderate bounds l and u, four rows make w equal to y x (McCormick's envelope):

    l y <= w <= u y    and    l (1 - y) <= x - w <= u (1 - y).

Otherwise pairs say that w is zero unless y = 1, and that x - w is zero unless y = 0.
"""

from __future__ import annotations

import math

from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.modelling.assembly import Assembly, Derived, Owner
from pyomo_lpcc.modelling.forms.form import Form, WrittenRow
from pyomo_lpcc.modelling.forms.linearised import linear_form
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.modelling.postsolve import ImpliedLimit, bound_multiplier
from pyomo_lpcc.modelling.settings import FORMS
from pyomo_lpcc.modelling.tables import gradient_of


class BinaryProductRows(Form):
    """Constraints in which every product has a binary factor, and such products in an objective."""

    def read_row(self, row: WrittenRow) -> bool:
        """Add the row if all its nonlinear terms are products with a binary, and say if so.

        Each product gets a column of its own, with the rows or pairs that define it, so that the
        row becomes linear.
        """
        if row.body.opaque:
            return False
        affine = self.reading.binary.linearised(row.body, row.constraint)
        if affine is None:
            return False
        row.add_as(affine, self.assembly)
        return True

    def finish(self) -> None:
        """Give columns to the objective's products with a binary, if it is the better for that.

        An objective stays as it is if it is convex, or if the pairs make all of it linear.
        """
        goal = self.reading.goal
        assembly = self.assembly
        if not goal.products or not assembly.integer:
            return
        hessian, _ = gradient_of(goal, assembly.width)
        if not any(map(assembly.is_binary, hessian.indices)) or is_semidefinite(hessian):
            return
        if len(assembly.left) and linear_form(goal, assembly.constraints()) is not None:
            return
        objective = self.reading.parts.objectives[0]
        self.reading.goal = self.reading.binary.with_product_columns(
            goal.multiplied_out(), objective
        )


class BinaryProducts:
    """The columns that stand for a binary times another column. Each is made only once."""

    def __init__(self, assembly: Assembly) -> None:
        """Start with no such columns."""
        self._assembly = assembly
        # The two columns (binary, other) that each product's column stands for, and the reverse.
        self.factors: dict[int, tuple[int, int]] = {}
        self._columns: dict[tuple[int, int], int] = {}

    def linearised(self, body: Polynomial, owner: Owner) -> Polynomial | None:
        """Return ``body`` as an affine expression, or None if a product has no binary factor.

        Each product gets a column, named after the model's component ``owner``.
        """
        flat = body.multiplied_out()
        for key in flat.terms:
            if isinstance(key, tuple) and not any(map(self._assembly.is_binary, key)):
                return None
        return self.with_product_columns(flat, owner)

    def with_product_columns(self, flat: Polynomial, owner: Owner) -> Polynomial:
        """Return ``flat`` with a column for each product that has a binary factor.

        ``flat`` is multiplied out, so the key of each of its terms is a column or a tuple of two.
        The other products stay products.
        """
        result = Polynomial(constant=flat.constant)
        for key, coefficient in flat.terms.items():
            if not isinstance(key, tuple):
                result.add_term(key, coefficient)
                continue
            first, second = key
            if self._assembly.is_binary(first):
                result.add_term(self.product(first, second, owner), coefficient)
            elif self._assembly.is_binary(second):
                result.add_term(self.product(second, first, owner), coefficient)
            else:
                result.products.append((coefficient, column(first), column(second)))
        return result.cleaned()

    def product(self, binary: int, other: int, owner: Owner) -> int:
        """Return the column that equals the column ``binary`` times the column ``other``.

        It is added if it is new, and named after the model's component ``owner``.
        """
        if binary == other:
            return binary
        if (binary, other) not in self._columns:
            index = self._add_product(binary, other, Derived(owner))
            self._columns[binary, other] = index
            self.factors[index] = (binary, other)
        return self._columns[binary, other]

    def forget_from(self, first_column: int) -> None:
        """Forget the products from this column on, after the assembly has been rolled back."""
        for index in list(self.factors):
            if index >= first_column:
                del self._columns[self.factors.pop(index)]

    def _add_product(self, binary: int, other: int, owner: Derived) -> int:
        """Add a column w with the rows or pairs that make it y x, and return its index.

        Here y is the column ``binary`` and x the column ``other``. So x is split in two parts:
        w, which is zero unless y = 1, and x - w, which is zero unless y = 0.
        """
        index = self._assembly.add_column(owner, definition=lambda z: z[binary] * z[other])
        is_on = column(binary)
        is_off = Polynomial({binary: -1.0}, 1.0)
        remainder = Polynomial({other: 1.0, index: -1.0})
        self._tie_to_binary(column(index), other, is_on, is_off, owner)
        self._tie_to_binary(remainder, other, is_off, is_on, owner)
        return index

    def _tie_to_binary(
        self,
        part: Polynomial,
        other: int,
        is_active: Polynomial,
        is_inactive: Polynomial,
        owner: Derived,
    ) -> None:
        """Add rows or pairs that hold ``part`` at zero where the expression ``is_active`` is 0.

        Where it is 1, they keep ``part`` within the bounds of the column ``other``. ``is_inactive``
        is one minus ``is_active``, and ``owner`` names what is added. A postsolve record passes
        each new multiplier on to those bounds.
        """
        assembly = self._assembly
        # Each usable bound, with the sign of the column in that bound's slack.
        bounds = [
            (bound, sign)
            for bound, sign in ((assembly.lower[other], 1.0), (assembly.upper[other], -1.0))
            if abs(bound) <= FORMS.largest_product_bound
        ]
        if not bounds:
            self._tie_unbounded_to_binary(part, is_inactive, owner)
        for bound, sign in bounds:
            slack = part.minus(is_active.times(bound)).times(sign)
            if len(bounds) == 2:
                # The two rows together hold an inactive part at zero.
                kind = "row"
                index = assembly.add_row(slack, owner, low=0.0, high=math.inf)
            else:
                kind = "left"
                index = assembly.add_pair(slack, is_inactive, owner)
            assembly.postsolve.append(
                ImpliedLimit(
                    kind, index, proof=[bound_multiplier(other, weight=sign)], condition=is_active
                )
            )

    def _tie_unbounded_to_binary(
        self, part: Polynomial, is_inactive: Polynomial, owner: Derived
    ) -> None:
        """Hold ``part``, whose sign is unknown, at zero where ``is_inactive`` is 1.

        A new column is at least the part's magnitude, and makes a pair with ``is_inactive``.
        """
        assembly = self._assembly
        magnitude = column(
            assembly.add_column(owner, low=0.0, definition=lambda z: abs(part.at(z)))
        )
        for sign in (1.0, -1.0):
            assembly.add_row(magnitude.minus(part.times(sign)), owner, low=0.0, high=math.inf)
        assembly.add_pair(magnitude, is_inactive, owner)
