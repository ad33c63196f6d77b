"""Fischer and Burmeister's ``sqrt(a**2 + b**2) == a + b``, in any arrangement, as a pair."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

from pyomo_lpcc.modelling.assembly import Assembly, Derived
from pyomo_lpcc.modelling.expressions import ROOT, Reader
from pyomo_lpcc.modelling.forms.factoring import is_expansion
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.problem import Multipliers, Vector


@dataclass(frozen=True)
class RootRow:
    """A constraint whose body is, up to a constant, ``weight`` times the root less the sides."""

    constraint: Any
    pair: int
    weight: float

    def take_dual(self, duals: Multipliers, z: Vector, a: Vector, b: Vector) -> float:
        """Along a pinned side the function has the slope -1, and along an open one none."""
        return -float(duals.left[self.pair] + duals.right[self.pair]) / self.weight


def read_root(
    constraint: Any, expression: Any, limit: float, node: Any, reader: Reader, assembly: Assembly
) -> RootRow | None:
    """None unless ``expression == limit`` is exactly that, with ``node`` as the root."""
    if (both := reader.around_root(expression, node, constraint)) is None:
        return None
    body, (rest, squares) = both[0], both[1].less_squares()
    weight = body.terms.pop(ROOT, 0.0)
    is_exact = rest.is_constant and not rest.constant and not both[1].opaque
    if not (weight and body.is_affine and is_exact and len(squares) == 2):
        return None
    total, one = body.minus(Polynomial(None, limit)).times(-1 / weight), Polynomial(None, 1.0)
    for ways in itertools.product((1, -1), repeat=2):
        a, b = (
            base.times(way * math.sqrt(k)) for way, (k, base) in zip(ways, squares, strict=True)
        )
        if is_expansion(total, [(1.0, a, one), (1.0, b, one)]):
            return RootRow(constraint, assembly.add_pair(a, b, Derived(constraint)), weight)
    return None
