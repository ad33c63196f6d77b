"""Searches a large problem through small windows, with every variable outside the window held.

A window is the few variables nearest to one pair, in the graph of rows and pairs. It is cut out as
a problem of its own, so a node of its tree costs the same however large the whole problem is. This
suits long horizons, where a window is a few neighbouring periods.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.judge import Judge
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.solvers import solver_for
from pyomo_lpcc.pieces.subproblem import SubproblemResult, Unbounded
from pyomo_lpcc.problem import Indices, Vector
from pyomo_lpcc.reductions.split import Selection, incidence_matrix, restricted
from pyomo_lpcc.search.move import Move, Turn
from pyomo_lpcc.search.moves.recombine import better_piece_through
from pyomo_lpcc.search.part import Part
from pyomo_lpcc.search.settings import MOVES
from pyomo_lpcc.tree.branch_and_bound import Tree


class Windows(Move):
    """Improves the incumbent window by window, and then solves the whole piece that results."""

    name = "windows"

    def is_ready(self, part: Part) -> bool:
        """Return whether the part has a point, and is several windows large."""
        least_size = MOVES.windows_least_count * MOVES.windows_columns
        return bool(part.pool) and part.problem.size >= least_size

    def run(self, turn: Turn) -> None:
        """Search windows until the turn ends, and offer the result if it is better."""
        part = turn.part
        z = part.incumbent.z
        for improved in WindowSweep(turn.solver).points(part.incumbent, turn.rng):
            z = improved
            if not turn.may_go_on():
                break
        if part.problem.objective(z) < part.gap.just_below(part.value):
            turn.descend_and_offer(better_piece_through(turn.solver, z, part.value))


class WindowSweep:
    """Cuts windows out of the problem of ``solver``, whose count of solves includes theirs.

    A *link* is a row, a pair or a row of the Hessian, numbered in that order.
    """

    def __init__(self, solver: PieceLP) -> None:
        """Index which variables each row, pair and Hessian row holds, and the reverse."""
        self._solver = solver
        self._rows = len(solver.problem.row_lower)
        self._columns_of_link = incidence_matrix(solver.problem)
        self._links_of_column = self._columns_of_link.T.tocsr()

    def points(self, best: SubproblemResult, rng: np.random.Generator) -> Iterator[Vector]:
        """Yield the whole point after each window, beginning from ``best``.

        Windows are put around the pairs that the objective would like to open, in random order,
        until each of those has been well inside one. The sweep ends early if most windows have too
        many ties to the outside to move.
        """
        z = best.z.copy()
        is_waiting = self._solver.ranges.pairs_held(best.piece, best.duals)
        failures = 0
        for pair in rng.permutation(np.flatnonzero(is_waiting)):
            if failures >= MOVES.windows_failures:
                return
            if not is_waiting[pair]:
                continue
            columns, core = self._window_around(self._rows + pair)
            is_waiting[self._pairs_among(core)] = False
            touched = np.unique(self._links_of_column[columns].indices)
            if self._interior_share(columns, touched) < MOVES.windows_interior_share:
                failures += 1
                continue
            failures -= 1
            window = Selection(columns, touched[touched < self._rows], self._pairs_among(touched))
            z[columns] = self._search(window, z)
            yield z

    def _pairs_among(self, some_links: Indices) -> Indices:
        """Return the pairs among those links, by their numbers as pairs."""
        pairs = some_links - self._rows
        return pairs[(pairs >= 0) & (pairs < self._solver.problem.pairs)]

    def _window_around(self, link: int) -> tuple[Indices, Indices]:
        """Return the columns nearest to a link, by breadth-first search, and the links in the core.

        The core is the links that were reached before the window was nearly full.
        """
        size = MOVES.windows_columns
        reached = np.array([link])
        core = np.array([link])
        columns = np.empty(0, np.intp)
        while len(columns) < size:
            neighbours = _entries_of(self._columns_of_link, reached[:size])
            new = np.setdiff1d(neighbours, columns)[: size - len(columns)]
            if not len(new):
                break
            columns = np.concatenate([columns, new])
            reached = np.unique(_entries_of(self._links_of_column, new))
            if len(columns) <= MOVES.windows_core_share * size:
                core = np.concatenate([core, reached])
        return np.sort(columns), core

    def _interior_share(self, columns: Indices, touched: Indices) -> float:
        """Return the share of a window's columns that are in no link that also leads outside it."""
        whole_links = self._columns_of_link[touched]
        inside = whole_links[:, columns]
        leads_outside = np.diff(inside.indptr) < np.diff(whole_links.indptr)
        return float((leads_outside @ inside == 0).mean())

    def _search(self, window: Selection, z: Vector) -> Vector:
        """Search a small tree on the window with the rest of ``z`` held, and return its best."""
        whole = self._solver.judge
        add_work(2e6 + 20 * whole.problem.size)
        judge = Judge(restricted(whole.scaled, window, z), whole.tolerance, whole.gap)
        solver = solver_for(judge.problem)(judge, self._solver.clock)
        best = z[window.columns]
        value = judge.problem.objective(best)
        tree = Tree(solver, solver.relaxed, box=None, value=value, below=_clearly_below)
        try:
            for found in tree.search(MOVES.windows_nodes):
                if found is not None:
                    best = found.z
        except Unbounded as proof:
            # The whole piece through a point on the ray is unbounded too, and will prove it.
            point, direction = proof.args
            best = point + direction
        self._solver.solves += solver.solves
        return best


def _clearly_below(value: float) -> float:
    """Return the value that a window's point must beat to count as better than ``value``."""
    return value - MOVES.windows_gain * (1 + abs(value))


def _entries_of(matrix: sp.csr_array, rows: Indices) -> Indices:
    """Return the columns of the entries in those rows. SciPy is slow at this for a few rows."""
    starts = matrix.indptr
    by_row = [matrix.indices[starts[row] : starts[row + 1]] for row in rows.tolist()]
    return np.concatenate([np.empty(0, np.intp), *by_row])
