"""Branch and bound over every piece, a turn at a time."""

from __future__ import annotations

from pyomo_lpcc.proof.tree import Tree
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn


def grow(turn: Turn) -> None:
    """If no piece is feasible but one nearly is, the tree is begun again to look for that."""
    part, had_point = turn.part, bool(turn.part.candidates)
    lp = turn.at_best() if had_point else turn.lp
    tree = part.tree = part.tree or Tree(lp, lp.relaxed, None, part.value, part.judge.gap.below)
    tree.below, lp.marginal = part.judge.gap.below, tree.marginal
    tree.resume(lp, part.value)
    try:
        for found in tree.search(0 if part.settled else turn.nodes_left):
            turn.take(found)
            tree.improve(part.value)
            if not turn.goes_on():
                break
    finally:
        tree.marginal = lp.marginal
        part.raise_bound(tree.floor, lp.marginal)
    if part.lenient and not lp.lenient:
        lp.lenient, part.tree = True, None
        grow(turn)


def _applies(part: Part) -> bool:
    # A brief search has too few nodes for the tree of any but a small part.
    if part.candidates and part.ledger.nodes < part.budgets.brief < 3 * part.choices:
        return False
    return not (part.tree and part.tree.finished)


MOVE = Move("tree", grow, _applies, remembers=True)
