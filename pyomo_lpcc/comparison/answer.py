"""What a method returns, before its point is checked."""

from __future__ import annotations

from typing import NamedTuple

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.problem import Vector


class Answer(NamedTuple):
    """Hold a method's point, or None if it has none, and what the method says about it."""

    z: Vector | None
    claim: str


def local_claim(has_converged: bool, clock: Clock) -> str:
    """Return the claim of a local method that has just stopped. A passed time limit comes first."""
    if clock.remaining() <= 0:
        return "time limit"
    if has_converged:
        return "converged"
    return "did not converge"
