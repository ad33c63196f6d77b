"""Solves the winning piece again with Ipopt, for ``polish='ipopt'``.

Ipopt's answer is checked like any other. If it fails a check, the point from HiGHS is kept, and the
result's message says why.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_lpcc.clock import TimeUp
from pyomo_lpcc.engines.ipopt import IpoptFailed, solve_with_ipopt
from pyomo_lpcc.judge import dual_residual
from pyomo_lpcc.pieces.descent import around
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import ZERO, Piece, piece_of
from pyomo_lpcc.search.move import Move, Rounds, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import EXTERNAL
from pyomo_lpcc.search.state import SearchState
from pyomo_lpcc.tolerances import MULTIPLIERS

_FAILED = "Ipopt failed ({}); the point verified with HiGHS is kept."


class IpoptPolish(Move):
    """Replaces each part's incumbent by Ipopt's solution of its piece."""

    name = "ipopt"
    visits_settled_parts = True

    def __init__(self) -> None:
        """Begin with none of the user's options for Ipopt, which ``rounds`` fills in."""
        self._ipopt_options: Mapping[str, Any] = {}

    def rounds(self, search: SearchState) -> Rounds:
        """Ask for one round if the user wants Ipopt, and every part has a point."""
        if search.options.polish == "ipopt" and search.value < np.inf:
            self._ipopt_options = search.options.ipopt_options or {}
            yield

    def is_ready(self, part: Part) -> bool:
        """Return whether the part has any variable."""
        return part.problem.size > 0

    def run(self, turn: Turn) -> None:
        """Polish the incumbent. If that fails, try once more with the equalities slightly widened.

        Ipopt refuses more equalities than variables, as pieces can have, but takes narrow ranges.
        """
        part = turn.part
        candidate = part.pool.candidates[0]
        for width in (0.0, EXTERNAL.ipopt_equality_width):
            try:
                candidate.point = self._polished(turn, width)
            except IpoptFailed as failure:
                part.note_remark(_FAILED.format(failure))
            except (TimeUp, KeyboardInterrupt):
                part.note_remark(_FAILED.format("it was stopped"))
                raise
            else:
                candidate.finish = "ipopt"
                part.note_remark("")
                return

    def _polished(self, turn: Turn, width: float) -> SubproblemResult:
        """Return Ipopt's solution of the incumbent's piece, or raise IpoptFailed."""
        part = turn.part
        best = part.incumbent
        ranges = part.ranges
        # In a biactive pair, pin the side whose multiplier is negative, as the certificate did.
        known = ranges.multipliers(best.piece, best.box, best.duals)
        piece = np.where(best.biactive, piece_of(known.left, known.right), best.piece)
        z, duals = self._solve(turn, piece, best.z, width)
        found = ranges.multipliers(piece, best.box, duals)
        least = np.minimum(found.left, found.right)[best.biactive]
        if best.strong and np.any(least < -EXTERNAL.ipopt_wrong_sign):
            # Multipliers of the right signs exist. With the biactive pairs free, Ipopt gives those.
            _, duals = self._solve(turn, around(best), z, width)
        z = np.clip(z, part.problem.lower, part.problem.upper)
        z[ranges.integer] = best.z[ranges.integer]
        left, right = ranges.sides(ranges.activities(z))
        polished = replace(best, piece=piece, z=z, left=left, right=right, duals=duals)
        _check(part, polished)
        return polished

    def _solve(
        self, turn: Turn, piece: Piece, start: Vector, width: float
    ) -> tuple[Vector, Vector]:
        """Return Ipopt's point and duals for a piece, with each equality widened by ``width``."""
        part = turn.part
        lower, upper = part.ranges.limits(piece, part.incumbent.box)
        widening = np.where(lower == upper, width, 0.0)
        limits = lower - widening, upper + widening
        return solve_with_ipopt(
            part.problem, part.ranges.matrix, limits, start, self._ipopt_options, turn.clock
        )


def _check(part: Part, polished: SubproblemResult) -> None:
    """Raise IpoptFailed unless all that is proved of the incumbent holds for Ipopt's point too."""
    best = part.incumbent
    ranges = part.ranges
    z = polished.z
    if not part.judge.accepts(ranges.activities(z), ranges.limits(polished.piece, best.box)):
        raise IpoptFailed("its point breaches the constraints")
    allowed = EXTERNAL.ipopt_agreement * max(part.gap.unit, abs(best.value))
    if abs(part.problem.objective(z) - best.value) > allowed:
        raise IpoptFailed("its objective is not the piece's optimum")
    scaled = part.judge.scaled
    multipliers = ranges.multipliers(polished.piece, best.box, polished.duals)
    residual = dual_residual(
        scaled.unscaled(), scaled.restore(z), scaled.restore_multipliers(multipliers, z)
    )
    if not residual <= MULTIPLIERS.residual:
        raise IpoptFailed("its multipliers do not check")
    # The certificate covers only the pieces through the incumbent.
    is_biactive = np.maximum(polished.left, polished.right) <= ZERO / 10
    if np.any(is_biactive & ~best.biactive):
        raise IpoptFailed("its point lies on pieces that the certificate does not cover")
