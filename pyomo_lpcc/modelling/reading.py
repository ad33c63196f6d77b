"""Reads a Pyomo model, form by form, into an ``Extraction``. The model is not changed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.guest import on_own_thread
from pyomo_lpcc.levels import Levels
from pyomo_lpcc.linalg.definite import is_semidefinite
from pyomo_lpcc.modelling.assembly import Assembly, Derived, Recipe
from pyomo_lpcc.modelling.bilevel.kkt import Conditions, FollowerDuals
from pyomo_lpcc.modelling.bilevel.programs import NONLINEAR, ProgramReader
from pyomo_lpcc.modelling.bilevel.written import WrittenConditions
from pyomo_lpcc.modelling.components import limits_and_body, not_a_number
from pyomo_lpcc.modelling.contents import contents
from pyomo_lpcc.modelling.expressions import Reader
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.forms.absolute import Absolutes
from pyomo_lpcc.modelling.forms.binary import BinaryProducts
from pyomo_lpcc.modelling.forms.linearised import LinearisedRow, add_linear_row, linear_form
from pyomo_lpcc.modelling.forms.pairs import PairReader
from pyomo_lpcc.modelling.forms.products import ProductReader, ProductRow
from pyomo_lpcc.modelling.forms.roots import RootRow, read_root
from pyomo_lpcc.modelling.forms.sos import read_sos
from pyomo_lpcc.modelling.lifting import Lifting
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.refusals import Blockers, Refusal
from pyomo_lpcc.modelling.rewritten import check_transformations
from pyomo_lpcc.modelling.tables import Table, gradients
from pyomo_lpcc.problem import LPCC, Indices, ModelError, Vector, derived
from pyomo_lpcc.reductions.squares import Squares
from pyomo_lpcc.report.log import Log

# The clock and the log are looked at once in this many components.
STRIDE = 256


def extract(
    model: Any, clock: Clock | None = None, log: Log | None = None, nonlinear: bool = False
) -> Extraction:
    """Smooth nonlinear terms are refused, unless the caller takes ``nonlinear`` ones."""
    clock, log = clock or Clock(), log or Log()
    with PauseGC():
        return on_own_thread(lambda: _ModelReader(model, clock, log, nonlinear).read(), clock)


class _ModelReader:
    def __init__(self, model: Any, clock: Clock, log: Log, nonlinear: bool) -> None:
        self.model = model
        self.clock, self.log, self.blockers = clock, log, Blockers()
        self.parts = contents(model, self.blockers)
        check_transformations(model, self.parts, self.blockers)
        self.assembly = assembly = Assembly(self.blockers)
        self.absolutes, self.binary = Absolutes(assembly), BinaryProducts(assembly)
        self.reader = Reader(assembly.place, self.absolutes.column)
        self.lifting = Lifting(assembly, self.absolutes, nonlinear)
        self.goal = Polynomial()
        self.quadratic_rows: list[tuple[Any, Polynomial, float, float]] = []
        self.product_rows: list[ProductRow | RootRow] = []
        self.linear_rows: list[LinearisedRow] = []
        self.pair_recipes: list[tuple[Any, tuple[Recipe, Recipe]]] = []
        self.follower_duals: FollowerDuals | None = None
        self.levels: Levels | None = None
        self.written: WrittenConditions | None = None

    def read(self, curved_followers: bool = False) -> Extraction:
        parts, assembly = self.parts, self.assembly
        if len(parts.objectives) > 1:
            names = ", ".join(f"'{objective.name}'" for objective in parts.objectives[:5])
            self.blockers.refuse(
                "Several objectives",
                f"The model has {len(parts.objectives)} active objectives ({names}). "
                "Deactivate all but one, or put a follower's in a SubModel.",
            )
        pairs = PairReader(self._side, assembly)
        self._each(parts.objectives, self._read_objective)
        self._each(parts.constraints, self._read_constraint)
        self._each(parts.pairs, lambda pair: self.pair_recipes.append((pair, pairs.read(pair))))
        self._each(parts.sets, lambda sos: read_sos(sos, self.reader, assembly, self.absolutes))
        if curved_followers:
            self._read_written_conditions(pairs)
        elif parts.followers:
            self._read_followers()
            if self.blockers.has(NONLINEAR):
                if not self.lifting.remedy:
                    return _ModelReader(self.model, self.clock, self.log, True).read(True)
                self.blockers.add_remedy(NONLINEAR, self.lifting.remedy)
        if self.quadratic_rows:
            self._read_quadratic_rows()
        self._place_binary_products()
        if self.written:
            self.written.hide(assembly)
        self.blockers.raise_any()
        return self._finish()

    def _each(self, components: Iterable[Any], read: Callable[[Any], object]) -> None:
        for count, component in enumerate(components, 1):
            if not count % STRIDE:
                self.clock.check()
                if self.log.is_silent_too_long():
                    self.log.line(f"reading: {self.assembly.width} variables so far")
            try:
                read(component)
            except ModelError as error:
                self.blockers.note(error)

    def _polynomial(self, expression: Any, owner: Any) -> Polynomial:
        found = self.reader(expression, owner)
        return (
            self.lifting.polynomial(expression, owner, found.opaque[0]) if found.opaque else found
        )

    def _read_objective(self, objective: Any) -> None:
        self.goal = self._polynomial(objective.expr, objective).times(int(objective.sense))
        if math.isinf(self.goal.constant):
            raise not_a_number(objective)

    def _place_binary_products(self) -> None:
        """In a nonconvex objective they become columns, unless duality makes all of it linear."""
        assembly, goal = self.assembly, self.goal
        if goal.products and assembly.integer:
            hessian = gradients([goal], assembly.width)[0]
            if any(map(assembly.is_binary, hessian.indices)) and not is_semidefinite(hessian):
                is_linear = len(assembly.left) and linear_form(goal, assembly.constraints())
                if not is_linear:
                    flat, objective = goal.multiplied_out(), self.parts.objectives[0]
                    self.goal = self.binary.without_binary_products(flat, objective)

    def _read_constraint(self, constraint: Any) -> None:
        low, expression, high = limits_and_body(constraint)
        body = self.reader(expression, constraint)
        if len(body.opaque) == 1 and low == high:
            root = read_root(
                constraint, expression, low, body.opaque[0], self.reader, self.assembly
            )
            if root is not None:
                return self.product_rows.append(root)
        if body.opaque:
            body = self.lifting.polynomial(expression, constraint, body.opaque[0])
        linear = self.binary.linearised(body, constraint) if body.products else body
        if linear is None:
            self.quadratic_rows.append((constraint, body, low, high))
        else:
            self.assembly.add_row(linear, constraint, low, high)

    def _read_quadratic_rows(self) -> None:
        """First those that are pairs, since those may make the others linear."""
        products, others = ProductReader(self.assembly, self.clock), []

        def read(row: tuple[Any, Polynomial, float, float]) -> None:
            try:
                self.product_rows.append(products.read(*row))
            except Refusal as refusal:
                others.append((row, refusal))

        self._each(self.quadratic_rows, read)
        # Once one term is nonlinear, a linear form of a row would not change the route.
        met = self.assembly.constraints() if others and not len(self.lifting.terms) else None
        for (constraint, body, low, high), refusal in others:
            if met and (form := linear_form(body, met)):
                self.linear_rows.append(add_linear_row(form, self.assembly, constraint, low, high))
            else:
                met = None
                try:
                    row = self.lifting.row(body, constraint, refusal)
                    self.assembly.add_row(row, constraint, low, high)
                except Refusal as error:
                    self.blockers.note(error)

    def _side(self, expression: Any, pair: Any) -> Polynomial:
        side = self._polynomial(expression, pair)
        linear = self.binary.linearised(side, pair) if side.products else side
        return linear or self.lifting.side(side, expression, pair)

    def _read_written_conditions(self, pairs: PairReader) -> None:
        self.written = WrittenConditions(self.parts.followers)
        for parts in self.written.parts:
            self._each(parts.constraints, self._read_constraint)
            self._each(parts.pairs, pairs.read)
            self.parts.variables += parts.variables
        self.follower_duals = self.written.duals(self.reader, self.assembly)

    def _read_followers(self) -> None:
        reader = ProgramReader(self.assembly, self.absolutes, self.binary, self.clock)
        if programs := reader.read_all(self.parts.followers):
            self.follower_duals, self.levels = Conditions(
                programs, self.assembly, self.binary
            ).add()
        for program in programs:
            self.parts.variables += program.declared

    def _finish(self) -> Extraction:
        assembly, goal, smooth = self.assembly, self.goal, self.lifting.terms
        hessian, cost = gradients([goal], assembly.width)
        curved = np.diff(hessian.indptr) > 0
        curved[smooth.arguments() if len(smooth) else []] = True
        self.absolutes.finish(cost, curved)
        order = self._order()
        place = np.argsort(order)

        def in_order(matrix: Any) -> Any:
            entries = matrix.data.copy(), place[matrix.indices].astype(np.int32), matrix.indptr
            ordered = sp.csr_array(entries, (matrix.shape[0], len(order)))
            ordered.sort_indices()
            return ordered

        def with_goal(problem: LPCC, goal: Polynomial, hessian: Any, cost: Vector) -> LPCC:
            products = sum(k * a.constant * b.constant for k, a, b in goal.products)
            return derived(
                problem,
                cost=cost[order] + 0.0,
                hessian=in_order(hessian[order]) if hessian.nnz else None,
                constant=goal.constant + products,
            )

        met = assembly.constraints()
        problem: LPCC = derived(
            with_goal(met, goal, hessian, cost),
            lower=met.lower[order],
            upper=met.upper[order],
            rows=in_order(met.rows),
            left=in_order(met.left),
            right=in_order(met.right),
            integer=np.sort(place[met.integer]),
        )
        squares, (rest, found) = None, goal.less_squares()
        if found:
            bases = Table(base for _, base in found)
            squares = Squares(
                with_goal(problem, rest, *gradients([rest], assembly.width)),
                np.array([weight for weight, _ in found]),
                in_order(bases.matrix(assembly.width)),
                np.array(bases.constants),
            )
        levels = self.levels and replace(
            self.levels,
            owned=place[self.levels.owned],
            switched=place[self.levels.switched],
            duals=place[self.levels.duals],
            equalities=np.array([place[self.levels.equalities[0]], self.levels.equalities[1]]),
            slope=in_order(self.levels.slope),
        )
        owners = [assembly.column_owners[j] for j in order.tolist()]
        return Extraction(
            problem,
            self.parts.objectives[0] if self.parts.objectives else None,
            owners[: len(assembly.columns)],
            assembly,
            place,
            self.pair_recipes,
            self.product_rows,
            self.follower_duals,
            levels,
            squares,
            tuple(self.linear_rows),
            smooth.finish(place, in_order) if len(smooth) else None,
            (*smooth.nodes,),
            tuple(self.written.blocks if self.written else ()),
        )

    def _order(self) -> Indices:
        """The model's variables in order of declaration, and then the columns that were added."""
        columns, owners = self.assembly.columns, self.assembly.column_owners
        declared = (columns.get(id(variable)) for variable in self.parts.variables)
        own = dict.fromkeys([*(j for j in declared if j is not None), *columns.values()])
        added = (j for j, owner in enumerate(owners) if isinstance(owner, Derived))
        return np.array([*own, *added], np.intp)
