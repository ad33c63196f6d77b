"""``a * b == 0`` or ``<= 0``, and sums of such products, as pairs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.assembly import Assembly, Derived, Heir, Recipe
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.forms.duality_row import DualityRows, Match
from pyomo_lpcc.modelling.forms.factoring import products_of_slacks, single_product
from pyomo_lpcc.modelling.forms.signs import Signs, Slack
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.modelling.refusals import Refusal, shortened
from pyomo_lpcc.modelling.tables import Product
from pyomo_lpcc.problem import Multipliers, Vector

# After this many LPs that show no sign, the model is being refused and no more are tried.
MOST_FAILURES = 20
Signed = tuple[float, Slack, Slack]


@dataclass(frozen=True)
class ProductRow:
    """A constraint whose body is, up to a constant, the sum of ``weights`` times those pairs."""

    constraint: Any
    pairs: list[int]
    weights: list[float]
    equalities: list[Match]  # in a strong-duality row, products that are zero anyway

    def take_dual(self, duals: Multipliers, z: Vector, a: Vector, b: Vector) -> float:
        """Its multiplier: the least that leaves none of the sides' negative, which it updates."""
        pairs, weights = self.pairs, np.array(self.weights)
        slopes = abs(weights) * np.array([b[pairs], a[pairs]])
        sides = np.array([duals.left[pairs], duals.right[pairs]])
        moving = slopes > 1e-9
        dual = (sides[moving] / slopes[moving]).min(initial=0.0)
        duals.left[pairs], duals.right[pairs] = sides - dual * slopes
        dual = float(dual * np.sign(weights.sum()))
        for j, weight, (_, ((_, _, row),)), _ in self.equalities:
            duals.row[row] -= dual * weight * (1.0 if j is None else z[j])
        return dual


class ProductReader:
    def __init__(self, assembly: Assembly, clock: Clock) -> None:
        self._assembly, self._clock, self._signs = assembly, clock, Signs(assembly, clock)
        self._failures = 0

    def read(self, constraint: Any, body: Polynomial, low: float, high: float) -> ProductRow:
        """Each limit must either hold always, or hold just when every product is zero."""
        row = ProductRow(constraint, [], [], [])
        limits = [limit for limit in dict.fromkeys((high, low)) if math.isfinite(limit)]
        # All limits are read before any pair is added, since a later one may be refused.
        signed = [self._signed(constraint, body.minus(Polynomial(None, x))) for x in limits]
        for limit, (products, equalities) in zip(limits, signed, strict=True):
            row.equalities.extend(equalities)
            for weight, (a, a_proof), (b, b_proof) in products:
                if limit == (high if weight > 0 else low):
                    index = self._assembly.add_pair(a, b, Derived(constraint))
                    self._assembly.heirs += [
                        Heir("left", index, a_proof),
                        Heir("right", index, b_proof),
                    ]
                    row.pairs.append(index)
                    row.weights.append(weight)
        return row

    def _signed(self, constraint: Any, body: Polynomial) -> tuple[list[Signed], list[Match]]:
        """Products that add up to ``body``: of nonnegative factors with weights of one sign, and
        of a column and an equality."""
        written = body.products if not (body.constant or any(body.terms.values())) else []
        if written and (found := self._with_signs(written, thorough=False)):
            return found, []
        flat = body.multiplied_out()
        single = single_product(flat)
        if single and (found := self._with_signs([single], thorough=False)):
            return found, []
        is_sum = not single and self._failures < MOST_FAILURES
        if is_sum and (matches := self._duality_rows.matches(flat)):
            pairs = [self._as_pair(match) for match in matches if not match.is_equality]
            return pairs, [match for match in matches if match.is_equality]
        for way in (1.0, -1.0) if self._failures < MOST_FAILURES else ():
            if parts := products_of_slacks(flat.times(way), self._signs, self._clock):
                return [(way * weight, a, b) for weight, a, b in parts], []
        for products in (written, [single] if single else []):
            if products and (found := self._with_signs(products, thorough=True)):
                return found, []
        self._failures += 1
        raise self._refusal(constraint, written or ([single] if single else []))

    @cached_property
    def _duality_rows(self) -> DualityRows:
        return DualityRows(self._signs)

    def _as_pair(self, match: Match) -> Signed:
        assert match.column is not None
        signed = self._sign(column(match.column), thorough=False)
        assert signed is not None
        return signed[0] * match.weight, signed[1], match.slack

    def _with_signs(self, products: list[Product], thorough: bool) -> list[Signed] | None:
        found = []
        for k, *factors in products:
            a, b = (self._sign(factor, thorough) for factor in factors)
            if a is None or b is None:
                return None
            found.append((k * a[0] * b[0], a[1], b[1]))
        return found if len({weight > 0 for weight, _, _ in found}) == 1 else None

    def _sign(self, factor: Polynomial, thorough: bool) -> tuple[float, Slack] | None:
        provers = [self._signs.plain_proof]
        provers += [self._signs.proof] * (thorough and self._failures <= MOST_FAILURES)
        for prove in provers:
            for way in (1.0, -1.0):
                signed = factor if way > 0 else factor.times(way)
                proof: Recipe | None = prove(signed)
                if proof is not None:
                    return way, (signed, proof)
        return None

    def _refusal(self, constraint: Any, products: list[Product]) -> Refusal:
        for factor in (factor for _, *factors in products for factor in factors):
            if self._sign(factor, thorough=True) is None:
                text = shortened(self._text(factor))
                return Refusal(
                    f"{label(constraint)} is nonlinear, and would be a pair if the sign of its "
                    f"factor {text} were known. Add a bound or a constraint {text} >= 0 (or <= 0), "
                    "or write Complementarity(expr=complements(a >= 0, b >= 0)).",
                    "Products with a factor of unknown sign",
                )
        return Refusal(
            f"{label(constraint)} is nonlinear: {shortened(constraint.expr)}. A constraint may set "
            "products of one sign to zero, or multiply by a binary. Fix one factor.",
            "Quadratic constraints",
        )

    def _text(self, affine: Polynomial) -> str:
        owners = self._assembly.column_owners
        terms = [f"{k:+g}*{owners[j].name}" for j, k in affine.terms.items() if k]
        text = " ".join(terms + [f"{affine.constant:+g}"] * bool(affine.constant))
        return text.replace("+1*", "+").replace("-1*", "-").removeprefix("+")
