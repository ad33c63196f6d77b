"""Branch and bound over every piece, a turn at a time, on a relaxation that it tightens."""

from __future__ import annotations

import numpy as np

from pyomo_lpcc.pieces.solvers import solver_for
from pyomo_lpcc.search.ledger import HORIZON
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn
from pyomo_lpcc.tree.bound_tightening import BoundTightening
from pyomo_lpcc.tree.branch_and_bound import Tree

# Bounding may take this many times the tree's work: while it pays, and until it has.
PAYING, UNTRIED = 3.0, 0.125


def grow(turn: Turn) -> None:
    """If no piece is feasible but one nearly is, the tree is begun again to look for that."""
    part = turn.part
    _tighten(turn)
    try:
        branch(turn)
    finally:
        report_floor(part)
    if part.lenient and not turn.lp.lenient:
        turn.lp.lenient, part.tree = True, None
        grow(turn)


def branch(turn: Turn) -> None:
    part, began, exact = turn.part, turn.used, turn.lp
    lp, below = exact, part.judge.gap.below
    if part.bounding is not None:
        part.bounding.judge.gap = part.judge.gap
        lp = solver_for(part.problem)(part.bounding.judge, turn.clock)
    if part.candidates:
        lp.start_near(part.best.piece, part.best.box, part.best.z)
    tree = part.tree = part.tree or Tree(exact, lp.relaxed, None, part.value, below, thorough=True)
    lp.marginal = tree.marginal
    tree.resume(lp, exact, below)
    tree.improve(part.value)
    try:
        for found in tree.search(0 if part.settled else turn.nodes_left):
            turn.take(found)
            tree.improve(part.value)
            if not turn.goes_on():
                break
    finally:
        exact.solves += lp.solves * (lp is not exact)
        part.tree_work += turn.used - began
        tree.marginal = lp.marginal or exact.marginal
        tree.pause()


def report_floor(part: Part) -> None:
    """A tighter relaxation knows nothing of the points beyond its cutoff."""
    if part.tree is not None:
        cutoff = part.bounding.cutoff if part.bounding else np.inf
        part.raise_bound(min(part.tree.floor, cutoff), part.tree.marginal)


def _tighten(turn: Turn) -> None:
    part, began = turn.part, turn.used
    if not (part.candidates and part.is_convex and part.problem.pairs and not part.lenient):
        return
    # A better point in another part may narrow the gap allowed here, and a cutoff cannot rise.
    gap = part.judge.gap
    cutoff = part.value if gap.parts > 1 else (part.value + gap.below(part.value)) / 2
    is_paying = part.bound == -np.inf or (part.bounding is not None and part.bounding.has_paid)
    allowed = (PAYING if is_paying else UNTRIED) * part.tree_work - part.bounding_work
    if allowed < turn.work / 4 or (part.bounding and not part.bounding.is_due(cutoff)):
        return
    bounding = part.bounding = part.bounding or BoundTightening(
        part.judge, part.equalities, part.relaxed
    )
    before = bounding.judge
    try:
        bounding.work(cutoff, turn.clock, lambda: turn.used - began < min(allowed, 1.5 * turn.work))
    finally:
        part.bounding_work += turn.used - began
    part.raise_bound(min(bounding.bound, bounding.cutoff), False)
    if part.tree and bounding.judge is not before and bounding.bound > part.tree.floor:
        part.tree.restart()


def _applies(part: Part) -> bool:
    # A brief search has too few nodes for the tree of any but a small part.
    if part.candidates and part.ledger.nodes < part.budgets.brief < 3 * part.choices:
        return False
    reach = HORIZON * part.ledger.patience * part.options.effort if part.candidates else np.inf
    return not (part.tree and part.tree.finished) and _dive(part) <= reach


def _dive(part: Part) -> float:
    """The work of one dive, with a node for each pair that the relaxation breaches."""
    if not (part.tree and part.relaxed):
        return 0.0
    breached = np.count_nonzero(part.relaxed.overlapping)
    return float(breached * part.tree_work / max(part.tree.visits, 1))


MOVE = Move("tree", grow, _applies, share=2, remembers=True)
