"""Recovers the factors of products that were multiplied out.

A *flat* polynomial is one from ``Polynomial.multiplied_out``. The key of each of its terms is a
column, or a sorted tuple of two columns for their product.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import HighsLP
from pyomo_lpcc.modelling.forms.signs import Signs, Slack
from pyomo_lpcc.modelling.polynomial import Polynomial, Product
from pyomo_lpcc.modelling.settings import FORMS
from pyomo_lpcc.modelling.tables import Table
from pyomo_lpcc.problem import Vector

# The constant 1 as a slack. A product with it is zero only if the other factor is.
ONE = Slack(Polynomial(constant=1.0), proof=[])


class SlackProduct(NamedTuple):
    """``weight`` times the product of two expressions that are never negative."""

    weight: float
    left: Slack
    right: Slack


def _expansion(products: list[Product]) -> Polynomial:
    """Return the sum of these (weight, factor, factor) products, multiplied out."""
    total = Polynomial()
    total.products = products
    return total.multiplied_out()


def is_expansion(flat: Polynomial, products: list[Product]) -> bool:
    """Return whether the products add up to ``flat``, term by term and up to rounding.

    ``flat`` is a multiplied-out quadratic, and each product is (weight, factor, factor).
    """
    expansion = _expansion(products)
    compared = [(flat.constant, expansion.constant)]
    for key in flat.terms | expansion.terms:
        compared.append((flat.terms.get(key, 0.0), expansion.terms.get(key, 0.0)))
    tolerance = FORMS.coefficient_tolerance
    return all(abs(u - v) <= tolerance * max(abs(u), abs(v)) for u, v in compared)


def single_product(flat: Polynomial) -> Product | None:
    """Return (1, a, b) for affine a and b whose product is ``flat``, or None if none is found.

    A column with no square is in one factor only, say a. The derivative by it is a multiple of b.
    ``flat`` is multiplied out, and the 1 is the product's weight.
    """
    in_products = [j for key in flat.terms if isinstance(key, tuple) for j in key]
    without_square = [j for j in in_products if (j, j) not in flat.terms]
    if not without_square:
        return None
    b = _derivative(flat, without_square[0])
    # The derivative by any column p is a[p] b + b[p] a, and the coefficient of p**2 is a[p] b[p].
    pivot = max(b.terms, key=lambda j: abs(b.terms[j]))
    a_at_pivot = flat.terms.get((pivot, pivot), 0.0) / b.terms[pivot]
    a = _derivative(flat, pivot).minus(b.times(a_at_pivot)).times(1 / b.terms[pivot])
    if is_expansion(flat, [(1.0, a, b)]):
        return 1.0, a, b
    return None


def _derivative(flat: Polynomial, index: int) -> Polynomial:
    """Return the affine derivative of a multiplied-out quadratic by the column ``index``."""
    derivative = Polynomial(constant=flat.terms.get(index, 0.0))
    for key, coefficient in flat.terms.items():
        if isinstance(key, tuple):
            first, second = key
            if first == index:
                derivative.add_term(second, coefficient)
            if second == index:
                derivative.add_term(first, coefficient)
    return derivative


def products_of_slacks(flat: Polynomial, signs: Signs, clock: Clock) -> list[SlackProduct] | None:
    """Return products of the model's slacks, with positive weights, that add up to ``flat``.

    Return None if there are none. The weights come from an LP with one equation for each term.
    ``flat`` is a multiplied-out quadratic, and a slack is the distance of a bound, row or side from
    its limit.
    """
    candidates = _candidate_products(flat, signs)
    if not candidates:
        return None
    expansions = [_expansion([(1.0, a.expression, b.expression)]) for a, b in candidates]
    matrix = _coefficient_matrix([flat, *expansions])
    wanted = matrix[[0]].toarray().ravel()
    offered = matrix[1:]
    weights = _nonnegative_weights(offered, wanted, clock)
    if weights is None:
        return None
    # The LP holds its equations only to its own tolerance, so check them to rounding.
    tolerance = FORMS.coefficient_tolerance
    used = np.flatnonzero(weights > tolerance * weights.max())
    error = abs(weights[used] @ offered[used] - wanted)
    if np.any(error > tolerance * (weights[used] @ abs(offered[used]))):
        return None
    return [SlackProduct(float(weights[i]), *candidates[i]) for i in used]


def _candidate_products(flat: Polynomial, signs: Signs) -> list[tuple[Slack, Slack]]:
    """Return the couples of slacks whose products might add up to the quadratic ``flat``.

    A slack is the distance of a bound, row or side from its limit. Two make a couple if their
    product has a quadratic term of ``flat``, and each makes one with the constant ``ONE``. Only
    slacks within the columns of ``flat`` count. If a column is in none, the list is empty.
    """
    products = [key for key in flat.terms if isinstance(key, tuple)]
    columns = {key for key in flat.terms if not isinstance(key, tuple)}
    columns.update(itertools.chain.from_iterable(products))
    slacks = signs.slacks_within(columns)
    slacks_with = defaultdict(list)
    for number, slack in enumerate(slacks):
        for j in slack.expression.terms:
            slacks_with[j].append(number)
    if not all(slacks_with[j] for j in columns):
        return []
    couples = set()
    for first, second in products:
        for i, j in itertools.product(slacks_with[first], slacks_with[second]):
            couples.add((min(i, j), max(i, j)))
    candidates = [(slacks[i], slacks[j]) for i, j in sorted(couples)]
    return candidates + [(slack, ONE) for slack in slacks]


def _coefficient_matrix(flats: list[Polynomial]) -> sp.csr_array:
    """Return a matrix with a row for each multiplied-out polynomial, and a column per monomial."""
    numbers: dict[Hashable, int] = {}
    table = Table()
    for flat in flats:
        row = Polynomial()
        for key, coefficient in [*flat.terms.items(), ("constant", flat.constant)]:
            number = numbers.setdefault(key, len(numbers))
            row.terms[number] = coefficient
        table.append(row)
    return table.matrix(len(numbers))


def _nonnegative_weights(offered: sp.csr_array, wanted: Vector, clock: Clock) -> Vector | None:
    """Return the w >= 0 of least sum with ``w @ offered == wanted``, or None if there is none."""
    count = offered.shape[0]
    # The LP's limits are those of its columns, followed by those of its rows.
    lower = np.r_[np.zeros(count), wanted]
    upper = np.r_[np.full(count, np.inf), wanted]
    lp = HighsLP(offered.T.tocsr(), np.ones(count), lower, upper, clock)
    # Presolve's verdict is taken unconfirmed: the simplex can stall for minutes on a near miss.
    lp.set(presolve="on")
    if lp.run() != "optimal":
        return None
    return lp.solution()[0]
