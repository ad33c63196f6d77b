"""Searches a large problem through small windows, with every other variable held.

A window's LPs are its own, so a node costs the same however large the problem is.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_lpcc.judge import Judge
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.solvers import solver_for
from pyomo_lpcc.pieces.vertex import Unbounded, Vertex
from pyomo_lpcc.problem import Indices, Mask, Vector
from pyomo_lpcc.proof.tree import Tree
from pyomo_lpcc.reductions.split import Selection, links, restricted

COLUMNS, NODES = 90, 14
# A window can only move if most of its variables have all their neighbours inside it.
LEAST_INTERIOR = 0.6


class Windows:
    def __init__(self, lp: PieceLP) -> None:
        self.lp, self.problem = lp, lp.problem
        self._links = links(lp.problem)
        self._of_column = self._links.T.tocsr()
        self.solves = 0
        self.covered = False  # whether windows were to be had nearly everywhere

    def sweep(
        self, best: Vertex, nodes: int, patience: float, rng: np.random.Generator
    ) -> Iterator[Vector]:
        """The point after each window, until every pair that the objective would open has been
        well inside one, or more than ``patience`` in a row have gained nothing.
        """
        ranges, z, rows = self.lp.ranges, best.z.copy(), len(self.problem.row_lower)
        waiting = ranges.pairs_held(best.piece, best.duals)
        last, lead, idle = self.solves + nodes, 0, 0
        for pair in rng.permutation(np.flatnonzero(waiting)):
            if self.solves >= last or lead <= -3 or idle > patience:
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
            self.covered = lead > 0
            if can_move:
                found = self._search(where, z)
                idle = idle + 1 if np.array_equal(found, z[columns]) else 0
                z[columns] = found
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
        judge = Judge(restricted(whole.scaled, where, z), whole.tolerance, whole.gap)
        lp, best = solver_for(judge.problem)(judge, self.lp.clock), z[where.columns]
        value = judge.problem.objective(best)
        tree = Tree(lp, lp.relaxed, None, value, lambda v: v - 1e-7 * (1 + abs(v)))
        try:
            for vertex in filter(None, tree.search(NODES)):
                best = vertex.z
        except Unbounded as ray:
            best = ray.args[0] + ray.args[1]
        self.solves += lp.solves
        return best


def _entries(matrix: Any, rows: Indices) -> Indices:
    starts, indices = matrix.indptr, matrix.indices
    return np.concatenate(
        [indices[starts[i] : starts[i + 1]] for i in rows[:COLUMNS].tolist()] or [[]]
    ).astype(np.intp)
