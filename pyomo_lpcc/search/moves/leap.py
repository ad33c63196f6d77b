"""A walk from afar: from the relaxation, with a few pairs made to differ from the incumbent."""

from __future__ import annotations

from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn


def _applies(part: Part) -> bool:
    return bool(part.candidates and part.problem.pairs and part.relaxed)


def _run(turn: Turn) -> None:
    part, lp, rng, walks = turn.part, turn.at_best(), turn.rng, turn.walks
    while turn.goes_on():
        best, piece = part.best, lp.relaxed.copy()
        changed = rng.integers(len(piece), size=rng.geometric(0.7))
        piece[changed] = 1 - best.piece[changed]
        far = lp.solve(piece, None, part.value)
        if far.status == "optimal" and far.value < part.value:
            sides = walks.sides(far)
            # At this penalty the far point is as good as the incumbent.
            level = (part.value - far.value) / max(walks.weights @ sides.prod(axis=0), 1e-9)
            weights = level * 10 ** rng.uniform(-1, 0.7) * walks.weights
            turn.take(walks.walk(sides, weights, int(rng.integers(2)), best.box, turn.nodes_left))


MOVE = Move("leap", _run, _applies)
