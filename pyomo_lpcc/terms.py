"""The nonlinear terms of a problem.

Each term, such as a product or a logarithm, gets a column of its own in the vector z:

    z[column] = operation(a, b),   where a and b are affine functions of z.

The objective, the rows and the pairs are then linear or quadratic in z, so they stay an ordinary
``LPCC``. A nested expression becomes several terms: log(x * y) is t = x * y and u = log(t).
"""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pyomo_lpcc.problem import Indices, Vector

# The operations of one argument. NumPy and CasADi know them by these names. Pyomo writes "asin"
# for "arcsin", and so on.
FUNCTIONS = [
    *("exp", "log", "log10", "sqrt"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
]
# This is added under a root or a logarithm, so that their derivatives are finite at zero.
TINY = 1e-100

# The affine functions ``matrix @ z + offsets``, as (matrix, offsets), with one row for each.
AffineFunctions = tuple[sp.csr_array, Vector]


@dataclass(frozen=True)
class Terms:
    """Lists the nonlinear terms of a problem, with one entry or row for each term.

    Term i says that ``z[columns[i]] = operations[i](first[i], second[i])``. Its two arguments
    depend only on ordinary variables and on the terms that come before it in this list.
    """

    columns: Indices
    # Each is "product", "quotient", "power", "root" or one of FUNCTIONS. See ``applied``.
    operations: NDArray[np.str_]
    first: AffineFunctions
    second: AffineFunctions  # unused by the operations of one argument

    def arguments(self) -> Indices:
        """Return the columns of z that appear in an argument of some term."""
        first_matrix, _ = self.first
        second_matrix, _ = self.second
        return np.union1d(first_matrix.indices, second_matrix.indices)

    def divisors(self) -> AffineFunctions:
        """Return the arguments at whose zero a term has a pole.

        They are the denominators of quotients, and the bases of powers with a negative exponent.
        """
        first_matrix, first_offsets = self.first
        second_matrix, second_offsets = self.second
        quotients = np.flatnonzero(self.operations == "quotient")
        negative_powers = np.flatnonzero((self.operations == "power") & (second_offsets < 0))
        matrix = sp.vstack([second_matrix[quotients], first_matrix[negative_powers]], format="csr")
        offsets = np.concatenate([second_offsets[quotients], first_offsets[negative_powers]])
        return matrix, offsets


def applied(operation: str, a: Any, b: Any, library: ModuleType = np) -> Any:
    """Return the result of a term's operation on its arguments ``a`` and ``b``.

    The arguments are numbers or arrays if ``library`` is NumPy, and symbols if it is CasADi.
    "power" and "root" both mean ``a ** b``, but a root has no value where ``a`` is negative, as
    with the exponent 0.5. The operations of one argument ignore ``b``.
    """
    if operation == "product":
        return a * b
    if operation == "quotient":
        return a / b
    if operation == "power":
        return a**b
    if operation == "root":
        return (a + TINY) ** b
    function = getattr(library, operation)
    if operation in ("log", "log10", "sqrt"):
        return function(a + TINY)
    return function(a)
