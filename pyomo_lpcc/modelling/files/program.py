"""The linear program in an MPS or LP file, and the draft that their readers fill."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.modelling.files.text import located, number_in
from pyomo_lpcc.problem import INFINITE_BOUND, Mask, ModelError, Vector

logger = logging.getLogger("pyomo.lpcc")


@dataclass(frozen=True)
class Program:
    columns: list[str]
    rows: list[str]
    sense: int
    cost: Vector
    constant: float
    lower: Vector
    upper: Vector
    integer: Mask
    matrix: Any
    row_lower: Vector
    row_upper: Vector


class Draft:
    """What has been read up to ``line``. Whatever a dictionary lacks has its default."""

    def __init__(self, file: str) -> None:
        self.file, self.line = file, 1
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.sense, self.constant = 1, 0.0
        self.cost: dict[int, float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.row_lower: dict[int, float] = {}
        self.row_upper: dict[int, float] = {}
        self.integer: set[int] = set()
        self.binary: set[int] = set()
        self.entries: dict[tuple[int, int], float] = {}
        self._doubts: dict[str, str] = {}

    def fault(self, complaint: str) -> ModelError:
        return ModelError(located(self.file, self.line, complaint))

    def doubt(self, remark: str, word: str) -> None:
        """Each remark is logged once, with its first word, if the whole file can be read."""
        if remark not in self._doubts:
            self._doubts[remark] = located(self.file, self.line, f"{word!r} {remark}")

    def finite(self, word: str) -> float:
        if not math.isfinite(value := number_in(word)):
            raise self.fault(f"expected a finite number such as -1.5, and found {word!r}.")
        return value

    def limit(self, word: str) -> float:
        if math.isnan(value := number_in(word)):
            raise self.fault(f"expected a number such as -1.5, and found {word!r}.")
        return value if abs(value) < INFINITE_BOUND else value * math.inf

    def check_limits(self, name: str, low: float, high: float) -> None:
        if not (low < math.inf and high > -math.inf):
            raise self.fault(f"{name!r} has an infinite limit that no value can meet.")

    def new_row(self, name: str) -> int:
        if name in self.rows:
            raise self.fault(f"two rows are named {name!r}.")
        return self.rows.setdefault(name, len(self.rows))

    def program(self) -> Program:
        n, m = len(self.columns), len(self.rows)
        if not n:
            raise self.fault("the file holds no columns.")
        for doubt in self._doubts.values():
            logger.warning(doubt)
        lower, upper = _filled(self.lower, n, 0.0), _filled(self.upper, n, np.inf)
        binary = list(self.binary)
        lower[binary], upper[binary] = np.maximum(lower[binary], 0), np.minimum(upper[binary], 1)
        where = np.array(list(self.entries), int).reshape(-1, 2).T
        matrix = sp.csr_array((list(self.entries.values()), tuple(where)), (m, n), float)
        matrix.eliminate_zeros()
        return Program(
            list(self.columns),
            list(self.rows),
            self.sense,
            _filled(self.cost, n, 0.0),
            self.constant,
            lower,
            upper,
            np.isin(np.arange(n), [*self.integer, *binary]),
            matrix,
            _filled(self.row_lower, m, -np.inf),
            _filled(self.row_upper, m, np.inf),
        )


def _filled(given: dict[int, float], size: int, default: float) -> Vector:
    vector = np.full(size, default)
    vector[list(given)] = list(given.values())
    return vector
