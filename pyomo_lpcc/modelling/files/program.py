"""The linear program that an MPS or LP file holds, and the draft that both readers fill in."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.modelling.files.text import located, number_in
from pyomo_lpcc.problem import INFINITE_BOUND, Mask, ModelError, Vector

logger = logging.getLogger("pyomo.lpcc")

MINIMISE = 1
MAXIMISE = -1


@dataclass(frozen=True)
class Program:
    """A mixed-integer linear program with named columns and rows::

    minimise or maximise  cost'z + constant
    subject to            lower <= z <= upper,  row_lower <= matrix z <= row_upper
    """

    columns: list[str]
    rows: list[str]
    sense: int  # MINIMISE or MAXIMISE
    cost: Vector
    constant: float
    lower: Vector
    upper: Vector
    integer: Mask  # for each column, whether it must be a whole number
    matrix: sp.csr_array
    row_lower: Vector
    row_upper: Vector


class Draft:
    """A program as far as it has been read, with the checks that the MPS and LP readers share.

    ``columns`` and ``rows`` give the index of each name, and the other dictionaries are keyed by
    those indices. What they leave out has its default: a cost of 0, bounds of 0 and infinity on
    a column, and no limits on a row. ``line`` is the line that errors and warnings name.
    """

    def __init__(self, file: str) -> None:
        """Start an empty draft of the file with this name.

        ``line`` is the line being read, for messages. ``columns`` and ``rows`` map names to
        indices. The costs and limits are keyed by those indices, and hold only what has been
        stated.
        """
        self.file = file
        self.line = 1
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.sense = MINIMISE
        self.constant = 0.0
        self.cost: dict[int, float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.row_lower: dict[int, float] = {}
        self.row_upper: dict[int, float] = {}
        self.integer: set[int] = set()
        self.binary: set[int] = set()
        self.entries: dict[tuple[int, int], float] = {}  # by (row, column)
        self._warnings: dict[str, str] = {}  # the whole message, by its remark

    def error(self, complaint: str) -> ModelError:
        """Return an error, for the caller to raise, that names the file and the current line."""
        return ModelError(located(self.file, self.line, complaint))

    def warn_later(self, word: str, remark: str) -> None:
        """Note the warning "'word' remark", to be logged if the whole file can be read.

        Each remark is logged only once, with the first word that it was made of.
        """
        if remark not in self._warnings:
            self._warnings[remark] = located(self.file, self.line, f"{word!r} {remark}")

    def parse_coefficient(self, word: str) -> float:
        """Return the finite number that ``word`` spells, or raise an error."""
        value = number_in(word)
        if not math.isfinite(value):
            raise self.error(f"expected a finite number such as -1.5, and found {word!r}.")
        return value

    def parse_limit(self, word: str) -> float:
        """Return the bound or right side that ``word`` spells. From 1e20 up, it is infinite."""
        value = number_in(word)
        if math.isnan(value):
            raise self.error(f"expected a number such as -1.5, and found {word!r}.")
        if abs(value) >= INFINITE_BOUND:
            return math.copysign(math.inf, value)
        return value

    def check_limits(self, name: str, low: float, high: float) -> None:
        """Refuse a row or column whose lower limit is +infinity, or upper limit -infinity."""
        if not (low < math.inf and high > -math.inf):
            raise self.error(f"{name!r} has an infinite limit that no value can meet.")

    def add_row(self, name: str) -> int:
        """Add a row with a name that no other has, and return its index."""
        if name in self.rows:
            raise self.error(f"two rows are named {name!r}.")
        index = len(self.rows)
        self.rows[name] = index
        return index

    def finish(self) -> Program:
        """Log the warnings that were noted, and return the draft as arrays."""
        column_count = len(self.columns)
        row_count = len(self.rows)
        if column_count == 0:
            raise self.error("the file holds no columns.")
        for warning in self._warnings.values():
            logger.warning(warning)
        lower = _as_vector(self.lower, column_count, default=0.0)
        upper = _as_vector(self.upper, column_count, default=np.inf)
        binary = list(self.binary)
        lower[binary] = np.maximum(lower[binary], 0)
        upper[binary] = np.minimum(upper[binary], 1)
        return Program(
            columns=list(self.columns),
            rows=list(self.rows),
            sense=self.sense,
            cost=_as_vector(self.cost, column_count, default=0.0),
            constant=self.constant,
            lower=lower,
            upper=upper,
            integer=np.isin(np.arange(column_count), [*self.integer, *binary]),
            matrix=_as_matrix(self.entries, (row_count, column_count)),
            row_lower=_as_vector(self.row_lower, row_count, default=-np.inf),
            row_upper=_as_vector(self.row_upper, row_count, default=np.inf),
        )


def _as_vector(by_index: dict[int, float], size: int, default: float) -> Vector:
    """Return a vector with the given values at their indices, and ``default`` elsewhere."""
    vector = np.full(size, default)
    vector[list(by_index)] = list(by_index.values())
    return vector


def _as_matrix(entries: dict[tuple[int, int], float], shape: tuple[int, int]) -> sp.csr_array:
    """Return the sparse matrix with these values at their (row, column), storing no zeros."""
    rows, columns = np.array(list(entries), dtype=int).reshape(-1, 2).T
    matrix = sp.csr_array((list(entries.values()), (rows, columns)), shape=shape, dtype=float)
    matrix.eliminate_zeros()
    return matrix
