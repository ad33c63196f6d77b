"""Walks to a feasible piece by LPs, under a penalty on the pairs' products that keeps rising.

With one side of every pair held at a reference value the penalty is linear. The references for
the left and the right sides follow the LP's answer in turn. Where the pairs are a follower's
conditions, that alternates its primal and its dual problem.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import LEFT, ZERO, Box, piece_of
from pyomo_lpcc.reductions.split import components

MOST_LPS, LPS_PER_LEVEL, RISE = 100, 4, 2.0
# A walk that has not moved while its penalty rose this many times is stuck.
PATIENCE = 12


class PenaltyWalk:
    """Its *sides* are two rows. The columns are the pairs, and then the binary variables, each of
    which is a pair of its distances from its two bounds.
    """

    def __init__(self, lp: PieceLP, weights: Vector) -> None:
        self.lp, problem, box = lp, lp.problem, lp.ranges.box
        self._is_binary = box[1] - box[0] == 1
        self.binary, self._low = problem.integer[self._is_binary], box[0, self._is_binary]
        picked = sp.eye_array(problem.size, format="csr")[self.binary]
        self.weights = np.r_[weights, np.ones(len(self.binary))]
        self._gradients = sp.vstack([problem.left, picked, problem.right, -picked]).T.tocsr()
        self._flipped = np.r_[_flipped(lp), np.zeros(len(self.binary), bool)]

    def sides(self, vertex: SubproblemResult) -> Vector:
        return self._with_binaries(vertex.z, vertex.a, vertex.b)

    def sides_at(self, z: Vector) -> Vector:
        return self._with_binaries(z, *self.lp.problem.sides(z))

    def _with_binaries(self, z: Vector, a: Vector, b: Vector) -> Vector:
        above = z[self.binary] - self._low
        return np.maximum([np.concatenate([a, above]), np.concatenate([b, 1 - above])], 0.0)

    def walk(
        self, sides: Vector, weights: Vector, turn: int, box: Box, most: int
    ) -> SubproblemResult | None:
        """From the references ``sides``, with ``weights`` as the first penalty.

        Integers that are not binary stay within ``box``.
        """
        lp, sides = self.lp, sides.copy()
        if box is not None:
            box = np.where(self._is_binary, lp.ranges.box, box)
        at_level = idle = 0
        for _ in range(min(most, MOST_LPS)):
            vertex = lp.solve_penalised(self._gradients @ (weights * sides[::-1]).ravel(), box)
            if vertex.status == "optimal":
                now = self.sides(vertex)
                if now.min(axis=0).max(initial=0.0) <= ZERO:
                    return self._on_piece(vertex)
                follows = np.array([self._flipped == turn % 2, self._flipped != turn % 2])
                still = abs(now - sides)[follows].max() <= ZERO
                sides[follows] = now[follows]
                turn, at_level, idle = turn + 1, at_level + 1, idle * still
                if at_level < (2 if still else LPS_PER_LEVEL):
                    continue
            elif vertex.status != "unbounded":
                break
            idle, at_level = idle + 1, 0
            if idle > PATIENCE:
                break
            # The longer nothing has moved, the further off the next event is likely to be.
            weights = weights * RISE ** min(idle, 3)
        return None

    def _on_piece(self, vertex: SubproblemResult) -> SubproblemResult | None:
        found = self.lp.solve(piece_of(vertex.a, vertex.b), self.lp.ranges.box_at(vertex.z))
        return found if found.status == "optimal" else None

    def near(
        self,
        best: SubproblemResult,
        others: Sequence[SubproblemResult],
        attempt: int,
        rng: np.random.Generator,
        most: int,
    ) -> SubproblemResult | None:
        """A walk from ``best``, or from between it and another point, with a penalty too weak to
        hold it there. ``others`` begins with the relaxation's point, if it has one.
        """
        own, kind = self.sides(best), attempt % 4
        spread = (0.3, 0.5, 1.0, 0.3)[kind] * rng.random() * (1 + min(attempt / 24, 2))
        weights = self.weights * np.exp(spread * rng.normal(size=len(self.weights)))
        holding = self._holding_penalties(best, own.max(axis=0) * weights)
        self.lp.stay_at(best)
        turn = int(rng.integers(2))
        if kind in (0, 2) or not others:
            level = float(np.quantile(holding, rng.random())) * rng.uniform(0.3, 1.0)
            return self.walk(own, level * weights, turn, best.box, most)
        other = (
            others[0] if kind == 3 or rng.random() < 0.6 else others[int(rng.integers(len(others)))]
        )
        theirs = self.sides(other)
        between = weights @ (own * theirs[::-1]).sum(axis=0)
        level = abs(best.value - other.value) / between if between > 0 else 0.0
        level = (level or float(np.median(holding))) * 10 ** rng.uniform(-1, 1.5)
        if kind == 3:
            # Every side of one kind is pressed down alike, and the others are left alone.
            pressed = np.array([self._flipped == turn, self._flipped != turn], float)
            return self.walk(pressed, level * weights, 1 - turn, best.box, most)
        share = rng.random()
        return self.walk(share * theirs + (1 - share) * own, level * weights, turn, best.box, most)

    def pressure(self, vertex: SubproblemResult) -> Vector:
        """For each choice: how fast the objective would fall if its closed side could open."""
        add_work(1e5 + 100 * len(self.weights))
        duals = self.lp.ranges.multipliers(vertex.piece, vertex.box, vertex.duals)
        towards = np.where(vertex.z[self.binary] > self._low, 1.0, -1.0)
        on_pairs = -np.where(vertex.piece == LEFT, duals.left, duals.right)
        return np.concatenate([on_pairs, towards * vertex.duals[self.binary]])

    def typical_pressure(self, vertex: SubproblemResult) -> float:
        sizes = abs(self.pressure(vertex))
        return float(np.median(sizes[sizes > 1e-9])) if (sizes > 1e-9).any() else 1.0

    def _holding_penalties(self, vertex: SubproblemResult, unit: Vector) -> Vector:
        """For each pair that the objective would open, the penalty that just keeps it shut."""
        pressure = self.pressure(vertex)
        pressed = (pressure > 1e-9) & (unit > 10 * ZERO)
        return pressure[pressed] / unit[pressed] if pressed.any() else np.ones(1)


def _flipped(lp: PieceLP) -> Mask:
    """The pairs to read right to left, so that the left sides share variables if they can.

    Conditions typed by hand have the multiplier sometimes first and sometimes second.
    """
    ranges = lp.ranges
    count, label = components(ranges.matrix)
    left, right = label[ranges.activity].reshape(2, -1)
    # Each set of variables comes in two copies. A pair joins opposite copies of its sides' sets.
    ends = np.c_[np.r_[left, left + count], np.r_[right + count, right]][np.tile(left != right, 2)]
    starts = 2 * np.arange(len(ends) + 1)
    joined = sp.csr_array((np.ones(ends.size), ends.ravel(), starts), (len(ends), 2 * count))
    colour = components(joined)[1]
    return (colour[left] > colour[left + count]) & (left != right)
