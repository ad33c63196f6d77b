"""The NCP functions of Watson, Billups, Mitchell and Easterling (2013), and their derivatives.

For odd k, the function::

    ncp_k(a, b) = a^k + b^k - |a - b|^k

has the sign of min(a, b). So it is zero just when a and b are complementary: both nonnegative, and
one of them zero. As written it loses all its digits when one is far smaller than the other. Here
``large^k - (large - small)^k`` is factored, which avoids that. All functions work entry by entry.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.problem import Vector

# The k of the pairs' equations, and that of the equations for each row's slack and multiplier.
PAIR_POWER = 5
ROW_POWER = 3
# Bisecting logarithms within this range, this many times, reaches the precision of a float.
LOG_RANGE = 300.0
BISECTIONS = 64


def value(k: int, a: Vector, b: Vector) -> Vector:
    """Return a^k + b^k - |a - b|^k for odd k, without cancellation."""
    large = np.maximum(a, b)
    small = np.minimum(a, b)
    return small**k + _power_difference(k, large, small)


def gradient(k: int, a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """Return the derivatives of a^k + b^k - |a - b|^k by a and by b."""
    large = np.maximum(a, b)
    small = np.minimum(a, b)
    by_large = k * _power_difference(k - 1, large, small)
    by_small = k * (small ** (k - 1) + (large - small) ** (k - 1))
    by_a = np.where(a >= b, by_large, by_small)
    by_b = np.where(a >= b, by_small, by_large)
    return by_a, by_b


def hessian(k: int, a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the second derivatives of a^k + b^k - |a - b|^k by (a, a), (a, b) and (b, b).

    k must be at least 3.
    """
    large = np.maximum(a, b)
    small = np.minimum(a, b)
    factor = k * (k - 1)
    mixed = factor * (large - small) ** (k - 2)
    twice_by_large = factor * _power_difference(k - 2, large, small)
    twice_by_small = factor * small ** (k - 2) - mixed
    twice_by_a = np.where(a >= b, twice_by_large, twice_by_small)
    twice_by_b = np.where(a >= b, twice_by_small, twice_by_large)
    return twice_by_a, mixed, twice_by_b


def invert(k: int, b: Vector, level: Vector) -> Vector:
    """Return the a for which a^k + b^k - |a - b|^k = level, by bisection on log a.

    b and ``level`` must be positive. The function then rises with a, so a is unique and positive.
    """
    low = np.full(len(b), -LOG_RANGE)
    high = np.full(len(b), LOG_RANGE)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            is_too_high = value(k, np.exp(middle), b) > level
        low = np.where(is_too_high, low, middle)
        high = np.where(is_too_high, middle, high)
    return np.exp(high)


def _power_difference(n: int, large: Vector, small: Vector) -> Vector:
    """Return large^n - (large - small)^n, without cancellation.

    With r = large - small, that is small times the sum of large^i r^(n - 1 - i) over i < n.
    """
    rest = large - small
    total = np.zeros_like(large)
    power_of_rest = np.ones_like(large)
    for _ in range(n):
        total = total * large + power_of_rest
        power_of_rest = power_of_rest * rest
    return small * total
