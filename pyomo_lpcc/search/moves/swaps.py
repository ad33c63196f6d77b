"""Searches over the integer variables, by steps of one and by swaps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import piece_of
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn

# Heavy enough that the pairs come before the objective.
PENALTY, ROUNDS = 1e3, 4
MOST_MOVES = 3000


class Swaps:
    def __init__(self, turn: Turn) -> None:
        self.turn, self.lp, self.rng, problem = turn, turn.at_best(), turn.rng, turn.part.problem
        self.weights = turn.part.weights
        self.integer, continuous = problem.integer, np.ones(problem.size)
        continuous[self.integer] = 0.0
        # Rows of integers alone, such as a budget, rule out moves without an LP.
        own = np.flatnonzero(abs(problem.rows) @ continuous == 0)
        self._rows = problem.rows[own][:, self.integer]
        self._limits = problem.row_lower[own] - 1e-9, problem.row_upper[own] + 1e-9
        self._sides = problem.left.T.tocsr(), problem.right.T.tocsr()
        self._seen: set[bytes] = set()

    def search(self) -> None:
        """Climb to each better neighbour, and when there is none, begin again some way off."""
        turn = self.turn
        here: SubproblemResult | None = turn.part.best if self.rng.random() < 0.5 else None
        while turn.goes_on():
            add_work(1e5)
            here = here and self._better_neighbour(here)
            here = turn.take(
                here or self._some_way_off(turn.part.best, int(self.rng.integers(2, 5)))
            )

    def _better_neighbour(self, here: SubproblemResult) -> SubproblemResult | None:
        for values in filter(self._is_new, self._neighbours(here.z[self.integer], here)):
            if not self.turn.goes_on():
                break
            found = self._point_with(values, here, here.value)
            if found is not None and found.value < self.lp.judge.gap.just_below(here.value):
                return found
        return None

    def _some_way_off(self, best: SubproblemResult, moves: int) -> SubproblemResult | None:
        values = best.z[self.integer]
        for move in range(5 * moves):
            values = next(self._neighbours(values), values)
            if move >= moves - 1 and self._is_new(values):
                return self._point_with(values, best, np.inf)
        return None

    def _is_new(self, values: Vector) -> bool:
        return values.tobytes() not in self._seen

    def _neighbours(self, values: Vector, here: SubproblemResult | None = None) -> Iterator[Vector]:
        """By their reduced costs ``here``, or in random order. The last index is no variable."""
        (low, high), none = self.lp.ranges.box, len(values)
        rising, falling = (
            np.r_[np.flatnonzero(can), none] for can in (values < high, values > low)
        )
        count = len(rising) * len(falling)
        moves = self.rng.choice(count, min(count, MOST_MOVES), replace=False)
        if here is not None:
            costs = np.append(here.duals[self.integer], 0.0)
            change = costs[rising[moves // len(falling)]] - costs[falling[moves % len(falling)]]
            moves = moves[np.argsort(change, kind="stable")]
        for move in moves:
            add_work(2e4)
            moved = np.append(values, 0.0)
            moved[rising[move // len(falling)]] += 1
            moved[falling[move % len(falling)]] -= 1
            moved = moved[:-1] + 0.0
            body = self._rows @ moved
            allowed = (body >= self._limits[0]).all() and (body <= self._limits[1]).all()
            if allowed and (moved != values).any():
                yield moved

    def _point_with(
        self, values: Vector, near: SubproblemResult, to_beat: float
    ) -> SubproblemResult | None:
        """With the decision fixed a follower's duality gap is linear, and one LP closes it."""
        self._seen.add(values.tobytes())
        lp, z, box = self.lp, near.z.copy(), np.array([values, values])
        z[self.integer] = values
        a, b = lp.problem.sides(z)
        for _ in range(ROUNDS if lp.problem.pairs else 0):
            slope = self._sides[0] @ (self.weights * b) + self._sides[1] @ (self.weights * a)
            vertex = lp.solve_penalised(PENALTY * slope, box)
            if vertex.status == "unbounded" and (np.minimum(a, b) < 0).any():
                a, b = np.maximum(a, 0), np.maximum(b, 0)
                continue
            if vertex.status != "optimal":
                return None
            a, b = vertex.a, vertex.b
            if not vertex.overlapping.any():
                if vertex.value >= to_beat:
                    return None
                break
        found = lp.solve(piece_of(a, b), box)
        return found if found.status == "optimal" else None


def _applies(part: Part) -> bool:
    return bool(part.candidates and len(part.problem.integer))


def _run(turn: Turn) -> None:
    Swaps(turn).search()


MOVE = Move("swaps", _run, _applies)
