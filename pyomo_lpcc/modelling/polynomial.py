"""Sums of terms of degree two at most, in which rounding residue never becomes data."""

from __future__ import annotations

from typing import Any

from pyomo_lpcc.problem import ROUNDING

# A sum this small beside its terms is what is left of terms that cancel, as in 0.1 + 0.2 - 0.3.
RESIDUE = 4 * ROUNDING


class Polynomial:
    """``constant + sum(terms[column] * column) + sum(k * a * b for k, a, b in products)``.

    Products stay as they were written. ``opaque`` lists the terms of any other kind.
    """

    __slots__ = ("_sizes", "constant", "opaque", "products", "size", "terms")

    def __init__(self, terms: dict[Any, float] | None = None, constant: float = 0.0) -> None:
        self.terms: dict[Any, float] = {} if terms is None else terms
        self.constant, self.size = constant, abs(constant)
        self.products: list[tuple[float, Polynomial, Polynomial]] = []
        self.opaque: list[Any] = []
        self._sizes: dict[Any, float] | None = None  # for columns that were added to

    @property
    def is_affine(self) -> bool:
        return not (self.products or self.opaque)

    @property
    def is_constant(self) -> bool:
        return self.is_affine and not any(self.terms.values())

    def add_constant(self, value: float) -> None:
        self.constant += value
        self.size += abs(value)

    def add_term(self, column: Any, value: float) -> None:
        old = self.terms.get(column)
        if old is None:
            self.terms[column] = value
            return
        if self._sizes is None:
            self._sizes = {}
        self._sizes[column] = self._sizes.get(column, abs(old)) + abs(value)
        self.terms[column] = old + value

    def add(self, other: Polynomial, factor: float = 1.0) -> Polynomial:
        self.constant += factor * other.constant
        self.size += abs(factor) * other.size
        for column, value in other.terms.items():
            self.add_term(column, factor * value)
        if factor and not other.is_affine:
            self.products += [(factor * k, a, b) for k, a, b in other.products]
            self.opaque += other.opaque
        return self

    def cleaned(self) -> Polynomial:
        if abs(self.constant) < RESIDUE * self.size:
            self.constant = 0.0
        for column, size in self._sizes.items() if self._sizes else ():
            if abs(self.terms[column]) < RESIDUE * size:
                self.terms[column] = 0.0
        return self

    def times(self, factor: float) -> Polynomial:
        return Polynomial().add(self, factor)

    def minus(self, other: Polynomial) -> Polynomial:
        if not other.constant and not other.terms and other.is_affine:
            return self
        return self.times(1.0).add(other, -1.0).cleaned()

    def less(self, limit: float) -> float:
        """``limit`` less the constant."""
        difference = limit - self.constant
        return 0.0 if abs(difference) < RESIDUE * (abs(limit) + self.size) else difference

    def at(self, z: Any) -> float:
        """The affine part's value."""
        return float(self.constant + sum(k * z[column] for column, k in self.terms.items()))

    def less_squares(self) -> tuple[Polynomial, list[tuple[float, Polynomial]]]:
        """The rest, and the products that are a positive weight times a square."""
        rest, squares = Polynomial(self.terms, self.constant), []
        for k, a, b in self.products:
            ratio = 1.0 if a is b else b._multiple_of(a)
            if k * ratio > 0:
                squares.append((k * ratio, a))
            else:
                rest.products.append((k, a, b))
        return rest, squares

    def _multiple_of(self, other: Polynomial) -> float:
        """Or zero, if it is none."""
        if self.terms.keys() != other.terms.keys():
            return 0.0
        both = [
            (self.constant, other.constant),
            *((k, other.terms[j]) for j, k in self.terms.items()),
        ]
        ratio = next(u / v for u, v in both[::-1] if v)
        return ratio * all(abs(u - ratio * v) <= RESIDUE * abs(u) for u, v in both)

    def multiplied_out(self) -> Polynomial:
        """The same, with each product of two columns as a term whose key is the sorted two."""
        flat = Polynomial(dict(self.terms), self.constant)
        flat.size = self.size
        for k, a, b in self.products:
            flat.add_constant(k * a.constant * b.constant)
            for one, other in ((a, b), (b, a)):
                for i, u in one.terms.items() if other.constant else ():
                    flat.add_term(i, k * u * other.constant)
            for i, u in a.terms.items():
                for j, v in b.terms.items():
                    flat.add_term((i, j) if i <= j else (j, i), k * u * v)
        flat.cleaned()
        flat.terms = {key: value for key, value in flat.terms.items() if value}
        return flat


def column(index: int) -> Polynomial:
    return Polynomial({index: 1.0})
