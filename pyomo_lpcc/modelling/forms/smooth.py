"""Smooth nonlinear terms, each as a column that is a function of two affine arguments.

For example, ``exp(x * y)`` becomes the columns p = product(x, y) and q = exp(p). The rows and pairs
are then linear in the columns, and only these definitions are nonlinear.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
import scipy.sparse as sp
from pyomo.core.expr.numvalue import NumericValue

from pyomo_lpcc.modelling.assembly import Assembly, Derived, Owner
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.modelling.tables import Table
from pyomo_lpcc.problem import Indices, Vector
from pyomo_lpcc.terms import Terms, applied


class SmoothTerms:
    """The nonlinear terms of a model. Terms that are equal share one column."""

    def __init__(self, assembly: Assembly) -> None:
        """Start with no terms."""
        self._assembly = assembly
        # For each term: the name of its operation, and its two arguments.
        self._operations: list[str] = []
        self._first_arguments = Table()
        self._second_arguments = Table()
        # Each term's column, by a key made of its operation and arguments.
        self._columns: dict[Hashable, int] = {}
        # Columns with the Pyomo expressions that they stand for, to verify an answer with.
        self.nodes: list[tuple[int, NumericValue]] = []
        # The component that had the first term.
        self.first_owner: Owner = None

    def __len__(self) -> int:
        """Return the number of terms."""
        return len(self._operations)

    def column(
        self,
        operation: str,
        a: Polynomial,
        b: Polynomial,
        owner: Owner,
        node: NumericValue | None = None,
    ) -> Polynomial:
        """Return the column that stands for ``operation(a, b)``, as a polynomial.

        A function of one argument ignores ``b``. ``node`` is the term as Pyomo holds it. The column
        is added unless an equal term has one, and so are columns for any products in ``a`` and
        ``b``. ``owner`` is the model's component that holds the term.
        """
        a = self.affine(a, owner)
        b = self.affine(b, owner)
        key = (operation, a.constant, b.constant, tuple(a.terms.items()), tuple(b.terms.items()))
        if key not in self._columns:
            self._columns[key] = self._add_term(operation, a, b, owner)
            if node is not None:
                self.nodes.append((self._columns[key], node))
        return column(self._columns[key])

    def _add_term(self, operation: str, a: Polynomial, b: Polynomial, owner: Owner) -> int:
        """Add a column for ``operation(a, b)`` with affine arguments, and return its index.

        ``owner`` is the model's component that holds the term, and names the column.
        """

        def definition(z: Vector) -> float:
            """Return the term's value at ``z``, which is NaN outside its domain."""
            with np.errstate(all="ignore"):
                return float(applied(operation, np.float64(a.at(z)), b.at(z)))

        if self.first_owner is None:
            self.first_owner = owner
        self._operations.append(operation)
        self._first_arguments.append(a)
        self._second_arguments.append(b)
        return self._assembly.add_column(Derived(owner), definition=definition)

    def affine(self, body: Polynomial, owner: Owner) -> Polynomial:
        """Return ``body`` as an affine expression, with a column for each of its products."""
        if not body.products:
            return body
        affine = Polynomial(dict(body.terms), body.constant)
        for weight, a, b in body.products:
            affine.add(self.column("product", a, b, owner), weight)
        return affine

    def arguments(self) -> Indices:
        """Return the columns that appear in an argument of some term."""
        width = self._assembly.width
        in_first = self._first_arguments.matrix(width).indices
        in_second = self._second_arguments.matrix(width).indices
        return np.union1d(in_first, in_second)

    def finish(self, place: Indices, reordered: Callable[[sp.csr_array], sp.csr_array]) -> Terms:
        """Return all the terms as arrays, with the columns in the problem's order.

        ``place`` gives the problem's column for each of the assembly's, and ``reordered`` puts the
        columns of a matrix in that order.
        """
        first, second = (
            (reordered(table.matrix(len(place))), np.array(table.constants))
            for table in (self._first_arguments, self._second_arguments)
        )
        columns = place[list(self._columns.values())]
        return Terms(columns, np.array(self._operations), first, second)
