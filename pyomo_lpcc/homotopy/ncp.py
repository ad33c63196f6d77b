"""The paper's NCP functions ``a^k + b^k - |a - b|^k`` for odd k, free of cancellation."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.problem import Vector


def value(k: int, a: Vector, b: Vector) -> Vector:
    large, small = np.maximum(a, b), np.minimum(a, b)
    return small**k + _power_gap(k, large, small)


def gradient(k: int, a: Vector, b: Vector) -> tuple[Vector, Vector]:
    large, small = np.maximum(a, b), np.minimum(a, b)
    by_large = k * _power_gap(k - 1, large, small)
    by_small = k * (small ** (k - 1) + (large - small) ** (k - 1))
    return np.where(a >= b, by_large, by_small), np.where(a >= b, by_small, by_large)


def hessian(k: int, a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
    """The second derivatives by (a, a), (a, b) and (b, b), for k >= 3."""
    large, small = np.maximum(a, b), np.minimum(a, b)
    factor = k * (k - 1)
    mixed = factor * (large - small) ** (k - 2)
    by_large = factor * _power_gap(k - 2, large, small)
    by_small = factor * small ** (k - 2) - mixed
    return np.where(a >= b, by_large, by_small), mixed, np.where(a >= b, by_small, by_large)


def invert(k: int, b: Vector, level: Vector) -> Vector:
    """The a with ``value(k, a, b) = level``, unique and positive for positive b and level."""
    low, high = np.full(len(b), -300.0), np.full(len(b), 300.0)
    for _ in range(64):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            above = value(k, np.exp(middle), b) > level
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.exp(high)


def _power_gap(n: int, large: Vector, small: Vector) -> Vector:
    """``large^n - (large - small)^n``, with the difference of the bases factored out."""
    rest, total, power = large - small, np.zeros_like(large), np.ones_like(large)
    for _ in range(n):
        total, power = total * large + power, power * rest
    return small * total
