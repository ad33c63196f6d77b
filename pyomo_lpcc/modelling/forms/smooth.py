"""Smooth nonlinear terms, each as a column that is defined by its arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_lpcc.modelling.assembly import Assembly, Derived
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.modelling.tables import Table
from pyomo_lpcc.problem import Indices, Vector
from pyomo_lpcc.terms import Terms, applied


class SmoothTerms:
    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._operations: list[str] = []
        self._first, self._second = Table(), Table()
        self._known: dict[Any, int] = {}
        self.nodes: list[tuple[int, Any]] = []  # columns, with the expressions that they stand for

    def __len__(self) -> int:
        return len(self._operations)

    def column(
        self, operation: str, a: Polynomial, b: Polynomial, owner: Any, node: Any = None
    ) -> Polynomial:
        a, b = self.affine(a, owner), self.affine(b, owner)
        key = operation, a.constant, b.constant, tuple(a.terms.items()), tuple(b.terms.items())
        if key not in self._known:

            def definition(z: Vector) -> float:
                with np.errstate(all="ignore"):
                    return float(applied(operation, np.float64(a.at(z)), b.at(z)))

            self._known[key] = self._assembly.add_column(Derived(owner), definition=definition)
            self._operations.append(operation)
            self._first.append(a)
            self._second.append(b)
            self.nodes += [] if node is None else [(self._known[key], node)]
        return column(self._known[key])

    def affine(self, body: Polynomial, owner: Any) -> Polynomial:
        """With a column for each product."""
        if not body.products:
            return body
        found = Polynomial(dict(body.terms), body.constant)
        for k, a, b in body.products:
            found.add(self.column("product", a, b, owner), k)
        return found

    def finish(self, place: Indices, in_order: Callable[[Any], Any]) -> Terms:
        first, second = (
            (in_order(table.matrix(len(place))), np.array(table.constants))
            for table in (self._first, self._second)
        )
        return Terms(place[list(self._known.values())], np.array(self._operations), first, second)

    def arguments(self) -> Indices:
        width = self._assembly.width
        return np.union1d(self._first.matrix(width).indices, self._second.matrix(width).indices)
