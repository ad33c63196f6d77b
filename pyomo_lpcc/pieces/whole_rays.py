"""Turns a ray into one that integer variables can follow.

A ray d proves a problem with integers unbounded if z + t d is feasible for every whole t >= 0.
So its entries for the integer variables must be whole numbers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from pyomo_lpcc.pieces.settings import RAYS
from pyomo_lpcc.problem import Indices, Vector


def whole_multiples(ray: Vector, integer: Indices) -> Iterator[Vector]:
    """Yield multiples of ``ray`` whose entries at the indices ``integer`` are rounded.

    The first is the least multiple that needs next to no rounding, if there is a moderate one.
    The others point only roughly the same way. The caller must check each of them.
    """
    longest_step = abs(ray[integer]).max(initial=0.0)
    if longest_step == 0:
        yield ray
        return
    unit_ray = ray / longest_step
    lengths = list(RAYS.rough_lengths)
    denominator = _common_denominator(unit_ray[integer])
    if denominator is not None:
        lengths.insert(0, denominator)
    for length in lengths:
        multiple = length * unit_ray
        multiple[integer] = np.round(multiple[integer])
        yield multiple


def _common_denominator(values: Vector) -> int | None:
    """Return the least whole number that makes all values nearly whole, or None if it is huge."""
    common = 1
    for value in np.unique(abs(values)).tolist():
        fraction = Fraction(value).limit_denominator(RAYS.largest_denominator)
        common = math.lcm(common, fraction.denominator)
        if common > RAYS.largest_denominator:
            return None
    return common
