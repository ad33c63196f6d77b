"""Polynomials of degree two at most over the problem's columns, as read from a model.

When terms cancel, as in 0.1 + 0.2 - 0.3, rounding leaves a tiny *residue* that must not be taken
for data. So each sum remembers the total magnitude of its terms, and a result that is tiny beside
that is set to zero.
"""

from __future__ import annotations

from typing import Any

from pyomo.core.expr.numvalue import NumericValue

from pyomo_lpcc.problem import ROUNDING, Vector

# A sum is residue if it is below this share of its terms' total magnitude.
RESIDUE = 4 * ROUNDING

# The key of a term is a column's number. After ``multiplied_out`` it may also be a pair of them.
Key = Any


class Polynomial:
    """The function ``constant + sum(terms[j] * z[j]) + sum(k * a * b for k, a, b in products)``.

    Attributes
    ----------
    constant : float
        The constant term.
    terms : dict
        The coefficient of each column. Some may be zero.
    products : list of (float, Polynomial, Polynomial)
        Each is a coefficient and two affine factors, which stay as the user wrote them.
    opaque : list
        The Pyomo expressions of any other kind that were met. If there are any, the other
        attributes describe only a part of the function.
    """

    __slots__ = ("_constant_size", "_term_sizes", "constant", "opaque", "products", "terms")

    def __init__(self, terms: dict[Key, float] | None = None, constant: float = 0.0) -> None:
        """Make an affine polynomial. It takes over ``terms``, and does not copy it."""
        self.terms: dict[Key, float] = {} if terms is None else terms
        self.constant = constant
        self.products: list[Product] = []
        self.opaque: list[NumericValue] = []
        # The total magnitude of what was summed into the constant, and into each coefficient that
        # has more than one term. Most polynomials have no such coefficient, and need no dict.
        self._constant_size = abs(constant)
        self._term_sizes: dict[Key, float] | None = None

    @property
    def is_affine(self) -> bool:
        """Return whether there are no products, and no nonlinear terms left unread (opaque)."""
        return not (self.products or self.opaque)

    @property
    def is_constant(self) -> bool:
        """Return whether the polynomial is affine and all its coefficients are zero."""
        return self.is_affine and not any(self.terms.values())

    def add_constant(self, value: float) -> None:
        """Add a number to the constant."""
        self.constant += value
        self._constant_size += abs(value)

    def add_term(self, key: Key, value: float) -> None:
        """Add a number to the coefficient of the column ``key``."""
        old = self.terms.get(key)
        if old is None:
            self.terms[key] = value
            return
        if self._term_sizes is None:
            self._term_sizes = {}
        self._term_sizes[key] = self._term_sizes.get(key, abs(old)) + abs(value)
        self.terms[key] = old + value

    def add(self, other: Polynomial, factor: float = 1.0) -> Polynomial:
        """Add ``factor * other`` to this polynomial in place, and return this polynomial."""
        self.constant += factor * other.constant
        self._constant_size += abs(factor) * other._constant_size
        for key, value in other.terms.items():
            self.add_term(key, factor * value)
        if factor != 0 and not other.is_affine:
            self.products += [(factor * k, a, b) for k, a, b in other.products]
            self.opaque += other.opaque
        return self

    def cleaned(self) -> Polynomial:
        """Set to zero, in place, each number that is only rounding residue, and return self."""
        if abs(self.constant) < RESIDUE * self._constant_size:
            self.constant = 0.0
        if self._term_sizes is not None:
            for key, size in self._term_sizes.items():
                if abs(self.terms[key]) < RESIDUE * size:
                    self.terms[key] = 0.0
        return self

    def times(self, factor: float) -> Polynomial:
        """Return a new polynomial that is ``factor`` times this one."""
        return Polynomial().add(self, factor)

    def minus(self, other: Polynomial) -> Polynomial:
        """Return ``self - other``, with exact zeros where terms cancel to rounding error.

        If ``other`` is empty, this polynomial itself is returned, and not a copy.
        """
        if not other.constant and not other.terms and other.is_affine:
            return self
        difference = self.times(1.0)
        difference.add(other, -1.0)
        return difference.cleaned()

    def limit_on_terms(self, limit: float) -> float:
        """Return ``limit - constant``, which turns a limit on the whole into one on the terms.

        A difference that is only rounding residue is returned as zero.
        """
        difference = limit - self.constant
        if abs(difference) < RESIDUE * (abs(limit) + self._constant_size):
            return 0.0
        return difference

    def at(self, z: Vector) -> float:
        """Return the value at ``z`` of the constant and the linear terms, without the products."""
        return float(self.constant + sum(k * z[j] for j, k in self.terms.items()))

    def split_off_squares(self) -> tuple[Polynomial, list[tuple[float, Polynomial]]]:
        """Return (rest, squares) such that this is ``rest + sum(w * a**2 for w, a in squares)``.

        Every weight w is positive. ``rest`` shares its dict of terms with this polynomial.
        """
        rest = Polynomial(self.terms, self.constant)
        squares = []
        for k, a, b in self.products:
            ratio = 1.0 if a is b else b._ratio_to(a)
            if k * ratio > 0:
                squares.append((k * ratio, a))
            else:
                rest.products.append((k, a, b))
        return rest, squares

    def _ratio_to(self, other: Polynomial) -> float:
        """Return k such that this polynomial is k times ``other``, or 0 if there is no such k.

        Both must be affine, and ``other`` must not be zero.
        """
        if self.terms.keys() != other.terms.keys():
            return 0.0
        numbers = [(self.constant, other.constant)]
        numbers += [(k, other.terms[j]) for j, k in self.terms.items()]
        ratio = next(mine / theirs for mine, theirs in reversed(numbers) if theirs != 0)
        if all(abs(mine - ratio * theirs) <= RESIDUE * abs(mine) for mine, theirs in numbers):
            return ratio
        return 0.0

    def multiplied_out(self) -> Polynomial:
        """Return a copy with the products expanded into terms, and with no zero coefficients.

        The coefficient of ``z[i] * z[j]`` has the key (i, j), where i <= j.
        """
        expanded = Polynomial(dict(self.terms), self.constant)
        expanded._constant_size = self._constant_size
        for k, a, b in self.products:
            expanded.add_constant(k * a.constant * b.constant)
            for factor, other_factor in ((a, b), (b, a)):
                if other_factor.constant != 0:
                    for i, coefficient in factor.terms.items():
                        expanded.add_term(i, k * coefficient * other_factor.constant)
            for i, in_a in a.terms.items():
                for j, in_b in b.terms.items():
                    key = (i, j) if i <= j else (j, i)
                    expanded.add_term(key, k * in_a * in_b)
        expanded.cleaned()
        expanded.terms = {key: value for key, value in expanded.terms.items() if value != 0}
        return expanded


# The product k * a * b of a number and two affine polynomials, as (k, a, b).
Product = tuple[float, Polynomial, Polynomial]


def column(index: int) -> Polynomial:
    """Return the polynomial ``z[index]``."""
    return Polynomial({index: 1.0})
