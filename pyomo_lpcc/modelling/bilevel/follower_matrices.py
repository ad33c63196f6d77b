"""Stacks the programs of all linear and quadratic followers into matrices, and tests convexity.

Together, the followers' constraints are ``lower <= matrix @ z <= upper``. Entry j of
``slope @ z + offset`` is the derivative with respect to z[j] of the objective of the follower that
owns column j. The KKT conditions describe a best response only if each follower is convex.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.modelling.assembly import Assembly, Derived
from pyomo_lpcc.modelling.bilevel.ownership import NONCONVEX, nonconvex
from pyomo_lpcc.modelling.bilevel.programs import NONLINEAR, Program, ProgramReader
from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.forms.absolute import Absolute, Absolutes, gains_from_rising
from pyomo_lpcc.modelling.forms.binary import BinaryProducts
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.refusals import Blockers, Refusal
from pyomo_lpcc.modelling.tables import Table, own_derivatives
from pyomo_lpcc.problem import Indices


class FollowerMatrices:
    """The rows and gradients of all followers, over the columns that the assembly has so far.

    Attributes
    ----------
    matrix, lower, upper, row_owners
        The followers' rows, their limits, and the component that each comes from.
    owned : Indices
        The columns that the followers choose, follower by follower.
    follower_of_row, follower_of_column : Indices
        The number of the follower that owns each row and each column, or -1 for none.
    slope, offset
        ``slope @ z + offset`` is, for each column, the derivative of its owner's objective.
    """

    def __init__(self, programs: list[Program], assembly: Assembly, binary: BinaryProducts) -> None:
        """Stack the programs, and note in the assembly's blockers each one that is not convex.

        Each program is one follower's LP or QP over the columns of ``assembly``, and ``binary`` has
        the columns that stand for a binary times a variable. The rows become
        ``lower <= matrix @ z <= upper``. Entry j of ``slope @ z + offset`` is the derivative by
        z[j] of its owner's objective. ``follower_of_column`` is -1 for the leader's columns.
        """
        self.programs = programs
        self.assembly = assembly
        self.binary = binary

        rows = [row for program in programs for row in program.rows]
        self.row_owners = [row.owner for row in rows]
        self.lower = np.array([row.body.limit_on_terms(row.lower) for row in rows])
        self.upper = np.array([row.body.limit_on_terms(row.upper) for row in rows])
        self.matrix = Table(row.body for row in rows).matrix(assembly.width)

        numbers = np.arange(len(programs))
        self.follower_of_row = np.repeat(numbers, [len(program.rows) for program in programs])
        self.owned = np.array([j for program in programs for j in program.owned], np.intp)
        self.follower_of_column = np.full(assembly.width, -1)
        owned_counts = [len(program.owned) for program in programs]
        self.follower_of_column[self.owned] = np.repeat(numbers, owned_counts)

        objectives = [program.minimised for program in programs]
        self.slope, self.offset = own_derivatives(objectives, self.follower_of_column)
        self._note_nonconvex_objectives()
        self._note_nonconvex_absolutes()

    def follower_moving(self, columns: Indices) -> Indices:
        """Return for each of these columns the follower whose choice moves it, or -1 for none.

        That is its owner. A column for binary * variable is moved by the owner of the variable.
        """
        mover = self.follower_of_column.copy()
        for product, (_, variable) in self.binary.factors.items():
            if product < len(mover):
                mover[product] = self.follower_of_column[variable]
        return mover[columns]

    def _note_nonconvex_objectives(self) -> None:
        """Refuse each follower whose Hessian in its own columns is not positive semidefinite."""
        entries = self.slope.tocoo()
        is_own = self.follower_of_column[entries.row] == self.follower_of_column[entries.col]
        places = entries.row[is_own], entries.col[is_own]
        hessians = sp.csr_array((entries.data[is_own], places), entries.shape)
        # There is a diagonal block for each follower, so one test usually clears them all.
        if is_semidefinite(hessians):
            return
        for program in self.programs:
            if not is_semidefinite(hessians[program.owned][:, program.owned]):
                self.assembly.blockers.note(nonconvex(program.objective, program.block))

    def _note_nonconvex_absolutes(self) -> None:
        """Refuse each absolute value that its follower might gain by overstating.

        The rows of a column t for abs(e) only say that t >= |e|. That is enough as long as raising
        t eases no constraint and does not lower the objective.
        """
        is_written = np.array([not isinstance(owner, Derived) for owner in self.row_owners], bool)
        may_gain = gains_from_rising(
            self.matrix[is_written], self.lower[is_written], self.upper[is_written]
        )
        for product, (_, variable) in self.binary.factors.items():
            may_gain[variable] |= may_gain[product]
        for program in self.programs:
            abs_columns = {absolute.index for absolute in program.absolutes}
            # Outer ones come first, since raising what is inside one may bring it nearer to zero.
            for absolute in reversed(program.absolutes):
                may_gain[list(absolute.inner.terms)] = True
                if may_gain[absolute.index] or self._least_slope(absolute.index, abs_columns) < 0:
                    self.assembly.blockers.note(_nonconvex_absolute(absolute, program.block))

    def _least_slope(self, column: int, abs_columns: set[int]) -> float:
        """Return a lower bound on the derivative of a follower's objective by its ``column``.

        It holds within the variables' bounds. ``abs_columns`` are those that stand for absolute
        values.
        """
        row = self.slope[[column]]
        terms = zip(row.indices.tolist(), row.data.tolist(), strict=True)
        # An absolute value is never negative, so with a positive factor it only adds.
        may_lower = {j: k for j, k in terms if j not in abs_columns or k < 0}
        least, _ = self.assembly.interval(Polynomial(may_lower, self.offset[column]))
        return least


def read_alone(blocks: list[SubModelData], clock: Clock) -> FollowerMatrices | None:
    """Read followers without their leader, and return their matrices, or None if one is nonlinear.

    Raise a ``ModelError`` for any other fault, such as a follower that is not convex.
    """
    assembly = Assembly(Blockers())
    binary = BinaryProducts(assembly)
    programs = ProgramReader(assembly, Absolutes(assembly), binary, clock).read_all(blocks)
    if assembly.blockers.has(NONLINEAR):
        return None
    followers = FollowerMatrices(programs, assembly, binary)
    assembly.blockers.raise_any()
    return followers


def _nonconvex_absolute(absolute: Absolute, block: SubModelData) -> Refusal:
    """Return the refusal of an absolute value that makes this follower nonconvex."""
    return Refusal(
        f"abs in {label(absolute.owner)} makes SubModel '{block.name}' nonconvex. A follower may "
        "only be charged for an absolute value, or have it limited from above.",
        NONCONVEX,
    )
