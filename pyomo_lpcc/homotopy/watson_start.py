"""The parameter vector a = (x0, y0, f0, g0, h0) of the paper's map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyomo_lpcc.homotopy import ncp
from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.problem import ModelError, Vector, finite_vector


@dataclass(frozen=True)
class WatsonStart:
    """A start for ``homotopy='watson'``, in the paper's letters and the problem's units.

    y0, f0, g0, h0 and A x0 + B y0 - f + f0 must be positive. A scalar fills its vector.
    """

    x0: ArrayLike
    y0: ArrayLike
    f0: ArrayLike
    g0: ArrayLike
    h0: ArrayLike


def checked(start: WatsonStart, form: StandardForm) -> tuple[Vector, Vector, Vector, Vector]:
    """(x0, y0), f0, g0 and h0, if they meet the paper's conditions."""
    k = len(form.f)
    sizes = {"x0": form.n, "y0": form.m, "f0": k, "g0": form.m, "h0": k}
    parts = {name: finite_vector(name, getattr(start, name), size) for name, size in sizes.items()}
    for name in ("y0", "f0", "g0", "h0"):
        for row in np.flatnonzero(parts[name] <= 0)[:1]:
            raise ModelError(
                f"watson_start: {name}[{row}] is {parts[name][row]:g}; it must be positive."
            )
    w0, f0 = np.r_[parts["x0"], parts["y0"]], parts["f0"]
    slack = form.AB @ w0 - form.f + f0
    for row in np.flatnonzero(slack <= 0)[:1]:
        raise ModelError(
            f"watson_start: A x0 + B y0 - f + f0 is {slack[row]:g} in row {row} (counted from 0), "
            f"and must be positive. Raise f0[{row}] above {f0[row] - slack[row]:g}, or move x0."
        )
    return w0, f0, parts["g0"], parts["h0"]


def draw_start(form: StandardForm, rng: np.random.Generator, origin: Vector | None) -> WatsonStart:
    """A start at which every slack, multiplier and side is of order one."""

    def near_one(size: int) -> Vector:
        return np.exp(0.3 * rng.normal(size=size))

    problem, k = form.problem, len(form.f)
    if origin is None:
        origin = np.clip(rng.normal(size=problem.size), problem.lower, problem.upper)
    x0, y0 = np.split(form.embed(origin), [form.n])
    y0 = np.maximum(y0, 0) + near_one(form.m)
    gaps = form.AB @ np.r_[x0, y0] - form.f
    f0 = np.maximum(-gaps, 0) + near_one(k)
    g0 = ncp.value(5, near_one(form.m), y0)
    return WatsonStart(x0, y0, f0, g0, ncp.value(3, gaps + f0, near_one(k)))
