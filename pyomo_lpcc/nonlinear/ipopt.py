"""Runs the Ipopt that CasADi carries on one nonlinear program, with several sets of options.

CasADi fixes Ipopt's options when it builds a solver. So there is a solver for each *mode*:

    "cold"    a rough solve from a point that has no multipliers
    "warm"    a rough solve that goes on from an earlier answer
    "exact"   an accurate solve that goes on from an earlier answer
    "whole"   an accurate solve from a point that has no multipliers

Each is built when it is first needed, and all share the derivatives that the first has built.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.nonlinear.settings import IPOPT
from pyomo_lpcc.nonlinear.user_options import checked_options, refusal
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.ranges import Limits

if TYPE_CHECKING:
    from casadi import DM, Callback, Function, Sparsity

Mode = Literal["cold", "warm", "exact", "whole"]

# Ipopt's own default for bound_push, which holds in the modes that start with no multipliers.
_DEFAULT_PUSH = 1e-2
# The options of every mode.
_COMMON_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",  # no banner
    # Otherwise Ipopt reads any ipopt.opt that lies in the working directory.
    "option_file_name": "",
    # A bound is never relaxed, since it may be all that keeps a logarithm defined.
    "bound_relax_factor": 0.0,
    "max_iter": IPOPT.most_iterations,
    "nlp_scaling_method": "none",
    "mu_strategy": "adaptive",
    # This can fill the factor, and a step then takes ten times as long.
    "mumps_permuting_scaling": 0,
    "min_refinement_steps": 0,
}
_ROUGH: dict[str, Any] = {"tol": IPOPT.rough_tolerance}
_ACCURATE: dict[str, Any] = {
    "tol": IPOPT.accurate_tolerance,
    "acceptable_tol": IPOPT.acceptable_tolerance,
}
_WARM_START: dict[str, Any] = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": IPOPT.warm_push,
    "warm_start_slack_bound_push": IPOPT.warm_push,
    "warm_start_mult_bound_push": IPOPT.warm_push,
}
_OPTIONS_OF_MODE: dict[Mode, dict[str, Any]] = {
    "cold": _ROUGH,
    "warm": _ROUGH | _WARM_START,
    "exact": _ACCURATE | _WARM_START | {"max_iter": IPOPT.most_iterations_on_piece},
    "whole": _ACCURATE,
}
_NO_PUSH = {"bound_push": IPOPT.negligible_push, "warm_start_bound_push": IPOPT.negligible_push}


@dataclass(frozen=True)
class Iterate:
    """A point at which Ipopt starts or has stopped.

    ``duals`` are Ipopt's multipliers, in its own signs: first for the activities, which begin with
    the variables, and then for the pairs' products. A start may have none.
    """

    x: Vector
    duals: Vector | None = None
    has_converged: bool = False
    iterations: int = 0


class Ipopt:
    """The Ipopt solvers of one nonlinear program, and its derivatives.

    Attributes
    ----------
    gradient, jacobian : casadi.Function
        They map (x, parameters) to the value and the first derivatives of the objective, and of
        the constraints.
    hessian : casadi.Function
        It maps (x, parameters, the objective's factor, the constraints' factors) to the upper
        triangle of the Lagrangian's Hessian.
    """

    def __init__(self, nlp: Function, clock: Clock, user_options: Mapping[str, Any]) -> None:
        """Check the user's options, which override ours, and build the derivatives of ``nlp``."""
        self._nlp = nlp
        self._clock = clock
        self._user_options = checked_options(user_options)
        self._stop_callback = _stop_callback(clock)
        self._solvers: dict[tuple[Mode, bool], Function] = {}
        self._shared_derivatives: dict[str, Function] = {}
        if "hessian_approximation" in user_options:
            # The user's Ipopt may build no Hessian, but the certificate needs one. This solver
            # is only there to supply it, and is never run.
            first = self._build_solver({}, user_options={})
        else:
            first = self._solver("cold", may_push=True)
        self.gradient = first.get_function("nlp_grad_f")
        self.jacobian = first.get_function("nlp_jac_g")
        self.hessian = first.get_function("nlp_hess_l")
        self._shared_derivatives = {
            "grad_f": self.gradient,
            "jac_g": self.jacobian,
            "hess_lag": self.hessian,
        }

    def run(
        self, mode: Mode, start: Iterate, limits: Limits, parameters: Vector, may_push: bool
    ) -> Iterate:
        """Run Ipopt from ``start``, and return the point at which it stops.

        ``limits`` are for the variables and then the constraints. Ipopt first moves the start off
        its bounds, unless ``may_push`` is False. ``mode`` chooses the accuracy and the warm start.
        ``parameters`` are the objective's weight, the penalty on the pairs' products, and the
        constraints' weights.
        """
        size = len(start.x)
        lower, upper = limits
        arguments = {
            "x0": start.x,
            "p": parameters,
            "lbx": lower[:size],
            "ubx": upper[:size],
            "lbg": lower[size:],
            "ubg": upper[size:],
        }
        if start.duals is not None:
            arguments["lam_x0"] = start.duals[:size]
            arguments["lam_g0"] = start.duals[size:]
        solver = self._solver(mode, may_push)
        answer = solver(**arguments)
        statistics = solver.stats()
        if statistics["return_status"] == "Invalid_Option" and self._user_options:
            raise refusal(self._user_options)
        duals = np.concatenate([as_vector(answer["lam_x"]), as_vector(answer["lam_g"])])
        x = as_vector(answer["x"])
        return Iterate(x, duals, statistics["success"], statistics["iter_count"])

    def _solver(self, mode: Mode, may_push: bool) -> Function:
        """Return the solver for a mode, and build it if this is its first use.

        With ``may_push`` False, it hardly moves its start off the bounds.
        """
        if (mode, may_push) not in self._solvers:
            options = _OPTIONS_OF_MODE[mode]
            if not may_push:
                options = options | _NO_PUSH
            self._solvers[mode, may_push] = self._build_solver(options, self._user_options)
        return self._solvers[mode, may_push]

    def _build_solver(self, options: dict[str, Any], user_options: dict[str, Any]) -> Function:
        """Return a new solver with the common options, then ``options``, then the user's."""
        self._clock.check()
        casadi_options = {
            "ipopt": _COMMON_OPTIONS | options | user_options,
            "print_time": False,
            "show_eval_warnings": False,
            # Nothing is differentiated with respect to the parameters.
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "iteration_callback": self._stop_callback,
            "inputs_check": False,
            **self._shared_derivatives,
        }
        try:
            return require("casadi").nlpsol("solver", "ipopt", self._nlp, casadi_options)
        except RuntimeError as error:
            if user_options:
                raise refusal(user_options) from error
            raise


