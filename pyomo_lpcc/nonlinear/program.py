"""A problem with nonlinear terms in CasADi, which gives exact derivatives and runs Ipopt.

One program serves every stage. Its constraints are the activities and the pairs' products, each
in a unit that gives it a slope near 1. A piece or a relaxation is only a choice of limits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.matrices import row_lengths, stacked, with_entries
from pyomo_lpcc.nonlinear.user_options import checked_options, refusal
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.ranges import Limits, Piece, Ranges
from pyomo_lpcc.terms import Terms, applied

# A bound is never relaxed, since it may be all that keeps a logarithm defined.
SETTINGS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    # Otherwise Ipopt reads any ipopt.opt that lies in the working directory.
    "option_file_name": "",
    "bound_relax_factor": 0.0,
    "max_iter": 300,
    "nlp_scaling_method": "none",
    "mu_strategy": "adaptive",
    # This can fill the factor, and a step then takes ten times as long.
    "mumps_permuting_scaling": 0,
    "min_refinement_steps": 0,
}
ROUGH: dict[str, Any] = {"tol": 1e-5}
WARM: dict[str, Any] = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
EXACT: dict[str, Any] = {"tol": 1e-10, "acceptable_tol": 1e-8, "max_iter": 150}
STAGES: dict[str, dict[str, Any]] = {
    "cold": ROUGH,
    "warm": ROUGH | WARM,
    "exact": WARM | EXACT,
    "whole": EXACT | {"max_iter": 300},
}
# Ipopt first moves a start off its bounds, by this share of the bound's size.
USUAL_PUSH = {"cold": 1e-2, "whole": 1e-2, "warm": 1e-6, "exact": 1e-6}
# Where that would leave the terms' domain, these shares are tried, and Ipopt adds next to nothing.
SMALLER_PUSHES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
NO_PUSH: dict[str, Any] = {"bound_push": 1e-15, "warm_start_bound_push": 1e-15}
STAGES |= {f"{stage}, no push": options | NO_PUSH for stage, options in STAGES.items()}
# Its solver is never run. It supplies the exact derivatives if the user's Ipopt builds none.
STAGES["derivatives"] = {}
# The share of the objective that the tolerances may leave undone.
BLURRED = 1e-6


@dataclass(frozen=True)
class Point:
    """``duals`` are Ipopt's: for the variables, the other activities, and the products."""

    x: Vector
    duals: Vector | None = None
    has_converged: bool = False
    iterations: int = 0


