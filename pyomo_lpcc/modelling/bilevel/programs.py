"""Reads each linear or quadratic follower as polynomials over the assembly's columns.

A follower's *program* is to minimise an objective over the columns that it owns, subject to affine
rows. An absolute value of its variables becomes one more column t that it owns, with the rows
t >= e and t >= -e. A product with a leader's binary variable becomes a column too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.assembly import Assembly, Derived, Owner
from pyomo_lpcc.modelling.bilevel.ownership import Owners, follower_contents
from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.modelling.components import label, limits_and_body, not_a_number, variables_in
from pyomo_lpcc.modelling.expressions import Reader
from pyomo_lpcc.modelling.forms.absolute import Absolute, Absolutes
from pyomo_lpcc.modelling.forms.binary import BinaryProducts
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.refusals import Refusal, shortened
from pyomo_lpcc.problem import ModelError

# The heading under which followers are refused for being nonlinear.
NONLINEAR = "Nonlinear followers"


@dataclass(slots=True)
class Row:
    """A follower's constraint ``lower <= body <= upper``, and the component that it comes from."""

    owner: Owner
    lower: float
    body: Polynomial
    upper: float


@dataclass(frozen=True)
class Program:
    """One follower's optimisation problem."""

    block: SubModelData
    objective: ObjectiveData
    # The objective as a polynomial, negated if the follower maximises.
    minimised: Polynomial
    # The variables that are components of the follower's block, whether it uses them or not.
    declared_variables: list[VarData]
    # The columns that the follower chooses.
    owned: list[int] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    # The absolute values that depend on its choice. An inner one comes before an outer one.
    absolutes: list[Absolute] = field(default_factory=list)


class ProgramReader:
    """Reads followers, and notes in the assembly's blockers whatever must be refused."""

    def __init__(
        self, assembly: Assembly, absolutes: Absolutes, binary: BinaryProducts, clock: Clock
    ) -> None:
        """Prepare to read into ``assembly``, with its columns for abs and for binary products."""
        self._assembly = assembly
        self._absolutes = absolutes
        self._binary = binary
        self._clock = clock
        # The first objective or constraint that was refused for being nonlinear.
        self.first_nonlinear: ObjectiveData | ConstraintData | None = None

    def read_all(self, blocks: list[SubModelData]) -> list[Program]:
        """Return the programs of these followers, without any that is refused as a whole.

        A program is a follower's objective and rows over the assembly's columns. Refusals are noted
        in the assembly's blockers, and not raised.
        """
        owners = Owners(blocks, self._assembly.blockers)
        programs = []
        for block in blocks:
            try:
                programs.append(self._read_follower(block, owners))
            except ModelError as error:
                self._assembly.blockers.note(error)
        return programs

    def _read_follower(self, block: SubModelData, owners: Owners) -> Program:
        """Return one follower's program. A constraint that is refused is noted and left out.

        The program is its objective, negated if it maximises, with its rows and the columns that it
        owns, as ``owners`` decides. Variables that are new get columns in the assembly.
        """
        assembly = self._assembly
        earlier_absolutes = len(self._absolutes.waiting)
        parts = follower_contents(block, assembly.blockers)
        # A new reader's ``columns`` will list just the variables that this follower mentions.
        read = Reader(assembly.place, self._absolutes.column)
        objective = parts.objectives[0]
        minimised = read(objective.expr, objective).times(int(objective.sense))
        program = Program(block, objective, minimised, parts.variables)
        for constraint in parts.constraints:
            self._clock.check()
            try:
                program.rows.append(self._read_row(read, constraint))
            except ModelError as error:
                assembly.blockers.note(error)
        mentioned = [assembly.column_owners[j] for j in read.columns.values()]
        owned = owners.owned(block, parts, mentioned)
        program.owned.extend(read.columns[id(variable)] for variable in owned)
        self._check_objective(program, owned)
        self._adopt_absolutes(program, earlier_absolutes)
        return program

    def _read_row(self, read: Reader, constraint: ConstraintData) -> Row:
        """Return a constraint as an affine row, or raise its refusal if it cannot be made one.

        ``read`` turns a Pyomo expression into a polynomial. A product with a binary gets a column
        of its own in the assembly.
        """
        lower, expression, upper = limits_and_body(constraint)
        body = read(expression, constraint)
        if math.isinf(body.constant):
            raise not_a_number(constraint)
        if body.is_affine:
            return Row(constraint, lower, body, upper)
        if not body.opaque:
            linearised = self._binary.linearised(body, constraint)
            if linearised is not None:
                return Row(constraint, lower, linearised, upper)
        remedy = (
            "A follower's constraints must be linear, apart from products with a leader's "
            "binary variable."
        )
        raise self._nonlinear(constraint, expression, remedy)

    def _check_objective(self, program: Program, owned: list[VarData]) -> None:
        """Refuse an objective in which an owned variable is in a term that is not quadratic.

        Such a term in the leader's variables alone is only a constant to the follower.
        """
        opaque = program.minimised.opaque
        if not opaque:
            return
        owned_ids = {id(variable) for variable in owned}
        if any(id(variable) in owned_ids for variable in variables_in(opaque)):
            remedy = "A follower's objective must be linear or quadratic."
            raise self._nonlinear(program.objective, opaque[0], remedy)

    def _nonlinear(
        self, component: ObjectiveData | ConstraintData, term: NumericValue, remedy: str
    ) -> Refusal:
        """Return the refusal of a component for its nonlinear ``term``, and remember the first."""
        if self.first_nonlinear is None:
            self.first_nonlinear = component
        return Refusal(f"{label(component)} is nonlinear: {shortened(term)}. {remedy}", NONLINEAR)

    def _adopt_absolutes(self, program: Program, first_new: int) -> None:
        """Give the follower each new absolute value that depends on its columns, with its two rows.

        The new ones are on the waiting list from ``first_new`` on. Those that depend only on the
        leader stay there, and are handled with the leader's own.
        """
        waiting = self._absolutes.waiting
        new = waiting[first_new:]
        del waiting[first_new:]
        owned = set(program.owned)
        for absolute in new:
            depends_on_owned = any(k != 0 and j in owned for j, k in absolute.inner.terms.items())
            if not depends_on_owned:
                waiting.append(absolute)
                continue
            owned.add(absolute.index)
            program.owned.append(absolute.index)
            program.absolutes.append(absolute)
            owner = Derived(absolute.owner)
            program.rows.extend(Row(owner, 0.0, slack, math.inf) for slack in absolute.slacks)
