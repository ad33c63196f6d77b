"""Proves that no piece through a point has a direction of descent, or finds one that has.

Multipliers with the right signs prove it for all pieces at once. Where a few have the wrong
sign, the others are kept, and only a small cone around each of those few is searched. The
cones share no variable, so their searches add up instead of multiplying.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.pieces.descent import cone, with_strong_duals, wrong_signs
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import LPCC, Indices, Mask, derived
from pyomo_lpcc.ranges import Piece
from pyomo_lpcc.reductions.split import components, grouped
from pyomo_lpcc.result import Stationarity
from pyomo_lpcc.scaled import as_written
from pyomo_lpcc.tree.branch_and_bound import Tree
from pyomo_lpcc.tree.projection import cone_solver

# An LP costs about as much as if it had this many more nonzeros.
LP_OVERHEAD = 1000
# Along a ray there is no small gain: any will do, and none may be left.
NO_GAP = Gap(tolerance=1e-8, unit=1e-5)


def certify(
    lp: PieceLP, vertex: SubproblemResult, nodes: int
) -> tuple[SubproblemResult, Stationarity | None]:
    """The point's class, or else a better vertex, or the same one if ``nodes`` do not settle it.

    ``nodes`` counts LPs of the whole problem's size.
    """
    if strong := with_strong_duals(lp.judge, vertex, vertex.duals):
        return strong, "strong"
    cones = _Cones(lp, vertex, nodes)
    # A cone that is not settled doubles its reach, so the rounds are few.
    unsettled, hops = cones.wrong, 3
    while cones.work > 0:
        grown = cones.grow(unsettled, hops)
        piece, unsettled = cones.search()
        if not unsettled.any():
            if not cones.branched and (strong := with_strong_duals(lp.judge, vertex, cones.duals)):
                return strong, "strong"
            return vertex, "B"
        lp.stay_at(vertex)
        neighbour = lp.solve(piece, vertex.box)
        cones.work -= lp.ranges.matrix.nnz + LP_OVERHEAD
        if neighbour.value < (lp.judge.gap.just_below(vertex.value) if grown else vertex.value):
            return neighbour, None
        if not grown:
            break
        hops *= 2
    return vertex, None


class _Cones:
    def __init__(self, lp: PieceLP, vertex: SubproblemResult, nodes: int) -> None:
        self.lp, self.vertex, self.n = lp, vertex, lp.problem.size
        self.work = nodes * (lp.ranges.matrix.nnz + LP_OVERHEAD)
        self.limits = lower, upper = cone(lp.judge, vertex)
        self.gradient, self.terms = lp.judge.gradient(vertex.z)
        n, ranges = self.n, lp.ranges
        y = np.where(np.isinf(lower[n:]) & np.isinf(upper[n:]), 0.0, vertex.duals[n:])
        # Against limits that take either sign, this only works out the reduced costs.
        either = np.zeros(len(lower))
        self.kept = lp.judge.bound(y, (either, either), 0.0, self.gradient, self.terms).duals
        self.terms = self.terms + abs(self.kept[n:]) @ abs(ranges.matrix)
        self.duals, self.wrong = self.kept.copy(), wrong_signs(self.kept, self.limits)
        self.movable = lower[:n] < upper[:n]
        binding = np.isfinite(lower[n:]) | np.isfinite(upper[n:])
        self.links = sp.csr_array(binding[:, None] * abs(ranges.matrix) * self.movable)
        self.links.eliminate_zeros()
        self.pairs = np.flatnonzero(vertex.biactive)
        self.ends = ranges.activity.reshape(2, -1)[:, self.pairs]
        self.inside = self.wrong.copy()
        self._settled: set[bytes] = set()
        self.branched = False

    def grow(self, unsettled: Mask, hops: int) -> bool:
        """Take in what lies within ``hops`` rows of ``unsettled``, and say if that is anything."""
        n, reached = self.n, unsettled.copy()
        for _ in range(hops):
            before = reached.sum()
            reached[self.ends[:, reached[self.ends].any(axis=0)]] = True
            reached[:n] |= reached[n:] @ self.links > 0
            reached[n:] |= self.links @ reached[:n] > 0
            reached[:n] |= reached[n:] @ self.links > 0
            if reached.sum() == before:
                break
        grown = (reached & ~self.inside).any()
        self.inside |= reached
        return bool(grown)

    def search(self) -> tuple[Piece, Mask]:
        """The piece that the cones' directions name, and the activities of those cones."""
        piece, unsettled = self.vertex.piece.copy(), np.zeros(len(self.inside), bool)
        for members in self._clusters():
            if members.tobytes() in self._settled:
                continue
            if self.work > 0 and self._search_one(members, piece):
                self._settled.add(members.tobytes())
            else:
                unsettled[members] = True
        return piece, unsettled

    def _clusters(self) -> list[Indices]:
        n, inside = self.n, self.inside
        entries = sp.coo_array(inside[n:, None] * self.links)
        used, ends = entries.data != 0, self.ends[:, inside[self.ends].all(axis=0)]
        edges = np.hstack([[n + entries.row[used], entries.col[used]], ends])
        count = edges.shape[1]
        incidence = sp.csr_array(
            (np.ones(2 * count), edges.T.ravel(), 2 * np.arange(count + 1)),
            shape=(count, len(inside)),
        )
        members = np.flatnonzero(inside)
        names, label = np.unique(components(incidence)[1][members], return_inverse=True)
        clusters = (members[group] for group in grouped(label, len(names)))
        return [cluster for cluster in clusters if self.wrong[cluster].any()]

    def _search_one(self, members: Indices, piece: Piece) -> bool:
        """Whether the cone holds no descent. If it does, its choices are written to ``piece``."""
        own = np.logical_and(*np.isin(self.ends, members))
        judge, rows = self._small_cone(members, own)
        lp, cost = cone_solver(judge, self.lp.clock), judge.ranges.matrix.nnz + LP_OVERHEAD
        root = lp.solve(lp.relaxed)
        if root.bound >= 0:
            self.duals[rows] = root.duals[judge.size : judge.size + len(rows)]
            return True
        self.branched = True
        tree = Tree(lp, lp.relaxed, None, 0.0, float)
        direction = next(filter(None, tree.search(int(self.work / cost) + 1)), None)
        self.work -= cost * lp.solves
        if direction is not None:
            piece[self.pairs[own]] = direction.piece
        return direction is None and tree.exhausted

    def _small_cone(self, members: Indices, own: Mask) -> tuple[Judge, Indices]:
        """The cluster's moves within a unit box, at the cost that the kept multipliers leave."""
        n, ranges, (lower, upper) = self.n, self.lp.ranges, self.limits
        columns, rows = members[members < n], members[members >= n]
        matrix = ranges.matrix[rows - n][:, columns]
        cost = self.kept[columns] + self.kept[rows] @ matrix
        terms = self.terms[columns]
        cost[abs(cost) <= self.lp.judge.noise * terms] = 0.0
        stack = sp.vstack([sp.eye_array(len(columns), format="csr"), matrix], format="csr")
        slopes = ranges.slope.reshape(2, -1)[:, self.pairs[own]]
        left, right = (
            _rows_times(stack[members.searchsorted(ends)], np.sign(slope))
            for ends, slope in zip(self.ends[:, own], slopes, strict=True)
        )
        problem: LPCC = derived(
            self.lp.problem,
            cost=cost,
            hessian=None,
            integer=columns[:0],
            lower=np.maximum(lower[columns], -1.0),
            upper=np.minimum(upper[columns], 1.0),
            rows=matrix,
            row_lower=lower[rows],
            row_upper=upper[rows],
            left=left,
            left_offset=np.zeros(own.sum()),
            right=right,
            right_offset=np.zeros(own.sum()),
        )
        judge = Judge(as_written(problem), 1e-7, NO_GAP, terms)
        judge.inherit_noise(self.lp.judge)
        return judge, rows


def _rows_times(matrix: Any, factors: Any) -> Any:
    matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    return matrix
