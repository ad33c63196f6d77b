"""Takes what is left nonlinear as smooth terms, or refuses it with the remedy."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from pyomo_lpcc.modelling.assembly import Assembly
from pyomo_lpcc.modelling.components import label, not_smooth
from pyomo_lpcc.modelling.expressions import Reader
from pyomo_lpcc.modelling.forms.absolute import Absolutes
from pyomo_lpcc.modelling.forms.smooth import SmoothTerms
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.refusals import Refusal, shortened
from pyomo_lpcc.optional import require


class Lifting:
    def __init__(self, assembly: Assembly, absolutes: Absolutes, is_wanted: bool) -> None:
        self.terms, self._is_wanted = SmoothTerms(assembly), is_wanted
        self._reader = Reader(assembly.place, absolutes.column, self.terms)

    def polynomial(self, expression: Any, owner: Any, term: Any) -> Polynomial:
        """With a column for each nonlinear term, such as ``term``, but the products."""
        if (found := self._reader(expression, owner)).opaque:
            raise not_smooth(owner, found.opaque[0])
        self._allow(
            lambda: Refusal(
                f"{label(owner)} is nonlinear: {shortened(term)}. Fix the variables in that term, "
                "or approximate it with Piecewise.",
                "General nonlinear terms",
            )
        )
        return found

    def side(self, side: Polynomial, expression: Any, pair: Any) -> Polynomial:
        self._allow(
            lambda: Refusal(
                f"{label(pair)} is nonlinear: it has a product of variables in "
                f"{shortened(expression)}. Fix one factor.",
                "Products inside a pair",
            )
        )
        return self.terms.affine(side, pair)

    def row(self, body: Polynomial, constraint: Any, refusal: Refusal) -> Polynomial:
        self._allow(lambda: refusal)
        return self.terms.affine(body, constraint)

    @cached_property
    def remedy(self) -> str:
        """What stands in the way of nonlinear terms, if anything."""
        if not self._is_wanted:
            return "Only solve, sweep and compare take it as it is."
        try:
            require("casadi")
        except ImportError as error:
            return f"Or solve it as it is: {error}"
        return ""

    def _allow(self, refusal: Callable[[], Refusal]) -> None:
        if self.remedy:
            first = refusal()
            raise Refusal(f"{first} {self.remedy}", first.kind)
