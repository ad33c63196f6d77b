"""The interface that all written forms share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_lpcc.modelling.assembly import Assembly
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.refusals import Refusal

if TYPE_CHECKING:
    from pyomo_lpcc.modelling.reading import Reading


@dataclass(eq=False, slots=True)
class WrittenRow:
    """A constraint ``lower <= body <= upper`` of the model that is not linear as it stands."""

    constraint: ConstraintData
    # The body as Pyomo holds it.
    expression: NumericValue
    # The body over the assembly's columns. What is neither linear nor a product is in ``opaque``.
    body: Polynomial
    lower: float
    upper: float
    # Its row in the assembly, once it has one.
    index: int | None = None
    # Whether another constraint was dropped on the strength of this one, so that it needs a row.
    must_stay: bool = False

    def add_as(self, affine: Polynomial, assembly: Assembly) -> int:
        """Add the constraint with the body ``affine`` in place of its own, and return the row."""
        self.index = assembly.add_row(affine, self.constraint, self.lower, self.upper)
        return self.index


class Form:
    """One way of writing rows and pairs. A subclass overrides only the methods that it needs.

    One object of each form is made for each model that is read. The methods are called in the
    order in which they stand here, and each on all the forms in the order of ``catalogue.py``.

    A form that takes a constraint adds rows, pairs and columns to ``self.assembly``. The
    constraint then gets its dual in one of two ways. Either the form calls ``row.add_as``, and the
    dual is that row's multiplier. Or it gives what it adds the owner ``Derived(row.constraint)``,
    and appends a ``ReplacedConstraint`` to ``self.assembly.postsolve``.

    A form that declines a constraint must add nothing that changes the feasible set. The next
    form is then asked. To refuse a component outright, raise a ``Refusal``.
    """

    def __init__(self, reading: Reading) -> None:
        """Keep the state of the model that is being read."""
        self.reading = reading
        self.assembly = reading.assembly

    def read_row(self, row: WrittenRow) -> bool:
        """Take a nonlinear constraint as soon as it is met, and return whether it was taken."""
        return False

    def read_components(self) -> None:
        """Read what this form needs of ``self.reading.parts``, once the constraints are read."""

    def read_quadratic_row(self, row: WrittenRow) -> bool:
        """Take a quadratic constraint that is still left, and return whether it was taken.

        By now the assembly has all the linear rows, and what the earlier forms have added.
        """
        return False

    def refusal(self, row: WrittenRow) -> Refusal | None:
        """Return advice on a quadratic constraint that is about to be refused, if there is any."""
        return None

    def finish(self) -> None:
        """Do any work that must wait until every constraint has been dealt with."""
