"""Linearises a nonlinear problem at a point, and solves the resulting LPCCs by the linear solver.

With each function replaced by its tangent at x, the problem in the step d is

    minimise    gradient @ d
    subject to  lower <= activities + jacobian @ d <= upper,   |d| <= radius,
                and complementarity of the linearised sides.

Its answer names a promising piece, and ``certificate.py`` uses it to test stationarity.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.nonlinear.program import Program
from pyomo_lpcc.nonlinear.settings import CERTIFICATE
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, Vector
from pyomo_lpcc.ranges import Limits, Piece, piece_of
from pyomo_lpcc.reductions.order import reduce_problem
from pyomo_lpcc.reductions.solver_input import SolverInput
from pyomo_lpcc.report.log import Log
from pyomo_lpcc.result import Result
from pyomo_lpcc.search.repertoire import LINEAR
from pyomo_lpcc.search.scheduler import Scheduler
from pyomo_lpcc.search.state import SearchState
from pyomo_lpcc.verdict.conclusion import conclude


class Tangents:
    """A nonlinear program's values and first derivatives at the point ``x``, in its own units.

    Attributes
    ----------
    activities : Vector
        The values of the variables, of the terms that are sides, and of the rows.
    sides : Vector
        Shape (2, pairs), with the left sides in row 0.
    gradient, jacobian
        The derivatives of the objective and of the activities, made finite.
    """

    def __init__(self, program: Program, x: Vector, options: Options, clock: Clock) -> None:
        """Evaluate the program at ``x``. Of the options, only the seed and the threads are used."""
        self.program = program
        self.x = x
        self._clock = clock
        self._options = Options(seed=options.seed, starts=1, threads=options.threads)
        self.gradient, self.jacobian = program.slopes(x)
        steepest = CERTIFICATE.steepest_slope
        for slopes in (self.gradient, self.jacobian.data):
            np.nan_to_num(slopes, copy=False)
            np.clip(slopes, -steepest, steepest, out=slopes)
        self.activities = program.activities(x)
        self.sides = program.sides(x)

    def piece_within(self, share: float) -> Piece | None:
        """Return the piece of the linearised problem's best point, or None if none is found.

        Each variable may move by ``share`` times its size, where a size below 1 counts as 1.
        """
        lower, upper = self.program.limits(self.program.ranges.relaxed)
        limits = lower - self.activities, upper - self.activities
        radius = share * np.maximum(abs(self.x), 1.0)
        problem = self.problem_in_step(self.gradient, limits, self.sides, radius)
        result = self.solve(problem, guess=None)
        if result.z is None:
            return None
        return piece_of(*problem.sides(result.z))

    def problem_in_step(self, cost: Vector, limits: Limits, sides: Vector, radius: Vector) -> LPCC:
        """Return the LPCC that minimises ``cost @ d`` over the steps d from x with |d| <= radius.

        ``limits`` are on the activities' changes, ``jacobian @ d``. ``sides`` has shape (2, pairs),
        and holds the values that the pairs' sides are to have at d = 0.
        """
        program = self.program
        size = program.size
        pairs = program.problem.pairs
        lower, upper = limits
        signs = np.sign(program.ranges.slope)
        side_slopes = sp.csr_array(signs[:, None] * self.jacobian[program.activity_of_side])
        return LPCC(
            cost,
            lower=np.clip(lower[:size], -radius, radius),
            upper=np.clip(upper[:size], -radius, radius),
            rows=self.jacobian[size:],
            row_lower=lower[size:],
            row_upper=upper[size:],
            left=side_slopes[:pairs],
            left_offset=sides[0],
            right=side_slopes[pairs:],
            right_offset=sides[1],
        )

    def solve(self, problem: LPCC, guess: Vector | None) -> Result:
        """Solve an LPCC silently with one start, and with ``guess`` as its warm start if given."""
        clock = self._clock.fork()
        reduced = reduce_problem(SolverInput(problem, guess), self._options, clock)
        search = SearchState(reduced, self._options, clock, Log())
        stop = Scheduler(search, LINEAR).run()
        self._clock.check()
        return conclude(search, stop)
