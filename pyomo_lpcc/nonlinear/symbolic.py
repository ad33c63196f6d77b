"""Writes a problem with nonlinear terms as CasADi functions, which have exact derivatives.

The problem's columns z are its ordinary variables x and its terms, and each term is a function of
x. With the terms substituted, Ipopt is given

    minimise    objective_weight * objective(x) + penalty * sum(products(x))
    subject to  limits on x, on weights * activities(x), and on products(x).

The *activities* are the variables, then the terms that are sides of pairs, then the rows. A pair's
*product* is that of its two sides, each weighted like its activity. The objective's weight, the
penalty and the weights are parameters, in that order, so the functions are built only once.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.matrices import stacked
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import Indices, Mask
from pyomo_lpcc.ranges import Ranges
from pyomo_lpcc.terms import AffineFunctions, Terms, applied

if TYPE_CHECKING:
    from casadi import SX, Function


class Layout(NamedTuple):
    """Says where the variables and activities of the nonlinear program are in the problem."""

    # For each variable, its column in z.
    variables: Indices
    # For each activity, its number in ``Ranges``. There every term is an activity as well.
    index_in_ranges: Indices
    # For each side of a pair, the number of its activity. All left sides come first.
    activity_of_side: Indices


class Functions(NamedTuple):
    """Holds a problem's CasADi functions, and what their structure shows."""

    # Maps (x, parameters) to the objective and the constraints, as ``casadi.nlpsol`` takes it.
    nlp: Function
    # Maps x to all the columns z.
    columns: Function
    # For each variable, whether the objective or an activity depends on it nonlinearly.
    is_curved: Mask
    # For each activity, whether it holds a nonlinear term.
    has_term: Mask


def lay_out(ranges: Ranges, terms: Terms) -> Layout:
    """Number the variables and the activities, leaving out the terms that are not sides."""
    columns = ranges.problem.size
    variables = np.setdiff1d(np.arange(columns), terms.columns)
    terms_that_are_sides = np.intersect1d(terms.columns, ranges.activity)
    rows = columns + np.arange(ranges.matrix.shape[0])
    index_in_ranges = np.r_[variables, terms_that_are_sides, rows]
    new_number = np.zeros(columns + len(rows), int)
    new_number[index_in_ranges] = np.arange(len(index_in_ranges))
    return Layout(variables, index_in_ranges, new_number[ranges.activity])


def build_functions(ranges: Ranges, terms: Terms, layout: Layout, clock: Clock) -> Functions:
    """Return the CasADi functions of the problem whose constraints are ``ranges``.

    The constraints of ``nlp`` are the weighted activities that are not variables, and then the
    products of the pairs.
    """
    casadi = require("casadi")
    problem = ranges.problem
    size = len(layout.variables)
    x = casadi.SX.sym("x", size)
    z = _symbolic_columns(x, layout.variables, terms, clock)
    activity_matrix = stacked(ranges.matrix, identity_at=0)[layout.index_in_ranges]
    other_activities = _matrix_times(activity_matrix[size:], z)
    objective = _matrix_times(sp.csr_array(problem.cost[None]), z)
    if problem.hessian is not None:
        objective += casadi.dot(z, _matrix_times(problem.hessian, z)) / 2

    parameters = casadi.SX.sym("parameters", 2 + len(layout.index_in_ranges))
    objective_weight = parameters[0]
    penalty = parameters[1]
    weights = parameters[2:]
    activities = weights * casadi.vertcat(x, other_activities)
    # The second index keeps the result a column, even if it has one entry or none.
    of_sides = layout.activity_of_side.tolist()
    roots = weights[of_sides, 0] * ranges.root
    sides = (activities[of_sides, 0] - roots) * np.sign(ranges.slope)
    products = sides[: problem.pairs, 0] * sides[problem.pairs :, 0]
    penalised = casadi.densify(objective_weight * objective + penalty * casadi.sum1(products))
    constraints = casadi.densify(casadi.vertcat(activities[size:, 0], products))
    nlp = casadi.Function("nlp", [x, parameters], [penalised, constraints], ["x", "p"], ["f", "g"])

    # The order 2 asks which variables enter nonlinearly.
    is_curved = np.zeros(size, bool)
    is_curved[casadi.which_depends(casadi.vertcat(objective, other_activities), x, 2, False)] = True
    is_term = np.isin(np.arange(problem.size), terms.columns)
    has_term = abs(activity_matrix) @ is_term > 0
    return Functions(nlp, casadi.Function("z", [x], [z]), is_curved, has_term)


def _symbolic_columns(x: SX, variables: Indices, terms: Terms, clock: Clock) -> SX:
    """Return all the columns z as expressions in the symbols ``x``, which are ``z[variables]``.

    The terms are worked out in layers. Each layer has those whose arguments are known by then.
    """
    casadi = require("casadi")
    z = casadi.SX.zeros(len(variables) + len(terms.columns))
    z[variables.tolist()] = x
    first_matrix, _ = terms.first
    second_matrix, _ = terms.second
    # Entry (i, j) is positive if term j is in an argument of term i.
    depends_on = (abs(first_matrix) + abs(second_matrix))[:, terms.columns]
    is_waiting = np.ones(len(terms.columns), bool)
    while is_waiting.any():
        clock.check()
        is_ready = is_waiting & (depends_on @ is_waiting == 0)
        for operation in np.unique(terms.operations[is_ready]).tolist():
            chosen = np.flatnonzero(is_ready & (terms.operations == operation))
            first = _affine_values(terms.first, chosen, z)
            second = _affine_values(terms.second, chosen, z)
            z[terms.columns[chosen].tolist()] = applied(operation, first, second, casadi)
        is_waiting &= ~is_ready
    return z


def _affine_values(functions: AffineFunctions, chosen: Indices, z: SX) -> SX:
    """Return the chosen rows of ``matrix @ z + offsets``, for the symbolic vector ``z``."""
    matrix, offsets = functions
    return _matrix_times(matrix[chosen], z) + offsets[chosen]


def _matrix_times(matrix: sp.csr_array, z: SX) -> SX:
    """Return the product of a SciPy matrix and a symbolic vector, with its zeros written out."""
    casadi = require("casadi")
    by_columns = sp.csc_array(matrix).sorted_indices()
    pattern = casadi.Sparsity(
        *by_columns.shape, by_columns.indptr.tolist(), by_columns.indices.tolist()
    )
    constants = casadi.SX(casadi.DM(pattern, by_columns.data))
    return casadi.densify(casadi.mtimes(constants, z))
