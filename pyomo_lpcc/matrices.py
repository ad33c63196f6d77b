"""Operations on CSR arrays, without the checks that make SciPy's slow on small ones."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

# Up to this many entries, making a transpose takes longer than the product with it.
FEW_ENTRIES = 4000


def compact(matrix: Any) -> Any:
    """The same compressed matrix, with 32-bit indices if they will do."""
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices, matrix.indptr = (
            np.asarray(x, np.int32) for x in (matrix.indices, matrix.indptr)
        )
    return matrix


def with_entries(matrix: Any, entries: Any) -> Any:
    """It shares the pattern of ``matrix``."""
    twin = copy.copy(matrix)
    twin.data = entries
    return twin


def magnitudes(matrix: Any) -> Any:
    return with_entries(matrix, abs(matrix.data))


def lengths(matrix: Any) -> Any:
    """The number of entries in each row."""
    return matrix.indptr[1:] - matrix.indptr[:-1]


def combination(weights: Any, matrix: Any) -> Any:
    """``weights @ matrix``."""
    if len(matrix.data) > FEW_ENTRIES:
        return weights @ matrix
    terms = matrix.data * weights.repeat(lengths(matrix))
    return np.bincount(matrix.indices, terms, matrix.shape[1]).astype(float)


def stacked(*blocks: Any, identity_at: int | None = None) -> Any:
    """One above the other, with the identity put in before that block if one is named."""
    width = blocks[0].shape[1]
    parts = [(block.data, block.indices, lengths(block)) for block in blocks]
    if identity_at is not None:
        ones = np.ones(width, np.int32)
        parts.insert(identity_at, (ones, np.arange(width, dtype=np.int32), ones))
    entries, columns, counts = map(np.concatenate, zip(*parts, strict=True))
    return _from_rows(entries, columns, counts, width)


def rows_of(matrix: Any, rows: Any) -> Any:
    """``matrix[rows]``, for an array of indices."""
    if len(matrix.data) > FEW_ENTRIES:
        return matrix[rows]
    counts = lengths(matrix)[rows]
    places = (matrix.indptr[rows + 1] - counts.cumsum()).repeat(counts) + np.arange(counts.sum())
    return _from_rows(matrix.data[places], matrix.indices[places], counts, matrix.shape[1])


def parallel_rows(matrix: Any) -> tuple[Any, Any]:
    """For each row, the first that it is a multiple of, and its own first entry."""
    length, group = lengths(matrix), np.arange(matrix.shape[0])
    filled, single, long = length > 0, length == 1, np.flatnonzero(length > 1)
    factor = np.ones(len(group))
    factor[filled] = matrix.data[matrix.indptr[:-1][filled]]
    column = matrix.indices[matrix.indptr[:-1][single]]
    earliest = np.full(matrix.shape[1], len(group))
    np.minimum.at(earliest, column, group[single])
    group[single] = earliest[column]
    # Parallel rows agree on two random combinations of their entries; others almost never do.
    probes = np.random.default_rng(0).uniform(1, 2, (2, matrix.shape[1]))
    keys = [(matrix @ probe / factor)[long] for probe in probes]
    order = np.argsort(keys[0])
    first, second = (abs(np.diff(key[order])) <= 1e-13 * (1 + abs(key[order][1:])) for key in keys)
    if (same := first & second).any():
        starts, rows = np.flatnonzero(np.r_[True, ~same]), long[order]
        sizes = np.diff(starts, append=len(rows))
        group[rows] = np.repeat(np.minimum.reduceat(rows, starts), sizes)
    return group, factor


def exactly_parallel(matrix: Any) -> tuple[Any, Any]:
    """``parallel_rows``, confirmed entry by entry."""
    matrix = matrix.sorted_indices()
    group, factor = parallel_rows(matrix)
    unit = with_entries(matrix, matrix.data / factor.repeat(lengths(matrix)))
    differs = lengths(abs(unit - unit[group]) > 8 * np.finfo(float).eps * abs(unit)) > 0
    return np.where(differs, np.arange(len(group)), group), factor


def _from_rows(entries: Any, columns: Any, counts: Any, width: int) -> Any:
    starts = np.zeros(len(counts) + 1, np.int32 if len(entries) < 2**31 else np.int64)
    counts.cumsum(out=starts[1:])
    return sp.csr_array((entries, columns, starts), shape=(len(counts), width))
