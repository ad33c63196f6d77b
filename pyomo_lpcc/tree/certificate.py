"""Prove that no piece through a point has a direction of descent, or find a piece that has one.

A pair is *biactive* at a point if both of its sides are zero there. With k biactive pairs, 2^k
pieces meet at the point.

The point is *strongly stationary* if it has multipliers with the right signs even when all biactive
pairs are freed. That proves the claim for all the pieces at once.

Where a few multipliers have the wrong sign, the others are kept, and only a small cone of
directions around each of those few is searched by branch and bound. The cones share no variable, so
their searches add up instead of multiplying. If none holds a descent, the point is *B-stationary*.

An *activity* is a variable or a row of the relaxation. They are numbered with the variables first.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.judge import Gap, Judge
from pyomo_lpcc.pieces.descent import cone, with_strong_duals, wrong_signs
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Indices, Mask, Vector, unchecked_copy_with
from pyomo_lpcc.ranges import LEFT, RIGHT, Piece
from pyomo_lpcc.reductions.split import components, grouped
from pyomo_lpcc.result import Stationarity
from pyomo_lpcc.scaled import as_written
from pyomo_lpcc.tree.branch_and_bound import Tree
from pyomo_lpcc.tree.projection import cone_solver
from pyomo_lpcc.tree.settings import CERTIFICATE

# Along a direction no gain is too small to count, so a cone is searched with almost no gap.
NO_GAP = Gap(tolerance=CERTIFICATE.gap_tolerance, unit=CERTIFICATE.gap_unit)


def certify(
    lp: PieceLP, point: SubproblemResult, nodes: int
) -> tuple[SubproblemResult, Stationarity | None]:
    """Prove that a piece's solution is stationary for the whole problem, or improve on it.

    Parameters
    ----------
    lp
        The solver of the problem's pieces.
    point
        The solution of a complete piece, with its multipliers.
    nodes
        The budget, as a number of LPs of the whole problem's size. Smaller LPs count for less.

    Returns
    -------
    One of these:

    - the point, with multipliers that prove it, and "strong";
    - the point and "B", if no piece through it has a direction of descent;
    - a better point on a neighbouring piece, and None;
    - the point and None, if the question was not decided.
    """
    strong = with_strong_duals(lp.judge, point, point.duals)
    if strong is not None:
        return strong, "strong"

    cones = _Cones(lp, point, nodes)
    unproved = cones.has_wrong_sign
    hops = CERTIFICATE.first_hops
    while cones.budget > 0:
        has_grown = cones.grow(unproved, hops)
        piece, unproved = cones.search()
        if not unproved.any():
            if not cones.has_branched:
                strong = with_strong_duals(lp.judge, point, cones.mended_duals)
                if strong is not None:
                    return strong, "strong"
            return point, "B"

        # A small cone leaves rows out, so its descent may be blocked. Try it on the whole problem.
        lp.stay_at(point)
        neighbour = lp.solve(piece, point.box)
        cones.budget -= _cost_of_a_solve(lp)
        # Once the cones cannot grow they leave nothing out, and then the least gain is real.
        value_to_beat = lp.judge.gap.just_below(point.value) if has_grown else point.value
        if neighbour.value < value_to_beat:
            return neighbour, None
        if not has_grown:
            break
        hops *= 2
    return point, None


def _cost_of_a_solve(lp: PieceLP) -> int:
    """Return what one LP takes from the certificate's budget: its nonzeros, plus an overhead."""
    return lp.ranges.matrix.nnz + CERTIFICATE.overhead_in_nonzeros


