"""Bound the cost of a choice in closed form, when the objective is convex and quadratic.

Let z minimise a node's relaxation, and let Q be the Hessian. A feasible step d from z raises the
objective by at least d'Q d / 2. Now change coordinates: let u run over the steps that keep the
equalities, scaled so that d'Q d = u'u.

A choice fixes some activities (variables or rows), either directly or through the rows, as a zero
absolute value fixes its argument. From these one linear equation e'u = -r is taken, where r is the
amount by which z misses it. For a set of choices with the equations E u = -r,

    the least rise  =  min u'u / 2  =  r' (E E')^-1 r / 2.

This is the *penalty*. The matrix E E' is called the *compliance*: the larger it is, the cheaper the
equations are to meet. For subset selection in least squares the penalty is the true rise.

``choices.py`` explains choices and ways.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, null_space

from pyomo_lpcc.clock import add_work, check_time
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import Limits, Ranges
from pyomo_lpcc.reductions.tightening import tightened
from pyomo_lpcc.tree.settings import PENALTIES


def cost_of_penalties(ranges: Ranges) -> float:
    """Return the work of setting up ``Penalties``, or infinity if its matrices would be too big.

    Work is an estimate in nanoseconds, and penalties are closed-form bounds on a convex QP's
    branches.
    """
    variables = ranges.problem.size
    choices = ranges.problem.pairs + len(ranges.integer)
    activities = sum(ranges.matrix.shape)
    if max(variables * activities, choices**2) > PENALTIES.most_dense_entries:
        return np.inf
    propagation_work = 2 * choices * (5e5 + 200 * ranges.matrix.nnz)
    return propagation_work + 2.0 * variables**3


class Penalties:
    """Compute lower bounds on how much each choice raises a convex quadratic objective.

    Attributes
    ----------
    has_penalty
        Marks, in the shape (2, choices), the ways of the choices whose penalty can be positive.
    rise_ratio
        A running mean of the true rise divided by its penalty, over recent solves.
    """

    def __init__(self, ranges: Ranges) -> None:
        """Find one equation for each way of each choice, and the compliance of them all.

        A choice is a pair or an integer, and its two ways are its branches. The compliance is E E',
        where E holds the equations in coordinates that make the Hessian the identity. The larger it
        is, the cheaper they are to meet.
        """
        add_work(cost_of_penalties(ranges))
        changes = _changes_within_equalities(ranges)
        self._ranges = ranges
        self._weights, self._targets = _equations_of_choices(ranges, changes)
        effects = self._weights @ changes.curved
        self._compliance = effects @ effects.T
        self._own_compliance = self._compliance.diagonal().copy()
        self.has_penalty = self._own_compliance.reshape(2, -1) > PENALTIES.least_compliance
        # A running mean of a branch's true rise of the objective over its predicted one.
        self.rise_ratio = PENALTIES.initial_ratio

    def observe(self, penalty: float, rise: float) -> None:
        """Update ``rise_ratio`` with the true rise that a solve found where this penalty held.

        The penalty is a proved lower bound on the objective's rise, and ``rise_ratio`` a running
        mean of rise over penalty.
        """
        ratio = np.clip(rise / penalty, 1.0, PENALTIES.largest_ratio)
        self.rise_ratio += PENALTIES.learning_rate * (ratio - self.rise_ratio)

    def at(self, z: Vector, made: Mask) -> tuple[float, Vector]:
        """Return the least rise that the choices made cause, and the least further rise of each.

        ``z`` is the minimiser of a node or of one of its ancestors, and the rises are measured from
        its value. ``made`` marks the node's choices. It has the shape (2, choices), with a row for
        each way, and so has the array of further rises.

        A choice is a pair or an integer, and a way is one of its two branches. Each implies one
        linear equation, which costs miss**2 / (2 compliance) to meet.
        """
        misses = self._weights @ self._ranges.activities(z) - self._targets
        own_compliance = self._own_compliance
        held = np.flatnonzero(made & self.has_penalty)
        add_work(1.5e5 + len(held) ** 2 * len(own_compliance))

        rise = 0.0
        compliance = own_compliance
        if len(held):
            # Eliminate the held equations, by the Cholesky factor of their block. Raising its
            # diagonal lets them give way a little, which can only lower the rise.
            held_rows = self._compliance[held]
            block = held_rows[:, held] + np.diag(PENALTIES.regularisation * own_compliance[held])
            factor, failed = lapack.dpotrf(block, lower=1)
            if not failed:
                solved, _ = lapack.dtrtrs(factor, np.c_[held_rows, misses[held]], lower=1)
                couplings = solved[:, :-1]
                step = solved[:, -1]
                rise = step @ step / 2
                # What each other equation has left once the held ones are met (Schur complement).
                compliance = own_compliance - (couplings**2).sum(axis=0)
                misses = misses - step @ couplings

        compliance = np.maximum(compliance, 0.0) + PENALTIES.regularisation * own_compliance
        further_rises = misses**2 / (2 * compliance + 1e-30)
        safe_share = 1 - PENALTIES.safety_share
        return safe_share * rise, safe_share * further_rises.reshape(2, -1) * self.has_penalty


class _ActivityChanges(NamedTuple):
    """Hold the activities' changes along the directions that keep the equalities, by curvature.

    Each matrix has a column for each direction, which gives the change in every activity.
    """

    # Directions along which the objective has no curvature.
    flat: Vector
    # The other directions, scaled so that the Hessian is the identity in their coordinates.
    curved: Vector


def _changes_within_equalities(ranges: Ranges) -> _ActivityChanges:
    """Return how the activities change along each principal direction that keeps the equalities.

    The activities are the variables and the rows. The directions are the eigenvectors of the
    Hessian on the null space of the relaxation's equalities. Each gives a column of ``flat`` if it
    has no curvature, and else of ``curved``, where it is scaled to a curvature of one.
    """
    problem = ranges.problem
    lower, upper = ranges.limits(ranges.relaxed)
    activity_rows = np.vstack([np.eye(problem.size), ranges.matrix.toarray()])
    is_equality = lower == upper
    basis = null_space(activity_rows[is_equality]) if is_equality.any() else np.eye(problem.size)
    curvatures, eigenvectors = np.linalg.eigh(basis.T @ (problem.hessian @ basis))
    is_curved = curvatures > PENALTIES.flat_share * curvatures.max(initial=0.0)
    changes = activity_rows @ (basis @ eigenvectors)
    return _ActivityChanges(
        changes[:, ~is_curved], changes[:, is_curved] / np.sqrt(curvatures[is_curved])
    )


def _equations_of_choices(ranges: Ranges, changes: _ActivityChanges) -> tuple[sp.csr_array, Vector]:
    """Return ``weights`` and ``targets``: each choice implies ``weights @ activities = target``.

    There is a row for way 0 of every choice, and then one for way 1 of every choice. The row is
    zero where the choice implies no equation that is costly to meet.

    A choice is a pair or an integer. Way 0 pins its left side or takes its lower branch, and way 1
    the other. ``changes`` says how the activities (variables and rows) can change.
    """
    rounds = PENALTIES.propagation_rounds
    root_lower, root_upper = tightened(ranges.matrix, ranges.limits(ranges.relaxed), rounds)
    is_unfixed_at_root = root_upper - root_lower > PENALTIES.fixed_width
    choices = ranges.problem.pairs + len(ranges.integer)
    weights = sp.lil_array((2 * choices, len(root_lower)))
    targets = np.zeros(2 * choices)
    for row in range(2 * choices):
        check_time()
        way, choice = divmod(row, choices)
        limits = _limits_with_choice(ranges, way, choice)
        if limits is None:
            continue
        lower, upper = tightened(ranges.matrix, limits, rounds)
        fixed = np.flatnonzero((abs(upper - lower) <= PENALTIES.fixed_width) & is_unfixed_at_root)
        combination = _costly_combination(changes.flat[fixed], changes.curved[fixed])
        if combination is not None:
            weights[[row], fixed] = combination
            targets[row] = combination @ lower[fixed]
    return weights.tocsr(), targets


def _costly_combination(flat: Vector, curved: Vector) -> Vector | None:
    """Return weights for some activities, such that changing their weighted sum has a cost.

    ``flat`` and ``curved`` hold the change in each of those activities (a row each) along each
    direction (a column each) in which the objective is flat or curved. A sum that a flat direction
    changes could be set to any value at no cost. Among the other sums, the one that the curved
    directions change most is taken. Return None if there is none.
    """
    count = len(flat)
    # The zero columns make the thin SVD return a full set of left singular vectors.
    padded = np.c_[flat, np.zeros((count, count))]
    left_vectors, singular_values, _ = np.linalg.svd(padded, full_matrices=False)
    unchanged_by_flat = left_vectors[:, singular_values < PENALTIES.least_singular_value]
    effects = unchanged_by_flat.T @ curved
    if not effects.any():
        return None
    combinations, _, _ = np.linalg.svd(effects, full_matrices=False)
    return unchanged_by_flat @ combinations[:, 0]


def _limits_with_choice(ranges: Ranges, way: int, choice: int) -> Limits | None:
    """Return the activities' limits with just this choice made in this way.

    Return None for an integer that is not binary, since its branches differ from node to node. A
    choice is a pair or an integer. Way 0 pins its left side or takes its lower branch, and way 1
    the other.
    """
    piece = ranges.relaxed.copy()
    box = ranges.box.copy()
    if choice < len(piece):
        piece[choice] = way
    else:
        integer = choice - len(piece)
        if box[1, integer] - box[0, integer] != 1:
            return None
        box[:, integer] = box[way, integer]
    return ranges.limits(piece, box)
