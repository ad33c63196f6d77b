"""Decides the status of a solve from its evidence, and says in a message what that status means."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_lpcc.options import Options
from pyomo_lpcc.result import Solution, Status, Stop

_STATIONARY = {"strong": "strongly stationary", "B": "B-stationary"}


@dataclass(frozen=True)
class Evidence:
    """All that has been verified on the problem as it was given. The default is nothing."""

    # How the problem was proved infeasible, as a sentence.
    infeasibility: str | None = None
    # Whether a feasible point and a ray prove that it is unbounded.
    has_ray: bool = False
    # The best point. It is feasible, unless ``unverified`` says otherwise.
    best: Solution | None = None
    # Why ``best`` is reported although it is not known to be feasible.
    unverified: str | None = None
    # Why no more than feasibility can be claimed for it, whatever else is known.
    reservation: str | None = None
    # Whether it is proved a local minimum, provided that its ``stationarity`` is set.
    is_local_minimum: bool = False
    # Whether it meets a lower bound, the relative gap that is left, and the outside solvers that
    # this bound rests on.
    meets_bound: bool = False
    gap: float = 0.0
    bound_sources: tuple[str, ...] = ()
    # Why there is no point, if there is more to say than that none was found.
    no_point_reason: str | None = None
    stop: Stop | None = None

    # Facts about the problem that limit what a claim means.
    has_objective: bool = True
    has_integers: bool = False
    is_nonlinear: bool = False


def decide_status(evidence: Evidence) -> tuple[Status, str]:
    """Return the strongest status that the evidence supports, and a message that explains it."""
    if evidence.infeasibility is not None:
        return "infeasible", evidence.infeasibility
    if evidence.has_ray:
        message = "A feasible piece has a ray along which the objective improves without limit."
        return "unbounded", message
    best = evidence.best
    if best is None:
        return "no_solution", _no_point_message(evidence)

    stopped = "" if evidence.stop is None else f" Stopped by the {evidence.stop}."
    if evidence.unverified is not None:
        return "approximate", evidence.unverified + stopped
    if evidence.reservation is not None:
        return "feasible", evidence.reservation + stopped
    if not evidence.has_objective:
        return "optimal", "The point is feasible, and there is no objective."
    if evidence.meets_bound:
        return "optimal", _optimal_message(evidence)
    if best.stationarity is None:
        return "feasible", "The point is feasible; local optimality was not proved." + stopped
    stationary = _STATIONARY[best.stationarity]
    if not evidence.is_local_minimum:
        return "feasible", _saddle_message(evidence, stationary) + stopped
    return "locally_optimal", _local_message(evidence, stationary) + stopped


def _no_point_message(evidence: Evidence) -> str:
    """Return why there is no point, or else what the user could try."""
    if evidence.no_point_reason is not None:
        return evidence.no_point_reason
    if evidence.stop is not None:
        return f"Stopped by the {evidence.stop} before a feasible point was found."
    if evidence.is_nonlinear:
        return (
            "No feasible point was found. That proves nothing about a nonlinear model: try other "
            "initial values, bounds on the variables, or more effort."
        )
    return (
        "No feasible point was found, and none is proved not to exist. "
        "Try more effort, another seed, or prove_global=True."
    )


def _optimal_message(evidence: Evidence) -> str:
    """Return whose bound the point meets, and the gap if it is above the default tolerance."""
    bound = "the bound"
    if evidence.bound_sources:
        bound = f"the bound from {' and '.join(evidence.bound_sources)}"
    message = f"The point meets {bound}, so it is globally optimal."
    if evidence.gap > Options.optimality_tolerance:
        message += (
            f" That holds only to within the gap allowed: the bound is {100 * evidence.gap:.3g}% "
            "away, and a better point may exist."
        )
    return message


def _saddle_message(evidence: Evidence, stationary: str) -> str:
    """Return the message for a stationary point that has not passed the second-order test."""
    cause = "The model is nonlinear" if evidence.is_nonlinear else "The objective is not convex"
    return (
        f"The point is feasible and {stationary}: no direction improves it to first order. {cause} "
        "and the second-order test was undecided, so it may be a saddle and not a minimum."
    )


def _local_message(evidence: Evidence, stationary: str) -> str:
    """Return the message for a certified local minimum."""
    test = " and passes a second-order test" if evidence.is_nonlinear else ""
    scope = " for these integer values" if evidence.has_integers else ""
    return f"The point is {stationary}{test}, so it is locally optimal{scope}."