class Program:
    """The *activities* are the variables x, then the terms that are sides, then the rows."""

    def __init__(self, problem: LPCC, terms: Terms, clock: Clock, settings: dict[str, Any]) -> None:
        self._casadi = casadi = require("casadi")
        self.problem, self.clock, self._settings = problem, clock, checked_options(settings)
        self._divisors = terms.divisors()
        self.ranges = ranges = Ranges(problem)
        self.variables = np.setdiff1d(np.arange(problem.size), terms.columns)
        rows = problem.size + np.arange(ranges.matrix.shape[0])
        self.kept = np.r_[self.variables, np.intersect1d(terms.columns, ranges.activity), rows]
        self.size, place = len(self.variables), np.zeros(problem.size + len(rows), int)
        place[self.kept] = np.arange(len(self.kept))
        self.activity = place[ranges.activity]  # of each side
        x, n = casadi.SX.sym("x", self.size), self.size
        z = self._filled(x, terms)
        both = stacked(ranges.matrix, identity_at=0)
        own = self._times(both[self.kept[n:]], z)
        goal = self._times(sp.csr_array(problem.cost[None]), z)
        if problem.hessian is not None:
            goal += casadi.dot(z, self._times(problem.hessian, z)) / 2
        # The weights of the objective, of the products' sum, and of each activity.
        weights = casadi.SX.sym("weights", 2 + len(self.kept))
        scaled = weights[2:] * casadi.vertcat(x, own)
        roots = weights[(2 + self.activity).tolist(), 0] * ranges.root
        sides = (scaled[self.activity.tolist(), 0] - roots) * np.sign(ranges.slope)
        products = sides[: problem.pairs, 0] * sides[problem.pairs :, 0]
        total = weights[0] * goal + weights[1] * casadi.sum1(products)
        constraints = casadi.densify(casadi.vertcat(scaled[n:, 0], products))
        self._nlp = casadi.Function(
            "nlp", [x, weights], [casadi.densify(total), constraints], ["x", "p"], ["f", "g"]
        )
        self._z = casadi.Function("z", [x], [z])
        self._stop = _stopper(casadi, clock)
        self._solvers: dict[str, Any] = {}
        self.goal_weight, self.weights = 1.0, np.ones(len(self.kept))
        first = self._solver("derivatives" if "hessian_approximation" in settings else "cold")
        self._functions = {
            name: first.get_function(f"nlp_{name}") for name in ("grad_f", "jac_g", "hess_l")
        }
        is_term = np.isin(np.arange(problem.size), terms.columns)
        self.has_term = abs(both[self.kept]) @ is_term > 0  # of each activity
        curved = problem.hessian
        self.has_convex_goal = not problem.cost[is_term].any() and (
            curved is None or (not is_term[curved.indices].any() and is_semidefinite(curved))
        )
        self.is_curved = np.zeros(n, bool)  # of each variable
        self.is_curved[casadi.which_depends(casadi.vertcat(goal, own), x, 2, False)] = True

    def _filled(self, x: Any, terms: Terms) -> Any:
        """All the columns. The terms are worked out a layer at a time."""
        z, waiting = self._casadi.SX.zeros(self.problem.size), np.ones(len(terms.columns), bool)
        z[self.variables.tolist()] = x
        needs = (abs(terms.first[0]) + abs(terms.second[0]))[:, terms.columns]
        while waiting.any():
            self.clock.check()
            ready = waiting & (needs @ waiting == 0)
            for operation in np.unique(terms.operations[ready]).tolist():
                own = np.flatnonzero(ready & (terms.operations == operation))
                a, b = (self._times(m[own], z) + c[own] for m, c in (terms.first, terms.second))
                z[terms.columns[own].tolist()] = applied(operation, a, b, self._casadi)
            waiting &= ~ready
        return z

    def _times(self, matrix: Any, z: Any) -> Any:
        matrix, casadi = sp.csc_array(matrix).sorted_indices(), self._casadi
        pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
        return casadi.densify(casadi.mtimes(casadi.SX(casadi.DM(pattern, matrix.data)), z))

    def _solver(self, stage: str) -> Any:
        if stage not in self._solvers:
            self.clock.check()
            of_user = {} if stage == "derivatives" else self._settings
            options = {"ipopt": SETTINGS | STAGES[stage] | of_user, "print_time": False}
            options |= {"show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
            options |= {"iteration_callback": self._stop, "inputs_check": False}
            if self._solvers:
                names = {"grad_f": "grad_f", "jac_g": "jac_g", "hess_lag": "hess_l"}
                options |= {option: self._functions[name] for option, name in names.items()}
            try:
                self._solvers[stage] = self._casadi.nlpsol("solver", "ipopt", self._nlp, options)
            except RuntimeError as error:
                if of_user:
                    raise refusal(of_user) from error
                raise
        return self._solvers[stage]

    def _parameters(self, penalty: float = 0.0) -> Vector:
        return np.r_[self.goal_weight, penalty, self.weights]

    def choose_units(self, points: list[Vector], beyond: float = 1.0) -> bool:
        """From the steepest slopes at those points, if a unit is out by more than that factor."""
        slopes = []
        for x in points:
            gradient, jacobian = self.slopes(x)
            slopes.append(np.r_[abs(gradient).max(initial=0.0), np.zeros(len(self.kept))])
            rows = np.arange(1, len(self.kept) + 1).repeat(row_lengths(jacobian))
            np.maximum.at(slopes[-1], rows, abs(jacobian.data))
        steepest = np.max(np.where(np.array(slopes) < 1e40, slopes, 0.0), axis=0)
        factors = 1 / np.where(steepest > 1e-40, steepest, 1.0)
        if is_out := bool(abs(np.log(factors)).max() > np.log(beyond)):
            self.goal_weight, self.weights = (
                self.goal_weight * factors[0],
                self.weights * factors[1:],
            )
        return is_out

    def sharpen(self, point: Point, piece: Piece) -> bool:
        """Weigh the objective more, if what Ipopt has left undone shows in the model's own unit."""
        assert point.duals is not None
        (lower, upper), values = self.limits(piece), self.activities(point.x)
        duals, (gradient, jacobian) = -point.duals[: len(values)], self.slopes(point.x)
        slack = np.minimum(abs(np.where(duals > 0, values - lower, upper - values)), 1.0)
        undone = abs(duals) @ slack + abs(gradient - duals @ jacobian) @ abs(point.x)
        size = self.goal_weight * max(abs(self.problem.objective(self.z(point.x))), 1.0)
        if is_blurred := bool(undone > BLURRED * size):
            self.goal_weight *= min(100 * undone / (BLURRED * size), 1e6)
        return is_blurred

    def limits(self, piece: Piece) -> Limits:
        lower, upper = self.ranges.limits(piece)
        return self.weights * lower[self.kept], self.weights * upper[self.kept]

    def z(self, x: Vector) -> Vector:
        return self._z(x).full().ravel()

    def activities(self, x: Vector) -> Vector:
        return self.weights * self.ranges.activities(self.z(x))[self.kept]

    def sides(self, x: Vector) -> Vector:
        """The left ones above the right ones."""
        root = self.weights[self.activity] * self.ranges.root
        return ((self.activities(x)[self.activity] - root) * np.sign(self.ranges.slope)).reshape(
            2, -1
        )

    def slopes(self, x: Vector) -> tuple[Vector, Any]:
        """The objective's gradient, and the activities' Jacobian."""
        gradient = self._functions["grad_f"](x, self._parameters())[1].full().ravel()
        entries = np.r_[1.0, self._functions["jac_g"](x, self._parameters())[1].nonzeros()]
        return gradient, with_entries(self._places, entries[self._places.data]).copy()

    @cached_property
    def _places(self) -> Any:
        """The Jacobian, with each entry's place among CasADi's, which begin at 1."""
        pattern = self._functions["jac_g"].sparsity_out(1)
        places = np.arange(2, pattern.nnz() + 2), pattern.row(), pattern.colind()
        matrix = sp.csc_array(places, pattern.shape).tocsr()[: len(self.kept) - self.size]
        matrix = stacked(matrix, identity_at=0)
        return with_entries(matrix, matrix.data.astype(int) - 1)

    def hessian(self, x: Vector, duals: Vector, products: Any = 0.0, goal: float = 1.0) -> Any:
        """Of the objective less ``duals`` times the activities, plus multiples of the products.

        Only the upper triangle, whose pattern is always the same.
        """
        weights = np.r_[-duals[self.size :], products * np.ones(self.problem.pairs)]
        return self._functions["hess_l"](x, self._parameters(), goal, weights).sparse().tocoo()

    def solve(
        self, stage: str, start: Point, limits: Limits, most: float = np.inf, penalty: float = 0.0
    ) -> Point:
        """With each product at most ``most``, and their sum charged ``penalty``."""
        n, (lower, upper), pairs = self.size, limits, np.ones(self.problem.pairs)
        if (lower > upper).any():
            return start
        held = lower == upper
        if held.sum() > n:
            # Ipopt refuses more equations than variables, even if they agree.
            lower, upper = (
                x + way * held * (np.arange(len(x)) >= n)
                for x, way in ((lower, -1e-10), (upper, 1e-10))
            )
        x0 = start.x
        usual = pushed(x0, lower[:n], upper[:n], USUAL_PUSH[stage])
        if not np.array_equal(usual, x0) and not self._shares_domain(x0, usual):
            inside = self.just_inside(x0, lower[:n], upper[:n])
            if inside is not None:
                x0 = inside
                stage = f"{stage}, no push"
        given = {"x0": x0, "p": self._parameters(penalty), "lbx": lower[:n], "ubx": upper[:n]}
        given |= {"lbg": np.r_[lower[n:], -np.inf * pairs], "ubg": np.r_[upper[n:], most * pairs]}
        if start.duals is not None:
            given |= {"lam_x0": start.duals[:n], "lam_g0": start.duals[n:]}
        solver = self._solver(stage)
        found, facts = solver(**given), solver.stats()
        if facts["return_status"] == "Invalid_Option" and self._settings:
            raise refusal(self._settings)
        x, *duals = (found[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        return Point(x, np.concatenate(duals), facts["success"], facts["iter_count"])

    def just_inside(self, x: Vector, lower: Vector, upper: Vector) -> Vector | None:
        """Return x moved off its bounds by as much as keeps it in the terms' domain, or None."""
        for share in SMALLER_PUSHES:
            moved = pushed(x, lower, upper, share)
            if self._shares_domain(x, moved):
                return moved
        return None

    def _shares_domain(self, x: Vector, moved: Vector) -> bool:
        """Return whether all terms have values at ``moved``, and no divisor has changed sign."""
        z = self.z(moved)
        if not np.isfinite(z).all():
            return False
        matrix, offsets = self._divisors
        before = matrix @ self.z(x) + offsets
        after = matrix @ z + offsets
        return not (before * after < 0).any()


def pushed(x: Vector, lower: Vector, upper: Vector, share: float) -> Vector:
    """Return x moved off its bounds as Ipopt moves a start, with ``share`` as its bound_push."""
    width = upper - lower
    margins = []
    for bound in (lower, upper):
        margin = np.minimum(share * np.maximum(abs(bound), 1.0), 1e-2 * width)
        margins.append(np.where(np.isfinite(bound), margin, 0.0))
    return np.clip(x, lower + margins[0], upper - margins[1])


def _stopper(casadi: Any, clock: Clock) -> Any:
    """Ipopt asks this at every iteration whether to stop."""

    class Stopper(casadi.Callback):
        def get_n_in(self) -> int:
            return int(casadi.nlpsol_n_out())

        def get_sparsity_in(self, place: int) -> Any:
            return casadi.Sparsity(0, 0)

        def eval(self, values: Any) -> list[int]:
            return [int(clock.remaining() <= 0)]

    stopper = Stopper()
    stopper.construct("stopper", {})
    return stopper
