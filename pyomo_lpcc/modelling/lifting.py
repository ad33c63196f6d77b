"""Takes what no written form could read as smooth nonlinear terms, or refuses it with a remedy.

To *lift* a term is to give it a column of its own, so that the rows and pairs stay linear. A model
with any such column takes the nonlinear route, which needs CasADi and finds local minima only.
"""

from __future__ import annotations

from functools import cached_property

from pyomo.core.expr.numvalue import NumericValue

from pyomo_lpcc.modelling.assembly import Assembly, Owner
from pyomo_lpcc.modelling.components import label, not_smooth
from pyomo_lpcc.modelling.expressions import Reader
from pyomo_lpcc.modelling.forms.absolute import Absolutes
from pyomo_lpcc.modelling.forms.smooth import SmoothTerms
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.refusals import Refusal, shortened
from pyomo_lpcc.optional import require


class Lifting:
    """Gives nonlinear terms their columns, if the caller can solve a nonlinear model."""

    def __init__(self, assembly: Assembly, absolutes: Absolutes, is_wanted: bool) -> None:
        """Start with no terms. ``is_wanted`` says whether the caller accepts nonlinear terms."""
        self.terms = SmoothTerms(assembly)
        self._is_wanted = is_wanted
        self._reader = Reader(assembly.place, absolutes.column, self.terms)

    @cached_property
    def obstacle(self) -> str:
        """Return a sentence on why nonlinear terms cannot be taken, or "" if they can be."""
        if not self._is_wanted:
            return "Only solve, sweep and compare take it as it is."
        try:
            require("casadi")
        except ImportError as error:
            return f"Or solve it as it is: {error}"
        return ""

    def lift_functions(
        self, expression: NumericValue, owner: Owner, example: NumericValue
    ) -> Polynomial:
        """Return ``expression`` with a column for each nonlinear term but its outermost products.

        ``example`` is one such term, which a refusal quotes. A term that is not smooth is always
        refused.
        """
        lifted = self._reader(expression, owner)
        if lifted.opaque:
            raise not_smooth(owner, lifted.opaque[0])
        if self.obstacle:
            raise Refusal(
                f"{label(owner)} is nonlinear: {shortened(example)}. Fix the variables in that "
                f"term, or approximate it with Piecewise. {self.obstacle}",
                "General nonlinear terms",
            )
        return lifted

    def lift_side(self, side: Polynomial, expression: NumericValue, pair: Owner) -> Polynomial:
        """Return a pair's ``side`` with a column for each product, or refuse the pair.

        ``expression`` is the side as it was written, which a refusal quotes.
        """
        if self.obstacle:
            raise Refusal(
                f"{label(pair)} is nonlinear: it has a product of variables in "
                f"{shortened(expression)}. Fix one factor. {self.obstacle}",
                "Products inside a pair",
            )
        return self.terms.affine(side, pair)
