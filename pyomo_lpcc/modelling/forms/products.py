"""Reads ``a * b == 0`` or ``a * b <= 0``, and rows that sum such products, as pairs.

If each factor is known to be nonnegative and each weight w is positive, then

    sum(w a b) <= 0    holds exactly when every    a b = 0.

The products may be written out, multiplied out, or hidden in a strong-duality row.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from pyomo.core.base.constraint import ConstraintData

from pyomo_lpcc.modelling.assembly import Assembly, Derived
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.forms.duality_row import Match, SlackIndex, match_gap
from pyomo_lpcc.modelling.forms.factoring import (
    ONE,
    SlackProduct,
    products_of_slacks,
    single_product,
)
from pyomo_lpcc.modelling.forms.form import Form, WrittenRow
from pyomo_lpcc.modelling.forms.signs import Signs
from pyomo_lpcc.modelling.polynomial import Polynomial, Product, column
from pyomo_lpcc.modelling.postsolve import DualState, ImpliedLimit, ReplacedConstraint
from pyomo_lpcc.modelling.refusals import Refusal, shortened
from pyomo_lpcc.modelling.settings import FORMS

if TYPE_CHECKING:
    from pyomo_lpcc.modelling.reading import Reading


@dataclass
class ProductSum:
    """A row's body less one of its limits, written as a sum whose sign is known."""

    # Products of nonnegative factors. All their weights have one sign.
    products: list[SlackProduct]
    # Multiples of equality rows, which are zero anyway.
    equalities: list[Match] = field(default_factory=list)

    @classmethod
    def of_matches(cls, matches: list[Match], signs: Signs) -> ProductSum:
        """Return the terms weight * column * slack of a duality gap as a ``ProductSum``.

        ``signs`` gives each column's sign, so that both factors can be nonnegative. Terms with an
        equality's slack are zero anyway, and are listed apart.
        """
        total = cls([])
        for match in matches:
            if match.slack.is_equality:
                total.equalities.append(match)
            elif match.column is None:
                total.products.append(SlackProduct(match.weight, match.slack, ONE))
            else:
                signed = signs.signed(column(match.column))
                assert signed is not None, "only columns of known sign are matched so"
                weight = signed.sign * match.weight
                total.products.append(SlackProduct(weight, signed.slack, match.slack))
        return total


@dataclass
class ProductRecord(ReplacedConstraint):
    """A constraint that was replaced by pairs, because its body sums their products.

    Up to a constant, the body is the sum of ``weights`` times the products of ``pairs``, plus the
    multiples of equality rows in ``equalities``.
    """

    constraint: ConstraintData
    pairs: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    equalities: list[Match] = field(default_factory=list)

    def add_pair(self, product: SlackProduct, assembly: Assembly) -> None:
        """Add the pair that makes ``product`` zero, and remember it as part of the body.

        Postsolve records pass each side's multiplier on to the limits that prove that side
        nonnegative.
        """
        left = product.left
        right = product.right
        index = assembly.add_pair(left.expression, right.expression, Derived(self.constraint))
        assembly.postsolve.append(ImpliedLimit("left", index, left.proof))
        assembly.postsolve.append(ImpliedLimit("right", index, right.proof))
        self.pairs.append(index)
        self.weights.append(product.weight)

    def dual(self, state: DualState) -> float:
        """Return the dual of least size that leaves none of the sides a negative multiplier.

        In the model as written, only this constraint can hold a side down. What is left of a side's
        multiplier holds it up, and goes on to the limits that prove its sign. The constraint is a
        sum of products that was replaced by pairs, and its share is taken off the multipliers in
        ``state``.
        """
        sign = float(np.sign(sum(self.weights)))
        dual = sign * self.needed_dual(state)
        self.take_off(dual, state)
        return dual

    def needed_dual(self, state: DualState) -> float:
        """Return the greatest y <= 0 with ``multiplier - y * abs(slope) >= 0`` for every side.

        The sides are those of the pairs that replaced the constraint, and a slope is that of its
        body along a side. Up to its sign, y is the constraint's dual.
        """
        multipliers = state.multipliers
        of_sides = np.r_[multipliers.left[self.pairs], multipliers.right[self.pairs]]
        slopes = abs(np.concatenate(self._slopes(state)))
        has_slope = slopes > FORMS.smallest_product_slope
        return float((of_sides[has_slope] / slopes[has_slope]).min(initial=0.0))

    def take_off(self, dual: float, state: DualState) -> None:
        """Take ``dual`` times the body's gradient off the multipliers of sides and equalities.

        The body is the sum of products that pairs have replaced, and ``dual`` is its constraint's
        dual. The multipliers in ``state`` are changed in place.
        """
        along_left, along_right = self._slopes(state)
        state.multipliers.left[self.pairs] -= dual * along_left
        state.multipliers.right[self.pairs] -= dual * along_right
        for match in self.equalities:
            slope = match.weight
            if match.column is not None:
                slope *= state.z[match.column]
            state.add(-dual * slope, match.slack.proof)

    def _slopes(self, state: DualState) -> tuple[np.ndarray, np.ndarray]:
        """Return the body's slope along the left and along the right side of each of its pairs.

        The body is a sum of weight * left * right, so each slope is the weight times the other
        side's value in ``state``.
        """
        weights = np.array(self.weights)
        return weights * state.right[self.pairs], weights * state.left[self.pairs]


