"""Proves that the sides in big-M rows are never negative, which is what makes them a pair.

Three proofs are tried, the cheapest first: the variables' bounds, one parallel row, and an LP.
``big_m_limits`` defines a switched limit, its body and its side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.matrices import row_lengths, rows_of
from pyomo_lpcc.problem import LPCC, Indices, Mask, Vector
from pyomo_lpcc.reductions.big_m_limits import LimitTable, SwitchedLimits
from pyomo_lpcc.reductions.implied import Implied
from pyomo_lpcc.reductions.settings import BIG_M


class SignProofs(NamedTuple):
    """Which sides are proved nonnegative, and by what. Each field has one entry or row for a side.

    ``multipliers`` has a column for each of the problem's rows, left sides and right sides. With
    the variables' bounds, these weights add up to the side.
    """

    is_proved: Mask
    multipliers: sp.csr_array
    repeating_row: Indices  # a row with a limit that says just "side >= 0", or -1
    repeating_direction: Vector  # 1 if that is the row's upper limit, and -1 if its lower one


class _Floors(NamedTuple):
    """Inequalities ``direction * source >= floor * factor``, which may prove a side's sign.

    A source is one of the problem's rows, left sides and right sides, numbered in that order. The
    ``key`` and the ``factor`` of ``direction * source`` are as in ``SwitchedLimits``.
    """

    source: Indices
    direction: Vector
    key: Indices
    factor: Vector
    floor: Vector
    is_plain_row: Mask  # whether it is a row's own limit, and neither a side's nor a switched one


def prove_signs(
    problem: LPCC, table: LimitTable, positions: Indices, twins: SwitchedLimits, clock: Clock
) -> SignProofs:
    """Try to prove ``body - tight >= 0`` for each of the table's big-M limits at ``positions``.

    The bounds are tried, then one parallel row, and then an LP. The result says which are proved,
    and by what weights on the rows and sides. ``twins`` are limits ``body <= tight`` that hold for
    both values of their binary, so they can serve as rows.
    """
    limits = table.limits.take(positions)
    bodies = rows_of(table.bodies, positions)
    by_bounds = _least_within_bounds(problem, bodies) + limits.error >= limits.tight

    best = _highest_floors(_list_floors(problem, table, twins), limits.key)
    least_side = best.floor * limits.factor - limits.tight
    allowed = limits.error + BIG_M.rounding * abs(limits.tight)
    by_row = (best.key == limits.key) & (least_side >= -allowed)
    is_repeated = by_row & (least_side <= allowed) & best.is_plain_row
    # A repeating row will be dropped, so it takes the multiplier. Otherwise the bounds come first.
    by_row &= is_repeated | ~by_bounds

    is_proved = by_bounds | by_row
    sides = [np.flatnonzero(by_row)]
    sources = [best.source[by_row]]
    weights = [(best.direction / best.factor * limits.factor)[by_row]]
    prover = Implied(problem, clock)
    failures = 0
    for side in np.flatnonzero(~is_proved).tolist():
        body = bodies[[side]].toarray().ravel()
        proof = _proof_by_lp(prover, body, limits.tight[side], limits.error[side])
        if proof is None:
            failures += 1
            if failures == BIG_M.most_failed_proofs:
                break
            continue
        is_proved[side] = True
        used = np.flatnonzero(proof)
        sides.append(np.full(len(used), side))
        sources.append(used)
        weights.append(proof[used])

    places = (np.concatenate(sides), np.concatenate(sources))
    shape = (len(positions), len(table.row_key))
    multipliers = sp.csr_array((np.concatenate(weights), places), shape)
    return SignProofs(
        is_proved, multipliers, np.where(is_repeated, best.source, -1), -best.direction
    )


def _least_within_bounds(problem: LPCC, bodies: sp.csr_array) -> Vector:
    """Return the least value of each row of ``bodies`` within the bounds, rounded upwards."""
    columns = bodies.indices
    terms = bodies.data * np.where(bodies.data > 0, problem.lower[columns], problem.upper[columns])
    rounding = BIG_M.rounding * abs(np.nan_to_num(terms, neginf=0))
    count = bodies.shape[0]
    row_of_term = np.arange(count).repeat(row_lengths(bodies))
    return np.bincount(row_of_term, terms + rounding, count).astype(float)


def _list_floors(problem: LPCC, table: LimitTable, twins: SwitchedLimits) -> _Floors:
    """Return as floors the lower limits of the rows and sides, their upper ones, and the twins.

    A floor is a lower limit on a signed row or side, divided by its factor so that parallel ones
    compare. ``twins`` are limits ``body <= tight`` that hold for both values of their binary.
    """
    lower = np.r_[problem.row_lower, -problem.left_offset, -problem.right_offset]
    upper = np.r_[problem.row_upper, np.full(2 * problem.pairs, np.inf)]
    sources = np.arange(len(lower))
    is_row = sources < len(problem.row_lower)
    factor = np.r_[table.row_factor, table.row_factor, twins.factor]
    # An upper limit is a floor under the negated expression, whose key differs in the last bit.
    return _Floors(
        source=np.r_[sources, sources, twins.row],
        direction=np.r_[np.ones(len(lower)), -np.ones(len(lower)), -twins.direction],
        key=np.r_[table.row_key, table.row_key ^ 1, twins.key ^ 1],
        factor=factor,
        floor=np.r_[lower, -upper, twins.error - twins.tight] / factor,
        is_plain_row=np.r_[is_row, is_row, np.zeros(len(twins.row), bool)],
    )


def _highest_floors(floors: _Floors, keys: Indices) -> _Floors:
    """Return the highest floor with each of ``keys``. Where there is none, its key will differ.

    A floor is a lower limit on an expression, and parallel expressions share a key.
    """
    order = np.lexsort((-floors.floor, floors.key))
    first_with_key = floors.key[order].searchsorted(keys)
    chosen = order[np.minimum(first_with_key, len(order) - 1)]
    return _Floors._make(field[chosen] for field in floors)


def _proof_by_lp(prover: Implied, body: Vector, tight: float, error: float) -> Vector | None:
    """Return weights on the rows, left sides and right sides that show ``body'z >= tight``.

    Return None if the LP finds none. The inequality may fail by ``error``. ``prover`` holds the LP
    over the problem's constraints. The inequality is divided by its largest coefficient for that
    LP, and the weights are scaled back.
    """
    size = abs(body).max() if body.any() else 1.0
    duals = prover.proof(body / size, tight / size, error / size)
    if duals is None:
        return None
    return size * np.r_[duals.row, duals.left, duals.right]
