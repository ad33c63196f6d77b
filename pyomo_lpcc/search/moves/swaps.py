"""A local search over the values of the integer variables.

A neighbour raises one of them by 1, lowers one by 1, or does both at once, which is a swap.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import INTEGER_BOUND_SLACK, Vector
from pyomo_lpcc.ranges import piece_of
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import MOVES


class Swaps(Move):
    """Goes to better neighbours, and begins again some way off when there is none."""

    name = "swaps"

    def is_ready(self, part: Part) -> bool:
        """Return whether the part has integer variables and a point."""
        return bool(part.pool) and len(part.problem.integer) > 0

    def run(self, turn: Turn) -> None:
        """Search until the turn ends, from the incumbent or from values near it."""
        neighbourhood = _Neighbourhood(turn)
        here = None
        if turn.rng.random() < MOVES.swaps_incumbent_chance:
            here = turn.part.incumbent
        while turn.may_go_on():
            add_work(MOVES.swaps_step_work)
            if here is not None:
                here = neighbourhood.better_neighbour(here)
            if here is None:
                steps = int(turn.rng.integers(*MOVES.swaps_steps))
                here = neighbourhood.point_some_way_off(turn.part.incumbent, steps)
            here = turn.descend_and_offer(here)


class _Neighbourhood:
    """Lists neighbouring values of the integers, and finds a feasible point for given values."""

    def __init__(self, turn: Turn) -> None:
        """Prepare a search over the integers of the turn's part, from its incumbent.

        ``_tried`` holds the bytes of each set of integer values that has been solved for.
        """
        problem = turn.part.problem
        self._turn = turn
        self._solver = turn.solver_at_incumbent()
        self._integer = problem.integer
        self._tried: set[bytes] = set()
        self._left_transposed = problem.left.T.tocsr()
        self._right_transposed = problem.right.T.tocsr()

        # Rows of integers alone, such as a budget, rule out neighbours without an LP.
        is_continuous = np.ones(problem.size)
        is_continuous[problem.integer] = 0.0
        integer_rows = np.flatnonzero(abs(problem.rows) @ is_continuous == 0)
        self._rows = problem.rows[integer_rows][:, problem.integer]
        self._row_lower = problem.row_lower[integer_rows] - INTEGER_BOUND_SLACK
        self._row_upper = problem.row_upper[integer_rows] + INTEGER_BOUND_SLACK

    def better_neighbour(self, here: SubproblemResult) -> SubproblemResult | None:
        """Return a better point at the first untried neighbour of ``here`` that has one."""
        reduced_costs = here.duals[self._integer]
        for values in self._neighbours(here.z[self._integer], reduced_costs):
            if values.tobytes() in self._tried:
                continue
            if not self._turn.may_go_on():
                return None
            found = self._point_with(values, here, here.value)
            if found is not None and found.value < self._turn.part.gap.just_below(here.value):
                return found
        return None

    def point_some_way_off(self, best: SubproblemResult, steps: int) -> SubproblemResult | None:
        """Return a point at untried values that are at least so many random steps from ``best``."""
        values = best.z[self._integer]
        for step in range(1, MOVES.swaps_step_tries * steps + 1):
            values = next(self._neighbours(values), values)
            if step >= steps and values.tobytes() not in self._tried:
                return self._point_with(values, best, np.inf)
        return None

    def _neighbours(self, values: Vector, reduced_costs: Vector | None = None) -> Iterator[Vector]:
        """Yield the neighbours of ``values`` that meet the bounds and the rows of integers alone.

        They come in random order, or with the most promising first if ``reduced_costs`` are given.
        """
        lower, upper = self._solver.ranges.box
        # One index past the end stands for no variable, so that a swap can also be a single step.
        nothing = len(values)
        can_rise = np.append(np.flatnonzero(values < upper), nothing)
        can_fall = np.append(np.flatnonzero(values > lower), nothing)
        count = len(can_rise) * len(can_fall)
        drawn = self._turn.rng.choice(count, min(count, MOVES.swaps_neighbours), replace=False)
        rising = can_rise[drawn // len(can_fall)]
        falling = can_fall[drawn % len(can_fall)]
        if reduced_costs is not None:
            costs = np.append(reduced_costs, 0.0)
            order = np.argsort(costs[rising] - costs[falling], kind="stable")
            rising = rising[order]
            falling = falling[order]
        for up, down in zip(rising, falling, strict=True):
            add_work(MOVES.swaps_neighbour_work)
            moved = np.append(values, 0.0)
            moved[up] += 1
            moved[down] -= 1
            moved = moved[:-1] + 0.0  # Adding zero turns -0.0 into 0.0, which has other bytes.
            rows = self._rows @ moved
            meets_rows = (rows >= self._row_lower).all() and (rows <= self._row_upper).all()
            if meets_rows and (moved != values).any():
                yield moved

    def _point_with(
        self, values: Vector, near: SubproblemResult, to_beat: float
    ) -> SubproblemResult | None:
        """Return a feasible point with those integer values, if one promises to beat ``to_beat``.

        A few LPs minimise the objective plus a heavy penalty on the products, linearised first at
        ``near``. With the leader's decision fixed a follower's duality gap is linear, so one LP
        usually closes it. The piece at which they end is then solved.
        """
        self._tried.add(values.tobytes())
        solver = self._solver
        weights = self._turn.part.weights
        box = np.array([values, values])
        z = near.z.copy()
        z[self._integer] = values
        left, right = solver.problem.sides(z)
        for _ in range(MOVES.swaps_lps if solver.problem.pairs else 0):
            slope = self._left_transposed @ (weights * right)
            slope += self._right_transposed @ (weights * left)
            relaxed = solver.solve_penalised(MOVES.swaps_penalty * slope, box)
            if relaxed.status == "unbounded" and (np.minimum(left, right) < 0).any():
                # A negative side rewards its partner, so try again with such sides at zero.
                left, right = np.maximum(left, 0), np.maximum(right, 0)
                continue
            if relaxed.status != "optimal":
                return None
            left, right = relaxed.left, relaxed.right
            if not relaxed.overlapping.any():
                if relaxed.value >= to_beat:
                    return None
                break
        found = solver.solve(piece_of(left, right), box)
        return found if found.status == "optimal" else None