def as_vector(values: DM) -> Vector:
    """Return CasADi's numbers as a flat NumPy array."""
    return values.full().ravel()


def usual_push(mode: Mode) -> float:
    """Return the share of a bound's size by which Ipopt moves a start off it, in this mode."""
    if mode in ("warm", "exact"):
        return IPOPT.warm_push
    return _DEFAULT_PUSH


def pushed_off_bounds(x: Vector, lower: Vector, upper: Vector, share: float) -> Vector:
    """Return x moved off its bounds as Ipopt moves a start, with ``share`` as its bound_push."""
    # Ipopt's bound_frac keeps the move within a hundredth of the distance between the bounds.
    widest_margin = 1e-2 * (upper - lower)

    def margin_at(bound: Vector) -> Vector:
        """Return the distance to keep from each of these bounds, or zero if it is infinite."""
        margin = np.minimum(share * np.maximum(abs(bound), 1.0), widest_margin)
        return np.where(np.isfinite(bound), margin, 0.0)

    return np.clip(x, lower + margin_at(lower), upper - margin_at(upper))


def _stop_callback(clock: Clock) -> Callback:
    """Return a callback that stops Ipopt at its next iteration once the clock has run out."""
    casadi = require("casadi")

    class StopCallback(casadi.Callback):  # type: ignore[name-defined]
        """Is called at each iteration. It is defined here because CasADi may not be installed."""

        def get_n_in(self) -> int:
            """Return the number of inputs, which must be that of a solver's outputs."""
            return int(casadi.nlpsol_n_out())

        def get_sparsity_in(self, index: int) -> Sparsity:
            """Return an empty pattern for every input, since the iterate is not needed."""
            return casadi.Sparsity(0, 0)

        def eval(self, inputs: list[DM]) -> list[int]:
            """Return [1] to stop Ipopt if no time is left, and else [0]."""
            return [int(clock.remaining() <= 0)]

    callback = StopCallback()
    callback.construct("stop", {})
    return callback
