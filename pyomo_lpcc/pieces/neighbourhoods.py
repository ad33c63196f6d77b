"""Which pairs to set free when searching around the best point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_lpcc.pieces.vertex import Vertex
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import FREE, LEFT, ZERO, Piece, Ranges


def neighbourhood(
    ranges: Ranges,
    best: Vertex,
    rivals: Sequence[Vertex],
    hesitation: Vector,
    size: int,
    turn: int,
    rng: np.random.Generator,
) -> Piece:
    """The best piece with about ``size`` pairs freed, by a rule that changes with ``turn``."""
    open_side = np.maximum(best.a, best.b)
    duals = ranges.multipliers(best.piece, best.box, best.duals)
    pressure = np.maximum(-np.where(best.piece == LEFT, duals.left, duals.right), 0.0)
    dissent = np.zeros(len(open_side))
    for rank, rival in enumerate(rivals):
        dissent += (np.where(best.piece == LEFT, rival.a, rival.b) > ZERO) / (1 + rank)
    nearness = 1 / (1 + np.argsort(np.argsort(open_side)) / size)
    rules = (
        dissent + 0.1 * _ranks(hesitation, size),
        _ranks(hesitation, size),
        nearness + _ranks(pressure / (open_side + ZERO), size),
    )
    score = rules[turn % len(rules)] * np.exp(
        min(0.3 * (turn // len(rules)), 1.0) * rng.normal(size=len(dissent))
    )
    piece = best.piece.copy()
    piece[np.argsort(-score, kind="stable")[:size]] = FREE
    return piece


def _ranks(values: Vector, size: int) -> Vector:
    """1 for the largest value, falling to a half at the ``size``-th."""
    return 1 / (1 + np.argsort(np.argsort(-values, kind="stable")) / size)
