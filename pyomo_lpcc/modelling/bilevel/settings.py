"""The tuning constants of the check that solves a nonlinear follower alone."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class FollowerCheckSettings:
    """Says how hard the check looks for a better response, and what gain it overlooks."""

    # For a follower that is not proved convex: the number of starting points near its response,
    # and the number of further ones that are spread between its variables' bounds.
    near_starts: int = 6
    far_starts: int = 4
    # The error that a response may have, as a multiple of the option feasibility_tolerance.
    tolerance_factor: float = 10.0
    # The rounding error in a follower's objective, as a share of that objective's size.
    rounding: float = 1e-14
    # The follower is solved with a constant taken off its objective, which leaves this share of
    # the objective's value. The solver's relative tolerances then apply to what is left.
    objective_share_left: float = 1e-6
    # The share of the remaining time limit that the main solve leaves for the check.
    time_share: float = 1 / 3


FOLLOWER_CHECK = FollowerCheckSettings()
