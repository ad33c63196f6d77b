"""Changes the leader's decision at random, and asks the followers for their response."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn


def _applies(part: Part) -> bool:
    return bool(part.followers and part.candidates and len(part.followers.decisions))


def _run(turn: Turn) -> None:
    part, lp, rng, followers = turn.part, turn.at_best(), turn.rng, turn.part.followers
    assert followers is not None
    low, high = part.problem.lower, part.problem.upper
    while turn.goes_on():
        z, count = part.best.z.copy(), round(len(followers.decisions) ** rng.random())
        moved = rng.permutation(followers.decisions)[:count]
        width = np.minimum(high - low, 10 * (1 + abs(z)))[moved]
        z[moved] += width * 10 ** rng.uniform(-2.5, -0.3) * rng.normal(size=count)
        response = followers.respond(z, turn.clock)
        found = response and lp.solve(response.piece, part.ranges.box_at(response.z))
        turn.take(found if found and found.status == "optimal" else None)


MOVE = Move("followers", _run, _applies)
