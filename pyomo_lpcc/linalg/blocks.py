"""Block Jacobians that are NumPy arrays when small and sparse otherwise."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.problem import Vector

LARGEST_DENSE = 400


class Blocks:
    def __init__(self, unknowns: int) -> None:
        self.dense = unknowns <= LARGEST_DENSE

    def matrix(self, sparse: Any) -> Any:
        return sparse.toarray() if self.dense else sparse

    def diagonal(self, entries: Vector) -> Any:
        return (
            np.diag(entries) if self.dense else sp.diags_array(entries, shape=(len(entries),) * 2)
        )

    def join(self, grid: list[list[Any]], last_column: Vector) -> Any:
        """Join a grid with square diagonal blocks and None for zeros, and append a column."""
        if not self.dense:
            return sp.hstack(
                [sp.block_array(grid), sp.coo_array(last_column[:, None])], format="coo"
            )
        edges = np.cumsum([0] + [len(row[i]) for i, row in enumerate(grid)])
        whole = np.zeros((edges[-1], edges[-1] + 1))
        whole[:, -1] = last_column
        for i, row in enumerate(grid):
            for j, block in enumerate(row):
                if block is not None:
                    whole[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
        return whole
