"""The least that a choice must add to a convex quadratic objective, known without a solve.

Beyond a node's minimiser the objective rises by at least d'Qd/2 over a move d. A choice fixes some
activities, directly or through the rows, as a zero absolute value fixes its argument. The least
d'Qd/2 that gets them there and keeps the equalities has a closed form.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, null_space

from pyomo_lpcc.clock import add_work, check_time
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import Limits, Ranges
from pyomo_lpcc.reductions.tightening import tightened

# Curvature below this share of the greatest counts as none, which only lowers a penalty.
FLAT = 1e-8
# The most entries of a dense matrix, whose factors cannot be interrupted.
LARGEST = 2_000_000
# For rounding: an activity this narrow is fixed, and each penalty gives up this share.
NARROW, SAFETY, GIVE = 1e-11, 1e-4, 1e-7


def cost_of_penalties(ranges: Ranges) -> float:
    """The work of setting them up."""
    choices = ranges.problem.pairs + len(ranges.integer)
    if ranges.problem.size * sum(ranges.matrix.shape) > LARGEST or choices**2 > LARGEST:
        return np.inf
    return 2 * choices * (5e5 + 200 * ranges.matrix.nnz) + 2.0 * ranges.problem.size**3


class Penalties:
    """Arrays have a row for each way, and a column for each pair and then each integer."""

    def __init__(self, ranges: Ranges) -> None:
        add_work(cost_of_penalties(ranges))
        problem, limits = ranges.problem, ranges.limits(ranges.relaxed)
        stack = np.vstack([np.eye(problem.size), ranges.matrix.toarray()])
        is_equal = limits[0] == limits[1]
        basis = null_space(stack[is_equal]) if is_equal.any() else np.eye(problem.size)
        values, vectors = np.linalg.eigh(basis.T @ (problem.hessian @ basis))
        curved, moves = values > FLAT * values.max(initial=0.0), stack @ (basis @ vectors)
        flat, moves = moves[:, ~curved], moves[:, curved] / np.sqrt(values[curved])
        loose = np.subtract(*tightened(ranges.matrix, limits, 2)[::-1]) > NARROW
        count = problem.pairs + len(ranges.integer)
        weights, self._targets = sp.lil_array((2 * count, len(stack))), np.zeros(2 * count)
        for place in range(2 * count):
            check_time()
            chosen = _chosen(ranges, *divmod(place, count))
            lower, upper = tightened(ranges.matrix, chosen, 2) if chosen else limits
            fixed = np.flatnonzero((abs(upper - lower) <= NARROW) & loose)
            # Only a combination that no flat direction changes has a price.
            left, sizes, _ = np.linalg.svd(
                np.c_[flat[fixed], np.zeros((len(fixed), len(fixed)))], False
            )
            priced = left[:, sizes < 1e-11]
            if priced.size and (effect := priced.T @ moves[fixed]).any():
                weight = priced @ np.linalg.svd(effect, False)[0][:, 0]
                weights[[place], fixed], self._targets[place] = weight, weight @ lower[fixed]
        self._weights = weights.tocsr()
        effects = self._weights @ moves
        self._overlaps, self._ranges = effects @ effects.T, ranges
        self._own = self._overlaps.diagonal().copy()
        self.exist = self._own.reshape(2, -1) > 1e-12
        self.ratio = 2.0  # of a true rise to its penalty, as recent solves have shown

    def learn(self, penalty: float, rise: float) -> None:
        self.ratio += 0.2 * (np.clip(rise / penalty, 1.0, 10.0) - self.ratio)

    def at(self, z: Vector, made: Mask) -> tuple[float, Vector]:
        """From the minimiser ``z`` of a node above: the rise for the choices that have been
        ``made``, and then the further rise for each other one."""
        misses, own = self._weights @ self._ranges.activities(z) - self._targets, self._own
        held = np.flatnonzero(made & self.exist)
        add_work(1.5e5 + len(held) ** 2 * len(own))
        rise, ease = 0.0, own
        if len(held):
            # Letting the held ones give way a little only lowers the rise.
            rows = self._overlaps[held]
            factor, failed = lapack.dpotrf(rows[:, held] + np.diag(GIVE * own[held]), lower=1)
            if not failed:
                solved = lapack.dtrtrs(factor, np.c_[rows, misses[held]], lower=1)[0]
                rows, steps = solved[:, :-1], solved[:, -1]
                rise, ease, misses = (
                    steps @ steps / 2,
                    own - (rows**2).sum(axis=0),
                    misses - steps @ rows,
                )
        rises = misses**2 / (2 * (np.maximum(ease, 0.0) + GIVE * own) + 1e-30)
        return (1 - SAFETY) * rise, (1 - SAFETY) * rises.reshape(2, -1) * self.exist


def _chosen(ranges: Ranges, way: int, choice: int) -> Limits | None:
    """The limits with that choice made. Of the integers, only a binary's choice is always one."""
    piece, box = ranges.relaxed.copy(), ranges.box.copy()
    if (integer := choice - len(piece)) < 0:
        piece[choice] = way
    elif box[1, integer] - box[0, integer] == 1:
        box[:, integer] = box[way, integer]
    else:
        return None
    return ranges.limits(piece, box)
