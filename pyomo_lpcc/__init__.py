"""Solve Pyomo models that have complementarity constraints or bilevel structure.

A complementarity constraint, or *pair*, says that two expressions are nonnegative and that at least
one of them is zero. Pairs arise in market equilibria, in contact problems, and in the optimality
conditions of a follower who responds to a leader's decision. This package follows a homotopy curve
to a good point, improves it by a search, and proves it locally or globally optimal where it can.

Importing the package registers the solver ``lpcc_homotopy`` and the transformation
``lpcc.bilevel_kkt`` with Pyomo:

>>> import pyomo.environ as pyo
>>> from pyomo.mpec import Complementarity, complements
>>> import pyomo_lpcc
>>> m = pyo.ConcreteModel()
>>> m.x = pyo.Var(bounds=(0, 4))
>>> m.y = pyo.Var(bounds=(0, 5))
>>> m.one_or_other = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
>>> m.gain = pyo.Objective(expr=2 * m.x + 3 * m.y, sense=pyo.maximize)
>>> results = pyo.SolverFactory("lpcc_homotopy").solve(m)
>>> results.lpcc.status, results.lpcc.objective
('optimal', 15.0)

Where to go next, each with its own ``help``:

    LPCCHomotopy               the solver and its options
    SubModel, dual_of          write a follower's problem, and refer to its prices
    read_bilevel               read a bilevel problem from MPS and AUX files
    LPCC, solve, Result        give a problem as arrays, without Pyomo
    sweep, sensitivity         see how the answer moves with a parameter
    worst_case                 see how badly a follower's ties could turn out
    check_followers            check that the followers' responses are optimal
    check_big_m                check whether a model's big-M constants cut off its optimum
    compare                    run other solvers on the same model
    plot_path, plot_history    draw the curve, and the progress of the search

To read the source, start with ``solve.py``, which shows the route of a solve.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pyomo.core.base.block import BlockData

import pyomo_lpcc.modelling.bilevel.transformation
import pyomo_lpcc.modelling.classic  # noqa: F401
from pyomo_lpcc.homotopy.watson_start import WatsonStart
from pyomo_lpcc.modelling.bilevel.check import check_followers
from pyomo_lpcc.modelling.bilevel.submodel import SubModel, dual_of
from pyomo_lpcc.modelling.diagnose import diagnose
from pyomo_lpcc.modelling.files.bilevel import read_bilevel
from pyomo_lpcc.modelling.solver import LPCCHomotopy
from pyomo_lpcc.problem import LPCC, ModelError
from pyomo_lpcc.report.plot import plot_history, plot_path
from pyomo_lpcc.result import Result
from pyomo_lpcc.solve import solve
from pyomo_lpcc.studies.big_m import check_big_m
from pyomo_lpcc.studies.sensitivity import sensitivity
from pyomo_lpcc.studies.sweep import sweep
from pyomo_lpcc.studies.worst_case import worst_case
from pyomo_lpcc.version import __version__

if TYPE_CHECKING:
    from pyomo_lpcc.comparison.compare import Comparison

__all__ = [
    "LPCC",
    "LPCCHomotopy",
    "ModelError",
    "Result",
    "SubModel",
    "WatsonStart",
    "__version__",
    "check_big_m",
    "check_followers",
    "compare",
    "diagnose",
    "dual_of",
    "plot_history",
    "plot_path",
    "read_bilevel",
    "sensitivity",
    "solve",
    "sweep",
    "worst_case",
]


def compare(
    model: BlockData,
    methods: Sequence[str] | None = None,
    *,
    time_limit: float | None = 60.0,
    big_m: float = 1e4,
    options: Mapping[str, Any] | None = None,
) -> Comparison:
    """Solve copies of a model by several methods, and check every answer in the same way.

    The model itself is not changed. A method that is not installed, or that fails, gets a row
    that says so, and the other methods still run.

    Parameters
    ----------
    model
        A Pyomo model that ``lpcc_homotopy`` can solve.
    methods
        The name of one method, or a list of names. By default all of these run:

        - 'homotopy': this package's solver.
        - 'watson': the same, with the homotopy map of Watson, Billups, Mitchell and Easterling.
        - 'ipopt': Ipopt, with the product of each pair's two sides at most 1e-7.
        - 'scholtes': Ipopt, with a bound on the products that falls from 1 to 1e-8.
        - 'scip': SCIP's branch and bound.
        - 'big_m': HiGHS's MIP solver, with one binary variable for each pair.
        - 'pympcc': the package of that name, with its default strategy.
        - 'padm': the penalty alternating direction method. It runs by default only if the model
          has a ``SubModel``.

        Any other name is taken for a Pyomo solver. Write 'pyomo:ipopt' or 'pyomo:scip' for Pyomo's
        solvers of those two names.
    time_limit
        The seconds that each method may take, or None for no limit.
    big_m
        The bound that the method 'big_m' assumes on both sides of every pair.
    options
        Options for 'homotopy' and 'watson'. The other methods do not get them.

    Returns
    -------
    Comparison
        It prints as a table, and ``to_csv(file)`` saves it. ``rows`` has one entry for each method,
        with the fields ``method``, ``status``, ``objective``, ``violation``, ``seconds`` and
        ``claim``. The status is the result of our check of the point, and the claim is what the
        method itself said.

    Raises
    ------
    ModelError
        If the model holds something that this package cannot read.
    ValueError
        If an option is unknown or has a wrong value.

    Examples
    --------
    An M of 3 is too small here, so the big-M method calls a worse point optimal.

    >>> import pyomo.environ as pyo
    >>> from pyomo.mpec import Complementarity, complements
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 4))
    >>> m.y = pyo.Var(bounds=(0, 5))
    >>> m.one_or_other = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    >>> m.gain = pyo.Objective(expr=2 * m.x + 3 * m.y, sense=pyo.maximize)
    >>> for row in compare(m, ["homotopy", "big_m"], big_m=3).rows:
    ...     print(row.method, row.status, round(row.objective, 6), row.claim)
    homotopy feasible 15.0 optimal
    big_m feasible 9.0 optimal with M = 3
    """
    # Imported here, so that a program that only solves does not pay for loading the other methods.
    from pyomo_lpcc.comparison.compare import compare_methods

    return compare_methods(model, methods, time_limit, big_m, options)
