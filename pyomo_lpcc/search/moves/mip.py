"""HiGHS's MIP solver on some of the choices, with the rest held. Its point is checked, so the
M's may be guessed.
"""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.ranges import FREE
from pyomo_lpcc.reductions.tightening import LARGEST_SIDE, as_mixed_integer
from pyomo_lpcc.search.outside import run_mip, solve_mixed_integer
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn

FEWEST, NODES, NODE_WORK = 20, 200, 1e6
# What HiGHS does at the root would take far longer than a turn.
SETTINGS = {
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_effort": 0.0,
} | {
    f"mip_heuristic_run_{name}": False
    for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}


def _applies(part: Part) -> bool:
    return bool(part.candidates and len(part.problem.integer)) and part.problem.hessian is None


def _run(turn: Turn) -> None:
    part, rng, best, pairs = turn.part, turn.rng, turn.part.best, turn.part.problem.pairs
    nodes = min(int(turn.work / NODE_WORK) + NODES, turn.nodes_left)
    if rng.random() < 0.5:
        # With proved M's, the whole part may give a bound as well.
        solve_mixed_integer(part, turn.clock, nodes=nodes)
        if turn.used:
            return
    count = FEWEST * (part.choices / FEWEST) ** rng.uniform(0, 0.7)
    is_free = rng.permutation(part.choices) < count
    is_free[rng.permutation(np.flatnonzero(best.degenerate))[: 5 * FEWEST]] = True
    piece = np.where(is_free[:pairs], np.int8(FREE), best.piece)
    box = None if best.box is None else np.where(is_free[pairs:], part.ranges.box, best.box)
    sides = np.r_[best.a, best.b]
    guess = np.minimum(3 * (sides + sides.max(initial=0.0)) + 1, LARGEST_SIDE)
    if stated := as_mixed_integer(part.ranges, piece, box, guess):
        run_mip(part, stated, nodes, turn.clock, **SETTINGS)


MOVE = Move("mip", _run, _applies)
