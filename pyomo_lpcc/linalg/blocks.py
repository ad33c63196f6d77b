"""Builds a Jacobian from blocks, as a NumPy array if it is small and a sparse array otherwise."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.linalg.factors import DenseMatrix
from pyomo_lpcc.linalg.settings import ASSEMBLY
from pyomo_lpcc.problem import Vector

Matrix: TypeAlias = DenseMatrix | sp.sparray


class BlockBuilder:
    """Makes the blocks of one Jacobian, all dense or all sparse, and joins them."""

    def __init__(self, unknowns: int) -> None:
        """Choose dense blocks if the Jacobian has few unknowns."""
        self.is_dense = unknowns <= ASSEMBLY.largest_dense_jacobian

    def matrix(self, sparse: sp.csr_array) -> Matrix:
        """Return a sparse matrix in the storage, dense or sparse, that this Jacobian uses."""
        return sparse.toarray() if self.is_dense else sparse

    def diagonal(self, entries: Vector) -> Matrix:
        """Return the diagonal matrix with these entries, in the storage that this Jacobian uses."""
        if self.is_dense:
            return np.diag(entries)
        return sp.diags_array(entries, shape=(len(entries), len(entries)))

    def join(self, grid: list[list[Matrix]], last_column: Vector) -> Matrix:
        """Join a square grid of blocks into one matrix, and append ``last_column`` to it.

        The blocks on the grid's diagonal are square. Any other may be None, which stands for zeros.
        """
        if not self.is_dense:
            column = sp.coo_array(last_column[:, None])
            return sp.hstack([sp.block_array(grid), column], format="coo")
        heights = [len(row[i]) for i, row in enumerate(grid)]
        edges = np.cumsum([0, *heights])
        whole = np.zeros((edges[-1], edges[-1] + 1))
        whole[:, -1] = last_column
        for i, row in enumerate(grid):
            for j, block in enumerate(row):
                if block is not None:
                    whole[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
        return whole