class ProductPairs(Form):
    """Quadratic constraints that hold exactly when some products of slacks are all zero."""

    def __init__(self, reading: Reading) -> None:
        """Start with no row tried.

        ``_failures`` counts the rows that were no sum of products. After too many, the costly
        searches are skipped.
        """
        super().__init__(reading)
        self._failures = 0
        # For a row that was declined, the products that it seemed to consist of.
        self._declined: dict[WrittenRow, list[Product]] = {}

    def read_quadratic_row(self, row: WrittenRow) -> bool:
        """Replace the row by pairs if it is a sum of products, and return whether it is.

        Each finite limit must either always hold, or hold exactly when every product is zero.
        """
        # Both limits are tried before any pair is added, since the second may fail.
        sums = {}
        for limit in (row.upper, row.lower):
            if math.isfinite(limit) and limit not in sums:
                total = self._as_product_sum(row, row.body.minus(Polynomial(constant=limit)))
                if total is None:
                    self._failures += 1
                    return False
                sums[limit] = total
        record = ProductRecord(row.constraint)
        for limit, total in sums.items():
            record.equalities += total.equalities
            for product in total.products:
                # A sum of positive products is held at zero only by an upper limit.
                holding_limit = row.upper if product.weight > 0 else row.lower
                if limit == holding_limit:
                    record.add_pair(product, self.assembly)
        self.assembly.postsolve.append(record)
        return True

    def _as_product_sum(self, row: WrittenRow, body: Polynomial) -> ProductSum | None:
        """Return ``body`` as a sum of products of one sign, or None. Cheap ways are tried first.

        ``body`` is that of ``row`` less one limit. On failure, the products that it seemed to hold
        are kept for the error message.
        """
        written: list[Product] = []
        if not body.constant and not any(body.terms.values()):
            written = body.products
        total = self._with_signs(written, with_lp=False)
        if total is not None:
            return total

        flat = body.multiplied_out()
        single = single_product(flat)
        factored = [] if single is None else [single]
        total = self._with_signs(factored, with_lp=False)
        if total is None and self._failures < FORMS.most_failed_product_rows:
            total = self._search(flat, written, factored)
        if total is None:
            self._declined[row] = written or factored
        return total

    def _search(
        self, flat: Polynomial, written: list[Product], factored: list[Product]
    ) -> ProductSum | None:
        """Return ``flat`` as a sum of products of one sign by the costly ways, or None.

        ``written`` and ``factored`` are the products as typed and the single product that was
        recovered. Either is empty if the body is not of that kind. ``flat`` is the body, multiplied
        out.
        """
        if not factored:
            matches = match_gap(flat, self._slack_index, signs_to_try=(1.0, -1.0))
            if matches:
                return ProductSum.of_matches(matches, self._signs)
        for sign in (1.0, -1.0):
            products = products_of_slacks(flat.times(sign), self._signs, self.reading.clock)
            if products:
                return ProductSum([SlackProduct(sign * weight, a, b) for weight, a, b in products])
        for candidate in (written, factored):
            total = self._with_signs(candidate, with_lp=True)
            if total is not None:
                return total
        return None

    def _with_signs(self, products: list[Product], with_lp: bool) -> ProductSum | None:
        """Return the products with nonnegative factors, or None unless they all have one sign.

        ``with_lp`` allows an LP for a factor whose sign no bound or single row shows. Each product
        is (weight, a, b) for affine a and b. A factor that is proved <= 0 is negated, and so is the
        weight. An empty list, or a factor of unknown sign, also gives None.
        """
        signed_products = []
        for weight, a, b in products:
            left = self._signs.signed(a, with_lp)
            if left is None:
                return None
            right = self._signs.signed(b, with_lp)
            if right is None:
                return None
            signed_weight = weight * left.sign * right.sign
            signed_products.append(SlackProduct(signed_weight, left.slack, right.slack))
        signs = {product.weight > 0 for product in signed_products}
        if len(signs) != 1:
            return None
        return ProductSum(signed_products)

    def refusal(self, row: WrittenRow) -> Refusal | None:
        """Return a refusal that names a factor of unknown sign, if the row has one."""
        if row not in self._declined:
            return None
        with_lp = row in self._first_declined
        for _, a, b in self._declined[row]:
            for factor in (a, b):
                if self._signs.signed(factor, with_lp) is None:
                    text = shortened(_as_text(factor, self.assembly))
                    return Refusal(
                        f"{label(row.constraint)} is nonlinear, and would be a pair if the sign of "
                        f"its factor {text} were known. Add a bound or a constraint {text} >= 0 "
                        "(or <= 0), or write Complementarity(expr=complements(a >= 0, b >= 0)).",
                        "Products with a factor of unknown sign",
                    )
        return None

    @cached_property
    def _first_declined(self) -> list[WrittenRow]:
        """Return the rows that were declined while LPs were still being tried."""
        return list(self._declined)[: FORMS.most_failed_product_rows]

    @cached_property
    def _signs(self) -> Signs:
        """Return what the model says of signs. It is built when the first row is offered."""
        return Signs(self.assembly, self.reading.clock)

    @cached_property
    def _slack_index(self) -> SlackIndex:
        """Return the model's slacks, indexed for matching a duality gap."""
        return SlackIndex(self._signs)


def _as_text(affine: Polynomial, assembly: Assembly) -> str:
    """Return an affine expression as text such as ``y -2*x +3``, with the model's names."""
    words = [f"{k:+g}*{assembly.column_owners[j].name}" for j, k in affine.terms.items() if k]
    if affine.constant:
        words.append(f"{affine.constant:+g}")
    text = " ".join(words)
    return text.replace("+1*", "+").replace("-1*", "-").removeprefix("+")
