"""Runs HiGHS's MIP solver where there are integers and the objective has squares of variables.

HiGHS takes no quadratic objective with integers. So each square q x**2 / 2 becomes a new variable
that must lie above the square's tangents at the known points, as in outer approximation. Only
HiGHS's points are taken, since among steep tangents its bound can pass the true optimum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.pieces.finish import finish_from
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.reductions.tightening import MixedInteger, as_mixed_integer, without_pairs
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.moves.mip import run_mip_solver
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import MOVES


class Tangents(Move):
    """Solves a few MILPs in each turn, each with tangents where the last one ended."""

    name = "tangents"

    def is_ready(self, part: Part) -> bool:
        """Return whether the part has integers and a convex diagonal Hessian, and a run is due."""
        hessian = part.problem.hessian
        if hessian is None or not len(part.problem.integer):
            return False
        if not part.is_convex or part.relaxed_solution is None:
            return False
        allowance = part.node_limits.audit * max(part.accounts.stalled, 1.0)
        if allowance < MOVES.tangents_allowance or not part.accounts.is_worth_repeating(self.name):
            return False
        return bool(hessian.nnz == np.count_nonzero(hessian.diagonal()))

    def run(self, turn: Turn) -> None:
        """Solve the MILPs, but leave most of a time limit to the other moves."""
        clock = turn.clock.without_limit_on_work()
        try:
            _refine_tangents(turn, clock.for_at_most(MOVES.tangents_time_share * clock.remaining()))
        except TimeUp:
            clock.check()  # Only this move's share has run out, unless this raises.


def _refine_tangents(turn: Turn, clock: Clock) -> None:
    """Solve the MILP and add tangents at its point, for as long as that halves HiGHS's gap."""
    part = turn.part
    problem = turn.part.problem
    assert problem.hessian is not None and part.relaxed_solution is not None
    linear_part = as_mixed_integer(part.ranges, part.ranges.relaxed)
    if linear_part is None:
        linear_part = without_pairs(part.ranges)
    points = [part.relaxed_solution.z]
    points += [candidate.point.z for candidate in part.pool.candidates]
    nodes = max(min(MOVES.tangents_growth**turn.number, turn.nodes_left), 1)
    solver = part.piece_solver(clock)
    last_gap = np.inf
    while not part.is_settled:
        milp = with_tangents(linear_part, problem.hessian.diagonal(), points)
        found = run_mip_solver(turn, milp, clock, nodes)
        if found.z is None:
            return
        z = found.z[: problem.size]
        points.append(z)
        for point, finish in finish_from(solver, z, part.weights, most_work=turn.work):
            part.offer(point, "mip", finish)
            points.append(point.z)
        gap = part.gap.below(part.value) - found.bound
        if not 0 < gap < last_gap / 2:
            return
        last_gap = gap


def with_tangents(milp: MixedInteger, diagonal: Vector, points: list[Vector]) -> MixedInteger:
    """Return the MILP with a last column for each square, and rows that keep it above tangents.

    ``diagonal`` is the Hessian's. For an entry q and a point with the value p, the row is
    ``column - q p x >= -q p**2 / 2``.
    """
    squared = np.flatnonzero(diagonal)
    width = milp.matrix.shape[1]
    count = len(squared)

    # Round each distance from the first point, so that tangents that nearly coincide are merged.
    mantissa, exponent = np.frexp((np.array(points) - points[0])[:, squared])
    bits = MOVES.tangents_bits
    contacts = points[0][squared] + np.ldexp(np.round(mantissa * 2**bits), exponent - bits)
    every_square = np.tile(np.arange(count), len(points))
    square, contact = np.unique([every_square, contacts.ravel()], axis=1)
    square = square.astype(int)

    rows = np.arange(len(contact))
    slopes = diagonal[squared[square]] * contact
    on_variables = sp.csr_array((-slopes, (rows, squared[square])), shape=(len(rows), width))
    on_new_columns = sp.csr_array((np.ones(len(rows)), (rows, square)), shape=(len(rows), count))
    # The limits are those of the columns, followed by those of the rows.
    lower = np.insert(milp.lower, width, np.zeros(count))
    upper = np.insert(milp.upper, width, np.full(count, np.inf))
    return replace(
        milp,
        matrix=sp.block_array([[milp.matrix, None], [on_variables, on_new_columns]], format="csr"),
        lower=np.concatenate([lower, -slopes * contact / 2]),
        upper=np.concatenate([upper, np.full(len(rows), np.inf)]),
        integer=np.concatenate([milp.integer, np.zeros(count, bool)]),
        diagonal=diagonal,
    )
