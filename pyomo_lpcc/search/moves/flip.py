"""Wanders among neighbouring pieces: one pair changes sides, and others follow where they must."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.ranges import ZERO
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import MOVES

# Points that agree to this many decimals are the same point.
_DECIMALS = 9


class Flip(Move):
    """Makes one walk from the best point in each turn, which never goes back."""

    name = "flip"

    def is_ready(self, part: Part) -> bool:
        """Return whether the part has pairs and a point."""
        return bool(part.pool) and part.problem.pairs > 0

    def run(self, turn: Turn) -> None:
        """Go to a neighbour that is no worse, or else to the best of a few that are worse."""
        here = turn.part.newest_best
        visited = {_key(here)}
        neighbours: list[SubproblemResult] = []
        turn.solver_at_incumbent()
        while turn.may_go_on():
            found = _random_neighbour(turn, here)
            if found is None or _key(found) in visited:
                continue
            neighbours.append(found)
            best = min(neighbours, key=lambda neighbour: neighbour.value)
            is_no_worse = turn.part.gap.just_below(best.value) <= here.value
            if is_no_worse or len(neighbours) >= MOVES.flip_tries:
                visited.add(_key(best))
                here = turn.descend_and_offer(best) or best
                neighbours = []


def _key(point: SubproblemResult) -> bytes:
    """Return a key that is equal for points which differ only by rounding."""
    return point.z.round(_DECIMALS).tobytes()


def _random_neighbour(turn: Turn, here: SubproblemResult) -> SubproblemResult | None:
    """Open a side that is pinned at ``here``, and return the optimum of a feasible piece, or None.

    The draw favours a side that the objective would like to open, and whose partner is nearly zero
    already. While the piece is infeasible, one more pair of the conflict changes sides. Pairs
    change by the activity, a variable or a row, that they pin: all that pin one must let go of it.
    """
    solver = turn.solver
    rng = turn.rng
    pairs = turn.part.problem.pairs
    pinned_activity = solver.ranges.activity[here.piece.astype(int) * pairs + np.arange(pairs)]

    # For each activity: how far its pairs' open sides are from zero, and the gain of opening it.
    distance = np.bincount(pinned_activity, np.maximum(here.left, here.right))
    # A pinned side's pressure is the rate at which the objective would fall if it opened.
    pressure = np.maximum(turn.penalty_walk.pressure(here)[:pairs], 0)
    gain = np.where(distance > ZERO, np.bincount(pinned_activity, pressure), 0.0)
    luck = rng.exponential(size=len(gain))
    exponent = rng.uniform(0, MOVES.flip_distance_exponent)
    chosen = np.argmax(gain * luck / (distance + ZERO) ** exponent)

    piece = here.piece
    reluctance = distance / luck
    solver.stay_at(here)
    for _ in range(min(MOVES.flip_changes, turn.nodes_left)):
        piece = piece ^ (pinned_activity == chosen)
        reluctance[chosen] = np.inf  # It is never changed back.
        found = solver.solve(piece, here.box)
        if found.status != "infeasible":
            return found if found.status == "optimal" else None
        in_conflict = pinned_activity[solver.ranges.pairs_held(piece, found.duals)]
        if not np.isfinite(reluctance[in_conflict]).any():
            return None
        chosen = in_conflict[reluctance[in_conflict].argmin()]
    return None
