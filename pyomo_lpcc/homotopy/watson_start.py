"""The start of the map of Watson, Billups, Mitchell and Easterling (2013, section 3).

The paper calls it the parameter vector a = (x0, y0, f0, g0, h0). Its theorems hold for almost every
such vector, which is why a random one will do.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_lpcc.homotopy import ncp
from pyomo_lpcc.homotopy.settings import WATSON
from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.problem import ModelError, Vector, finite_vector


@dataclass(frozen=True)
class WatsonStart:
    """Gives the start of the curve for ``homotopy='watson'``, as the option ``watson_start``.

    The letters are those of Watson, Billups, Mitchell and Easterling (2013), whose problem has the
    constraints A x + B y >= f and 0 <= y ⊥ q + N x + M y >= 0. The values are in the problem's own
    units. A single number fills its whole vector.

    y has one entry for each pair: the variable that makes up one of its sides, or else a new one
    that equals its left side. x is the other variables, in order. The rows of [A B] are the finite
    limits of the constraints and then of the variables, each lower limit before its upper one, and
    last two for each new y. An equality counts twice.

    Parameters
    ----------
    x0 : array_like
        The starting value of x.
    y0 : array_like
        The starting value of y, which must be positive.
    f0 : array_like
        How far each row is loosened at the start. It must be positive, and large enough to make
        A x0 + B y0 - f + f0 positive.
    g0 : array_like
        How far each pair is from complementarity at the start, as measured by
        a^5 + b^5 - |a - b|^5 for its sides a and b. It must be positive.
    h0 : array_like
        The same for each row's slack and multiplier, with cubes. It must be positive.

    Raises
    ------
    ModelError
        When the start is used in a solve, if a vector has the wrong length or breaks one of these
        conditions. The message names the entry.

    Examples
    --------
    Minimise x + 2 y subject to 0 <= x <= 3 and 0 <= y ⊥ x + y - 1 >= 0.

    >>> from pyomo_lpcc import LPCC, WatsonStart, solve
    >>> problem = LPCC.from_standard_form(
    ...     c=[1], d=[2], A=[[1], [-1]], B=[[0], [0]], f=[0, -3], N=[[1]], M=[[1]], q=[-1]
    ... )
    >>> start = WatsonStart(x0=2, y0=1, f0=1, g0=1, h0=1)
    >>> result = solve(problem, homotopy="watson", watson_start=start)
    >>> round(result.objective, 6)
    1.0
    """

    x0: ArrayLike
    y0: ArrayLike
    f0: ArrayLike
    g0: ArrayLike
    h0: ArrayLike


class StartVectors(NamedTuple):
    """Holds a valid ``WatsonStart`` as arrays of full length, with w0 = (x0, y0)."""

    w0: Vector
    f0: Vector
    g0: Vector
    h0: Vector


def checked_start(start: WatsonStart, form: StandardForm) -> StartVectors:
    """Return the start as arrays, or raise ``ModelError`` if Watson et al.'s map cannot use it.

    y0, f0, g0, h0 and the loosened slacks A x0 + B y0 - f + f0 must all be positive. The letters
    are those of ``WatsonStart``, and ``form`` gives the lengths and A, B and f.
    """
    rows = len(form.f)
    x0 = finite_vector("x0", start.x0, form.n)
    y0 = finite_vector("y0", start.y0, form.m)
    f0 = finite_vector("f0", start.f0, rows)
    g0 = finite_vector("g0", start.g0, form.m)
    h0 = finite_vector("h0", start.h0, rows)
    for name, values in {"y0": y0, "f0": f0, "g0": g0, "h0": h0}.items():
        if (values <= 0).any():
            index = np.argmax(values <= 0)
            raise ModelError(
                f"watson_start: {name}[{index}] is {values[index]:g}; it must be positive."
            )
    w0 = np.r_[x0, y0]
    slack = form.AB @ w0 - form.f + f0
    if (slack <= 0).any():
        row = np.argmax(slack <= 0)
        raise ModelError(
            f"watson_start: A x0 + B y0 - f + f0 is {slack[row]:g} in row {row} (counted from 0), "
            f"and must be positive. Raise f0[{row}] above {f0[row] - slack[row]:g}, or move x0."
        )
    return StartVectors(w0, f0, g0, h0)


def draw_start(form: StandardForm, rng: np.random.Generator, origin: Vector | None) -> WatsonStart:
    """Draw a valid start near the problem's point ``origin``, or near a random point if it is None.

    Every slack and every y starts at about 1 or more. g0 and h0 are chosen so that the pairs' other
    sides, and the rows' multipliers, start at about 1. The rows are A x + B y >= f, loosened by f0,
    and y holds one side of each pair. g0 and h0 say how far from complementary the pairs, and the
    rows with their multipliers, start.
    """

    def near_one(size: int) -> Vector:
        """Draw that many positive numbers near 1."""
        return np.exp(WATSON.start_noise * rng.normal(size=size))

    problem = form.problem
    rows = len(form.f)
    if origin is None:
        origin = np.clip(rng.normal(size=problem.size), problem.lower, problem.upper)
    x0, y0 = np.split(form.embed(origin), [form.n])
    y0 = np.maximum(y0, 0) + near_one(form.m)
    gaps = form.AB @ np.r_[x0, y0] - form.f
    f0 = np.maximum(-gaps, 0) + near_one(rows)
    g0 = ncp.value(ncp.PAIR_POWER, near_one(form.m), y0)
    h0 = ncp.value(ncp.ROW_POWER, gaps + f0, near_one(rows))
    return WatsonStart(x0, y0, f0, g0, h0)
