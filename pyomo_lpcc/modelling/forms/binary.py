"""A binary variable times another variable, as a column of its own."""

from __future__ import annotations

import math
from typing import Any

from pyomo_lpcc.modelling.assembly import Assembly, Derived, Heir
from pyomo_lpcc.modelling.polynomial import Polynomial, column

# Beyond this, a bound would act as a big-M, and pairs are used instead.
WIDEST = 1e5


class BinaryProducts:
    """``factors`` maps each product's column to its binary's and its other variable's."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._columns: dict[tuple[int, int], int] = {}
        self.factors: dict[int, tuple[int, int]] = {}

    def linearised(self, body: Polynomial, owner: Any) -> Polynomial | None:
        """``body`` as an affine function, or None unless each product has a binary factor."""
        flat = body.multiplied_out()
        products = [key for key in flat.terms if isinstance(key, tuple)]
        if not all(any(map(self._assembly.is_binary, key)) for key in products):
            return None
        return self.without_binary_products(flat, owner)

    def without_binary_products(self, flat: Polynomial, owner: Any) -> Polynomial:
        """Takes a polynomial that is multiplied out."""
        found, is_binary = Polynomial(None, flat.constant), self._assembly.is_binary
        for key, k in flat.terms.items():
            if not isinstance(key, tuple):
                found.add_term(key, k)
            elif is_binary(key[0]) or is_binary(key[1]):
                binary, other = key if is_binary(key[0]) else key[::-1]
                found.add_term(self.product(binary, other, owner), k)
            else:
                found.products.append((k, column(key[0]), column(key[1])))
        return found.cleaned()

    def product(self, binary: int, other: int, owner: Any) -> int:
        if binary == other:
            return binary
        if (binary, other) not in self._columns:
            index = self._columns[binary, other] = self._define(binary, other, Derived(owner))
            self.factors[index] = binary, other
        return self._columns[binary, other]

    def _define(self, binary: int, other: int, owner: Derived) -> int:
        """The product w and the rest x - w are each zero at one of the binary's values."""
        assembly = self._assembly
        index = assembly.add_column(owner, definition=lambda z: z[binary] * z[other])
        low, high = (
            bound if abs(bound) <= WIDEST else way * math.inf
            for bound, way in ((assembly.lower[other], -1), (assembly.upper[other], 1))
        )
        on, off = column(binary), Polynomial({binary: -1.0}, 1.0)
        remainder = Polynomial({other: 1.0, index: -1.0})
        for part, share, rest in ((column(index), on, off), (remainder, off, on)):
            vanishes = math.isfinite(high - low)
            for bound, way in ((low, 1.0), (high, -1.0)):
                if math.isfinite(bound):
                    slack = part.minus(share.times(bound)).times(way)
                    if vanishes:
                        kind, place = "row", assembly.add_row(slack, owner, 0.0, math.inf)
                    else:
                        kind, place = "left", assembly.add_pair(slack, rest, owner)
                    assembly.heirs.append(Heir(kind, place, [(way, "bound", other)], share))
            if math.isinf(low) and math.isinf(high):
                self._vanish(part, rest, owner)
        return index

    def _vanish(self, part: Polynomial, rest: Polynomial, owner: Derived) -> None:
        """Make ``part``, whose sign is unknown, zero where ``rest`` is not."""
        assembly = self._assembly
        size = column(assembly.add_column(owner, 0.0, definition=lambda z: abs(part.at(z))))
        for way in (1.0, -1.0):
            assembly.add_row(size.minus(part.times(way)), owner, 0.0, math.inf)
        assembly.add_pair(size, rest, owner)
