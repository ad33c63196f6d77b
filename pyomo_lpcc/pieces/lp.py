"""Solves pieces and their relaxations, and verifies what HiGHS says of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.highs import HighsLP, LPStatus
from pyomo_lpcc.pieces.ranges import FREE, Piece, Ranges, pinned_sides
from pyomo_lpcc.problem import Mask, Vector, recession

# A side below this, in scaled units, is zero.
ZERO = 1e-7
# Below this many nonzeros the simplex is faster from scratch than a crossover is.
CROSSOVER_SIZE = 3000


class Unbounded(Exception):
    """A feasible piece has a ray of descent. The arguments are the point and the ray."""


@dataclass(frozen=True)
class Vertex:
    """An LP's outcome. ``a`` and ``b`` are the sides at ``z``, far along the ray if unbounded."""

    status: LPStatus
    piece: Piece
    value: float = np.inf
    z: Vector = field(default_factory=lambda: np.empty(0))
    a: Vector = field(default_factory=lambda: np.empty(0))
    b: Vector = field(default_factory=lambda: np.empty(0))
    duals: Vector = field(default_factory=lambda: np.empty(0))


def just_below(value: float) -> float:
    """The greatest value that is an improvement and not rounding error."""
    return value - 1e-9 * (1 + abs(value)) if np.isfinite(value) else value


class PieceLP:
    """A piece with no FREE pair is "optimal" only if ``accepts`` passes its point."""

    def __init__(self, ranges: Ranges, accepts: Callable[[Vector], bool], clock: Clock) -> None:
        self.ranges, self.accepts, self.problem = ranges, accepts, ranges.problem
        self.relaxed = ranges.relaxed
        self._lp = HighsLP(ranges.matrix, self.problem.cost, *ranges.limits(self.relaxed), clock)
        self._clash = np.zeros(0, bool)
        self.solves = 0

    def start_near(self, piece: Piece, z: Vector) -> None:
        """Let the next solve begin at ``z``, which nearly solves ``piece``."""
        if self.ranges.matrix.nnz >= CROSSOVER_SIZE and self._load(piece, self.problem.cost):
            self._lp.start_near(self.ranges.activities(z))

    def solve(self, piece: Piece, cutoff: float = np.inf, cost: Vector | None = None) -> Vertex:
        """Minimise over ``piece``. Raises ``Unbounded`` where that proves the LPCC unbounded."""
        self.solves += 1
        if not self._load(piece, self.problem.cost if cost is None else cost):
            return Vertex("infeasible", piece)
        vertex = self._read(self._lp.solve(cutoff), piece)
        complete = cost is None and not (piece == FREE).any()
        if vertex.status == "unbounded" and cost is None:
            return self._follow_ray(piece, complete)
        if vertex.status == "optimal" and complete and not self.accepts(vertex.z):
            vertex = self._read(self._lp.solve_tightly(), piece)
            if vertex.status != "optimal" or not self.accepts(vertex.z):
                return Vertex("unknown", piece)
        return vertex

    def proven_bound(self, vertex: Vertex) -> tuple[float, Mask]:
        """For the last solve: a lower bound that is checked, and the pinned sides it rests on."""
        pinned = pinned_sides(vertex.piece)
        if vertex.status == "unknown":
            return -np.inf, pinned
        if self._clash.any():
            return np.inf, pinned & self._clash[self.ranges.activity]
        bound, weights = self._lp.proven_bound(vertex.status)
        return bound, pinned & (weights[self.ranges.activity] * self.ranges.slope < 0)

    def conflict(self) -> list[tuple[str, int]]:
        """The parts of the problem that make its relaxation, just solved, infeasible."""
        clashes = np.flatnonzero(self._clash)
        limits = [(clashes[0], False), (clashes[0], True)] if len(clashes) else self._lp.conflict()
        return sorted({part for limit in limits if (part := self.ranges.source(*limit))})

    def _load(self, piece: Piece, cost: Vector) -> bool:
        lower, upper = self.ranges.limits(piece)
        self._clash = self.ranges.clashes(lower, upper)
        if self._clash.any():
            return False
        self._lp.set_limits(lower, upper)
        self._lp.set_cost(cost)
        return True

    def _read(self, status: LPStatus, piece: Piece) -> Vertex:
        if status != "optimal":
            return Vertex(status, piece)
        activities, duals = self._lp.solution()
        z = activities[: self.problem.size]
        value = float(self.problem.cost @ z)
        return Vertex(status, piece, value, z, *self.ranges.sides(activities), duals)

    def _follow_ray(self, piece: Piece, complete: bool) -> Vertex:
        """Find a feasible point and a ray of descent by an LP each, and check both."""
        n, cost = self.problem.size, self.problem.cost
        point = self.solve(piece, cost=np.zeros(n))
        if point.status != "optimal":
            return point
        lower, upper = map(recession, self.ranges.limits(piece))
        lower[:n], upper[:n] = np.maximum(lower[:n], -1), np.minimum(upper[:n], 1)
        self._lp.set_limits(lower, upper)
        self._lp.set_cost(cost)
        if self._lp.solve() != "optimal":
            return Vertex("unknown", piece)
        ray = self._lp.solution()[0][:n]
        moves = self.ranges.activities(ray)
        breach = np.maximum(lower - moves, moves - upper).max()
        if not -(cost @ ray) > max(1e-9, 1e6 * breach) or (complete and not self.accepts(point.z)):
            return Vertex("unknown", piece)
        if complete:
            raise Unbounded(point.z, ray)
        far = point.z + 1e3 * (1 + abs(point.z).max()) * ray
        return Vertex("unbounded", piece, -np.inf, far, *self.problem.sides(far))
