"""Searches a large problem through small windows, with every other variable held.

A window's LPs are its own, so a node costs the same however large the problem is.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.solvers import solver_for
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.problem import Indices, Mask, Vector
from pyomo_lpcc.reductions.split import Selection, links, restricted
from pyomo_lpcc.search.moves.recombine import solved_at
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.turn import Move, Turn
from pyomo_lpcc.tree.branch_and_bound import Tree

COLUMNS, NODES = 90, 14
# A window can only move if most of its variables have all their neighbours inside it.
LEAST_INTERIOR = 0.6


class Windows:
    def __init__(self, lp: PieceLP) -> None:
        self.lp, self.problem = lp, lp.problem
        self._links = links(lp.problem)
        self._of_column = self._links.T.tocsr()

    def sweep(self, best: SubproblemResult, rng: np.random.Generator) -> Iterator[Vector]:
        """The point after each window, until every pair that the objective would open has been
        well inside one.
        """
        ranges, z, rows = self.lp.ranges, best.z.copy(), len(self.problem.row_lower)
        waiting, lead = ranges.pairs_held(best.piece, best.duals), 0
        for pair in rng.permutation(np.flatnonzero(waiting)):
            if lead <= -3:
                return
            if not waiting[pair]:
                continue
            columns, core = self._around(rows + pair)
            touched = np.unique(self._of_column[columns].indices)
            is_link = (touched >= rows) & (touched < rows + self.problem.pairs)
            where = Selection(columns, touched[touched < rows], touched[is_link] - rows)
            waiting[core[(core >= rows) & (core < rows + self.problem.pairs)] - rows] = False
            can_move = self._interior(columns, touched).mean() >= LEAST_INTERIOR
            lead += 1 if can_move else -1
            if can_move:
                z[columns] = self._search(where, z)
                yield z

    def _around(self, link: int) -> tuple[Indices, Indices]:
        """The nearest columns, and the rows and pairs that were reached by half way."""
        reached, columns, core = np.array([link]), np.empty(0, np.intp), np.array([link])
        while len(columns) < COLUMNS:
            new = np.setdiff1d(_entries(self._links, reached), columns)[: COLUMNS - len(columns)]
            if not len(new):
                break
            columns = np.concatenate([columns, new])
            reached = np.unique(_entries(self._of_column, new))
            if len(columns) <= 0.7 * COLUMNS:
                core = np.concatenate([core, reached])
        return np.sort(columns), core

    def _interior(self, columns: Indices, touched: Indices) -> Mask:
        own = self._links[touched]
        inside = own[:, columns]
        is_cut = np.diff(inside.indptr) < np.diff(own.indptr)
        return is_cut @ inside == 0

    def _search(self, where: Selection, z: Vector) -> Vector:
        whole = self.lp.judge
        add_work(2e6 + 20 * self.problem.size)
        judge = Judge(restricted(whole.scaled, where, z), whole.tolerance, whole.gap)
        lp, best = solver_for(judge.problem)(judge, self.lp.clock), z[where.columns]
        value = judge.problem.objective(best)
        tree = Tree(lp, lp.relaxed, None, value, lambda v: v - 1e-7 * (1 + abs(v)))
        try:
            for vertex in filter(None, tree.search(NODES)):
                best = vertex.z
        except Unbounded as ray:
            best = ray.args[0] + ray.args[1]
        self.lp.solves += lp.solves
        return best


def _entries(matrix: Any, rows: Indices) -> Indices:
    starts, indices = matrix.indptr, matrix.indices
    return np.concatenate(
        [indices[starts[i] : starts[i + 1]] for i in rows[:COLUMNS].tolist()] or [[]]
    ).astype(np.intp)


def _applies(part: Part) -> bool:
    return bool(part.candidates) and part.problem.size >= 5 * COLUMNS


def _run(turn: Turn) -> None:
    part, z = turn.part, turn.part.best.z
    for z in Windows(turn.lp).sweep(part.best, turn.rng):  # noqa: B007
        if not turn.goes_on():
            break
    if part.problem.objective(z) < part.judge.gap.just_below(part.value):
        turn.take(solved_at(turn.lp, z, part.best))


MOVE = Move("windows", _run, _applies)
