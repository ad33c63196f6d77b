"""Tracks the tailored curve by long steps that jump across its folds."""

from __future__ import annotations

from numpy.linalg import LinAlgError

from pyomo_lpcc.homotopy.curve import Curve, Ending, Observer
from pyomo_lpcc.homotopy.iterate import Iterate
from pyomo_lpcc.homotopy.pace import Pace
from pyomo_lpcc.homotopy.tailored import SMALLEST_T, TailoredMap
from pyomo_lpcc.linalg.newton import System
from pyomo_lpcc.problem import Vector

# t is lowered once the iterate has settled, or else after this many steps.
PATIENCE = 12
LAST_PATIENCE = 4  # once every pair has made its choice
# Along a horizon of this many slacks some local event falls in every step, and soon mends.
VAST = 100_000
DIVERGED = 1e12


def track_jumping(
    homotopy: TailoredMap,
    system: System,
    max_steps: int,
    observe: Observer,
    fork: list[Vector] | None = None,
) -> Curve:
    """``fork`` is given z, s, u and pi of the last point with no penalty."""
    state, pace = Iterate(homotopy, system), Pace(homotopy)
    size = homotopy.form.problem.size
    t, waited, steps = 1.0, PATIENCE, 0
    is_vast = len(state.s) > VAST and system.is_narrow
    ending: Ending = "step limit"
    observe(t, state.z[:size], False)
    while steps < max_steps:
        if state.settled or waited >= (LAST_PATIENCE if pace.decided else PATIENCE):
            is_over = t <= SMALLEST_T or pace.hopeless
            if homotopy.arrived(t, state.s, 0.0 if is_over else state.overrun):
                # A heavy penalty can pull the pairs apart by breaking the rows.
                ending = "reached" if state.meets_rows() else "pairs overlap"
                break
            if is_over:
                ending = "pairs overlap"
                break
            if fork is not None and not homotopy.rho:
                fork[:] = state.z, state.s, state.u, state.pi
            rho, state.remaining = homotopy.rho, 1.0
            t, waited = pace.next_t(t, state.z, state.s, waited), 0
            if rho:
                state.bear(homotopy.rho - rho)
            state.restrain(pace.decided)
        try:
            state.step(t, is_vast and not pace.decided)
        except LinAlgError:
            ending = "stalled"
            break
        steps, waited = steps + 1, waited + 1
        observe(t, state.z[:size], False)
        if max(abs(state.z).max(), state.u.max(initial=0.0) ** 0.5) > DIVERGED * homotopy.length:
            ending = "diverged"
            break
    duals = homotopy.multipliers_at(t, state.s, state.u, state.pi)
    return Curve(ending, 1 - t, steps, state.factorisations, 0, state.z[:size], duals)
