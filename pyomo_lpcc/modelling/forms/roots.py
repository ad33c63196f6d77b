"""Reads Fischer and Burmeister's equation, in any arrangement or multiple, as a pair.

The equation ``sqrt(a**2 + b**2) == a + b`` holds exactly when ``0 <= a ⊥ b >= 0``.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from pyomo.core.base.constraint import ConstraintData

from pyomo_lpcc.modelling.assembly import Derived
from pyomo_lpcc.modelling.expressions import ROOT
from pyomo_lpcc.modelling.forms.factoring import is_expansion
from pyomo_lpcc.modelling.forms.form import Form, WrittenRow
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.postsolve import DualState, ReplacedConstraint


class RootPairs(Form):
    """Equalities that say ``sqrt(a**2 + b**2) == a + b`` for affine a and b."""

    def read_row(self, row: WrittenRow) -> bool:
        """Read ``sqrt(a**2 + b**2) == a + b`` as the pair (a, b), and say whether the row is that.

        This is the Fischer-Burmeister equation, for affine a and b. It may be scaled or rearranged.
        A postsolve record is added too, which gives the constraint its dual.
        """
        if len(row.body.opaque) != 1 or row.lower != row.upper:
            return False
        parts = self.reading.reader.around_root(row.expression, row.body.opaque[0], row.constraint)
        if parts is None:
            return False
        # In this body, the square root is a column with the index ROOT.
        body, radicand = parts
        weight = body.terms.pop(ROOT, 0.0)
        if not weight or not body.is_affine:
            return False
        root_value = body.minus(Polynomial(constant=row.lower)).times(-1 / weight)
        sides = _sides(radicand, root_value)
        if sides is None:
            return False
        pair = self.assembly.add_pair(*sides, Derived(row.constraint))
        self.assembly.postsolve.append(RootRecord(row.constraint, pair, weight))
        return True


def _sides(radicand: Polynomial, total: Polynomial) -> tuple[Polynomial, Polynomial] | None:
    """Return affine a and b with ``a**2 + b**2 == radicand`` and ``a + b == total``, or None.

    The radicand must have been written as two squares, which fix a and b up to their signs.
    """
    rest, squares = radicand.split_off_squares()
    if len(squares) != 2 or radicand.opaque or not rest.is_constant or rest.constant != 0:
        return None
    (first_weight, first_base), (second_weight, second_base) = squares
    one = Polynomial(constant=1.0)
    for first_sign, second_sign in itertools.product((1, -1), repeat=2):
        a = first_base.times(first_sign * math.sqrt(first_weight))
        b = second_base.times(second_sign * math.sqrt(second_weight))
        if is_expansion(total, [(1.0, a, one), (1.0, b, one)]):
            return a, b
    return None


@dataclass(frozen=True)
class RootRecord(ReplacedConstraint):
    """A constraint whose body is ``weight * (sqrt(a**2 + b**2) - a - b)``, plus a constant.

    ``pair`` is the index of the pair (a, b) that replaced it.
    """

    constraint: ConstraintData
    pair: int
    weight: float

    def dual(self, state: DualState) -> float:
        """Return the dual of ``weight * (sqrt(a**2 + b**2) - a - b)``, from its pair's multipliers.

        The bracket has the slope -1 along a side that is zero, and no slope along a positive one,
        whose multiplier is zero too.
        """
        both_sides = state.multipliers.left[self.pair] + state.multipliers.right[self.pair]
        return -float(both_sides) / self.weight
