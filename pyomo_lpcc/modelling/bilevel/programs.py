"""Reads every follower once, as polynomials over the assembly's columns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.assembly import Assembly, Derived
from pyomo_lpcc.modelling.bilevel.ownership import NONCONVEX, Owners, follower_contents
from pyomo_lpcc.modelling.components import label, limits_and_body, not_a_number, variables_in
from pyomo_lpcc.modelling.expressions import Reader
from pyomo_lpcc.modelling.forms.absolute import Absolute, Absolutes
from pyomo_lpcc.modelling.forms.binary import BinaryProducts
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.refusals import Refusal, shortened
from pyomo_lpcc.problem import ModelError

NONLINEAR = "Nonlinear followers"


@dataclass(frozen=True)
class Program:
    """A follower. ``goal`` is to be minimised, and each row is (owner, low, body, high)."""

    block: Any
    objective: Any
    goal: Polynomial
    declared: list[Any]
    owned: list[int] = field(default_factory=list)
    rows: list[tuple[Any, float, Polynomial, float]] = field(default_factory=list)
    absolutes: list[Absolute] = field(default_factory=list)


class ProgramReader:
    def __init__(
        self, assembly: Assembly, absolutes: Absolutes, binary: BinaryProducts, clock: Clock
    ) -> None:
        self._assembly, self._absolutes, self._binary = assembly, absolutes, binary
        self._clock = clock
        # The first objective or constraint that was refused for being nonlinear.
        self.first_nonlinear: Any = None

    def read_all(self, blocks: list[Any]) -> list[Program]:
        owners, programs = Owners(blocks, self._assembly.blockers), []
        for block in blocks:
            try:
                programs.append(self._read(block, owners))
            except ModelError as error:
                self._assembly.blockers.note(error)
        return programs

    def _read(self, block: Any, owners: Owners) -> Program:
        assembly, earlier = self._assembly, len(self._absolutes.waiting)
        parts = follower_contents(block, assembly.blockers)
        read, objective = Reader(assembly.place, self._absolutes.column), parts.objectives[0]
        goal = read(objective.expr, objective).times(int(objective.sense))
        program = Program(block, objective, goal, parts.variables)
        for constraint in parts.constraints:
            self._clock.check()
            try:
                low, body, high = limits_and_body(constraint)
                program.rows.append((constraint, low, self._affine(read, body, constraint), high))
            except ModelError as error:
                assembly.blockers.note(error)
        mentioned = [assembly.column_owners[j] for j in read.columns.values()]
        owned = owners.owned(block, parts, mentioned)
        program.owned.extend(read.columns[id(variable)] for variable in owned)
        if goal.opaque and set(map(id, owned)) & set(map(id, variables_in(goal.opaque))):
            remedy = "A follower's objective must be linear or quadratic."
            raise self._nonlinear(objective, goal.opaque[0], remedy)
        self._adopt_absolutes(program, earlier)
        return program

    def _affine(self, read: Reader, expression: Any, constraint: Any) -> Polynomial:
        body = read(expression, constraint)
        if math.isinf(body.constant):
            raise not_a_number(constraint)
        if body.is_affine:
            return body
        linear = None if body.opaque else self._binary.linearised(body, constraint)
        if linear is None:
            remedy = (
                "A follower's constraints must be linear, apart from products with a leader's "
                "binary variable."
            )
            raise self._nonlinear(constraint, expression, remedy)
        return linear

    def _nonlinear(self, component: Any, term: Any, remedy: str) -> Refusal:
        """Return the refusal of a component for its nonlinear ``term``, and remember the first."""
        if self.first_nonlinear is None:
            self.first_nonlinear = component
        return Refusal(f"{label(component)} is nonlinear: {shortened(term)}. {remedy}", NONLINEAR)

    def _adopt_absolutes(self, program: Program, earlier: int) -> None:
        """Those that hold the follower's variables become its own, with their two rows."""
        waiting = self._absolutes.waiting
        mine, new = set(program.owned), waiting[earlier:]
        del waiting[earlier:]
        for absolute in new:
            if not any(k and j in mine for j, k in absolute.inner.terms.items()):
                waiting.append(absolute)
                continue
            mine.add(absolute.index)
            program.owned.append(absolute.index)
            program.absolutes.append(absolute)
            owner = Derived(absolute.owner)
            program.rows.extend((owner, 0.0, slack, math.inf) for slack in absolute.slacks)


def concave_absolute(absolute: Absolute, block: Any) -> Refusal:
    return Refusal(
        f"abs in {label(absolute.owner)} makes SubModel '{block.name}' nonconvex. A follower may "
        "only be charged for an absolute value, or have it limited from above.",
        NONCONVEX,
    )
