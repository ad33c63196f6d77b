"""Reads a Pyomo model into an ``Extraction``, in one pass and without changing the model.

``Reading.read`` is the whole route. Linear constraints become rows directly. Everything else is
offered to the written forms in the order of ``forms/catalogue.py``. What no form takes is lifted
to smooth nonlinear terms, or refused. ``finishing.py`` then builds the problem's matrices.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.mpec.complementarity import ComplementarityData

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.own_thread import on_own_thread
from pyomo_lpcc.modelling.assembly import Assembly, Checkpoint, Owner
from pyomo_lpcc.modelling.components import label, limits_and_body, not_a_number
from pyomo_lpcc.modelling.contents import contents
from pyomo_lpcc.modelling.expressions import Reader
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.finishing import finish
from pyomo_lpcc.modelling.forms.absolute import Absolutes
from pyomo_lpcc.modelling.forms.binary import BinaryProducts
from pyomo_lpcc.modelling.forms.catalogue import WRITTEN_FORMS
from pyomo_lpcc.modelling.forms.followers import FollowerParts
from pyomo_lpcc.modelling.forms.form import Form, WrittenRow
from pyomo_lpcc.modelling.lifting import Lifting
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.postsolve import MultiplierSum
from pyomo_lpcc.modelling.refusals import Blockers, Refusal, shortened
from pyomo_lpcc.modelling.rewritten import check_transformations
from pyomo_lpcc.modelling.settings import READING
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.report.log import Log

Item = TypeVar("Item")


def extract(
    model: BlockData,
    clock: Clock | None = None,
    log: Log | None = None,
    nonlinear: bool = False,
    forms: Sequence[type[Form]] = WRITTEN_FORMS,
) -> Extraction:
    """Read a Pyomo model as a problem in matrices.

    Parameters
    ----------
    model
        A ``ConcreteModel``, or one block.
    clock
        Its time limit also holds while the model is read. By default there is no limit.
    log
        It receives a line now and then if reading takes long.
    nonlinear
        Whether to accept smooth nonlinear terms. Otherwise they are refused.
    forms
        The written forms to recognise, in order.

    Returns
    -------
    Extraction
        The problem, and the way back from it to the model's components.

    Raises
    ------
    ModelError
        If the model cannot be solved as it stands. It gives one example of each cause.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([0, 1], bounds=(0, 4))
    >>> m.either = pyo.Constraint(expr=m.x[0] * m.x[1] == 0)
    >>> extract(m).problem.pairs
    1
    """
    if clock is None:
        clock = Clock()
    if log is None:
        log = Log()
    with PauseGC():
        return on_own_thread(lambda: Reading(model, clock, log, nonlinear, forms).read(), clock)


class Reading:
    """One pass over a model. Every written form is given this object, and adds to its assembly."""

    def __init__(
        self, model: BlockData, clock: Clock, log: Log, nonlinear: bool, forms: Sequence[type[Form]]
    ) -> None:
        """List the model's components, and make one object of each form. See ``extract``.

        ``nonlinear`` says whether smooth nonlinear terms are accepted. A form recognises one way of
        writing linear rows and pairs, such as ``a * b == 0``.
        """
        self.clock = clock
        self._log = log
        self.assembly = Assembly(Blockers())
        # The model's active components, by kind.
        self.parts = contents(model, self.assembly.blockers)
        check_transformations(model, self.parts, self.assembly.blockers)

        # These three give columns to abs(...), to products with a binary and to nonlinear terms.
        self.absolutes = Absolutes(self.assembly)
        self.binary = BinaryProducts(self.assembly)
        self.lifting = Lifting(self.assembly, self.absolutes, nonlinear)
        # Call it with an expression and its owner to get a Polynomial over the columns.
        self.reader = Reader(self.assembly.place, self.absolutes.column)

        # The objective, as one to minimise.
        self.goal = Polynomial()
        # The quadratic constraints that wait until all the rest of the model has been read.
        self.quadratic_rows: list[WrittenRow] = []
        self.pair_multipliers: list[
            tuple[ComplementarityData, tuple[MultiplierSum, MultiplierSum]]
        ] = []
        self.followers = FollowerParts()
        self._forms = [form(self) for form in forms]

    def read(self) -> Extraction:
        """Read the whole model, and raise one ``ModelError`` if any part of it was refused."""
        self._refuse_several_objectives()
        self.for_each(self.parts.objectives, self._read_objective)
        self.for_each(self.parts.constraints, self.read_constraint)
        for form in self._forms:
            form.read_components()
        for form in self._forms:
            self._offer_quadratic_rows(form)
        self.for_each(self.quadratic_rows, self._lift_quadratic_row)
        for form in self._forms:
            form.finish()
        # The forms refer back to this object, and such a cycle would keep its memory in use.
        self._forms.clear()
        self.assembly.blockers.raise_any()
        return finish(self)

    def for_each(self, items: Iterable[Item], read: Callable[[Item], object]) -> None:
        """Call ``read`` on each item, and note its refusals without stopping.

        This also keeps the time limit, and writes to the log if that has long been silent.
        """
        stride = READING.components_between_checks
        for count, item in enumerate(items, 1):
            if count % stride == 0:
                self.clock.check()
                if self._log.is_silent_too_long():
                    self._log.line(f"reading: {self.assembly.width} variables so far")
            try:
                read(item)
            except ModelError as error:
                self.assembly.blockers.note(error)

    def roll_back(self, mark: Checkpoint) -> None:
        """Forget all that was added since ``assembly.checkpoint()`` returned ``mark``.

        No variable may have been met for the first time by ``reader`` since then.
        """
        self.assembly.roll_back(mark)
        self.absolutes.forget_from(mark.columns)
        self.binary.forget_from(mark.columns)

    def quadratic(self, expression: NumericValue, owner: Owner) -> Polynomial:
        """Return ``expression`` as a polynomial of degree two, with columns for any other terms.

        ``owner`` is the component that holds it, which is refused if such terms are not accepted.
        """
        polynomial = self.reader(expression, owner)
        if polynomial.opaque:
            return self.lifting.lift_functions(expression, owner, polynomial.opaque[0])
        return polynomial

    def read_constraint(self, constraint: ConstraintData) -> None:
        """Add a constraint as a row, or let a form take it, or put it in ``quadratic_rows``.

        A form recognises one way of writing linear rows and pairs. A nonlinear function that no
        form takes gets a column of its own, or is refused. ``quadratic_rows`` wait until the rest
        of the model has been read.
        """
        lower, expression, upper = limits_and_body(constraint)
        body = self.reader(expression, constraint)
        if body.is_affine:
            self.assembly.add_row(body, constraint, lower, upper)
            return
        row = WrittenRow(constraint, expression, body, lower, upper)
        if self._offer_row(row):
            return
        if body.opaque:
            row.body = self.lifting.lift_functions(expression, constraint, body.opaque[0])
            if row.body.is_affine:
                row.add_as(row.body, self.assembly)
                return
            if self._offer_row(row):
                return
        self.quadratic_rows.append(row)

    def _refuse_several_objectives(self) -> None:
        """Note a refusal if more than one objective is active."""
        objectives = self.parts.objectives
        if len(objectives) > 1:
            names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
            self.assembly.blockers.refuse(
                "Several objectives",
                f"The model has {len(objectives)} active objectives ({names}). "
                "Deactivate all but one, or put a follower's in a SubModel.",
            )

    def _read_objective(self, objective: ObjectiveData) -> None:
        """Set ``goal`` to the objective, negated if it is to be maximised."""
        self.goal = self.quadratic(objective.expr, objective).times(int(objective.sense))
        if math.isinf(self.goal.constant):
            raise not_a_number(objective)

    def _offer_row(self, row: WrittenRow) -> bool:
        """Offer a nonlinear constraint to each form in turn, and return whether one took it.

        A form recognises one way of writing linear rows and pairs, and adds those if it takes the
        row.
        """
        return any(form.read_row(row) for form in self._forms)

    def _offer_quadratic_rows(self, form: Form) -> None:
        """Offer one form each of ``quadratic_rows``, and keep those that it does not take.

        A form takes a row by adding the linear rows and pairs that it stands for.
        """
        declined = []

        def offer(row: WrittenRow) -> None:
            """Offer the form one row."""
            if not form.read_quadratic_row(row):
                declined.append(row)

        self.for_each(self.quadratic_rows, offer)
        self.quadratic_rows = declined

    def _lift_quadratic_row(self, row: WrittenRow) -> None:
        """Add a row that no form took with a nonlinear term for each product, or refuse it.

        Each product becomes a new column, so the row is linear in the columns. The row is refused
        if nonlinear terms cannot be accepted.
        """
        if self.lifting.obstacle:
            refusal = self._refusal(row)
            raise Refusal(f"{refusal} {self.lifting.obstacle}", refusal.kind)
        row.add_as(self.lifting.terms.affine(row.body, row.constraint), self.assembly)

    def _refusal(self, row: WrittenRow) -> Refusal:
        """Return the first advice that a form has on a quadratic row, or else a general refusal."""
        for form in self._forms:
            refusal = form.refusal(row)
            if refusal is not None:
                return refusal
        return Refusal(
            f"{label(row.constraint)} is nonlinear: {shortened(row.constraint.expr)}. A constraint "
            "may set products of one sign to zero, or multiply by a binary. Fix one factor.",
            "Quadratic constraints",
        )
