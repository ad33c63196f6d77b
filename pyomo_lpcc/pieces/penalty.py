"""Walks to a feasible piece by LPs, under a penalty on the pairs' products that keeps rising.

With a and b for the sides and w for the weights, the penalty is the sum of w a b. At reference
values (a0, b0) it is replaced by the linear function

    sum of  w (b0 a + a0 b).

After each LP, the references of the left and of the right sides follow its answer in turn. Where
the pairs are a follower's conditions, that alternates its primal and its dual problem.

A binary variable takes part as one more pair, of its distances from its two bounds. The pairs and
the binaries together are the *choices*. An array of *sides* has shape (2, choices), with the left
sides in row 0 and the right sides in row 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import add_work
from pyomo_lpcc.pieces.lp import PieceLP
from pyomo_lpcc.pieces.settings import PENALTY_WALK
from pyomo_lpcc.pieces.subproblem import SubproblemResult
from pyomo_lpcc.problem import Mask, Vector
from pyomo_lpcc.ranges import LEFT, ZERO, Box, Ranges, piece_of
from pyomo_lpcc.reductions.split import components

# Where successive attempts of ``PenaltyWalk.near`` begin.
_STARTS = ("at the best", "between two points", "at the best", "one family pressed")


class PenaltyWalk:
    """Finds feasible pieces by solving the relaxation under a linearised penalty.

    Attributes
    ----------
    binary : Indices
        The binary variables, which follow the pairs in every array over the choices.
    weights : Vector
        For each pair and binary, the relative weight of the product of its two sides.
    """

    def __init__(self, solver: PieceLP, weights: Vector) -> None:
        """Prepare walks with these weights on the pairs' products, and 1 on each binary's.

        A walk seeks a feasible point by solving relaxations, with ``solver``, under a linearised
        penalty on those products. A binary's two sides are its distances from its bounds.
        """
        self.solver = solver
        problem = solver.problem
        lowest, highest = solver.ranges.box
        self._is_binary = highest - lowest == 1
        self._binary_lower = lowest[self._is_binary]
        self.binary = problem.integer[self._is_binary]
        self.weights = np.concatenate([weights, np.ones(len(self.binary))])
        binary_rows = sp.eye_array(problem.size, format="csr")[self.binary]
        all_sides = [problem.left, binary_rows, problem.right, -binary_rows]
        self._gradients_of_sides = sp.vstack(all_sides).T.tocsr()
        self._is_reversed = np.concatenate(
            [_reversed_pairs(solver.ranges), np.zeros(len(self.binary), bool)]
        )

    def sides(self, point: SubproblemResult) -> Vector:
        """Return the two sides of each pair and binary at a result, with shape (2, choices)."""
        return self._with_binaries(point.z, point.left, point.right)

    def sides_at(self, z: Vector) -> Vector:
        """Return the two sides of each pair and binary at ``z``, with shape (2, choices)."""
        left, right = self.solver.problem.sides(z)
        return self._with_binaries(z, left, right)

    def _with_binaries(self, z: Vector, left: Vector, right: Vector) -> Vector:
        """Stack the pairs' sides and the binaries' distances from their bounds, none below zero."""
        above_lower = z[self.binary] - self._binary_lower
        all_left = np.concatenate([left, above_lower])
        all_right = np.concatenate([right, 1 - above_lower])
        return np.maximum([all_left, all_right], 0.0)

    def _family(self, number: int) -> Mask:
        """Mark one side of every choice, in shape (2, choices): family 0 or family 1.

        Family 0 is the left sides, except in the pairs that were written the other way round. For a
        follower's conditions, one family is its multipliers and the other its slacks. A choice is a
        pair or a binary, with its left side in row 0.
        """
        has_left_side = self._is_reversed if number else ~self._is_reversed
        return np.array([has_left_side, ~has_left_side])

    def walk(
        self, sides: Vector, weights: Vector, family: int, box: Box, most_solves: int
    ) -> SubproblemResult | None:
        """Raise the penalty until no pair overlaps, and return that piece's optimum, or else None.

        ``sides`` holds the first reference values, and ``weights`` the first penalty on each
        choice. ``family`` (0 or 1) says which side of each has its reference updated first.
        Integers that are not binary stay within ``box``.

        A choice is a pair or a binary, and it overlaps if both its sides are positive. Each solve
        minimises the objective plus the penalty on their products, linearised at the references.
        """
        solver = self.solver
        references = sides.copy()
        if box is not None:
            box = np.where(self._is_binary, solver.ranges.box, box)
        solves_at_level = 0
        stalled_levels = 0
        for _ in range(min(most_solves, PENALTY_WALK.solves)):
            # Each side is charged its weight times the reference value of its partner.
            charges = weights * references[::-1]
            point = solver.solve_penalised(self._gradients_of_sides @ charges.ravel(), box)
            if point.status == "optimal":
                reached = self.sides(point)
                if reached.min(axis=0).max(initial=0.0) <= ZERO:
                    return self._solve_piece_of(point)
                following = self._family(family)
                has_moved = abs(reached - references)[following].max() > ZERO
                references[following] = reached[following]
                family = 1 - family
                solves_at_level += 1
                if has_moved:
                    stalled_levels = 0
                # Each family gets at least one solve at each level of the penalty.
                solves_allowed = PENALTY_WALK.solves_per_level if has_moved else 2
                if solves_at_level < solves_allowed:
                    continue
            elif point.status != "unbounded":
                break
            solves_at_level = 0
            stalled_levels += 1
            if stalled_levels > PENALTY_WALK.stall_limit:
                break
            # The longer nothing has moved, the further off the next change is likely to be.
            rises = min(stalled_levels, PENALTY_WALK.most_rises_at_once)
            weights = weights * PENALTY_WALK.growth**rises
        return None

    def _solve_piece_of(self, point: SubproblemResult) -> SubproblemResult | None:
        """Return the optimum of the piece and the integers nearest to a point, or None."""
        piece = piece_of(point.left, point.right)
        found = self.solver.solve(piece, self.solver.ranges.box_at(point.z))
        return found if found.status == "optimal" else None

    def near(
        self,
        best: SubproblemResult,
        others: Sequence[SubproblemResult],
        attempt: int,
        rng: np.random.Generator,
        most_solves: int,
    ) -> SubproblemResult | None:
        """Walk from near ``best``, under a random penalty that is too weak to hold it there.

        Return the feasible point reached, or None. The number ``attempt`` chooses the start:
        ``best`` itself, a point between it and one of ``others``, or one family of sides pressed
        down alike. ``others`` begins with the relaxation's point, if there is one. A family is one
        side of every pair, such as all of a follower's multipliers.
        """
        start = _STARTS[attempt % len(_STARTS)]
        own_sides = self.sides(best)
        weights = self._random_weights(attempt, rng)
        holding = self._holding_penalties(best, own_sides.max(axis=0) * weights)
        self.solver.stay_at(best)
        family = int(rng.integers(2))
        if start == "at the best" or not others:
            level = float(np.quantile(holding, rng.random()))
            level *= rng.uniform(*PENALTY_WALK.holding_shares)
            return self.walk(own_sides, level * weights, family, best.box, most_solves)

        if start == "one family pressed" or rng.random() < PENALTY_WALK.chance_of_relaxation:
            other = others[0]
        else:
            other = others[int(rng.integers(len(others)))]
        other_sides = self.sides(other)
        # At the break-even level, the penalty between the two points equals their gap in value.
        penalty_between = weights @ (own_sides * other_sides[::-1]).sum(axis=0)
        difference = abs(best.value - other.value)
        if penalty_between > 0 and difference > 0:
            level = difference / penalty_between
        else:
            level = float(np.median(holding))
        level *= 10 ** rng.uniform(*PENALTY_WALK.break_even_exponents)

        if start == "one family pressed":
            references = self._family(family).astype(float)
            return self.walk(references, level * weights, 1 - family, best.box, most_solves)
        share = rng.random()
        references = share * other_sides + (1 - share) * own_sides
        return self.walk(references, level * weights, family, best.box, most_solves)

    def _random_weights(self, attempt: int, rng: np.random.Generator) -> Vector:
        """Return the weights times log-normal factors, which spread more in later attempts."""
        most_spread = PENALTY_WALK.spreads[attempt % len(PENALTY_WALK.spreads)]
        widening = min(attempt / PENALTY_WALK.attempts_to_widen, PENALTY_WALK.most_widening)
        spread = most_spread * rng.random() * (1 + widening)
        return self.weights * np.exp(spread * rng.normal(size=len(self.weights)))

    def pressure(self, point: SubproblemResult) -> Vector:
        """Return for each pair and binary how fast the objective would fall if its zero side rose.

        That is minus the multiplier of the pinned side, or of the bound that the binary is on.
        """
        add_work(1e5 + 100 * len(self.weights))
        duals = self.solver.ranges.multipliers(point.piece, point.box, point.duals)
        on_pairs = -np.where(point.piece == LEFT, duals.left, duals.right)
        reduced_costs = point.duals[self.binary]
        is_at_upper = point.z[self.binary] > self._binary_lower
        on_binaries = np.where(is_at_upper, reduced_costs, -reduced_costs)
        return np.concatenate([on_pairs, on_binaries])

    def typical_pressure(self, point: SubproblemResult) -> float:
        """Return the median size of the nonzero multipliers on the zero sides, or 1 with none.

        Each is the rate at which the objective would fall if a pair's pinned side, or a binary,
        left its limit.
        """
        sizes = abs(self.pressure(point))
        nonzero = sizes[sizes > PENALTY_WALK.no_pressure]
        return float(np.median(nonzero)) if len(nonzero) else 1.0

    def _holding_penalties(self, point: SubproblemResult, charges: Vector) -> Vector:
        """Return the levels of the penalty that just hold the zero sides which would like to rise.

        ``charges`` is what a penalty of level one charges each choice's zero side. The result has
        an entry for each such side, or is a single 1 if there is none. A side's ``pressure`` is how
        fast the objective would fall if it rose.
        """
        pressure = self.pressure(point)
        pressed = (pressure > PENALTY_WALK.no_pressure) & (charges > 10 * ZERO)
        if not pressed.any():
            return np.ones(1)
        return pressure[pressed] / charges[pressed]


def _reversed_pairs(ranges: Ranges) -> Mask:
    """Mark the pairs to read right to left, so that all left sides belong to one family.

    Conditions typed by hand have the multiplier sometimes first and sometimes second. The rows
    link the variables into sets, such as a follower's multipliers and its decisions. The sets are
    coloured in two colours so that each pair joins both, and the colours tell the sides apart.
    """
    count, set_of_activity = components(ranges.matrix)
    left_set, right_set = set_of_activity[ranges.activity].reshape(2, -1)
    joins_two_sets = left_set != right_set
    # Each set comes in two copies, one for each colour. A pair links opposite copies of its sets.
    left_copies = np.concatenate([left_set, left_set + count])
    right_copies = np.concatenate([right_set + count, right_set])
    links = np.column_stack([left_copies, right_copies])[np.tile(joins_two_sets, 2)]
    starts = 2 * np.arange(len(links) + 1)
    graph = sp.csr_array((np.ones(links.size), links.ravel(), starts), (len(links), 2 * count))
    _, colour = components(graph)
    return joins_two_sets & (colour[left_set] > colour[left_set + count])