class _Cones:
    """Grow and search the small cones around a point's multipliers of the wrong sign.

    Attributes
    ----------
    budget
        What may still be spent, in nonzeros of the LPs that are solved.
    has_wrong_sign
        Marks the activities whose multipliers have the wrong sign once biactive pairs are freed.
    mended_duals
        The point's multipliers, with new ones for the rows of each cone that one LP has decided.
    has_branched
        Whether some cone needed a tree. If so, ``mended_duals`` cannot prove strong stationarity.
    """

    def __init__(self, lp: PieceLP, point: SubproblemResult, nodes: int) -> None:
        """Find the multipliers of the wrong sign, and the links along which cones can grow.

        A cone is the feasible directions from the point, within a small group of variables and
        rows. The budget is ``nodes`` LPs of the whole problem's size.
        """
        ranges = lp.ranges
        variables = lp.problem.size
        self._lp = lp
        self._point = point
        self._variables = variables
        self.budget = nodes * _cost_of_a_solve(lp)
        self.has_branched = False

        # The limits on a direction: zero where the point is on a limit, and otherwise infinite.
        lower, upper = cone(lp.judge, point)
        self._limits = lower, upper
        is_binding_row = np.isfinite(lower[variables:]) | np.isfinite(upper[variables:])
        row_duals = np.where(is_binding_row, point.duals[variables:], 0.0)
        gradient, gradient_terms = lp.judge.gradient(point.z)
        # Limits of zero on both sides allow either sign, so this only adds the reduced costs.
        zeros = np.zeros(len(lower))
        self._duals = lp.judge.bound(
            row_duals, limits=(zeros, zeros), enough=0.0, cost=gradient, terms=gradient_terms
        ).duals
        # The size of the terms in each reduced cost, against which its rounding error is judged.
        self._cost_terms = gradient_terms + abs(self._duals[variables:]) @ abs(ranges.matrix)
        # The point's multipliers, to be replaced cone by cone with ones of the right sign.
        self.mended_duals = self._duals.copy()
        self.has_wrong_sign = wrong_signs(self._duals, self._limits)

        # An entry links a binding row to a variable of that row which is free to move.
        can_move = lower[:variables] < upper[:variables]
        self._links = sp.csr_array(is_binding_row[:, None] * abs(ranges.matrix) * can_move)
        self._links.eliminate_zeros()
        # The biactive pairs, and the activities of their left sides (row 0) and right sides.
        self._biactive = np.flatnonzero(point.biactive)
        self._side_activities = ranges.activity.reshape(2, -1)[:, self._biactive]
        # The activities that are in some cone, and the cones that are known to hold no descent.
        self._is_inside = self.has_wrong_sign.copy()
        self._proved: set[bytes] = set()

    def grow(self, unproved: Mask, hops: int) -> bool:
        """Add to the cones the activities within ``hops`` rows of the ``unproved`` activities.

        The two sides of a biactive pair count as neighbours. Return whether anything was added. A
        cone is the feasible directions from the point, within a small group of variables and rows.
        """
        reached = unproved.copy()
        # These are views, so writing to them updates ``reached``.
        reached_variables = reached[: self._variables]
        reached_rows = reached[self._variables :]
        for _ in range(hops):
            count_before = reached.sum()
            is_pair_reached = reached[self._side_activities].any(axis=0)
            reached[self._side_activities[:, is_pair_reached]] = True
            reached_variables |= reached_rows @ self._links > 0
            reached_rows |= self._links @ reached_variables > 0
            # A row comes with all of its variables that can move.
            reached_variables |= reached_rows @ self._links > 0
            if reached.sum() == count_before:
                break
        has_grown = bool((reached & ~self._is_inside).any())
        self._is_inside |= reached
        return has_grown

    def search(self) -> tuple[Piece, Mask]:
        """Search each cone not yet proved free of descent, while the budget lasts.

        Return the point's piece, switched to follow each descent that was found, and a mask of the
        activities in the cones that are still not proved free of descent. A cone is the feasible
        directions from the point, within a small group of variables and rows.
        """
        piece = self._point.piece.copy()
        unproved = np.zeros(len(self._is_inside), bool)
        for members in self._clusters():
            key = members.tobytes()
            if key in self._proved:
                continue
            if self.budget > 0 and self._prove_no_descent(members, piece):
                self._proved.add(key)
            else:
                unproved[members] = True
        return piece, unproved

    def _clusters(self) -> list[Indices]:
        """Split the activities inside the cones into connected groups, one for each cone.

        A row is connected to its variables, and a side of a biactive pair to the other side. Only
        the groups that hold a multiplier of the wrong sign are returned.
        """
        variables = self._variables
        is_inside = self._is_inside
        links = sp.coo_array(is_inside[variables:, None] * self._links)
        is_link = links.data != 0
        row_edges = [variables + links.row[is_link], links.col[is_link]]
        pair_edges = self._side_activities[:, is_inside[self._side_activities].all(axis=0)]
        edges = np.hstack([row_edges, pair_edges])

        # A matrix with one row for each edge, which holds the edge's two activities.
        count = edges.shape[1]
        incidence = sp.csr_array(
            (np.ones(2 * count), edges.T.ravel(), 2 * np.arange(count + 1)),
            shape=(count, len(is_inside)),
        )
        component_of_activity = components(incidence)[1]
        members = np.flatnonzero(is_inside)
        distinct, labels = np.unique(component_of_activity[members], return_inverse=True)
        clusters = [members[group] for group in grouped(labels, len(distinct))]
        return [cluster for cluster in clusters if self.has_wrong_sign[cluster].any()]

    def _prove_no_descent(self, members: Indices, piece: Piece) -> bool:
        """Search the cone of these activities, and say whether it is proved to hold no descent.

        If a direction of descent is found, the sides that it keeps at zero are pinned in ``piece``.
        A cone is the feasible directions from the point, within a small group of variables and
        rows.
        """
        is_member = np.isin(self._side_activities, members)
        is_own_pair = is_member[LEFT] & is_member[RIGHT]
        judge = self._cone_problem(members, is_own_pair)
        lp = cone_solver(judge, self._lp.clock)
        root = lp.solve(lp.relaxed)
        if root.bound >= 0:
            rows = members[members >= self._variables]
            self.mended_duals[rows] = root.duals[judge.size : judge.size + len(rows)]
            return True

        self.has_branched = True
        cost_per_node = _cost_of_a_solve(lp)
        # The zero direction is the incumbent, and any value below its own counts as a descent.
        tree = Tree(lp, root=lp.relaxed, box=None, value=0.0, below=lambda value: value)
        descent = None
        for descent in tree.search(int(self.budget / cost_per_node) + 1):
            if descent is not None:
                break
        self.budget -= cost_per_node * lp.solves
        if descent is None:
            return tree.exhausted
        piece[self._biactive[is_own_pair]] = descent.piece
        return False

    def _cone_problem(self, members: Indices, is_own_pair: Mask) -> Judge:
        """Return the judge of a small LPCC whose variables are the directions within one cone.

        ``members`` lists the cone's activities in order, and ``is_own_pair`` marks its pairs among
        the biactive ones. The directions are held within a unit box. Their cost is the part of the
        gradient that the multipliers outside the cone do not account for.
        """
        whole_judge = self._lp.judge
        ranges = self._lp.ranges
        lower, upper = self._limits
        columns = members[members < self._variables]
        rows = members[members >= self._variables]
        matrix = ranges.matrix[rows - self._variables][:, columns]

        cost = self._duals[columns] + self._duals[rows] @ matrix
        cost_terms = self._cost_terms[columns]
        cost[abs(cost) <= whole_judge.noise * cost_terms] = 0.0

        # Each side is its activity, with the sign that makes it nonnegative.
        member_rows = sp.vstack([sp.eye_array(len(columns), format="csr"), matrix], format="csr")
        places = members.searchsorted(self._side_activities[:, is_own_pair])
        signs = np.sign(ranges.slope.reshape(2, -1)[:, self._biactive[is_own_pair]])
        pairs = np.count_nonzero(is_own_pair)
        problem = unchecked_copy_with(
            self._lp.problem,
            cost=cost,
            hessian=None,
            integer=columns[:0],
            lower=np.maximum(lower[columns], -1.0),
            upper=np.minimum(upper[columns], 1.0),
            rows=matrix,
            row_lower=lower[rows],
            row_upper=upper[rows],
            left=_scaled_rows(member_rows, places[LEFT], signs[LEFT]),
            left_offset=np.zeros(pairs),
            right=_scaled_rows(member_rows, places[RIGHT], signs[RIGHT]),
            right_offset=np.zeros(pairs),
        )
        judge = Judge(as_written(problem), CERTIFICATE.feasibility_tolerance, NO_GAP, cost_terms)
        judge.inherit_noise(whole_judge)
        return judge


def _scaled_rows(matrix: sp.csr_array, rows: Indices, factors: Vector) -> sp.csr_array:
    """Return a new matrix of these rows of ``matrix``, each multiplied by its factor."""
    selected = matrix[rows]
    selected.data *= np.repeat(factors, np.diff(selected.indptr))
    return selected
