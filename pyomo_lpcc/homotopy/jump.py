"""Tracks the tailored curve by long steps that jump across its folds.

It works like an interior-point method. At each t = 1 - lambda, ``Iterate`` takes Newton steps until
it is near the curve, and ``Pace`` then chooses the next t and penalty. Where the curve turns back,
the steps go downhill to another stretch of it. That leaves the curve, so no theorem of homotopy
methods applies, but it takes far fewer steps than following the folds.
"""

from __future__ import annotations

from numpy.linalg import LinAlgError

from pyomo_lpcc.homotopy.curve import Curve, Ending, Observer
from pyomo_lpcc.homotopy.iterate import Iterate
from pyomo_lpcc.homotopy.pace import Pace
from pyomo_lpcc.homotopy.settings import JUMP, TAILORED
from pyomo_lpcc.homotopy.tailored import TailoredMap
from pyomo_lpcc.linalg.newton import System
from pyomo_lpcc.problem import Vector


def track_jumping(
    homotopy: TailoredMap,
    system: System,
    max_steps: int,
    observe: Observer,
    fork: list[Vector] | None = None,
    vast_inequalities: int = JUMP.vast_inequalities,
) -> Curve:
    """Track the map's curve from t = 1 - lambda = 1 towards 0, and return how and where it ended.

    At each t, Newton steps are taken until the iterate is near the curve or has had its share of
    steps. Then, unless the curve ends, ``Pace`` chooses the next t and the weight rho of the
    penalty on the pairs' products. Folds are jumped across, so none is reported.

    ``system`` assembles and factors the Newton matrices. ``max_steps`` limits the Newton steps at
    all t together, and ``observe`` is called at the start and after each. The list ``fork``, if
    given, is overwritten with the variables, the slacks, and the inequalities' and equalities'
    multipliers at the last point with no penalty, from which an interior method can go on to solve
    the relaxation.

    A problem is *vast* if it has more than ``vast_inequalities`` inequalities and its Newton
    matrix's factor has few entries for each unknown (``system.is_narrow``), as on a long time
    horizon. Some slack then blocks every step, so until the pairs have chosen their sides a few
    slacks are not allowed to shorten the steps.
    """
    iterate = Iterate(homotopy, system)
    pace = Pace(homotopy)
    size = homotopy.form.problem.size
    is_vast = homotopy.form.inequalities > vast_inequalities and system.is_narrow
    t = 1.0
    steps = 0
    steps_at_t = JUMP.steps_per_t  # the start is on the curve, so t moves on at once
    ending: Ending = "step limit"
    observe(t, iterate.z[:size], is_fold=False)

    while steps < max_steps:
        allowed_steps = JUMP.late_steps_per_t if pace.pairs_decided else JUMP.steps_per_t
        if iterate.is_near_curve or steps_at_t >= allowed_steps:
            final_ending = _ending_at(t, iterate, pace)
            if final_ending is not None:
                ending = final_ending
                break
            has_penalty = homotopy.rho != 0
            if fork is not None and not has_penalty:
                fork[:] = iterate.z, iterate.s, iterate.u, iterate.pi
            last_rho = homotopy.rho
            t = pace.advance(t, iterate.z, iterate.s, steps_at_t)
            iterate.begin_stage(last_rho, pace.pairs_decided)
            steps_at_t = 0

        try:
            iterate.step(t, is_vast=is_vast and not pace.pairs_decided)
        except LinAlgError:
            ending = "stalled"
            break
        steps += 1
        steps_at_t += 1
        observe(t, iterate.z[:size], is_fold=False)
        if _has_diverged(iterate):
            ending = "diverged"
            break

    return Curve(
        ending=ending,
        final_lambda=1 - t,
        steps=steps,
        factorisations=iterate.factorisations,
        folds=0,
        z=iterate.z[:size],
        multipliers=homotopy.multipliers_at(t, iterate.s, iterate.u, iterate.pi),
    )


def _ending_at(t: float, iterate: Iterate, pace: Pace) -> Ending | None:
    """Return why the curve ends at this t = 1 - lambda, or None if t should move on.

    It is 'reached' if every pair has a zero side and the constraints hold. It is 'pairs overlap' if
    the constraints fail there, or if t or the penalty has reached its limit first. The ``overrun``
    bounds how much the iterate's slacks overstate the true ones.
    """
    is_last_chance = t <= TAILORED.smallest_t or pace.is_hopeless
    # With no further step to mend it, an overrun is left for the check on the constraints.
    overrun = 0.0 if is_last_chance else iterate.overrun
    if iterate.homotopy.has_arrived(t, iterate.s, overrun):
        # A heavy penalty can pull the pairs apart by breaking the rows.
        return "reached" if iterate.meets_constraints() else "pairs overlap"
    if is_last_chance:
        return "pairs overlap"
    return None


def _has_diverged(iterate: Iterate) -> bool:
    """Return whether a variable, or an inequality's multiplier, has grown absurdly large.

    The yardstick ``homotopy.length`` is the typical size of a slack at the start.
    """
    size = max(abs(iterate.z).max(), iterate.u.max(initial=0.0) ** 0.5)
    return size > JUMP.diverged_size * iterate.homotopy.length
