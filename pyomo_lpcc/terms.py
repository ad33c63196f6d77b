"""The nonlinear terms of a problem. Each is a column, so all else stays an ``LPCC``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_lpcc.problem import Indices, Vector

# NumPy and CasADi know these by the same names. Pyomo writes "asin" for "arcsin".
FUNCTIONS = ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
FUNCTIONS += [f"arc{name}" for name in FUNCTIONS[4:]]
# Added under a root or a logarithm, so that their derivatives are finite at zero.
TINY = 1e-100


@dataclass(frozen=True)
class Terms:
    """``z[columns[i]]`` is ``operations[i]`` of row i of ``first`` and of ``second``.

    Those are affine in the columns that come before it here, and in those that are no terms.
    """

    columns: Indices
    operations: Any
    first: tuple[Any, Vector]
    second: tuple[Any, Vector]

    def arguments(self) -> Indices:
        """The columns that some term depends on directly."""
        return np.union1d(self.first[0].indices, self.second[0].indices)


def applied(operation: str, a: Any, b: Any, library: Any = np) -> Any:
    """ "root" is a power that has no value below zero."""
    if operation in ("product", "quotient"):
        return a * b if operation == "product" else a / b
    if operation in ("power", "root"):
        return (a + TINY if operation == "root" else a) ** b
    return getattr(library, operation)(a + TINY if operation in ("log", "log10", "sqrt") else a)
