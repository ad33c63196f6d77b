"""Recovers the factors of products that were multiplied out."""

from __future__ import annotations

from collections import defaultdict
from itertools import product

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import HighsLP
from pyomo_lpcc.modelling.forms.signs import CLOSE, Signs, Slack
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.tables import Product, Table


def _expansion(products: list[Product]) -> Polynomial:
    written = Polynomial()
    written.products = products
    return written.multiplied_out()


def is_expansion(flat: Polynomial, products: list[Product]) -> bool:
    """Whether the products add up to ``flat``, term by term."""
    other = _expansion(products)
    pairs = [
        (flat.terms.get(key, 0.0), other.terms.get(key, 0.0)) for key in flat.terms | other.terms
    ]
    return all(
        abs(u - v) <= CLOSE * max(abs(u), abs(v))
        for u, v in [*pairs, (flat.constant, other.constant)]
    )


def single_product(flat: Polynomial) -> Product | None:
    """A column that is in only one factor has the other factor as its derivative."""
    keys = [key for key in flat.terms if isinstance(key, tuple)]
    lone = next((i for key in keys for i in key if (i, i) not in flat.terms), None)
    if lone is None:
        return None
    b = _derivative(flat, lone)
    pivot = max(b.terms, key=lambda j: abs(b.terms[j]))
    # The derivative by the pivot is a[pivot] b + b[pivot] a.
    own = flat.terms.get((pivot, pivot), 0.0) / b.terms[pivot]
    a = _derivative(flat, pivot).minus(b.times(own)).times(1 / b.terms[pivot])
    return (1.0, a, b) if is_expansion(flat, [(1.0, a, b)]) else None


def _derivative(flat: Polynomial, index: int) -> Polynomial:
    found = Polynomial(None, flat.terms.get(index, 0.0))
    for key, k in flat.terms.items():
        for one, other in (key, key[::-1]) if isinstance(key, tuple) else ():
            if one == index:
                found.add_term(other, k)
    return found


def products_of_slacks(
    flat: Polynomial, signs: Signs, clock: Clock
) -> list[tuple[float, Slack, Slack]] | None:
    """``flat`` as a sum of products of known slacks, with positive weights found by an LP."""
    keys = [key if isinstance(key, tuple) else (key,) for key in flat.terms]
    slacks = signs.slacks_within({j for key in keys for j in key})
    holding = defaultdict(list)
    for place, (slack, _) in enumerate(slacks):
        for j in slack.terms:
            holding[j].append(place)
    if not all(holding[j] for key in keys for j in key):
        return None
    meeting = (product(holding[key[0]], holding[key[1]]) for key in keys if len(key) == 2)
    one: Slack = Polynomial(None, 1.0), []
    couples = sorted({(min(two), max(two)) for twos in meeting for two in twos})
    tried = [(slacks[i], slacks[j]) for i, j in couples] + [(slack, one) for slack in slacks]
    places: dict[object, int] = defaultdict(lambda: len(places))

    def numbered(polynomial: Polynomial) -> Polynomial:
        terms = polynomial.terms | {None: polynomial.constant}
        return Polynomial({places[key]: k for key, k in terms.items()})

    table = Table([numbered(flat), *(numbered(_expansion([(1.0, a[0], b[0])])) for a, b in tried)])
    matrix = table.matrix(len(places))
    wanted, zeros = matrix[[0]].toarray().ravel(), np.zeros(len(tried))
    limits = np.r_[zeros, wanted], np.r_[zeros + np.inf, wanted]
    lp = HighsLP(matrix[1:].T.tocsr(), zeros + 1, *limits, clock)
    # Presolve's verdict is taken unconfirmed: the simplex can stall for minutes on a near miss.
    lp.set(presolve="on")
    if not tried or lp.run() != "optimal":
        return None
    weights = lp.solution()[0]
    used = np.flatnonzero(weights > CLOSE * weights.max())
    error = abs(weights[used] @ matrix[1 + used] - wanted)
    if np.any(error > CLOSE * (weights[used] @ abs(matrix[1 + used]))):
        return None
    return [(float(weights[i]), *tried[i]) for i in used]
