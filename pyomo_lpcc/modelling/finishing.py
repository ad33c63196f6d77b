"""The last step of reading: builds the problem's matrices, with the columns in their final order.

Columns are met in an order that depends on how the constraints were typed. The problem has the
model's variables in the order of their declaration, and after them the columns that were added.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.var import VarData

from pyomo_lpcc.levels import Levels
from pyomo_lpcc.modelling.assembly import Assembly, Derived
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.tables import Table, gradient_of
from pyomo_lpcc.problem import LPCC, Vector, unchecked_copy_with
from pyomo_lpcc.reductions.squares import Squares

if TYPE_CHECKING:
    from pyomo_lpcc.modelling.reading import Reading

NONLINEAR_ROUTE = (
    "The model takes the nonlinear route. The first component that needs it is {}, "
    "which could not be read as linear rows and pairs."
)


def finish(reading: Reading) -> Extraction:
    """Return the ``Extraction`` of a model whose components have all been read.

    That is the problem as arrays, with the way back to the model's components. The absolute values
    that still lack their rows or pair get them here, and the columns are reordered so that the
    model's variables come first.
    """
    assembly = reading.assembly
    smooth = reading.lifting.terms
    hessian, cost = gradient_of(reading.goal, assembly.width)

    # Only now is it known which absolute values the objective or a nonlinear term might push up.
    is_curved = np.diff(hessian.indptr) > 0
    if len(smooth):
        is_curved[smooth.arguments()] = True
    reading.absolutes.define_all(may_gain=(cost < 0) | is_curved)

    order = ColumnOrder(assembly, reading.parts.variables)
    problem = order.problem(assembly.constraints())
    problem = _with_objective(problem, reading.goal, hessian, cost, order)

    levels = None
    if reading.followers.levels is not None:
        levels = order.levels(reading.followers.levels)
    terms = None
    notes = []
    if len(smooth):
        terms = smooth.finish(order.place, order.matrix)
        cause = reading.followers.as_users_component(smooth.first_owner)
        notes.append(NONLINEAR_ROUTE.format(label(cause)))

    variable_columns = order.sources[: len(assembly.columns)].tolist()
    return Extraction(
        problem=problem,
        objective=next(iter(reading.parts.objectives), None),
        variables=[assembly.column_owners[index] for index in variable_columns],
        assembly=assembly,
        place=order.place,
        pair_multipliers=reading.pair_multipliers,
        follower_duals=reading.followers.duals,
        levels=levels,
        squares=_written_squares(problem, reading.goal, order),
        terms=terms,
        nodes=tuple(smooth.nodes),
        written=tuple(reading.followers.written_blocks),
        notes=tuple(notes),
    )


class ColumnOrder:
    """Renumbers the assembly's columns as the problem's.

    ``sources[j]`` is the assembly's column that becomes the problem's column j. ``place`` is the
    inverse: it gives the problem's column for each of the assembly's.
    """

    def __init__(self, assembly: Assembly, declared: list[VarData]) -> None:
        """Put the ``declared`` variables first, then other variables, then the added columns.

        ``sources[j]`` is the assembly's column that becomes the problem's column j, and ``place``
        is the inverse.
        """
        declared_columns = [
            assembly.columns[id(variable)]
            for variable in declared
            if id(variable) in assembly.columns
        ]
        # A dictionary keeps only the first of each column, in order.
        variable_columns = dict.fromkeys([*declared_columns, *assembly.columns.values()])
        added_columns = [
            index
            for index, owner in enumerate(assembly.column_owners)
            if isinstance(owner, Derived)
        ]
        self.sources = np.array([*variable_columns, *added_columns], np.intp)
        self.place = np.argsort(self.sources)

    def matrix(self, matrix: sp.csr_array) -> sp.csr_array:
        """Return a copy of ``matrix`` with its columns in the problem's order."""
        columns = self.place[matrix.indices].astype(np.int32)
        shape = (matrix.shape[0], len(self.sources))
        renumbered = sp.csr_array((matrix.data.copy(), columns, matrix.indptr), shape)
        renumbered.sort_indices()
        return renumbered

    def problem(self, constraints: LPCC) -> LPCC:
        """Return ``constraints``, a problem with no objective, with its columns reordered."""
        return unchecked_copy_with(
            constraints,
            lower=constraints.lower[self.sources],
            upper=constraints.upper[self.sources],
            rows=self.matrix(constraints.rows),
            left=self.matrix(constraints.left),
            right=self.matrix(constraints.right),
            integer=np.sort(self.place[constraints.integer]),
        )

    def levels(self, levels: Levels) -> Levels:
        """Return the description of the followers with its columns in the problem's order."""
        free_columns, equality_rows = levels.equalities
        return replace(
            levels,
            owned=self.place[levels.owned],
            switched=self.place[levels.switched],
            duals=self.place[levels.duals],
            equalities=np.array([self.place[free_columns], equality_rows]),
            slope=self.matrix(levels.slope),
        )


def _with_objective(
    problem: LPCC, goal: Polynomial, hessian: sp.csr_array, cost: Vector, order: ColumnOrder
) -> LPCC:
    """Return ``problem`` with the objective ``goal``, whose gradient is ``hessian z + cost``.

    The problem's columns are in their final order, and the other arguments' in the assembly's.
    """
    ordered_hessian = None
    if hessian.nnz:
        ordered_hessian = order.matrix(hessian[order.sources])
    products_at_zero = sum(weight * a.constant * b.constant for weight, a, b in goal.products)
    return unchecked_copy_with(
        problem,
        cost=cost[order.sources] + 0.0,  # adding zero turns -0.0 into 0.0
        hessian=ordered_hessian,
        constant=goal.constant + products_at_zero,
    )


def _written_squares(problem: LPCC, goal: Polynomial, order: ColumnOrder) -> Squares | None:
    """Return the objective as its weighted squares and a rest, or None if it has no squares.

    The solver keeps these as written, because multiplying a heavy square out loses accuracy.
    ``goal`` is the objective over the assembly's columns, and ``order`` renumbers those as in
    ``problem``. The rest is ``problem`` with the remainder of the objective.
    """
    rest, squares = goal.split_off_squares()
    if not squares:
        return None
    width = len(order.sources)
    hessian, cost = gradient_of(rest, width)
    bases = Table(base for _, base in squares)
    return Squares(
        _with_objective(problem, rest, hessian, cost, order),
        np.array([weight for weight, _ in squares]),
        order.matrix(bases.matrix(width)),
        np.array(bases.constants),
    )
